//! The HTTP server: Prometheus, health probes, the admin API and the status page.

mod access;
mod api;
mod page;
mod process;
mod server;

use std::time::{Duration, SystemTime};

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use iwf_telemetry::Metrics;
use tokio::{net::TcpListener, sync::watch};

use crate::runtime::Control;

const UPKEEP: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub(crate) struct Ops {
    metrics: Metrics,
    control: Control,
    started: SystemTime,
    /// True while the node takes calls. Closed if the node's task has died.
    ready: watch::Receiver<bool>,
}

impl Ops {
    pub(crate) fn new(metrics: Metrics, ready: watch::Receiver<bool>, control: Control) -> Self {
        Self { metrics, ready, control, started: SystemTime::now() }
    }

    /// Runs until it is aborted.
    pub(crate) async fn run(self, listener: Option<TcpListener>) {
        let upkeep = async {
            loop {
                tokio::time::sleep(UPKEEP).await;
                self.metrics.upkeep();
            }
        };
        let serve = async {
            let router = Router::new()
                .route("/metrics", get(metrics))
                .route("/healthz", get(healthz))
                .route("/readyz", get(readyz))
                .merge(page::routes())
                .nest("/api/v1", api::routes(self.control.clone()));
            server::serve(listener?, router.with_state(self.clone())).await;
            Some(())
        };
        tokio::join!(upkeep, serve);
    }

    fn is_alive(&self) -> bool {
        self.ready.has_changed().is_ok()
    }
}

async fn metrics(State(ops): State<Ops>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
        ops.metrics.render() + &process::render(ops.started),
    )
}

async fn healthz(State(ops): State<Ops>) -> impl IntoResponse {
    verdict(ops.is_alive(), "the node has stopped\n")
}

async fn readyz(State(ops): State<Ops>) -> impl IntoResponse {
    verdict(ops.is_alive() && *ops.ready.borrow(), "the node takes no calls\n")
}

fn verdict(good: bool, otherwise: &'static str) -> (StatusCode, &'static str) {
    if good { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, otherwise) }
}
