//! `role = "openbridge"`: signed bursts between two servers, with no login and no keep-alive.
//!
//! The other server is the only site. It counts as connected as soon as its address is known.

use std::{net::SocketAddr, time::Instant};

use iwf_common::Secret;

use super::{Role, Site, Sites};
use crate::{
    common::{fixed_remote::FixedRemote, udp::Outbox},
    dmr_homebrew::{
        RepeaterId,
        packet::{self, Dmrd, Packet},
        reasons,
        settings::Settings,
    },
};

pub(super) struct OpenBridge {
    remote: FixedRemote,
    network: RepeaterId,
    password: Secret,
}

impl OpenBridge {
    pub(super) fn new(
        settings: &Settings,
        remote: FixedRemote,
        network: RepeaterId,
        sites: &mut Sites,
    ) -> Self {
        let bridge = Self { remote, network, password: settings.password.clone() };
        bridge.publish(sites);
        bridge
    }

    /// Makes the other server a site, when its address is first known or has changed.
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
        if let Err(reason) = self.remote.check_source(from) {
            out.notice(reason, from);
            return None;
        }
        let reason = match packet::verify(datagram, self.password.expose()).map(Packet::parse) {
            Some(Some(Packet::Data(_, dmrd))) => return Some((self.network, dmrd)),
            Some(_) => &reasons::UNREADABLE,
            None => reasons::not_openbridge(datagram),
        };
        out.notice(reason, from);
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
        dmrd.sign(self.network, self.password.expose())
    }
}
