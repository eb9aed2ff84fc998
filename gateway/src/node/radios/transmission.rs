//! A radio's transmission, from key-up until nothing more will be done with its speech.

use std::time::{Duration, Instant};

use iwf_speech::plan::{Feed, LmrId, RadioStream};
use lmr_adapters::{Command, Destination, FloorVerdict, KeyDownCause, KeyUp, Priority};
use mcptt_core::{LegId, Urgency, system::System};

use super::{
    Interworking, Output, Subscriber, Timer,
    origination::Origin,
    reasons::{self, Dropped},
    uplink::Outcome,
};

/// Emergency speech that nobody has heard is kept this long after its key-down.
const LONGEST_HOLD: Duration = Duration::from_secs(30);
/// How often the floor is asked for meanwhile.
const RETRY: Duration = Duration::from_millis(500);
/// With more transmissions than this, none is held.
const MAX_TRANSMISSIONS: usize = 2048;

#[derive(Debug)]
pub(super) struct Transmission {
    pub key_up: KeyUp,
    pub since: Instant,
    ended: Option<Instant>,
    /// What the radio has last been told.
    verdict: Option<FloorVerdict>,
    /// The main feed belongs to a relay, or has been used up, so a call must play the copy.
    pub is_relayed: bool,
    /// The leg on which it has been played, while nobody is known to have been listening.
    played_on: Option<LegId>,
}

impl Transmission {
    pub(super) fn new(now: Instant, key_up: KeyUp) -> Self {
        Self { key_up, since: now, ended: None, verdict: None, is_relayed: false, played_on: None }
    }

    pub(super) fn origin(&self, stream: RadioStream) -> Origin {
        let subscriber = Subscriber { lmr: stream.lmr, radio: self.key_up.radio };
        Origin { subscriber, way: (stream.lmr, self.key_up.destination) }
    }

    pub(super) fn is_keyed(&self) -> bool {
        self.ended.is_none()
    }

    pub(super) fn is_emergency(&self) -> bool {
        self.key_up.priority == Priority::Emergency
    }

    /// Whether it is emergency speech that is still worth playing.
    pub(super) fn may_be_held(&self, now: Instant) -> bool {
        self.is_emergency() && self.ended.is_none_or(|ended| now < ended + LONGEST_HOLD)
    }
}

impl Interworking {
    pub(super) fn is_keyed(&self, stream: RadioStream) -> bool {
        self.transmissions.get(&stream).is_some_and(Transmission::is_keyed)
    }

    pub(super) fn is_emergency(&self, stream: RadioStream) -> bool {
        self.transmissions.get(&stream).is_some_and(Transmission::is_emergency)
    }

    /// The transmissions that are on the air.
    pub(super) fn keyed(&self) -> impl Iterator<Item = (RadioStream, &Transmission)> {
        self.transmissions.iter().map(|(&stream, it)| (stream, it)).filter(|(_, it)| it.is_keyed())
    }

    /// Tells the radio about the floor. One that has been let talk is never told to wait.
    pub(super) fn tell(&mut self, stream: RadioStream, verdict: FloorVerdict) {
        let Some(transmission) = self.transmissions.get_mut(&stream) else { return };
        let verdict = match (transmission.verdict, verdict) {
            (Some(FloorVerdict::Granted), FloorVerdict::Wait) => return,
            (Some(FloorVerdict::Granted | FloorVerdict::Revoked), FloorVerdict::Denied) => {
                FloorVerdict::Revoked
            }
            _ => verdict,
        };
        if transmission.verdict.replace(verdict) != Some(verdict) && transmission.is_keyed() {
            self.command(stream.lmr, Command::Floor(stream.id, verdict));
        }
    }

    /// The transmission goes to no call.
    pub(super) fn reject(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        if let Some(origin) = self.transmissions.get(&stream).map(|it| it.origin(stream)) {
            self.report_dropped(now, origin, why);
        }
        self.discard_unused(stream);
    }

