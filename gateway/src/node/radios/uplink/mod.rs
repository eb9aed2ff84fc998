//! Radios talk first and ask later: from key-up, through the floor request, to its release.

mod waiting;

use std::time::{Duration, Instant};

use iwf_speech::plan::{Feed, RadioStream};
use lmr_adapters::FloorVerdict;
use mcptt_core::{
    CallId, LegId, McpttId,
    floor::{DenyCause, ParticipantEvent, Request, RevokeCause},
    system::System,
};

use super::{
    Interworking, Output, Timer,
    reasons::{self, Dropped},
    upgrade::Declaration,
};

/// Transmissions of one call that may wait for the floor or play. Emergencies have as many more.
const MAX_UPLINKS: usize = 8;
/// After the first invitee has answered, a caller's first words wait this long for the others.
const STRAGGLER_WAIT: Duration = Duration::from_millis(1500);
const STRAGGLER_POLL: Duration = Duration::from_millis(20);

/// One transmission by a member. Its speech waits in the media path until it is on air.
#[derive(Debug)]
pub(super) struct Uplink {
    pub leg: LegId,
    pub call: CallId,
    pub talker: McpttId,
    state: State,
    emergency: bool,
    floor_priority: Option<u8>,
    keyed_at: Instant,
    /// Until then, it is not played while invitations are open.
    held_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// It waits for its call to be answered or upgraded, or for an earlier backlog to be played.
    Next,
    Requested,
    Granted {
        ssrc: Option<u32>,
    },
    OnAir {
        ssrc: Option<u32>,
        feed: Feed,
        /// False if the radios of the call get it from a relay.
        to_radios: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Played,
    Denied(DenyCause),
    Revoked(RevokeCause),
    Unanswered,
    Left,
}

impl Outcome {
    const TAKEN: Self = Self::Denied(DenyCause::FLOOR_TAKEN);
    const PRE_EMPTED: Self = Self::Revoked(RevokeCause::PRE_EMPTED);

    /// Whether the radio is to keep quiet, as against merely having no listener in MCPTT.
    pub(super) fn is_for_another_talker(self) -> bool {
        match self {
            Self::Denied(cause) => [DenyCause::FLOOR_TAKEN, DenyCause::QUEUE_FULL].contains(&cause),
            Self::Revoked(cause) => cause != RevokeCause::ONLY_ONE_CLIENT,
            Self::Played | Self::Unanswered | Self::Left => false,
        }
    }

    fn label(self) -> &'static str {
        match self {
            Self::Played => "played",
            Self::Denied(_) => "denied",
            Self::Revoked(_) => "revoked",
            Self::Unanswered => "unanswered",
            Self::Left => "left",
        }
    }
}

impl Uplink {
    fn request(&self) -> Request {
        let mut request = Request::default();
        (request.user, request.priority) = (Some(self.talker.clone()), self.floor_priority);
        request
    }

    pub(super) fn is_on_air(&self) -> bool {
        matches!(self.state, State::OnAir { .. })
    }

    pub(super) fn ssrc(&self) -> Option<u32> {
        if let State::OnAir { ssrc, .. } = self.state { ssrc } else { None }
    }

    /// What is being played.
    pub(super) fn feed(&self) -> Option<Feed> {
        if let State::OnAir { feed, .. } = self.state { Some(feed) } else { None }
    }

    pub(super) fn is_heard_by_radios(&self) -> bool {
        matches!(self.state, State::OnAir { to_radios: true, .. })
    }
}

impl Interworking {
    pub(super) fn find_uplink(
        &self,
        call: CallId,
        wanted: impl Fn(&Uplink) -> bool,
    ) -> Option<RadioStream> {
        let streams = &self.patches.get(&call)?.uplinks;
        streams.iter().copied().find(|stream| self.uplinks.get(stream).is_some_and(&wanted))
    }

    pub(super) fn start_uplink(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        leg: LegId,
    ) {
        let Some(transmission) = self.transmissions.get(&stream) else { return };
        let (emergency, floor_priority) =
            (transmission.is_emergency(), transmission.key_up.floor_priority);
        let radio = transmission.origin(stream).subscriber;
        // Emergency speech without a radio ID goes under the name of the leg that carries it.
        let of_leg = || Some(self.legs.get(&leg)?.user.clone()).filter(|_| radio.radio.is_none());
        let talker = self.identities.user(radio).or_else(of_leg);
        let call = self.legs.get(&leg).map(|leg| leg.call);
        let patch = call.and_then(|call| self.patches.get_mut(&call));
        let (Some(talker), Some(call), Some(patch)) = (talker, call, patch) else {
            return self.turn_away(now, stream, &reasons::NO_CALL);
        };
        if patch.uplinks.len() >= MAX_UPLINKS << u8::from(emergency) {
            return self.turn_away(now, stream, &reasons::TOO_MANY_WAITING);
        }
        patch.uplinks.push(stream);
        patch.introduce(&talker);
        for way in patch.ways.keys().copied().collect::<Vec<_>>() {
            self.silence_tone_on(now, way);
        }
        let uplink = Uplink {
            leg,
            call,
            talker,
            state: State::Next,
            emergency,
            floor_priority,
            keyed_at: now,
            held_until: None,
        };
        self.uplinks.insert(stream, uplink);
        // After a refusal, the emergency's own rounds ask again.
        if emergency && self.legs.get(&leg).is_some_and(|it| it.declaration != Declaration::Refused)
        {
            self.upgrade_for(now, system, leg, radio);
        }
        match self.legs.get(&leg).is_some_and(|leg| leg.has_joined()) {
            true => self.request_floor(now, system, call),
            false => self.tell(stream, FloorVerdict::Wait),
        }
    }

