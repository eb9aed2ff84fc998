//! The HTTP server for Prometheus and health probes.

use std::time::Duration;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use tokio::{net::TcpListener, sync::watch};

use crate::metrics::Metrics;

const UPKEEP: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub(crate) struct Ops {
    pub metrics: Metrics,
    /// True while the node takes calls. Closed if the node's task has died.
    pub ready: watch::Receiver<bool>,
}

impl Ops {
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
                .route("/readyz", get(readyz));
            if let Err(error) = axum::serve(listener?, router.with_state(self.clone())).await {
                tracing::error!(%error, "the HTTP server failed");
            }
            Some(())
        };
        tokio::join!(upkeep, serve);
    }

    fn is_alive(&self) -> bool {
        self.ready.has_changed().is_ok()
    }
}

async fn metrics(State(ops): State<Ops>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], ops.metrics.render())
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
