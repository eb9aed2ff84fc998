//! Emergency speech that no call has played, or that may have had no listener.
//!
//! It stays in the speech path's buffer, and is offered to the radio's call twice a second, until one
//! takes it or it is too old.

use std::time::{Duration, Instant};

use iwf_speech::plan::RadioStream;
use lmr_adapters::FloorVerdict;
use mcptt_core::{LegId, Urgency, system::System};

use crate::node::radios::{Interworking, Subscriber, Timer, origination::Origin, reasons};

/// How often held speech is offered again.
const RETRY: Duration = Duration::from_millis(500);
/// With more transmissions than this, none is held.
const MAX_TRANSMISSIONS: usize = 2048;

impl Interworking {
    /// Keeps emergency speech that no call has played, to offer it again. Returns whether it does.
    pub(super) fn hold(&mut self, now: Instant, stream: RadioStream) -> bool {
        let Some(transmission) = self.transmissions.get(&stream).filter(|it| it.is_emergency())
        else {
            return false;
        };
        let has_room = self.transmissions.len() <= MAX_TRANSMISSIONS;
        if transmission.may_be_held(now) && has_room && self.intake.admits(Urgency::Emergency) {
            tracing::trace!(?stream, "emergency speech is held");
            self.timers.set(Timer::Held(stream), now + RETRY);
            self.send_verdict(stream, FloorVerdict::Wait);
            return true;
        }
        self.report_unheard(transmission.origin(stream));
        false
    }

    pub(super) fn is_held(&self, stream: RadioStream) -> bool {
        self.timers.is_running(&Timer::Held(stream))
    }

    /// Keeps the copy of emergency speech that was played in a call with no confirmed listener. If
    /// another call replaces that one, it is played the speech from its start.
    pub(in crate::node::radios) fn keep_copy_until_reached(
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
        // If the leg is gone, the caller holds the speech anyway.
        let played_on = self.legs.contains_key(&leg).then_some(leg);
        if played_on.is_none() || self.hold(now, stream) {
            self.transmissions
                .entry(stream)
                .and_modify(|it| (it.is_relayed, it.played_on) = (true, played_on));
        }
    }

    /// Offers held speech to the radio's leg, if it has one by now, or else tries a call for it.
    pub(in crate::node::radios) fn offer_held_speech(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        self.timers.stop(&Timer::Held(stream));
        let Some(transmission) = self.transmissions.get(&stream) else { return };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let leg = self.leg_for_speech(origin, emergency);
        // Speech is not played twice on one leg. It waits for another while nobody is reached.
        if transmission.played_on.is_some_and(|earlier| leg.is_none_or(|leg| leg == earlier)) {
            if !(self.is_unreached(origin.subscriber) && self.hold(now, stream)) {
                self.discard_unused(stream);
            }
            return;
        }
        self.transmissions.entry(stream).and_modify(|it| it.played_on = None);
        match leg {
            Some(leg) => self.start_uplink(now, system, stream, leg),
            // Normal speech is held only by `keep_for_next_call`.
            None if !emergency => {
                match self.requested_call(origin.subscriber, origin.address, false) {
                    Some(requested) => self.originate(now, system, origin, requested, Some(stream)),
                    None => self.discard_unused(stream),
                }
            }
            None if self.hold(now, stream) => self.declare_and_call(now, system, origin),
            None => self.reject(now, stream, &reasons::NO_CALL),
        }
    }

    /// Offers a radio's held speech to the leg that it has just been given.
    pub(in crate::node::radios) fn offer_held_speech_of(
        &mut self,
        now: Instant,
        system: &mut System,
        of: Subscriber,
    ) {
        if self.leg_of_radio.contains_key(&of) {
            for stream in self.held_speech(|it| it.subscriber == of) {
                self.offer_held_speech(now, system, stream);
            }
        }
    }

    /// Drops the kept copies of a radio's emergency speech, because their call had a listener.
    pub(in crate::node::radios) fn drop_played(&mut self, of: Origin) {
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

    /// Drops held speech whose emergency has been cancelled.
    pub(in crate::node::radios) fn drop_held(&mut self, from: impl Fn(Origin) -> bool) {
        for stream in self.held_speech(from) {
            self.timers.stop(&Timer::Held(stream));
            self.discard_unused(stream);
        }
    }
}