    fn turn_away(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        match self.relays.contains_key(&stream) || self.is_emergency(stream) {
            true => self.fall_back(now, stream, Outcome::Left, false),
            false => self.reject(now, stream, why),
        }
    }

    /// Two radios of a standing group share one leg, so the host cannot decide between them.
    pub(super) fn deny_for_another_radio(&mut self, stream: RadioStream) {
        self.count_outcome(stream, None, Outcome::TAKEN);
        self.discard_unused(stream);
    }

    /// The call that a leg started has been answered.
    pub(super) fn resume_uplinks(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        implicit_request: bool,
    ) {
        for (&stream, _) in self.uplinks.iter().filter(|(_, uplink)| uplink.leg == leg) {
            self.timers.stop(&Timer::FloorWait(stream));
        }
        if let Some(stream) = self.find_uplink(call, |uplink| uplink.leg == leg) {
            self.uplinks
                .entry(stream)
                .and_modify(|first| first.held_until = Some(now + STRAGGLER_WAIT));
            if implicit_request {
                self.ask(now, system, stream, true);
            }
        }
        self.request_floor(now, system, call);
    }

    /// Asks for each transmission whose turn it is. One that began after another had ended waits
    /// for that one's backlog, or it would be denied for a clash that never happened on air.
    pub(super) fn request_floor(&mut self, now: Instant, system: &mut System, call: CallId) {
        for stream in self.patches.get(&call).map(|patch| patch.uplinks.clone()).unwrap_or_default()
        {
            let Some(&Uplink { leg, emergency, state: State::Next, .. }) =
                self.uplinks.get(&stream)
            else {
                continue;
            };
            if self.legs.get(&leg).is_none_or(|leg| leg.floor.is_none())
                || self.timers.is_running(&Timer::Upgrade(leg))
            {
                continue;
            }
            let same_leg =
                self.find_uplink(call, |other| other.leg == leg && other.state != State::Next);
            let rival = same_leg.or(self.find_uplink(call, |other| other.state != State::Next));
            let outranks = emergency
                && rival
                    .and_then(|rival| self.uplinks.get(&rival))
                    .is_some_and(|rival| !rival.emergency);
            let clashes = rival.is_some_and(|rival| self.is_keyed(rival));
            match same_leg {
                _ if rival.is_some() && !clashes && !outranks => {}
                // The host cannot decide between two radios that share a leg.
                Some(rival) if outranks => self.end_uplink(now, system, rival, Outcome::PRE_EMPTED),
                // It has been let talk by its relay, so it did not clash on air.
                Some(_) if self.transmissions.get(&stream).is_some_and(|it| it.is_relayed) => {}
                Some(_) => self.end_uplink(now, system, stream, Outcome::TAKEN),
                None => self.ask(now, system, stream, false),
            }
        }
    }

