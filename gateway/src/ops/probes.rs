//! `/healthz` and `/readyz`.
//!
//! Each asks the signalling task. This thread could answer while that task hangs, and keepalived
//! or an orchestrator would then leave the service on a node that carries no call.

use std::time::Duration;

use axum::{Router, extract::State, http::StatusCode, routing::get};

use crate::runtime::Control;

/// A prober usually gives up much sooner, and takes that for a failure too.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

type Verdict = (StatusCode, &'static str);

pub(super) fn routes(control: Control) -> Router {
    Router::new().route("/healthz", get(healthz)).route("/readyz", get(readyz)).with_state(control)
}

async fn healthz(State(control): State<Control>) -> Verdict {
    verdict(ask(&control).await.is_some(), "the node has stopped\n")
}

async fn readyz(State(control): State<Control>) -> Verdict {
    verdict(ask(&control).await == Some(true), "the node takes no calls\n")
}

/// Whether the node takes every call. `None` if it does not answer.
async fn ask(control: &Control) -> Option<bool> {
    let answer = control.ask(|node, _, _| node.is_open());
    tokio::time::timeout(ANSWER_TIMEOUT, answer).await.ok().flatten()
}

fn verdict(good: bool, otherwise: &'static str) -> Verdict {
    if good { (StatusCode::OK, "ok\n") } else { (StatusCode::SERVICE_UNAVAILABLE, otherwise) }
}
