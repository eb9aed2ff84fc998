//! Media ports as numbers.

use std::{collections::BTreeMap, net::SocketAddr};

use bytes::Bytes;
use iwf_speech::plan::{LocalPorts, Ports};
use mcptt_core::{LegId, McpttId};

use super::cast::Host;
use crate::client::state::Media;

/// A host that restarts begins here again, and so gets packets that were sent to it before the
/// restart.
const FIRST_PORT: u16 = 40_000;

#[derive(Debug)]
pub(super) struct PortTable {
    host: Host,
    next: u16,
    pub open: BTreeMap<LegId, LocalPorts>,
    /// A client's floor control datagrams, with their source and destination.
    pub outbox: Vec<(SocketAddr, SocketAddr, Bytes)>,
    /// A planted fault: ports are never taken back.
    pub leaks: bool,
}

impl PortTable {
    pub(super) fn new(host: Host) -> Self {
        Self { host, next: FIRST_PORT, open: BTreeMap::new(), outbox: Vec::new(), leaks: false }
    }

    pub(super) fn leg_at(&self, address: SocketAddr) -> Option<LegId> {
        let found = |(_, ports): &(_, &LocalPorts)| [ports.speech, ports.floor].contains(&address);
        self.open.iter().find(found).map(|(&leg, _)| leg)
    }
}

impl Ports for PortTable {
    fn open(&mut self, leg: LegId) -> Option<LocalPorts> {
        let [speech, floor] = [0, 2].map(|step| (self.host.sip().ip(), self.next + step).into());
        self.next += 4;
        self.open.insert(leg, LocalPorts { speech, floor });
        Some(LocalPorts { speech, floor })
    }

    fn close(&mut self, leg: LegId) {
        if !self.leaks {
            self.open.remove(&leg);
        }
    }
}

impl Media for PortTable {
    fn send_floor(&mut self, leg: LegId, to: SocketAddr, bytes: Bytes) {
        self.outbox.extend(self.open.get(&leg).map(|ports| (ports.floor, to, bytes)));
    }

    fn name_talker(&mut self, _: LegId, _: Option<McpttId>) {}
}
