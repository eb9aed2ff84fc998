//! What a radio dials without talking: a call alert, or DTMF keys. Either can start or end a call.

use std::time::{Duration, Instant};

use iwf_speech::plan::{LmrId, RadioStream};
use lmr_adapters::{Command, Destination};
use mcptt_core::{
    flow::{Refusal, ReleaseReason},
    system::System,
};

use super::{
    Interworking, RadioLeg, State, Subscriber, Timer,
    channel::Address,
    origination::{Origin, RequestedCall},
    reasons,
    settings::{Dial, TriggerOn},
    transmission::Transmission,
};

/// A longer pause between DTMF keys starts a new number.
const DTMF_PAUSE: Duration = Duration::from_secs(3);
const MAX_DTMF_KEYS: usize = 32;
/// Speech goes with the DTMF keys in its transmission only if that began this recently.
const DTMF_LEAD_IN: Duration = Duration::from_secs(10);

impl Interworking {
    /// A radio has sent a call alert, or has completed a DTMF code.
    pub(super) fn handle_dial(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        dial: &Dial,
    ) {
        let destination =
            if let Dial::Id(id) = *dial { Destination::Radio(id) } else { Destination::Everyone };
        let address = Address::new(subscriber.lmr, destination);
        let requested = match dial {
            Dial::Id(_) => self.requested_call(subscriber, address, false),
            Dial::Dtmf(_) => self
                .trigger(subscriber, &TriggerOn::Dial(dial.clone()))
                .map(|trigger| RequestedCall::of(trigger, false)),
        };
        let released = self.try_release(now, system, subscriber, dial);
        // Where a private call is a session, this sets one up. To a talker of the radio's own call,
        // it is the way back into that call, and no call between the two radios.
        let is_reply = self.sets_up_private_calls(subscriber.lmr)
            && self.leg_for(subscriber, address).is_some();
        tracing::debug!(radio = subscriber.radio.map(|it| it.0), %address, released, is_reply, starts_call = requested.is_some(), "dialled");
        if let (Some(radio), Dial::Id(dialled), true) =
            (subscriber.radio, dial, released || is_reply || requested.is_some())
        {
            self.command(subscriber.lmr, Command::Acknowledge { radio, dialled: *dialled });
        }
        match requested {
            // The call exists already. A radio repeats its alert until it hears the
            // acknowledgement.
            Some(_) if self.leg_for(subscriber, address).is_some() => {}
            Some(requested) => {
                // On an analog channel, the speech in the same transmission is the call's first
                // words.
                let recent = |(stream, it): &(RadioStream, &Transmission)| {
                    it.origin(*stream).address
                        == Address::new(subscriber.lmr, Destination::Everyone)
                        && now - it.since < DTMF_LEAD_IN
                        && !self.uplinks.contains_key(stream)
                };
                let stream = self.keyed().find(recent).map(|(stream, _)| stream);
                self.originate(now, system, Origin { subscriber, address }, requested, stream);
            }
            None if released || is_reply => {}
            None => self.forward_signal(now, Origin { subscriber, address }, "call_alert"),
        }
    }

    /// Collects DTMF keys until they end in the code of a trigger or in the release code.
    pub(super) fn handle_dtmf(&mut self, now: Instant, system: &mut System, id: LmrId, key: char) {
        let Some(lmr) = self.lmrs.get_mut(&id) else { return };
        let current = lmr
            .state
            .dtmf
            .take()
            .filter(|(keys, last)| now - *last < DTMF_PAUSE && keys.len() < MAX_DTMF_KEYS);
        let mut keys = current.map(|(keys, _)| keys).unwrap_or_default();
        keys.push(key);
        let triggers = self.config.triggers.iter().filter(|trigger| trigger.lmr == id);
        let dials = triggers.filter_map(|trigger| {
            if let TriggerOn::Dial(dial) = &trigger.on { Some(dial) } else { None }
        });
        let complete = dials
            .chain(&lmr.settings.release_dial)
            .find(|dial| matches!(dial, Dial::Dtmf(code) if keys.ends_with(code)));
        match complete.cloned() {
            Some(dial) => self.handle_dial(now, system, Subscriber { lmr: id, radio: None }, &dial),
            None => {
                lmr.state.dtmf = Some((keys, now));
                self.timers.set(Timer::Dtmf(id), now + DTMF_PAUSE);
            }
        }
    }

    /// Reports DTMF keys that have matched nothing. They may be a PIN, so they are not logged.
    pub(super) fn drop_dtmf(&mut self, now: Instant, lmr: LmrId) {
        if self.lmrs.get_mut(&lmr).and_then(|it| it.state.dtmf.take()).is_some() {
            let subscriber = Subscriber { lmr, radio: None };
            let origin = Origin { subscriber, address: Address::new(lmr, Destination::Everyone) };
            self.report_dropped(now, origin, &reasons::UNKNOWN_DTMF);
        }
    }

    /// Returns whether `dial` is the system's release code, and acts on it if so. The radio
    /// declines, ends or leaves its call, according to its state and rights, and its emergency is
    /// cancelled.
    pub(super) fn try_release(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        dial: &Dial,
    ) -> bool {
        if self
            .lmrs
            .get(&subscriber.lmr)
            .is_none_or(|lmr| lmr.settings.release_dial.as_ref() != Some(dial))
        {
            return false;
        }
        match self.leg_of_radio.get(&subscriber).and_then(|id| self.legs.get_key_value(id)) {
            Some((&id, RadioLeg { state: State::Alerting { .. }, .. })) => {
                self.refuse_alerted(now, system, id, Refusal::Declined)
            }
            Some((&id, leg))
                if leg.initiator || system.settings().profile(&leg.user).may_release =>
            {
                self.release_call(now, system, id)
            }
            Some((&id, _)) => self.leave(now, system, id, ReleaseReason::UserRequested),
            None => {}
        }
        self.cancel_emergency(now, system, subscriber);
        true
    }
}
