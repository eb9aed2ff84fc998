//! Which RFSSs are up, and what is set up again when one has been away.

use std::time::{Duration, Instant};

use sip_ua::{Hop, Method, Request};
use tracing::{info, warn};

use super::{
    leg::LegId,
    rfss::{Rfss, Timer},
    settings::PeerId,
};
use crate::{Event, Talkgroup};

/// An RFSS that answers a probe later than this has been away, and may have restarted.
const PROBE_DELAY: Duration = Duration::from_secs(1);
/// The pause before an RFSS is invited again to a call that it has lost.
const RECALL_DELAY: Duration = Duration::from_secs(1);

impl Rfss {
    pub(super) fn probe(&mut self, now: Instant, id: PeerId) {
        let (settings, state) = (&self.shared.settings, &mut self.peers[id]);
        let peer = &settings.peers[id];
        let options = Request::new(Method::Options, peer.name.uri());
        state.probes.push(self.sip.request(now, options, Hop::udp(peer.address)));
        self.timers.set(Timer::Probe(id), Some(now + settings.heartbeat()));
        // Outside a call, nothing shows that a home has restarted between two probes.
        for talkgroup in self.groups_homed_at(id) {
            let is_open = self.groups.get(&talkgroup).is_some_and(|group| group.channel.is_some());
            let in_call = self.legs.contains_key(&LegId { group: talkgroup, peer: id });
            if is_open && !in_call && self.is_responsive(now, id) {
                self.register_at_home(now, talkgroup, id);
            }
        }
    }

    /// The RFSS may have restarted, and lost all that it knew of us.
    pub(super) fn recover(&mut self, now: Instant, peer: PeerId) {
        self.timers.set(Timer::Recover(peer), Some(now + RECALL_DELAY));
    }

    /// Renews our registrations at an RFSS that is up, and invites it to the calls that it lacks.
    pub(super) fn restore(&mut self, now: Instant, peer: PeerId) {
        if !self.is_responsive(now, peer) {
            return;
        }
        for group in self.groups_homed_at(peer) {
            self.register_at_home(now, group, peer);
        }
        for group in self.groups.keys().copied().collect::<Vec<_>>() {
            self.invite(now, LegId { group, peer });
        }
    }

    /// Whether it keeps up with the probes. One that does not is restored when it is next heard.
    pub(super) fn is_responsive(&self, now: Instant, peer: PeerId) -> bool {
        let patience = self.shared.settings.heartbeat() + PROBE_DELAY;
        self.peers[peer].heard.is_some_and(|heard| now <= heard + patience)
    }

    fn groups_homed_at(&self, peer: PeerId) -> Vec<Talkgroup> {
        let is_its = |group: &Talkgroup| self.shared.settings.home_of(*group) == Some(peer);
        self.groups.keys().copied().filter(is_its).collect()
    }

    pub(super) fn note_alive(&mut self, now: Instant, peer: PeerId) {
        let was_responsive = self.is_responsive(now, peer);
        if self.peers[peer].heard.replace(now).is_some() {
            if !was_responsive {
                self.restore(now, peer);
            }
            return;
        }
        info!(rfss = %self.shared.settings.peers[peer].name, "RFSS is up");
        if self.peers.iter().filter(|state| state.heard.is_some()).count() == 1 {
            self.shared.event(Event::LinkUp);
        }
        self.timers.set(Timer::Silence(peer), Some(now + self.shared.settings.link_timeout));
        self.restore(now, peer);
    }

    /// A home that was away may have forgotten us, so an earlier registration is renewed.
    fn register_at_home(&mut self, now: Instant, talkgroup: Talkgroup, home: PeerId) {
        let (settings, Some(group)) = (&self.shared.settings, self.groups.get_mut(&talkgroup))
        else {
            return;
        };
        if let Some(registration) = group.registration {
            return self.sip.refresh_registration(now, registration);
        }
        let home = &settings.peers[home];
        let register = settings.group_id(talkgroup).register(settings.name, home.name);
        let register = register.with_header("Expires", settings.registration_period.as_secs());
        group.registration = Some(self.sip.register(now, register, Hop::udp(home.address)));
    }

    pub(super) fn check_silence(&mut self, now: Instant, peer: PeerId) {
        let deadline =
            self.peers[peer].heard.map(|heard| heard + self.shared.settings.link_timeout);
        if deadline.is_some_and(|deadline| deadline > now) {
            return self.timers.set(Timer::Silence(peer), deadline);
        }
        warn!(rfss = %self.shared.settings.peers[peer].name, "RFSS is silent");
        self.peers[peer].heard = None;
        // An INVITE with no response cannot be cancelled (RFC 3261 9.1). If it were abandoned, a
        // repeat of it could displace the next call, so it is left to time out.
        let calls =
            self.legs.iter().filter(|(id, leg)| id.peer == peer && leg.wire.remote.is_some());
        for id in calls.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.drop_leg(now, id, "RFSS is silent");
        }
        if self.peers.iter().all(|state| state.heard.is_none()) {
            self.shared.event(Event::LinkDown);
        }
    }
}
