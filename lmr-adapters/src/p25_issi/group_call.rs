//! Setting up group calls, and setting them up again when that fails for a temporary reason.
//!
//! As home, the gateway has a leg to each registered RFSS. As serving RFSS it has one, to the home.
//! Either side may send the INVITE, so the two can cross.

use std::time::{Duration, Instant};

use sip_ua::{Content, Hop, Incoming, Request, Response, SessionId};
use tracing::debug;

use super::{
    call::{Call, LegId, Party, Subject},
    leg::{Leg, Release},
    names::GroupId,
    parameters::Flag,
    ports::Port,
    priority::{CallPriority, Negotiation},
    reasons::{self, Refusal},
    rfss::{Rfss, Timer},
    rtp_session::Role,
    sdp::Description,
    settings::PeerId,
};
use crate::Talkgroup;

/// How long an RFSS may take from its first provisional response to its answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause before an INVITE that failed for a passing reason is sent again.
const INVITE_RETRY: Duration = Duration::from_secs(2);
/// The pauses before a new INVITE after a collision, as home and as serving RFSS. They differ, so
/// that the next two do not collide too.
const HOME_RETRY: Duration = Duration::from_millis(200);
const SERVING_RETRY: Duration = Duration::from_millis(600);
/// How many INVITEs may fail while their speech is kept.
const MAX_FAILURES: u8 = 2;
/// If a call ends this soon after its INVITEs crossed, each side has given way to the other.
const CROSSING_TIME: Duration = Duration::from_secs(1);
/// The Warning of a home at which the caller has no registration for the group.
const NOT_REGISTERED: &str = "TIA-P25-ISSI-19";

/// The parameters of our answer to `invite`. The gateway needs no radio channel. It says that it
/// has one, because an RFSS assumes otherwise, and a confirmed call would wait.
pub(super) fn answer_flags(invite: &Request) -> Vec<(Flag, bool)> {
    let is_asked =
        [Flag::Confirmed, Flag::ResourcesAvailable].iter().any(|it| it.of(invite).is_some());
    Vec::from_iter(is_asked.then_some((Flag::ResourcesAvailable, true)))
}

impl Rfss {
    /// Takes an RFSS's INVITE to a group call.
    pub(super) fn handle_group_invite(
        &mut self,
        now: Instant,
        peer: PeerId,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let group = self.group_of(&invite.request)?.talkgroup;
        let id = LegId { party: Party::Group(group), peer };
        let home = self.shared.settings.home_of(group);
        if home.is_some_and(|home| home != peer) {
            return Err(reasons::WRONG_HOME);
        }
        self.check_media(peer, Description::of(&invite.request))?;
        self.check_collision(id, CallPriority::of_initial(&invite.request))?;
        match self.legs.get_mut(&id).filter(|leg| leg.rtp.remote.is_none()) {
            // Its INVITE replaces our unanswered one. The leg is kept, with the speech that waits
            // in it.
            Some(leg) => leg.setup.crossed = Some(now),
            None => {
                self.drop_leg(now, id, "replaced by a new call");
                let mut leg = self.new_group_leg(now, group, peer).ok_or(reasons::UNKNOWN_GROUP)?;
                // A call that the home has set up is the home's to end.
                if home.is_some() {
                    leg.release = Release::Never;
                }
                self.add_leg(now, leg);
            }
        }
        self.accept(now, id, session, invite, self.channels.is_emergency(id.party))
    }

    fn new_group_leg(&mut self, now: Instant, group: Talkgroup, peer: PeerId) -> Option<Leg> {
        let settings = &self.shared.settings;
        let role = settings.home_of(group).map_or(Role::GroupHome, |_| Role::GroupServing);
        let call = Call::new(Subject::Group(settings.group_id(group)), peer, role);
        self.new_leg(now, call, Port::Group(group))
    }

    pub(super) fn invite_all(&mut self, now: Instant, group: Talkgroup) {
        for peer in 0..self.peers.len() {
            self.invite(now, group, peer);
        }
    }

    /// Invites an RFSS to the call of an open channel, if it is up, belongs in it, and is not in it
    /// yet.
    pub(super) fn invite(&mut self, now: Instant, group: Talkgroup, peer: PeerId) {
        let id = LegId { party: Party::Group(group), peer };
        let is_registered = self.groups.get(&group).is_some_and(|it| it.registered[peer] > now);
        let belongs =
            self.shared.settings.home_of(group).map_or(is_registered, |home| home == peer);
        let is_up = self.peers[peer].heard.is_some();
        if !(belongs && is_up && self.channels.is_open(id.party)) || self.legs.contains_key(&id) {
            return;
        }
        if let Some(leg) = self.new_group_leg(now, group, peer) {
            self.add_leg(now, leg);
            self.send_invite(now, group, peer);
        }
    }

