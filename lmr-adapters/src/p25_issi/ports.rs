//! The gateway's RTP ports, and which call a datagram belongs to.
//!
//! An RFSS may use one port for all of its calls, so our own port has to tell them apart. Each group
//! has a port. A unit-to-unit call takes a spare one, or shares any port if none is free.

use std::{net::SocketAddr, time::Instant};

use super::{
    call::{LegId, Party},
    reasons,
    rfss::Rfss,
    sdp::Description,
    settings::PeerId,
};
use crate::Talkgroup;

/// The most ports that are held for unit-to-unit calls. Calls with different RFSSs share them.
pub(super) const MAX_SPARE_PORTS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Port {
    Spare(usize),
    Group(Talkgroup),
}

impl Rfss {
    /// Takes a datagram that arrived at the RTP port of `group`.
    pub fn handle_rtp(
        &mut self,
        now: Instant,
        group: Talkgroup,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        self.receive(now, Port::Group(group), from, datagram);
    }

    /// Takes a datagram that arrived at the spare RTP port with this index.
    pub fn handle_spare_rtp(
        &mut self,
        now: Instant,
        index: usize,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        self.receive(now, Port::Spare(index), from, datagram);
    }

    /// The next datagram from a spare port, with the index of that port. Drain these before
    /// [`Self::poll_output`], so that the end of a spurt precedes a BYE.
    pub fn poll_spare_rtp(&mut self) -> Option<(usize, SocketAddr, Vec<u8>)> {
        self.shared.spare_rtp.pop_front()
    }

    pub(super) fn receive(&mut self, now: Instant, port: Port, from: SocketAddr, datagram: &[u8]) {
        let Some(id) = self.leg_at(port, from) else {
            return self.shared.notice(now, from, &reasons::RTP_OUTSIDE_CALL);
        };
        self.note_alive(now, id.peer);
        self.with_leg(now, id, |leg, shared| leg.handle_datagram(now, datagram, shared));
    }

    fn leg_at(&self, port: Port, remote: SocketAddr) -> Option<LegId> {
        let group = if let Port::Group(group) = port { Some(Party::Group(group)) } else { None };
        let legs = group.into_iter().flat_map(|group| self.legs_of(group)).chain(self.unit_legs());
        legs.map(|(_, leg)| &leg.rtp)
            .find(|rtp| rtp.port == port && rtp.remote_address() == Some(remote))
            .map(|rtp| rtp.id())
    }

    /// The least used port for a unit-to-unit call with `peer`. If the far address is known
    /// already, a port that has a call with that address is not taken.
    pub(super) fn choose_port(&self, peer: PeerId, remote: Option<SocketAddr>) -> Option<Port> {
        let is_unambiguous = |port: &Port| remote.is_none_or(|it| self.leg_at(*port, it).is_none());
        let calls_on = |port: &Port| {
            self.legs.iter().filter(|(id, leg)| id.peer == peer && leg.rtp.port == *port).count()
        };
        self.ports.keys().copied().filter(is_unambiguous).min_by_key(calls_on)
    }

    /// Takes the RFSS's session description. If two calls then have the same pair of ports, nothing
    /// could keep their speech apart, so the unit-to-unit call is ended.
    pub(super) fn connect(&mut self, now: Instant, id: LegId, remote: Description) {
        let port = self.legs.get(&id).map(|leg| leg.rtp.port);
        let rival = port.and_then(|port| self.leg_at(port, remote.address)).filter(|it| *it != id);
        let is_private = |leg: &LegId| matches!(leg.party, Party::Unit(_));
        if let Some(loser) = rival.and_then(|rival| [rival, id].into_iter().find(is_private)) {
            self.shared.discard(now, loser, &reasons::NO_SPARE_PORT);
            self.drop_leg(now, loser, "no RTP port is free");
        }
        self.with_leg(now, id, |leg, shared| leg.connect(now, remote, shared));
    }
}
