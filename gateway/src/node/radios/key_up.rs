//! What is done when a radio starts to talk.
//!
//! A transmission goes to the leg on which it belongs, starts a call, is relayed to other radios, or
//! is dropped. `addressing` says what its address means, and `uplink` then asks for the floor.

use std::time::Instant;

use iwf_speech::plan::RadioStream;
use lmr_adapters::{Destination, KeyUp};
use mcptt_core::{flow::Participants, system::System};

use super::{
    Interworking,
    origination::{Origin, RequestedCall},
    reasons,
    settings::Dial,
    transmission::Transmission,
    upgrade::Declaration,
};

impl Interworking {
    /// A radio has started to talk. Its speech is buffered under `stream`.
    pub(super) fn handle_key_up(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        key_up: KeyUp,
    ) {
        let transmission = Transmission::new(now, key_up);
        let (Origin { subscriber, address }, emergency) =
            (transmission.origin(stream), transmission.is_emergency());
        tracing::debug!(?stream, radio = subscriber.radio.map(|it| it.0), %address, emergency, "key-up");
        self.transmissions.insert(stream, transmission);
        self.silence_tone_on(now, address);
        // An adapter without addresses reports no `Event::Heard`, so its key-up stands for that.
        if address.destination == Destination::Everyone {
            self.handle_heard(now, system, subscriber, None);
        }
        // The release code is checked before the emergency bit. A radio in its emergency mode sets
        // that bit on everything, and must still be able to cancel.
        if let Destination::Radio(id) = address.destination
            && self.try_release(now, system, subscriber, &Dial::Id(id))
        {
            self.transmissions.remove(&stream);
            return self.discard_unused(stream);
        }
        // Talking in a call answers a call alert for it. An emergency answers it too, so that the
        // call can be upgraded, but does not count as acknowledging another user's emergency.
        if emergency {
            self.accept_alerted(now, system, subscriber);
        } else if self.leg_for(subscriber, address).is_some() {
            self.handle_acknowledgement(now, system, subscriber);
        }
        self.route_transmission(now, system, stream);
    }

    /// Sends a transmission to its call, starts a call for it, or drops it. This runs again if the
    /// transmission turns into an emergency while it is in no call.
    pub(super) fn route_transmission(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let Some(transmission) = self.transmissions.get(&stream) else { return };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let id = self.leg_for_speech(origin, emergency);
        let requested = id
            .is_none()
            .then(|| self.requested_call(origin.subscriber, origin.address, emergency))
            .flatten();
        let leg = id.and_then(|id| self.legs.get(&id));
        let user = self.identities.user(origin.subscriber);
        // The radios of a standing group share a leg, and each declares its own emergency on it.
        let is_declared = leg.is_some_and(|leg| {
            leg.declaration == Declaration::Accepted
                && (leg.standing.is_none() || user.is_none() || leg.declarer == user)
        });
        let calls_group = matches!(
            &requested,
            Some(RequestedCall { participants: Participants::Prearranged(_), .. })
        );
        let is_for_group = calls_group || leg.is_some_and(|leg| leg.standing.is_some());
        // The relay waits for the floor decision, unless the group's call is still unanswered since
        // an earlier transmission. The MC server is then known to be slow.
        let expects_verdict = is_for_group && leg.is_none_or(|leg| leg.has_joined());
        let may_talk = self.start_relay(now, stream, !expects_verdict);
        tracing::debug!(
            ?stream,
            leg = id.map(|it| it.0),
            starts_call = requested.is_some(),
            may_talk,
            "routing a transmission"
        );
        if !may_talk && is_for_group {
            return self.deny_for_another_radio(stream);
        }
        if emergency && !is_declared && (id.is_some() || requested.is_some()) {
            self.declare(now, origin);
        }
        if emergency && user.is_some() && (id.is_some() || requested.is_some()) {
            self.supersede_anonymous_emergency(now, system, origin.address, id.is_none());
        }
        match (id, requested) {
            (Some(leg), _) => self.start_uplink(now, system, stream, leg),
            (None, Some(requested)) => self.originate(now, system, origin, requested, Some(stream)),
            (None, None) if emergency => {
                self.report_unrouted(origin.subscriber, "emergency_unrouted");
                self.discard_unused(stream);
            }
            // The speech is kept until key-down, because DTMF keys may still start a call for it.
            (None, None) if origin.address.destination == Destination::Everyone => {}
            (None, None) if user.is_none() => self.reject(now, stream, &reasons::UNKNOWN_RADIO),
            (None, None) if !may_talk => self.reject(now, stream, &reasons::CALLEE_BUSY),
            // A private call to another radio needs only its relay.
            (None, None) if self.relays.contains_key(&stream) => self.discard_unused(stream),
            (None, None) => self.reject(now, stream, &reasons::NOT_A_MEMBER),
        }
    }
}
