//! Which RFSSs are up, and what is set up again when one has been away.
//!
//! OPTIONS is the cheapest probe, but it is not among the ISSI's first five methods, and an RFSS
//! may ignore it. Such a one is probed with REGISTER.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use sip_ua::{Hop, Method, Request, RequestId, Response};
use tracing::{debug, info, warn};

use super::{
    call::{LegId, Party},
    names::GroupId,
    reasons,
    rfss::{Rfss, Timer},
    settings::PeerId,
};
use crate::{Event, Talkgroup};

/// An RFSS that answers a probe later than this has been away, and may have restarted.
const PROBE_DELAY: Duration = Duration::from_secs(1);
/// An OPTIONS that has no answer after this is followed by a REGISTER.
const OPTIONS_TIMEOUT: Duration = Duration::from_millis(600);
/// No radio is ever a member of this group, so a REGISTER for it is harmless.
const NULL_GROUP: Talkgroup = Talkgroup(0);
/// The pause before an RFSS is invited again to a call that it has lost.
const RESTORE_DELAY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Default)]
pub(super) struct PeerState {
    /// When it was last heard, while it counts as up.
    pub heard: Option<Instant>,
    /// Our probes by OPTIONS and by REGISTER that it has not answered.
    options: Vec<RequestId>,
    registers: Vec<RequestId>,
    /// It has answered a REGISTER while an OPTIONS was unanswered.
    ignores_options: bool,
    /// It has answered a probe of either kind, so its silence means something.
    answers_probes: bool,
    /// Counts the probes by REGISTER, so that its groups take turns.
    turn: usize,
    /// When the longest registration that it has been granted expires.
    pub registered_until: Option<Instant>,
    /// The Call-ID of its last REGISTER for each of our groups.
    pub registrations: HashMap<Talkgroup, String>,
}

impl PeerState {
    /// Until when it counts as up, if it may be silent for `max_silence`. For one that answers no
    /// probe at all, a registration is the only sign of life.
    fn alive_until(&self, max_silence: Duration) -> Option<Instant> {
        let registered = self.registered_until.filter(|_| !self.answers_probes);
        Some(self.heard? + max_silence).max(registered)
    }
}

impl Rfss {
    /// Sends an RFSS its periodic probe.
    pub(super) fn probe(&mut self, now: Instant, id: PeerId) {
        let (settings, state) = (&self.shared.settings, &mut self.peers[id]);
        self.timers.set(Timer::Probe(id), now + settings.heartbeat());
        if state.ignores_options {
            self.probe_by_register(now, id);
        } else {
            let peer = &settings.peers[id];
            let options = Request::new(Method::Options, peer.name.uri());
            state.options.push(self.sip.request(now, options, Hop::udp(peer.address)));
            self.timers.set(Timer::Options(id), now + OPTIONS_TIMEOUT);
        }
        // A home may have restarted between two probes, and outside a call nothing shows that. So a
        // group that is in use but has no call is registered again each time.
        for talkgroup in self.groups_homed_at(id) {
            let party = Party::Group(talkgroup);
            let in_call = self.legs.contains_key(&LegId { party, peer: id });
            if self.channels.is_open(party) && !in_call && self.is_responsive(now, id) {
                self.register_at_home(now, talkgroup, id);
            }
        }
    }

    /// Probes with REGISTER. A home is sent a refresh of one of our registrations. Any other RFSS
    /// is sent the withdrawal of one that cannot exist, which changes nothing but must be answered.
    pub(super) fn probe_by_register(&mut self, now: Instant, id: PeerId) {
        let homed_there = self.groups_homed_at(id);
        let (settings, state) = (&self.shared.settings, &mut self.peers[id]);
        if let Some(turn) = state.turn.checked_rem(homed_there.len()) {
            state.turn += 1;
            return self.register_at_home(now, homed_there[turn], id);
        }
        let group = GroupId { system: settings.name.system, talkgroup: NULL_GROUP };
        let peer = &settings.peers[id];
        let probe = group.register(settings.name, peer.name).with_header("Expires", 0);
        state.registers.push(self.sip.request(now, probe, Hop::udp(peer.address)));
    }

