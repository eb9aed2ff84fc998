//! A radio's speech on its way into a call.
//!
//! Most radios talk without asking, so their speech is buffered while the gateway asks for the floor
//! in their name. Each such transmission is an [`Uplink`], which goes through the [`State`]s in
//! order, and can be ended in any of them by [`Interworking::end_uplink`].
//!
//! `floor` sends the Floor Request and takes the answer. `waiting` has what can happen meanwhile.

mod floor;
mod waiting;

use std::time::{Duration, Instant};

use iwf_speech::plan::{Feed, RadioStream};
use lmr_adapters::FloorVerdict;
use mcptt_core::{
    CallId, LegId, McpttId,
    floor::{DenyCause, Request, RevokeCause},
    system::System,
};

use super::{
    Interworking, Output, Timer,
    reasons::{self, Dropped},
    upgrade::Declaration,
};

/// How many transmissions of one call may wait or play. The limit is twice that for an emergency.
const MAX_UPLINKS: usize = 8;
/// After the first invitee has answered, a caller's first words wait this long for the others.
const INVITEE_WAIT: Duration = Duration::from_millis(1500);
/// How often speech that has the floor checks whether it can be played.
const PLAYOUT_POLL: Duration = Duration::from_millis(20);

/// One transmission in a call. Its speech waits in the speech path until it is played.
#[derive(Debug)]
pub(super) struct Uplink {
    pub leg: LegId,
    pub call: CallId,
    /// In whose name the floor is requested. On a shared leg, that is not the leg's user.
    pub talker: McpttId,
    state: State,
    emergency: bool,
    floor_priority: Option<u8>,
    keyed_at: Instant,
    /// Set on a caller's first words: until then, they wait for invitees who have not answered.
    held_until: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// The floor has not been requested yet. The call is still to be answered or upgraded, or the
    /// buffered speech of an earlier talker is still being played.
    Next,
    /// The Floor Request is unanswered, or is queued at the host.
    Requested,
    /// It has the floor, and waits for invitees or for a channel to become free.
    Granted { ssrc: Option<u32> },
    /// Its speech is being played.
    OnAir {
        ssrc: Option<u32>,
        feed: Feed,
        /// False if the radios of the call get it from a relay.
        to_radios: bool,
    },
}

/// How an uplink has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Played,
    Denied(DenyCause),
    Revoked(RevokeCause),
    /// There was no grant in time.
    Unanswered,
    /// Its leg or its call has gone, or never came about.
    Left,
}

impl Outcome {
    const TAKEN: Self = Self::Denied(DenyCause::FLOOR_TAKEN);
    const PRE_EMPTED: Self = Self::Revoked(RevokeCause::PRE_EMPTED);

    /// Whether someone else has the floor, so that the radio must not be relayed either. Other
    /// failures mean only that MCPTT does not carry its speech.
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
    /// The oldest uplink of `call` that is `wanted`.
    pub(super) fn find_uplink(
        &self,
        call: CallId,
        wanted: impl Fn(&Uplink) -> bool,
    ) -> Option<RadioStream> {
        let streams = &self.radio_calls.get(&call)?.uplinks;
        streams.iter().copied().find(|stream| self.uplinks.get(stream).is_some_and(&wanted))
    }

    /// Queues a transmission on `leg`, and requests the floor for it if its turn has come.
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
        let radio_call = call.and_then(|call| self.radio_calls.get_mut(&call));
        let (Some(talker), Some(call), Some(radio_call)) = (talker, call, radio_call) else {
            return self.refuse_uplink(now, stream, &reasons::NO_CALL);
        };
        if radio_call.uplinks.len() >= MAX_UPLINKS << u8::from(emergency) {
            return self.refuse_uplink(now, stream, &reasons::TOO_MANY_WAITING);
        }
        radio_call.uplinks.push(stream);
        radio_call.add_talker(&talker);
        for address in radio_call.addresses.keys().copied().collect::<Vec<_>>() {
            self.silence_tone_on(now, address);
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
        tracing::debug!(%call, %leg, ?stream, emergency, "uplink started");
        // The upgrade goes before the floor request, which it lets pre-empt the talker. If the host
        // has refused one, it is asked again by the emergency's rounds, and not at every key-up.
        if emergency && self.legs.get(&leg).is_some_and(|it| it.declaration != Declaration::Refused)
        {
            self.upgrade_for(now, system, leg, radio);
        }
        match self.legs.get(&leg).is_some_and(|leg| leg.has_joined()) {
            true => self.request_floor(now, system, call),
            false => self.send_verdict(stream, FloorVerdict::Wait),
        }
    }

    /// The call cannot take the transmission. A relay may still play it, and an emergency is held.
    fn refuse_uplink(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        match self.relays.contains_key(&stream) || self.is_emergency(stream) {
            true => self.hold_or_relay(now, stream, Outcome::Left, false),
            false => self.reject(now, stream, why),
        }
    }

    /// Denies a radio because another of its standing group is talking. They share one leg, so the
    /// host cannot decide between them.
    pub(super) fn deny_for_another_radio(&mut self, stream: RadioStream) {
        self.count_outcome(stream, None, Outcome::TAKEN);
        self.discard_unused(stream);
    }

