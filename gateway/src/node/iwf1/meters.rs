//! The metrics of the SIP side, and the log lines that go with them.

use std::fmt::Display;

use iwf_telemetry::{Metric, Metrics};
use mcptt_core::{McpttId, flow::Refusal};
use metrics::{Gauge, Histogram};
use sip_ua::Hop;

use crate::node::side::EMERGENCIES_UNREACHED;

const LEGS: Metric =
    Metric { name: "iwf_legs_active", help: "SIP legs of calls, answered or not." };
const OVERLOADED: Metric = Metric {
    name: "iwf_overloaded",
    help: "1 while signalling or speech is so busy that normal calls are shed.",
};
const REFUSALS: Metric =
    Metric { name: "iwf_refusals_total", help: "Requests that this node refused, by cause." };
const SETUP: Metric =
    Metric { name: "iwf_call_setup_seconds", help: "Time from an INVITE to this node's 200." };
const FLOOR_DROPPED: Metric = Metric {
    name: "iwf_floor_dropped_total",
    help: "Floor control datagrams that were discarded, by cause.",
};

#[derive(Debug)]
pub(super) struct Meters {
    metrics: Metrics,
    pub legs: Gauge,
    pub overloaded: Gauge,
    pub setup: Histogram,
}

impl Meters {
    pub(super) fn new(metrics: &Metrics) -> Self {
        // These series exist from the start, so that the first drop shows as an increase.
        for cause in ["malformed", "unknown_source"] {
            metrics.counter(FLOOR_DROPPED, &[("cause", cause)]).increment(0);
        }
        Self {
            metrics: metrics.clone(),
            legs: metrics.gauge(LEGS, &[]),
            overloaded: metrics.gauge(OVERLOADED, &[]),
            setup: metrics.histogram(SETUP, &[]),
        }
    }

    /// `call` is the number of the call, or the Call-ID of a request that belongs to none.
    pub(super) fn refused(&self, refusal: &Refusal, call: &dyn Display) {
        let (status, cause) = (refusal.status(), refusal.label());
        tracing::warn!(%call, status, cause, warning = refusal.warning().to_string(), "refused");
        self.metrics.counter(REFUSALS, &[("cause", cause)]).increment(1);
    }

    /// A user's emergency call or alert has failed. Their client is told, and may try again.
    pub(super) fn emergency_refused(&self, user: &McpttId, refusal: &Refusal) {
        tracing::error!(%user, cause = refusal.label(), "an emergency has reached nobody");
        self.metrics.counter(EMERGENCIES_UNREACHED, &[]).increment(1);
    }

    /// The endpoint has refused a message by itself, before it could become a flow.
    pub(super) fn refused_by_sip(&self, source: Hop, status: Option<u16>, why: &'static str) {
        let cause = match status {
            None | Some(400 | 513) => "malformed",
            Some(481) => "no_such_dialog",
            Some(503) => "overload",
            Some(_) => "sip",
        };
        tracing::info!(%source, status, cause, why, "refused");
        self.metrics.counter(REFUSALS, &[("cause", cause)]).increment(1);
    }

    pub(super) fn floor_dropped(&self, cause: &'static str) {
        self.metrics.counter(FLOOR_DROPPED, &[("cause", cause)]).increment(1);
    }
}