    /// Takes the response to a request outside any call. Even a refusal shows that it is there.
    pub(super) fn handle_probe_response(
        &mut self,
        now: Instant,
        request: RequestId,
        response: &Response,
    ) {
        let take = |open: &mut Vec<RequestId>| open.extract_if(.., |it| *it == request).count() > 0;
        for peer in 0..self.peers.len() {
            let state = &mut self.peers[peer];
            if take(&mut state.registers) {
                self.note_register_response(now, peer, response);
            } else if take(&mut state.options) && !response.is_local() {
                (state.ignores_options, state.answers_probes) = (false, true);
                self.timers.stop(&Timer::Options(peer));
                self.note_alive(now, peer);
            }
        }
    }

    /// Takes the response to a REGISTER of ours. Any real one shows that the RFSS is up. A local
    /// one means that the request has timed out.
    pub(super) fn note_register_response(
        &mut self,
        now: Instant,
        peer: PeerId,
        response: &Response,
    ) {
        if response.is_local() {
            return self.shared.notice(
                now,
                self.shared.settings.peers[peer].address,
                &reasons::NO_ANSWER,
            );
        }
        let state = &mut self.peers[peer];
        state.ignores_options |= !state.options.is_empty();
        state.answers_probes = true;
        self.note_alive(now, peer);
    }

    /// Schedules [`Self::restore`], because the RFSS may have restarted and lost all that it knew
    /// of us.
    pub(super) fn schedule_restore(&mut self, now: Instant, peer: PeerId) {
        debug!(rfss = %self.shared.settings.peers[peer].name, "the RFSS may have restarted");
        self.timers.set(Timer::Restore(peer), now + RESTORE_DELAY);
    }

    /// Renews our registrations at an RFSS that is up, and invites it to the calls that it lacks.
    pub(super) fn restore(&mut self, now: Instant, peer: PeerId) {
        if !self.is_responsive(now, peer) {
            return;
        }
        for group in self.groups.keys().copied().collect::<Vec<_>>() {
            if self.shared.settings.home_of(group) == Some(peer) {
                self.register_and_invite(now, group, peer);
            } else {
                self.invite(now, group, peer);
            }
        }
    }

    /// Whether an RFSS has answered its last probe in time. One that has not is restored when it is
    /// next heard.
    pub(super) fn is_responsive(&self, now: Instant, peer: PeerId) -> bool {
        let max_silence = self.shared.settings.heartbeat() + PROBE_DELAY;
        self.peers[peer].alive_until(max_silence).is_some_and(|until| now <= until)
    }

    fn groups_homed_at(&self, peer: PeerId) -> Vec<Talkgroup> {
        let is_its = |group: &Talkgroup| self.shared.settings.home_of(*group) == Some(peer);
        self.groups.keys().copied().filter(is_its).collect()
    }

    /// Notes a sign of life. The link comes up with the first RFSS.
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
        self.timers.set(Timer::Silence(peer), now + self.shared.settings.link_timeout);
        self.restore(now, peer);
    }

    /// Marks an RFSS as down if it has been silent for too long. The link goes down with the last.
    pub(super) fn check_silence(&mut self, now: Instant, peer: PeerId) {
        let deadline = self.peers[peer].alive_until(self.shared.settings.link_timeout);
        if deadline.is_some_and(|deadline| deadline > now) {
            return self.timers.update(Timer::Silence(peer), deadline);
        }
        warn!(rfss = %self.shared.settings.peers[peer].name, "RFSS is silent");
        (self.peers[peer].heard, self.peers[peer].ignores_options) = (None, false);
        // An INVITE with no response cannot be cancelled (RFC 3261 9.1). If it were abandoned, a
        // repeat of it could displace the next call, so it is left to time out.
        let calls =
            self.legs.iter().filter(|(id, leg)| id.peer == peer && leg.rtp.remote.is_some());
        for id in calls.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.drop_leg(now, id, "RFSS is silent");
        }
        if self.peers.iter().all(|state| state.heard.is_none()) {
            self.shared.event(Event::LinkDown);
        }
    }
}