    fn ask(&mut self, now: Instant, system: &mut System, stream: RadioStream, implicitly: bool) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get_mut(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        uplink.state = State::Requested;
        self.timers.set(Timer::FloorWait(stream), now + lmr.settings.floor_wait);
        let (request, leg, call) = (uplink.request(), uplink.leg, uplink.call);
        let urgency = self.urgency_of(call);
        if self.legs.get(&leg).is_some_and(|leg| leg.floor_controlled) {
            self.with_floor(now, system, leg, |floor| match implicitly {
                true => floor.request_implicitly(now, request, urgency),
                false => floor.request(now, request, urgency),
            });
        } else if self.find_uplink(call, Uplink::is_on_air).is_some() {
            self.end_uplink(now, system, stream, Outcome::TAKEN);
        } else {
            self.grant(now, system, stream, None);
        }
    }

    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        verdict: &ParticipantEvent,
    ) {
        let asked = |uplink: &Uplink| uplink.leg == leg && uplink.state != State::Next;
        let Some(stream) = self.find_uplink(call, asked) else { return };
        match verdict {
            ParticipantEvent::Granted(granted) => self.grant(now, system, stream, granted.ssrc),
            ParticipantEvent::Queued(_) => self.tell(stream, FloorVerdict::Wait),
            ParticipantEvent::Denied(cause) => {
                self.end_uplink(now, system, stream, Outcome::Denied(*cause))
            }
            ParticipantEvent::Revoked(cause) => {
                self.end_uplink(now, system, stream, Outcome::Revoked(*cause))
            }
            ParticipantEvent::Unanswered => {
                self.end_uplink(now, system, stream, Outcome::Unanswered)
            }
            _ => {}
        }
    }

    fn grant(&mut self, now: Instant, system: &mut System, stream: RadioStream, ssrc: Option<u32>) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get_mut(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        uplink.state = State::Granted { ssrc };
        lmr.metrics.floor_access.record(now - uplink.keyed_at);
        self.timers.stop(&Timer::FloorWait(stream));
        self.tell(stream, FloorVerdict::Granted);
        self.play_when_heard(now, system, stream);
    }

    pub(super) fn play_when_heard(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let Some(&Uplink { state: State::Granted { ssrc }, call, leg, held_until, .. }) =
            self.uplinks.get(&stream)
        else {
            return;
        };
        self.yield_private_calls(now, call, stream);
        let (Some(patch), Some(transmission)) =
            (self.patches.get(&call), self.transmissions.get(&stream))
        else {
            return;
        };
        // Speech for a patched talkgroup or a radio that goes to some other call is relayed too.
        let is_standing = patch.standing.is_some();
        let is_relayed =
            transmission.is_relayed || !is_standing && self.relays.contains_key(&stream);
        let to_radios = !(is_relayed && is_standing);
        let awaits_invitees =
            held_until.is_some_and(|until| now < until) && system.is_inviting(call);
        if awaits_invitees || to_radios && patch.ways.keys().any(|&way| self.is_lent(way)) {
            return self.timers.set(Timer::FirstWords(stream), now + STRAGGLER_POLL);
        }
        let feed = if is_relayed { Feed::Copy(stream) } else { Feed::Main(stream) };
        self.transmissions.entry(stream).and_modify(|it| it.is_relayed = is_relayed);
        self.uplinks
            .entry(stream)
            .and_modify(|it| it.state = State::OnAir { ssrc, feed, to_radios });
        self.discard_unused(stream);
        self.patches.entry(call).and_modify(|patch| patch.downlink.yield_to_radio(ssrc));
        self.outputs.push_back(Output::RoutesChanged(call));
        // The grant may overtake the news that another radio has lost the floor.
        if let Some(other) = self.find_uplink(call, |other| other.is_on_air() && other.leg != leg) {
            self.end_uplink(now, system, other, Outcome::PRE_EMPTED);
        }
    }

    /// A feed is being played.
    pub(crate) fn handle_radio_speech(&mut self, now: Instant, system: &mut System, feed: Feed) {
        let stream = feed.stream();
        let Some(uplink) = self.uplinks.get(&stream).filter(|it| it.feed() == Some(feed)) else {
            return;
        };
        let (leg, emergency) = (uplink.leg, uplink.emergency);
        system.handle_speech(now, leg);
        self.with_floor(now, system, leg, |floor| floor.handle_speech_sent());
        if let Some(origin) =
            self.transmissions.get(&stream).filter(|_| emergency).map(|it| it.origin(stream))
        {
            self.handle_emergency_heard(now, system, origin, leg);
        }
    }

    fn count_outcome(&self, stream: RadioStream, call: Option<CallId>, outcome: Outcome) {
        let (Some(lmr), Some(transmission)) =
            (self.lmrs.get(&stream.lmr), self.transmissions.get(&stream))
        else {
            return;
        };
        let origin = transmission.origin(stream);
        let call = call.or(self.carrying.get(&origin.way).copied()).map(tracing::field::display);
        let user = self.identities.user(origin.subscriber).map(tracing::field::display);
        tracing::info!(call, lmr = %lmr.settings.name, user, outcome = outcome.label(), "transmission over");
        lmr.metrics.transmission(outcome.label());
    }

    pub(super) fn end_uplink(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        outcome: Outcome,
    ) {
        let Some(uplink) = self.uplinks.remove(&stream) else { return };
        let call = uplink.call;
        self.timers.stop(&Timer::FloorWait(stream));
        self.timers.stop(&Timer::FirstWords(stream));
        self.patches.entry(call).and_modify(|patch| patch.uplinks.retain(|&other| other != stream));
        self.outputs.push_back(Output::RoutesChanged(call));
        // Emergency speech that is held has not come to its end yet.
        if outcome == Outcome::Played
            || self.transmissions.get(&stream).is_some_and(|it| !it.may_be_held(now))
        {
            self.count_outcome(stream, Some(call), outcome);
        }
        let played_main = uplink.feed() == Some(Feed::Main(stream));
        if matches!(outcome, Outcome::Played | Outcome::Left) && played_main {
            self.keep_copy_until_reached(now, stream, uplink.leg);
        }
        self.fall_back(now, stream, outcome, played_main);
        if uplink.is_on_air() {
            self.await_stragglers(now, call);
        }
        if uplink.state != State::Next {
            self.with_floor(now, system, uplink.leg, |floor| floor.release(now));
        }
        self.request_floor(now, system, call);
    }
}
