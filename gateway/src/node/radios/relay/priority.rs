//! Who goes first when a relay and another talker want the same radios.
//!
//! A call's talker goes before a relay, and an emergency before either.

use std::time::Instant;

use iwf_speech::plan::RadioStream;
use mcptt_core::CallId;

use super::{Audience, Relay, State};
use crate::node::radios::{
    Interworking,
    reasons::{self, Dropped},
    uplink::Uplink,
};

/// What keeps a relay from playing. The greater one counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Obstacle {
    /// The buffered speech of a radio that has unkeyed, or a handover. It is worth waiting for.
    Backlog,
    /// Someone is talking now.
    Talker,
}

impl Interworking {
    /// What is ahead of a relay: an earlier relay, a talker in the call, or a handover.
    pub(super) fn obstacle(
        &self,
        now: Instant,
        stream: RadioStream,
        relay: &Relay,
    ) -> Option<Obstacle> {
        let since = |stream| self.transmissions.get(&stream).map(|it| (it.since, stream));
        let is_ahead = |(&other, its): (&RadioStream, &Relay)| {
            let is_earlier = matches!(its.state, State::Due(_)) && since(other) < since(stream);
            (its.audience == relay.audience && (its.state == State::Playing || is_earlier))
                .then_some(other)
        };
        let call =
            self.addresses_of_relay(relay).find_map(|address| self.call_on.get(&address).copied());
        let in_call = call.and_then(|call| self.find_uplink(call, Uplink::is_heard_by_radios));
        let radios = self.relays.iter().filter_map(is_ahead).chain(in_call);
        let radios =
            radios.map(|it| if self.is_keyed(it) { Obstacle::Talker } else { Obstacle::Backlog });
        let radio_call = call.and_then(|call| self.radio_calls.get(&call));
        let mcptt = radio_call
            .filter(|radio_call| radio_call.downlink.is_heard(now))
            .map(|_| Obstacle::Talker);
        let handover = self.addresses_of_relay(relay).any(|address| self.is_in_handover(address));
        radios.chain(mcptt).chain(handover.then_some(Obstacle::Backlog)).max()
    }

    /// Someone talks in `call` from the MCPTT side. Only an emergency is relayed over them.
    pub(in crate::node::radios) fn yield_to_mcptt(&mut self, now: Instant, call: CallId) {
        let Some(radio_call) = self.radio_calls.get(&call) else { return };
        for address in radio_call.addresses.keys().copied().collect::<Vec<_>>() {
            self.silence_tone_on(now, address);
            let is_blocking = |(stream, relay): &(_, &Relay)| {
                relay.state == State::Playing && !self.is_emergency(*stream)
            };
            let blocking = self.relays_on(address).find(is_blocking).map(|(stream, _)| stream);
            if let Some(stream) = blocking {
                self.cut_relay(now, stream, &reasons::GAVE_WAY);
            }
        }
    }

    /// `stream` is about to be played in `call`, so private calls to that call's members give way.
    /// An emergency gives way only to another. The stream's own relay ends too, since the call
    /// reaches its radio.
    pub(in crate::node::radios) fn yield_private_calls(
        &mut self,
        now: Instant,
        call: CallId,
        stream: RadioStream,
    ) {
        let is_blocking = |(other, relay): &(&RadioStream, &Relay)| {
            matches!(&relay.audience, Audience::Radio(address) if self.call_on.get(address) == Some(&call))
                && (self.is_emergency(stream) || !self.is_emergency(**other))
        };
        let blocking = self.relays.iter().filter(is_blocking);
        for other in blocking.map(|(&other, _)| other).collect::<Vec<_>>() {
            match other == stream {
                true => self.end_relay(now, other),
                false => self.cut_relay(now, other, &reasons::GAVE_WAY),
            }
        }
    }

    /// Ends a relay for another talker. A private call is logged and counted here, because it has
    /// no floor request whose outcome would be.
    pub(super) fn cut_relay(&mut self, now: Instant, stream: RadioStream, why: &'static Dropped) {
        if let Some(Relay { audience: Audience::Radio(_), .. }) = self.relays.get(&stream)
            && let Some(transmission) = self.transmissions.get(&stream)
        {
            self.report_dropped(now, transmission.origin(stream), why);
        }
        self.end_relay(now, stream);
    }
}
