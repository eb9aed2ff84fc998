//! A radio's transmission, from key-up until nothing more will be done with its speech.
//!
//! The speech path buffers each transmission twice, as two feeds. `Feed::Main` goes to whichever of
//! the call and the relay plays first. `Feed::Copy` lets a call play the speech from its start after
//! the main feed has been used. A feed is kept until it is discarded, so every change of plan ends
//! in [`Interworking::discard_unused`], which also forgets the transmission when nothing needs it.

mod held;

use std::time::{Duration, Instant};

use iwf_speech::plan::{Feed, LmrId, RadioStream};
use lmr_adapters::{Command, Destination, FloorVerdict, KeyDownCause, KeyUp, Priority};
use mcptt_core::{CallId, LegId, system::System};

use super::{
    Interworking, Output, Subscriber, Timer,
    channel::Address,
    origination::Origin,
    reasons::{self, Dropped},
    uplink::Outcome,
};

/// Emergency speech that nobody has heard is kept this long after its key-down.
const LONGEST_HOLD: Duration = Duration::from_secs(30);

/// One press of a radio's talk button.
#[derive(Debug)]
pub(super) struct Transmission {
    pub key_up: KeyUp,
    /// When the radio keyed up.
    pub since: Instant,
    /// When the radio unkeyed. Its speech may be played long after that.
    ended: Option<Instant>,
    /// What the radio was last told about the floor.
    verdict: Option<FloorVerdict>,
    /// The main feed belongs to a relay, or has been used up, so a call must play the copy.
    pub is_relayed: bool,
    /// The leg on which this emergency speech has been played, while no listener is confirmed.
    played_on: Option<LegId>,
    /// The call that has played it to its end. The speech path can report that before the
    /// adapter's key-down arrives.
    drained_in: Option<CallId>,
}

impl Transmission {
    pub(super) fn new(now: Instant, key_up: KeyUp) -> Self {
        Self {
            key_up,
            since: now,
            ended: None,
            verdict: None,
            is_relayed: false,
            played_on: None,
            drained_in: None,
        }
    }

    pub(super) fn origin(&self, stream: RadioStream) -> Origin {
        let subscriber = Subscriber { lmr: stream.lmr, radio: self.key_up.radio };
        Origin { subscriber, address: Address::new(stream.lmr, self.key_up.destination) }
    }

    /// Whether the radio is still talking.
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

    /// Tells the radio about the floor, if that is news and it is still talking.
    pub(super) fn send_verdict(&mut self, stream: RadioStream, verdict: FloorVerdict) {
        let Some(transmission) = self.transmissions.get_mut(&stream) else { return };
        let verdict = match (transmission.verdict, verdict) {
            // A wait would make the LMR system stop a radio that it has let talk.
            (Some(FloorVerdict::Granted), FloorVerdict::Wait) => return,
            (Some(FloorVerdict::Granted | FloorVerdict::Revoked), FloorVerdict::Denied) => {
                FloorVerdict::Revoked
            }
            _ => verdict,
        };
        if transmission.verdict.replace(verdict) != Some(verdict) && transmission.is_keyed() {
            tracing::debug!(?stream, ?verdict, "floor verdict to the radio");
            self.command(stream.lmr, Command::Floor(stream.id, verdict));
        }
    }

    /// Drops a transmission that goes to no call, and logs why.
    pub(super) fn reject(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        if let Some(origin) = self.transmissions.get(&stream).map(|it| it.origin(stream)) {
            self.report_dropped(now, origin, why);
        }
        self.discard_unused(stream);
    }

    /// Decides what becomes of speech that its call is done with. An emergency that was not played
    /// is held, and a relay may take over. `played_main` says that the call has begun to play the
    /// main feed.
    pub(super) fn hold_or_relay(
        &mut self,
        now: Instant,
        stream: RadioStream,
        outcome: Outcome,
        played_main: bool,
    ) {
        if outcome != Outcome::Played {
            self.hold(now, stream);
        }
        self.relay_after_call(now, stream, outcome, played_main);
        self.discard_unused(stream);
    }

    /// Discards the feeds that nothing will play. If that is both, the radio is told to stop, and
    /// the transmission is forgotten once it has.
    pub(super) fn discard_unused(&mut self, stream: RadioStream) {
        let (uplink, relay) = (self.uplinks.get(&stream), self.relays.contains_key(&stream));
        let for_a_call = uplink.is_some() || self.is_held(stream);
        let is_relayed = self.transmissions.get(&stream).is_some_and(|it| it.is_relayed);
        let plays_main = uplink.and_then(|uplink| uplink.feed()) == Some(Feed::Main(stream));
        let needs_main = relay || for_a_call && !is_relayed;
        // An emergency keeps its copy while the main feed plays, in case that call has no listener.
        let needs_copy = for_a_call && (!plays_main || self.is_emergency(stream));
        for (feed, needed) in Feed::both(stream).into_iter().zip([needs_main, needs_copy]) {
            if !needed {
                self.outputs.push_back(Output::Discard(feed));
            }
        }
        if !relay && !for_a_call {
            self.send_verdict(stream, FloorVerdict::Denied);
            if !self.is_keyed(stream) {
                self.transmissions.remove(&stream);
            }
        }
    }

    /// The radio has stopped talking. The floor is released later, when the buffered speech has
    /// been played: see [`Self::handle_drained`].
    pub(super) fn handle_key_down(
        &mut self,
        now: Instant,
        stream: RadioStream,
        cause: KeyDownCause,
    ) {
        let Some(transmission) = self.transmissions.get_mut(&stream) else { return };
        transmission.ended = Some(now);
        let drained_in = transmission.drained_in;
        tracing::debug!(?stream, ?cause, "key-down");
        // Analog speech that has no verdict was kept for DTMF keys, which did not come.
        let awaited_dtmf = transmission.key_up.destination == Destination::Everyone
            && transmission.verdict.is_none();
        self.start_tones_after(now, stream);
        let uplink_call = self.uplinks.get(&stream).map(|uplink| uplink.call);
        if let Some(call) = uplink_call.or(drained_in) {
            self.count_if_cut_short(stream, call, cause);
        }
        if uplink_call.is_none() || !self.lmrs.contains_key(&stream.lmr) {
            match awaited_dtmf && !self.relays.contains_key(&stream) {
                true => self.reject(now, stream, &reasons::NOT_A_MEMBER),
                false => self.discard_unused(stream),
            }
        }
    }

    fn count_if_cut_short(&self, stream: RadioStream, call: CallId, cause: KeyDownCause) {
        let Some(lmr) = self.lmrs.get(&stream.lmr) else { return };
        let cause = match cause {
            KeyDownCause::Ended => return,
            KeyDownCause::TooLong => "too_long",
            KeyDownCause::LinkLost => "link_lost",
            KeyDownCause::Encrypted => "encrypted",
            KeyDownCause::TimedOut => "timed_out",
            _ => {
                tracing::debug!(?stream, ?cause, "an unknown cause is counted as a timeout");
                "timed_out"
            }
        };
        tracing::info!(%call, lmr = %lmr.settings.name, cause, "transmission cut short");
        lmr.metrics.cut_short(cause);
    }

    /// Forgets every transmission of a failed adapter, whose next run may use the same stream IDs.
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
            if let Some(transmission) = self.transmissions.get_mut(&stream) {
                transmission.drained_in = self.uplinks.get(&stream).map(|uplink| uplink.call);
            }
            self.end_uplink(now, system, stream, Outcome::Played);
        } else if feed == Feed::Main(stream) {
            self.handle_relay_played(now, stream);
        }
    }
}
