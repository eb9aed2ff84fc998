//! What is measured about calls.

use std::collections::BTreeMap;

use iwf_telemetry::{Metric, Metrics};
use mcptt_core::{
    Domain,
    flow::ReleaseReason,
    system::{Role, System},
};
use metrics::{Counter, Gauge};

use super::{iwf1::Iwf1, journal::role_label, side::EMERGENCIES_UNREACHED, sides::Sides};

const ACTIVE: Metric =
    Metric { name: "iwf_calls_active", help: "Calls that this node hosts or serves." };
const WATCHED: Metric = Metric {
    name: "iwf_criteria_watched",
    help: "Criteria that are being evaluated, for this node and for its peers.",
};
const STARTED: Metric =
    Metric { name: "iwf_calls_started_total", help: "Calls begun, by this node's role." };
const ENDED: Metric = Metric { name: "iwf_calls_ended_total", help: "Calls ended, by reason." };
const PEER_UP: Metric =
    Metric { name: "iwf_peer_up", help: "1 while some address of a peer that is probed answers." };
const WAITING: Metric = Metric {
    name: "iwf_emergencies_waiting",
    help: "Users whose emergency has reached nobody so far, and is being tried again.",
};
const REFUSED: Metric = Metric {
    name: "iwf_affiliations_refused",
    help: "Affiliations and functional aliases of this node's users that their owners refuse.",
};

#[derive(Debug)]
pub(super) struct Meters {
    pub metrics: Metrics,
    /// The gauges of the peers that are probed.
    peers: BTreeMap<Domain, Gauge>,
    active: Gauge,
    watched: Gauge,
    waiting: Gauge,
    refused: Gauge,
    pub unreached: Counter,
}

impl Meters {
    pub(super) fn new(metrics: &Metrics) -> Self {
        Self {
            metrics: metrics.clone(),
            peers: BTreeMap::new(),
            active: metrics.gauge(ACTIVE, &[]),
            watched: metrics.gauge(WATCHED, &[]),
            waiting: metrics.gauge(WAITING, &[]),
            refused: metrics.gauge(REFUSED, &[]),
            unreached: metrics.counter(EMERGENCIES_UNREACHED, &[]),
        }
    }

    /// Sets each gauge from the state itself, so that none can drift by a missed event.
    pub(super) fn observe(&self, system: &System, sides: &Sides) {
        for (peer, addresses) in sides.sip.peers() {
            if let Some(gauge) = self.peers.get(&peer.domain) {
                gauge.set(u8::from(addresses.iter().any(|address| address.up == Some(true))));
            }
        }
        self.active.set(system.call_count() as f64);
        self.watched.set(system.watch_count() as f64);
        self.refused.set(system.refused_publications() as f64);
        self.waiting.set((system.unreached_alerts() + sides.radios.unreached_emergencies()) as f64);
    }

    /// The peers have changed. The gauge of one that is gone is hidden, or it would alert for ever.
    pub(super) fn observe_peers(&mut self, iwf1: &Iwf1) {
        for gone in std::mem::take(&mut self.peers).keys() {
            self.metrics.hide("peer", gone.as_str(), true);
        }
        for (peer, _) in iwf1.peers().filter(|(peer, _)| peer.probe_interval.is_some()) {
            self.metrics.hide("peer", peer.domain.as_str(), false);
            let gauge = self.metrics.gauge(PEER_UP, &[("peer", peer.domain.as_str())]);
            self.peers.insert(peer.domain.clone(), gauge);
        }
    }

    pub(super) fn started(&self, role: Role) {
        self.metrics.counter(STARTED, &[("role", role_label(role))]).increment(1);
    }

    pub(super) fn ended(&self, reason: ReleaseReason) {
        self.metrics.counter(ENDED, &[("reason", reason.label())]).increment(1);
    }
}
