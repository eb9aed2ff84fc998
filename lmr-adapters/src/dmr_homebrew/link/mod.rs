//! The connection to the sites, in one of three roles: master, peer or OpenBridge.
//!
//! A role handles logins and keep-alives itself. The rest of the adapter sees only a set of
//! [`Sites`] with which it exchanges bursts, whichever role is configured.

mod master;
mod openbridge;
mod peer;

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::Instant,
};

use rand::rngs::StdRng;

use self::{master::Master, openbridge::OpenBridge, peer::Peer};
use super::{
    RepeaterId, Slots,
    packet::{Dmrd, Packet},
    settings::{self, Settings},
};
use crate::{
    Position,
    common::{fixed_remote::FixedRemote, udp::Outbox},
};

/// A repeater that is logged in here, or the one server at the far end.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Site {
    pub address: SocketAddr,
    /// `None` on OpenBridge, which carries any number of streams at once.
    pub slots: Option<Slots>,
    pub position: Option<Position>,
}

/// The sites that can be reached now.
#[derive(Debug, Default)]
pub(super) struct Sites {
    up: BTreeMap<RepeaterId, Site>,
    /// The sites that have come, gone or logged in again since the machine last asked.
    changed: VecDeque<RepeaterId>,
}

impl Sites {
    pub(super) fn get(&self, id: RepeaterId) -> Option<&Site> {
        self.up.get(&id)
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = RepeaterId> {
        self.up.keys().copied()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.up.is_empty()
    }

    fn add(&mut self, id: RepeaterId, site: Site) {
        self.up.insert(id, site);
        self.changed.push_back(id);
    }

    fn remove(&mut self, id: RepeaterId) -> Option<Site> {
        self.up.remove(&id).inspect(|_| self.changed.push_back(id))
    }
}

/// One role's state machine. It keeps [`Sites`] up to date.
trait Role: Send {
    /// Takes any datagram. Returns the site and the burst, if it holds a burst from a known site.
    fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        sites: &mut Sites,
        out: &mut Outbox,
    ) -> Option<(RepeaterId, Dmrd)>;

    fn handle_resolved(
        &mut self,
        _: Instant,
        _: Option<SocketAddr>,
        _: &mut Sites,
        _: &mut Outbox,
    ) {
    }

    fn handle_timeout(&mut self, now: Instant, sites: &mut Sites, out: &mut Outbox);

    fn handle_shutdown(&mut self, _: &Sites, _: &mut Outbox) {}

    fn poll_timeout(&self) -> Option<Instant>;

    /// The datagram for a burst. It carries the receiver's ID, because some sites discard a burst
    /// with any other.
    fn encode(&self, to: RepeaterId, dmrd: Dmrd) -> Vec<u8> {
        Packet::Data(to, dmrd).encode()
    }
}

/// The configured role, and the sites that it has connected.
///
/// After an input that returns no burst, drain [`Self::poll_changed`].
pub(super) struct Link {
    role: Box<dyn Role>,
    pub sites: Sites,
}

impl Link {
    pub(super) fn new(now: Instant, settings: &Settings, rng: StdRng) -> Self {
        let mut sites = Sites::default();
        let role: Box<dyn Role> = match settings.role.clone() {
            settings::Role::Master { allowed } => Box::new(Master::new(settings, allowed, rng)),
            settings::Role::Peer(login) => Box::new(Peer::new(now, settings, login, rng)),
            settings::Role::OpenBridge { remote, network, any_source_port } => {
                let remote = FixedRemote::new(now, remote, any_source_port);
                Box::new(OpenBridge::new(settings, remote, network, &mut sites))
            }
        };
        Self { role, sites }
    }

    pub(super) fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        out: &mut Outbox,
    ) -> Option<(RepeaterId, Dmrd)> {
        self.role.handle_datagram(now, from, datagram, &mut self.sites, out)
    }

    pub(super) fn handle_resolved(
        &mut self,
        now: Instant,
        address: Option<SocketAddr>,
        out: &mut Outbox,
    ) {
        self.role.handle_resolved(now, address, &mut self.sites, out);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outbox) {
        self.role.handle_timeout(now, &mut self.sites, out);
    }

    pub(super) fn handle_shutdown(&mut self, out: &mut Outbox) {
        self.role.handle_shutdown(&self.sites, out);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.role.poll_timeout()
    }

    /// A site that has come, gone or logged in again. Its streams in both directions are over.
    pub(super) fn poll_changed(&mut self) -> Option<RepeaterId> {
        self.sites.changed.pop_front()
    }

    pub(super) fn send(&self, to: RepeaterId, dmrd: Dmrd, out: &mut Outbox) {
        if let Some(site) = self.sites.get(to) {
            out.send(site.address, self.role.encode(to, dmrd));
        }
    }
}
