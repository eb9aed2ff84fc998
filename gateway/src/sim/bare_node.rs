//! A node's signalling with no sockets, speech path or adapters around it.

use std::{collections::BTreeSet, net::SocketAddr, time::Instant};

use bytes::Bytes;
use iwf_speech::plan::{LocalPorts, MediaEvent, Ports};
use iwf_telemetry::Metrics;
use lmr_adapters::Event;
use mcptt_core::LegId;
use sip_ua::{Input, Transmit};

use crate::{
    config::Config,
    node::{Node, Output, iwf1::Resolved},
};

#[derive(Debug)]
pub struct BareNode {
    node: Node,
    legs: Legs,
}

/// The legs that have media ports.
#[derive(Debug, Default)]
struct Legs(BTreeSet<LegId>);

impl Ports for Legs {
    fn open(&mut self, leg: LegId) -> Option<LocalPorts> {
        self.0.insert(leg);
        let [speech, floor] = [40_000, 40_001].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        Some(LocalPorts { speech, floor })
    }

    fn close(&mut self, leg: LegId) {
        self.0.remove(&leg);
    }
}

impl BareNode {
    /// With every LMR link up.
    pub fn new(now: Instant, config: &Config, address: SocketAddr) -> Self {
        let mut node = Node::new(config.node(), address, [0; 32], &Metrics::default());
        let mut legs = Legs::default();
        node.locate_peers(now, &Resolved::new());
        node.change_users(now, &mut legs, config.facts.clone());
        for (lmr, _) in config.lmrs() {
            node.handle_lmr(now, &mut legs, lmr.id, Event::LinkUp);
        }
        Self { node, legs }
    }

    pub fn handle_sip(&mut self, now: Instant, input: Input) {
        self.node.handle_sip(now, &mut self.legs, input);
    }

    pub fn handle_floor(&mut self, now: Instant, leg: LegId, from: SocketAddr, bytes: Bytes) {
        self.node.handle_media(now, &mut self.legs, MediaEvent::Floor { leg, from, bytes });
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.node.handle_timeout(now, &mut self.legs);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.node.poll_timeout()
    }

    /// Discards the outputs that are not SIP.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        loop {
            if let Output::Sip(transmit) = self.node.poll_output()? {
                return Some(transmit);
            }
        }
    }

    /// The legs that have media ports.
    pub fn legs(&self) -> Vec<LegId> {
        self.legs.0.iter().copied().collect()
    }

    /// Whether it holds no call, SIP session or media port.
    pub fn is_idle(&self) -> bool {
        let no_calls = self.node.system().calls().next().is_none();
        no_calls && !self.node.has_sessions() && self.legs.0.is_empty()
    }
}