    fn send_invite(&mut self, now: Instant, group: Talkgroup, peer: PeerId) {
        let id = LegId { party: Party::Group(group), peer };
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (settings, emergency) = (&self.shared.settings, self.channels.is_emergency(id.party));
        let (rfss, to_home) = (&settings.peers[peer], !leg.rtp.is_master());
        debug!(%group, rfss = %rfss.name, emergency, "inviting an RFSS");
        let invite = settings.group_id(group).invite(settings.name, rfss.name, to_home, emergency);
        let session =
            self.sip.invite(now, invite.with_parts([leg.local.offer()]), Hop::udp(rfss.address));
        leg.negotiation = Negotiation::offered(emergency);
        self.attach(now, id, session, true);
    }

    /// The pause after a failed INVITE is over.
    pub(super) fn invite_again(&mut self, now: Instant, id: LegId) {
        let Party::Group(group) = id.party else { return };
        let is_wanted = self.is_responsive(now, id.peer) && self.channels.is_open(id.party);
        match self.legs.get(&id).map(|leg| leg.session) {
            None if is_wanted => self.invite(now, group, id.peer),
            // The leg has been kept without a session, for the speech that waits in it.
            Some(None) if is_wanted => self.send_invite(now, group, id.peer),
            Some(None) => self.drop_leg(now, id, "INVITE refused"),
            // The call is no longer needed, or the RFSS has set it up meanwhile.
            None | Some(Some(_)) => {}
        }
    }

    /// Takes a provisional response to an INVITE, and starts the limit on its answer. Only from now
    /// on can the INVITE be cancelled (RFC 3261 9.1).
    pub(super) fn note_proceeding(&mut self, now: Instant, peer: PeerId, response: &Content) {
        let Some(group) = GroupId::of(response) else { return };
        let id = LegId { party: Party::Group(group.talkgroup), peer };
        let is_inviting = |leg: &&mut Leg| leg.session.is_some() && leg.rtp.remote.is_none();
        if let Some(leg) = self.legs.get_mut(&id).filter(is_inviting)
            && !std::mem::replace(&mut leg.setup.proceeding, true)
        {
            self.timers.set(Timer::Answer(id), now + ANSWER_TIMEOUT);
        }
    }

    pub(super) fn give_up_invite(&mut self, now: Instant, id: LegId) {
        self.shared.discard(now, id, &reasons::INVITE_UNANSWERED);
        self.drop_leg(now, id, "INVITE not answered");
        self.timers.set(Timer::Invite(id), now + INVITE_RETRY);
    }

    /// Arranges for another INVITE after `response`, if that may fare better. Returns whether the
    /// leg stays, with its speech.
    pub(super) fn retry_refused(&mut self, now: Instant, id: LegId, response: &Response) -> bool {
        let Party::Group(group) = id.party else { return false };
        let home = self.shared.settings.home_of(group);
        let is_forgotten = response.warnings().any(|(_, text)| text.starts_with(NOT_REGISTERED));
        if let Some(home) = home.filter(|_| is_forgotten) {
            self.register_at_home(now, group, home);
        }
        if (is_forgotten || matches!(response.status(), 491 | 603)) && self.retry_setup(now, id) {
            return true;
        }
        if response.is_local() || matches!(response.status(), 408 | 480 | 491 | 500..=599) {
            self.timers.set(Timer::Invite(id), now + INVITE_RETRY);
        }
        false
    }

    /// Arranges for another INVITE if the RFSS has ended a call just after the INVITEs crossed.
    /// Returns whether the leg stays.
    pub(super) fn retry_released(&mut self, now: Instant, id: LegId) -> bool {
        let crossed = self.legs.get(&id).and_then(|leg| leg.setup.crossed);
        crossed.is_some_and(|crossed| now < crossed + CROSSING_TIME) && self.retry_setup(now, id)
    }

    /// Replaces a leg whose session is over by one that waits for the next INVITE of either side,
    /// and keeps its speech. Returns false if it has failed too often.
    fn retry_setup(&mut self, now: Instant, id: LegId) -> bool {
        let Party::Group(group) = id.party else { return false };
        let may_retry = self.legs.get(&id).is_some_and(|leg| leg.setup.failures < MAX_FAILURES);
        let next = self.new_group_leg(now, group, id.peer).filter(|_| may_retry);
        let Some((mut next, leg)) = next.zip(self.legs.get_mut(&id)) else { return false };
        leg.transmitter.suspend(now, &mut leg.rtp, &mut self.shared);
        std::mem::swap(&mut leg.transmitter, &mut next.transmitter);
        (next.ours, next.release, next.setup.failures) =
            (true, leg.release, leg.setup.failures + 1);
        let pause = if next.rtp.is_master() { HOME_RETRY } else { SERVING_RETRY };
        self.drop_leg(now, id, "it is set up again");
        self.legs.insert(id, next);
        self.timers.set(Timer::Invite(id), now + pause);
        true
    }
}
