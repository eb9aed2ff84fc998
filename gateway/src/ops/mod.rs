//! The HTTP server: Prometheus, health probes, the admin API and the status page.
//!
//! It runs on a thread of its own, so that rendering a scrape or a long status delays no call. What
//! it needs of the node's state, it asks the signalling task for, through [`Control`].

mod access;
mod api;
mod page;
mod probes;
mod process;
mod server;

use std::{
    io,
    time::{Duration, SystemTime},
};

use axum::{Router, http::header, routing::get};
use iwf_telemetry::Metrics;
use tokio::{net::TcpListener, sync::oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{
    config::Config,
    runtime::{Control, StartError},
};

/// How often the histograms' samples are folded into their buckets, if nobody scrapes them.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// Binds `[ops] listen`, if that is set. The listener belongs to no tokio runtime yet.
pub(crate) async fn bind(config: &Config) -> Result<Option<std::net::TcpListener>, StartError> {
    let Some(address) = config.operation.listen else { return Ok(None) };
    let listener = TcpListener::bind(address).await.and_then(TcpListener::into_std);
    listener.map(Some).map_err(StartError::at(format!("ops.listen {address}")))
}

/// The HTTP thread. It ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Ops {
    stop: DropGuard,
    /// Closes when the thread has given up its sockets.
    stopped: oneshot::Receiver<()>,
}

impl Ops {
    /// The thread runs even without a listener, because the metrics need their upkeep.
    pub(crate) fn start(
        listener: Option<std::net::TcpListener>,
        metrics: Metrics,
        control: Control,
    ) -> Result<Self, StartError> {
        Self::spawn(listener, metrics, control).map_err(StartError::at("the thread for [ops]"))
    }

    fn spawn(
        listener: Option<std::net::TcpListener>,
        metrics: Metrics,
        control: Control,
    ) -> io::Result<Self> {
        let (stop, (running, stopped)) = (CancellationToken::new(), oneshot::channel());
        let told_to_stop = stop.clone();
        let (report_start, start) = std::sync::mpsc::channel();
        // The runtime is made on its thread, since it could not be dropped inside another one.
        std::thread::Builder::new().name("iwf-http".to_owned()).spawn(move || {
            let _running = running;
            match runtime_with(listener) {
                Ok((runtime, listener)) => {
                    _ = report_start.send(Ok(()));
                    let serve = run(listener, metrics, control);
                    runtime.block_on(told_to_stop.run_until_cancelled(serve));
                    // A reload may be blocked on a file or on DNS, and is of no use any more.
                    runtime.shutdown_background();
                }
                Err(error) => _ = report_start.send(Err(error)),
            }
        })?;
        start.recv().map_err(io::Error::other)??;
        Ok(Self { stop: stop.drop_guard(), stopped })
    }

    /// Returns when the address is free again.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        _ = self.stopped.await;
    }
}

/// A runtime for the current thread, and `listener` registered with it.
fn runtime_with(
    listener: Option<std::net::TcpListener>,
) -> io::Result<(tokio::runtime::Runtime, Option<TcpListener>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(async { listener.map(TcpListener::from_std).transpose() })?;
    Ok((runtime, listener))
}

async fn run(listener: Option<TcpListener>, metrics: Metrics, control: Control) {
    let upkeep = async {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            metrics.upkeep();
        }
    };
    let serve = async {
        if let Some(listener) = listener {
            server::serve(listener, routes(metrics.clone(), control)).await;
        }
    };
    tokio::join!(upkeep, serve);
}

fn routes(metrics: Metrics, control: Control) -> Router {
    let started = SystemTime::now();
    let scrape = move || async move {
        let headers = [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
        (headers, metrics.render() + &process::render(started))
    };
    Router::new()
        .route("/metrics", get(scrape))
        .merge(probes::routes(control.clone()))
        .merge(page::routes())
        .nest("/api/v1", api::routes(control))
}
