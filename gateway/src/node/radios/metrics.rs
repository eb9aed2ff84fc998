//! What is measured about each LMR system.

use std::sync::Arc;

use iwf_telemetry::{Metric, Metrics};
use metrics::{Counter, Gauge, Histogram};

use super::settings::LmrSettings;
use crate::node::side::EMERGENCIES_UNREACHED;

const LINK_UP: Metric = Metric { name: "iwf_lmr_link_up", help: "1 while radios can be reached." };
const LEASED: Metric =
    Metric { name: "iwf_talkgroups_leased", help: "Pool talkgroups that calls hold." };
const POOL_SIZE: Metric = Metric { name: "iwf_talkgroups_pooled", help: "Talkgroups in the pool." };
const DROPPED: Metric = Metric {
    name: "iwf_lmr_dropped_total",
    help: "Datagrams and transmissions that were discarded, by cause.",
};
const TRANSMISSIONS: Metric = Metric {
    name: "iwf_radio_transmissions_total",
    help: "Transmissions by members of a call, by what became of them.",
};
const CUT_SHORT: Metric = Metric {
    name: "iwf_radio_transmissions_cut_total",
    help: "Transmissions by members of a call that the radio did not end itself, by cause.",
};
const RELAYED: Metric = Metric {
    name: "iwf_radio_relays_total",
    help: "Transmissions on a patched talkgroup that reached its other radios without its call.",
};
const BETWEEN_RADIOS: Metric = Metric {
    name: "iwf_radio_to_radio_total",
    help: "Private transmissions and signals from one radio to another of its system, by kind.",
};
const CALLS: Metric =
    Metric { name: "iwf_radio_calls_total", help: "Calls that radios tried to start, by outcome." };
const FLOOR_ACCESS: Metric = Metric {
    name: "iwf_radio_floor_access_seconds",
    help: "Time from a radio's key-up to its grant of the floor.",
};

#[derive(Debug)]
pub(super) struct LmrMetrics {
    metrics: Metrics,
    name: Arc<str>,
    pub link_up: Gauge,
    pub leased: Gauge,
    pub floor_access: Histogram,
    pub relayed: Counter,
}

impl LmrMetrics {
    pub(super) fn new(metrics: &Metrics, settings: &LmrSettings) -> Self {
        let labels = [("lmr", &*settings.name)];
        metrics.gauge(POOL_SIZE, &labels).set(settings.pool.len() as f64);
        Self {
            metrics: metrics.clone(),
            name: settings.name.clone(),
            link_up: metrics.gauge(LINK_UP, &labels),
            leased: metrics.gauge(LEASED, &labels),
            floor_access: metrics.histogram(FLOOR_ACCESS, &labels),
            relayed: metrics.counter(RELAYED, &labels),
        }
    }

    pub(super) fn dropped(&self, cause: &'static str) {
        self.count(DROPPED, "cause", cause);
    }

    pub(super) fn transmission(&self, outcome: &'static str) {
        self.count(TRANSMISSIONS, "outcome", outcome);
    }

    pub(super) fn unreached(&self) {
        self.metrics.counter(EMERGENCIES_UNREACHED, &[]).increment(1);
    }

    pub(super) fn call(&self, outcome: &'static str) {
        self.count(CALLS, "outcome", outcome);
    }

    pub(super) fn between_radios(&self, kind: &'static str) {
        self.count(BETWEEN_RADIOS, "kind", kind);
    }

    pub(super) fn cut_short(&self, cause: &'static str) {
        self.count(CUT_SHORT, "cause", cause);
    }

    fn count(&self, metric: Metric, label: &'static str, value: &'static str) {
        self.metrics.counter(metric, &[("lmr", &self.name), (label, value)]).increment(1);
    }
}
