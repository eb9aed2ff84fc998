//! `role = "openbridge"`: signed bursts between two servers, with no login.

use std::{net::SocketAddr, time::Instant};

use super::{Role, Site, Sites};
use crate::{
    DropCause,
    dmr_homebrew::{
        RepeaterId,
        packet::{self, Dmrd, Packet},
        settings::Settings,
    },
    fixed_remote::FixedRemote,
    keys::{Remote, Secret},
    udp::Outbox,
};

pub(super) struct OpenBridge {
    remote: FixedRemote,
    network: RepeaterId,
    password: Secret,
}

impl OpenBridge {
    pub(super) fn new(
        now: Instant,
        settings: &Settings,
        remote: Remote,
        network: RepeaterId,
        sites: &mut Sites,
    ) -> Self {
        let remote = FixedRemote::new(now, remote);
        let bridge = Self { remote, network, password: settings.password.clone() };
        bridge.publish(sites);
        bridge
    }

    fn publish(&self, sites: &mut Sites) {
        let site =
            self.remote.address().map(|address| Site { address, slots: None, position: None });
        if let Some(site) = site.filter(|site| sites.get(self.network) != Some(site)) {
            sites.add(self.network, site);
        }
    }
}

impl Role for OpenBridge {
    fn handle_datagram(
        &mut self,
        _: Instant,
        from: SocketAddr,
        datagram: &[u8],
        _: &mut Sites,
        out: &mut Outbox,
    ) -> Option<(RepeaterId, Dmrd)> {
        let cause = if self.remote.address() != Some(from) {
            DropCause::UnknownSource
        } else {
            match packet::verify(datagram, &self.password.0).map(Packet::parse) {
                Some(Some(Packet::Data(_, dmrd))) => return Some((self.network, dmrd)),
                None if datagram.starts_with(b"DMRD") => DropCause::Authentication,
                _ => DropCause::Malformed,
            }
        };
        out.dropped(cause);
        None
    }

    fn handle_resolved(
        &mut self,
        now: Instant,
        address: Option<SocketAddr>,
        sites: &mut Sites,
        _: &mut Outbox,
    ) {
        self.remote.handle_resolved(now, address);
        self.publish(sites);
    }

    fn handle_timeout(&mut self, now: Instant, _: &mut Sites, out: &mut Outbox) {
        self.remote.handle_timeout(now, out);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.remote.poll_timeout()
    }

    fn encode(&self, _: RepeaterId, dmrd: Dmrd) -> Vec<u8> {
        dmrd.sign(self.network, &self.password.0)
    }
}