    /// The call that `leg` started has been answered. With `implicit_request`, its INVITE has
    /// already asked for the floor.
    pub(super) fn resume_uplinks(
        &mut self,
        now: Instant,
        system: &mut System,
        call: CallId,
        leg: LegId,
        implicit_request: bool,
    ) {
        // These timers limited the wait for the answer. The wait for the floor starts anew.
        for (&stream, _) in self.uplinks.iter().filter(|(_, uplink)| uplink.leg == leg) {
            self.timers.stop(&Timer::FloorWait(stream));
        }
        if let Some(stream) = self.find_uplink(call, |uplink| uplink.leg == leg) {
            self.uplinks
                .entry(stream)
                .and_modify(|first| first.held_until = Some(now + INVITEE_WAIT));
            if implicit_request {
                self.send_floor_request(now, system, stream, true);
            }
        }
        self.request_floor(now, system, call);
    }

    /// Starts to play speech that has the floor, unless its listeners cannot hear it yet.
    pub(super) fn start_playout(&mut self, now: Instant, system: &mut System, stream: RadioStream) {
        let Some(&Uplink { state: State::Granted { ssrc }, call, leg, held_until, .. }) =
            self.uplinks.get(&stream)
        else {
            return;
        };
        self.yield_private_calls(now, call, stream);
        let (Some(radio_call), Some(transmission)) =
            (self.radio_calls.get(&call), self.transmissions.get(&stream))
        else {
            return;
        };
        // If a relay has the main feed or will need it, the call plays the copy. The relay of a
        // standing group already reaches the radios of that group's call, so the call then plays
        // only to MCPTT.
        let is_standing = radio_call.standing.is_some();
        let is_relayed =
            transmission.is_relayed || !is_standing && self.relays.contains_key(&stream);
        let to_radios = !(is_relayed && is_standing);
        let awaits_invitees =
            held_until.is_some_and(|until| now < until) && system.is_inviting(call);
        if awaits_invitees
            || to_radios
                && radio_call.addresses.keys().any(|&address| self.is_used_outside_call(address))
        {
            return self.timers.set(Timer::Playout(stream), now + PLAYOUT_POLL);
        }
        let feed = if is_relayed { Feed::Copy(stream) } else { Feed::Main(stream) };
        tracing::debug!(%call, %leg, ?feed, to_radios, "playing a radio's speech");
        self.transmissions.entry(stream).and_modify(|it| it.is_relayed = is_relayed);
        self.uplinks
            .entry(stream)
            .and_modify(|it| it.state = State::OnAir { ssrc, feed, to_radios });
        self.discard_unused(stream);
        self.radio_calls
            .entry(call)
            .and_modify(|radio_call| radio_call.downlink.yield_to_radio(ssrc));
        self.outputs.push_back(Output::RoutesChanged(call));
        // This grant may have arrived before the revocation on another radio's leg.
        if let Some(other) = self.find_uplink(call, |other| other.is_on_air() && other.leg != leg) {
            self.end_uplink(now, system, other, Outcome::PRE_EMPTED);
        }
    }

    /// The speech path reports that it is playing `feed`. That keeps the floor and the call alive.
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
        let call = call.or(self.call_on.get(&origin.address).copied()).map(tracing::field::display);
        let user = self.identities.user(origin.subscriber).map(tracing::field::display);
        tracing::info!(call, lmr = %lmr.settings.name, user, outcome = outcome.label(), "transmission over");
        lmr.metrics.transmission(outcome.label());
    }

    /// Ends a transmission's part in its call, releases the floor, and lets the next one ask for
    /// it.
    pub(super) fn end_uplink(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        outcome: Outcome,
    ) {
        let Some(uplink) = self.uplinks.remove(&stream) else { return };
        let call = uplink.call;
        tracing::debug!(%call, leg = %uplink.leg, ?stream, ?outcome, "uplink ended");
        self.timers.stop(&Timer::FloorWait(stream));
        self.timers.stop(&Timer::Playout(stream));
        self.radio_calls
            .entry(call)
            .and_modify(|radio_call| radio_call.uplinks.retain(|&other| other != stream));
        self.outputs.push_back(Output::RoutesChanged(call));
        // Emergency speech that will be offered again is counted when it has its last outcome.
        if outcome == Outcome::Played
            || self.transmissions.get(&stream).is_some_and(|it| !it.may_be_held(now))
        {
            self.count_outcome(stream, Some(call), outcome);
        }
        let played_main = uplink.feed() == Some(Feed::Main(stream));
        if matches!(outcome, Outcome::Played | Outcome::Left) && played_main {
            self.keep_copy_until_reached(now, stream, uplink.leg);
        }
        self.hold_or_relay(now, stream, outcome, played_main);
        if uplink.is_on_air() {
            self.expect_echo(now, call);
        }
        if uplink.state != State::Next {
            self.with_floor(now, system, uplink.leg, |floor| floor.release(now));
        }
        self.request_floor(now, system, call);
    }
}