    /// No call plays the transmission, or the rest of it. `played_main` says that one has begun to.
    pub(super) fn fall_back(
        &mut self,
        now: Instant,
        stream: RadioStream,
        outcome: Outcome,
        played_main: bool,
    ) {
        if outcome != Outcome::Played {
            self.hold(now, stream);
        }
        self.take_over(now, stream, outcome, played_main);
        self.discard_unused(stream);
    }

    /// Keeps emergency speech that no call has played, to offer it again. Returns whether it does.
    fn hold(&mut self, now: Instant, stream: RadioStream) -> bool {
        let Some(transmission) = self.transmissions.get(&stream).filter(|it| it.is_emergency())
        else {
            return false;
        };
        let has_room = self.transmissions.len() <= MAX_TRANSMISSIONS;
        if transmission.may_be_held(now) && has_room && self.intake.admits(Urgency::Emergency) {
            self.timers.set(Timer::Held(stream), now + RETRY);
            self.tell(stream, FloorVerdict::Wait);
            return true;
        }
        self.report_unheard(transmission.origin(stream));
        false
    }

    fn is_held(&self, stream: RadioStream) -> bool {
        self.timers.is_running(&Timer::Held(stream))
    }

    /// Emergency speech has been played, whole or in part, in a call that may have had no listener.
    /// The call that takes its place is played the copy, from the start.
    pub(super) fn keep_copy_until_reached(
        &mut self,
        now: Instant,
        stream: RadioStream,
        leg: LegId,
    ) {
        let emergency = self.transmissions.get(&stream).filter(|it| it.is_emergency());
        let Some(origin) = emergency.map(|it| it.origin(stream)) else { return };
        if !self.is_unreached(origin.subscriber) {
            return;
        }
        // If the leg is gone, the speech is held in any case.
        let played_on = self.legs.contains_key(&leg).then_some(leg);
        if played_on.is_none() || self.hold(now, stream) {
            self.transmissions
                .entry(stream)
                .and_modify(|it| (it.is_relayed, it.played_on) = (true, played_on));
        }
    }

    /// Held speech goes to the radio's leg, if it has one by now.
    pub(super) fn offer_again(&mut self, now: Instant, system: &mut System, stream: RadioStream) {
        self.timers.stop(&Timer::Held(stream));
        let Some(transmission) = self.transmissions.get(&stream) else { return };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let leg = self.leg_for_speech(origin, emergency);
        if transmission.played_on.is_some_and(|earlier| leg.is_none_or(|leg| leg == earlier)) {
            if !(self.is_unreached(origin.subscriber) && self.hold(now, stream)) {
                self.discard_unused(stream);
            }
            return;
        }
        self.transmissions.entry(stream).and_modify(|it| it.played_on = None);
        match leg {
            Some(leg) => self.start_uplink(now, system, stream, leg),
            None if !emergency => match self.wish_of(origin.subscriber, origin.way, false) {
                Some(wish) => self.originate(now, system, origin, wish, Some(stream)),
                None => self.discard_unused(stream),
            },
            None if self.hold(now, stream) => self.declare_and_call(now, system, origin),
            None => self.reject(now, stream, &reasons::NO_CALL),
        }
    }

    /// Offers a radio's held speech to the leg that it has just been given.
    pub(super) fn offer_held(&mut self, now: Instant, system: &mut System, of: Subscriber) {
        if self.engaged.contains_key(&of) {
            for stream in self.held_speech(|it| it.subscriber == of) {
                self.offer_again(now, system, stream);
            }
        }
    }

    /// The call in which a radio's emergency speech was played has turned out to have a listener.
    pub(super) fn drop_played(&mut self, of: Origin) {
        for stream in self.held_speech(|it| it.is_same_party(of)) {
            if self.transmissions.get(&stream).is_some_and(|it| it.played_on.is_some()) {
                self.timers.stop(&Timer::Held(stream));
                self.discard_unused(stream);
            }
        }
    }

    fn held_speech(&self, from: impl Fn(Origin) -> bool) -> Vec<RadioStream> {
        let own = self.transmissions.iter().filter(|(stream, it)| from(it.origin(**stream)));
        own.map(|(&stream, _)| stream).filter(|&stream| self.is_held(stream)).collect()
    }

