//! What is measured about calls.

use ::metrics::Gauge;
use mcptt_core::{
    flow::ReleaseReason,
    system::{Role, System},
};

use crate::metrics::{Metric, Metrics};

const ACTIVE: Metric =
    Metric { name: "iwf_calls_active", help: "Calls that this node hosts or serves." };
const WATCHED: Metric = Metric {
    name: "iwf_criteria_watched",
    help: "Criteria that are being evaluated, for this node and for its peers.",
};
const STARTED: Metric =
    Metric { name: "iwf_calls_started_total", help: "Calls begun, by this node's role." };
const ENDED: Metric = Metric { name: "iwf_calls_ended_total", help: "Calls ended, by reason." };

#[derive(Debug)]
pub(super) struct Meters {
    metrics: Metrics,
    active: Gauge,
    watched: Gauge,
}

impl Meters {
    pub(super) fn new(metrics: &Metrics) -> Self {
        Self {
            metrics: metrics.clone(),
            active: metrics.gauge(ACTIVE, &[]),
            watched: metrics.gauge(WATCHED, &[]),
        }
    }

    pub(super) fn observe(&self, system: &System) {
        self.active.set(system.call_count() as f64);
        self.watched.set(system.watch_count() as f64);
    }

    pub(super) fn started(&self, role: Role) {
        let role = if role == Role::Host { "host" } else { "serving" };
        self.metrics.counter(STARTED, &[("role", role)]).increment(1);
    }

    pub(super) fn ended(&self, reason: ReleaseReason) {
        self.metrics.counter(ENDED, &[("reason", reason.label())]).increment(1);
    }
}