    /// The radio has called its emergency off.
    pub(super) fn drop_held(&mut self, from: impl Fn(Origin) -> bool) {
        for stream in self.held_speech(from) {
            self.timers.stop(&Timer::Held(stream));
            self.discard_unused(stream);
        }
    }

    /// Discards the feeds that nothing will play. With the last, the radio is told to stop.
    pub(super) fn discard_unused(&mut self, stream: RadioStream) {
        let (uplink, relay) = (self.uplinks.get(&stream), self.relays.contains_key(&stream));
        let for_a_call = uplink.is_some() || self.is_held(stream);
        let is_relayed = self.transmissions.get(&stream).is_some_and(|it| it.is_relayed);
        let plays_main = uplink.and_then(|uplink| uplink.feed()) == Some(Feed::Main(stream));
        let needs_main = relay || for_a_call && !is_relayed;
        let needs_copy = for_a_call && (!plays_main || self.is_emergency(stream));
        for (feed, needed) in Feed::both(stream).into_iter().zip([needs_main, needs_copy]) {
            self.outputs.extend((!needed).then_some(Output::Discard(feed)));
        }
        if !relay && !for_a_call {
            self.tell(stream, FloorVerdict::Denied);
            if !self.is_keyed(stream) {
                self.transmissions.remove(&stream);
            }
        }
    }

    pub(super) fn handle_key_down(
        &mut self,
        now: Instant,
        stream: RadioStream,
        cause: KeyDownCause,
    ) {
        let Some(transmission) = self.transmissions.get_mut(&stream) else { return };
        transmission.ended = Some(now);
        let awaited_dtmf = transmission.key_up.destination == Destination::Everyone
            && transmission.verdict.is_none();
        self.start_tones_after(now, stream);
        let (Some(uplink), Some(lmr)) = (self.uplinks.get(&stream), self.lmrs.get(&stream.lmr))
        else {
            return match awaited_dtmf && !self.relays.contains_key(&stream) {
                true => self.reject(now, stream, &reasons::NOT_A_MEMBER),
                false => self.discard_unused(stream),
            };
        };
        let cause = match cause {
            KeyDownCause::Ended => return,
            KeyDownCause::TooLong => "too_long",
            KeyDownCause::LinkLost => "link_lost",
            KeyDownCause::Encrypted => "encrypted",
            _ => "timed_out",
        };
        tracing::info!(call = %uplink.call, lmr = %lmr.settings.name, cause, "transmission cut short");
        lmr.metrics.cut_short(cause);
    }

    /// The next run of a failed adapter may use the same stream IDs, so nothing of this run is kept.
    pub(super) fn drop_transmissions_of(&mut self, now: Instant, system: &mut System, lmr: LmrId) {
        let own = self.transmissions.keys().copied().filter(|stream| stream.lmr == lmr);
        // The newest go first, so that none is given the floor that an older one leaves.
        for stream in own.rev().collect::<Vec<_>>() {
            if self.is_keyed(stream) {
                self.handle_key_down(now, stream, KeyDownCause::LinkLost);
            }
            self.end_uplink(now, system, stream, Outcome::Left);
            if let Some(held) = self
                .transmissions
                .get(&stream)
                .filter(|it| it.is_emergency() && self.is_held(stream))
            {
                self.report_unheard(held.origin(stream));
            }
            self.timers.stop(&Timer::Held(stream));
            self.end_relay(now, stream);
            self.discard_unused(stream);
        }
    }

    /// The last frame of a feed has been played.
    pub(crate) fn handle_drained(&mut self, now: Instant, system: &mut System, feed: Feed) {
        let stream = feed.stream();
        if self.uplinks.get(&stream).and_then(|uplink| uplink.feed()) == Some(feed) {
            self.end_uplink(now, system, stream, Outcome::Played);
        } else if feed == Feed::Main(stream) {
            self.handle_relay_played(now, stream);
        }
    }
}
