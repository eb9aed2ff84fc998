//! What a radio means by a transmission, a call alert or some DTMF keys.

use std::time::{Duration, Instant};

use iwf_speech::plan::{LmrId, RadioStream};
use lmr_adapters::{Command, Destination, KeyUp};
use mcptt_core::{
    LegId,
    flow::{Participants, Refusal, ReleaseReason},
    system::System,
};

use super::{
    Interworking, RadioLeg, State, Subscriber, Timer,
    channel::Way,
    origination::{Origin, Wish},
    reasons,
    settings::{Dial, Trigger, TriggerOn},
    transmission::Transmission,
    upgrade::Declaration,
};

/// A longer pause between DTMF keys starts a new number.
const DTMF_PAUSE: Duration = Duration::from_secs(3);
const MAX_DTMF_KEYS: usize = 32;
/// Speech goes with the DTMF keys in its transmission only if that began this recently.
const DTMF_LEAD_IN: Duration = Duration::from_secs(10);

impl Interworking {
    pub(super) fn handle_key_up(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
        key_up: KeyUp,
    ) {
        let transmission = Transmission::new(now, key_up);
        let (Origin { subscriber, way }, emergency) =
            (transmission.origin(stream), transmission.is_emergency());
        self.transmissions.insert(stream, transmission);
        self.silence_tone_on(now, way);
        if way.1 == Destination::Everyone {
            self.handle_heard(now, system, subscriber, None);
        }
        // A radio in its emergency mode marks everything so, and must still be able to cancel.
        if let Destination::Radio(id) = way.1
            && self.try_release(now, system, subscriber, &Dial::Id(id))
        {
            self.transmissions.remove(&stream);
            return self.discard_unused(stream);
        }
        if emergency {
            self.accept_alerted(now, system, subscriber);
        } else if self.leg_for(subscriber, way).is_some() {
            self.handle_acknowledgement(now, system, subscriber);
        }
        self.place(now, system, stream);
    }

    /// Finds a transmission its call, or starts one.
    pub(super) fn place(&mut self, now: Instant, system: &mut System, stream: RadioStream) {
        let Some(transmission) = self.transmissions.get(&stream) else { return };
        let (origin, emergency) = (transmission.origin(stream), transmission.is_emergency());
        let id = self.leg_for_speech(origin, emergency);
        let wish =
            id.is_none().then(|| self.wish_of(origin.subscriber, origin.way, emergency)).flatten();
        let leg = id.and_then(|id| self.legs.get(&id));
        let user = self.identities.user(origin.subscriber);
        let is_declared = leg.is_some_and(|leg| {
            leg.declaration == Declaration::Accepted
                && (leg.standing.is_none() || user.is_none() || leg.declarer == user)
        });
        let calls_group =
            matches!(&wish, Some(Wish { participants: Participants::Prearranged(_), .. }));
        let is_for_group = calls_group || leg.is_some_and(|leg| leg.standing.is_some());
        // A call that an earlier transmission has asked for, and that is still unanswered, is slow.
        let expects_verdict = is_for_group && leg.is_none_or(|leg| leg.has_joined());
        let may_talk = self.start_relay(now, stream, !expects_verdict);
        if !may_talk && is_for_group {
            return self.deny_for_another_radio(stream);
        }
        if emergency && !is_declared && (id.is_some() || wish.is_some()) {
            self.declare(now, origin);
        }
        if emergency && user.is_some() && (id.is_some() || wish.is_some()) {
            self.supersede_anonymous_emergency(now, system, origin.way, id.is_none());
        }
        match (id, wish) {
            (Some(leg), _) => self.start_uplink(now, system, stream, leg),
            (None, Some(wish)) => self.originate(now, system, origin, wish, Some(stream)),
            (None, None) if emergency => {
                self.report_unrouted(origin.subscriber, "emergency_unrouted");
                self.discard_unused(stream);
            }
            // DTMF may yet make a call of it.
            (None, None) if origin.way.1 == Destination::Everyone => {}
            (None, None) if user.is_none() => self.reject(now, stream, &reasons::UNKNOWN_RADIO),
            (None, None) if !may_talk => self.reject(now, stream, &reasons::CALLEE_BUSY),
            (None, None) if self.relays.contains_key(&stream) => self.discard_unused(stream),
            (None, None) => self.reject(now, stream, &reasons::NOT_A_MEMBER),
        }
    }

    /// Emergency speech to an address that means nothing goes to the call that the radio is in.
    pub(super) fn leg_for_speech(&self, origin: Origin, emergency: bool) -> Option<LegId> {
        let Origin { subscriber, way } = origin;
        let own = self.engaged.get(&subscriber).copied().filter(|id| {
            let is_urgent =
                self.legs.get(id).is_some_and(|leg| leg.declaration != Declaration::None);
            emergency
                && (self.wish_of(subscriber, way, false).is_none()
                    || is_urgent && self.group_on(way).is_none())
        });
        let of_talkgroup =
            || self.leg_of_talkgroup(way).filter(|_| emergency && self.is_anonymous(origin));
        self.leg_for(subscriber, way).or(own).or_else(of_talkgroup)
    }

    /// The leg on which a transmission to `way` belongs.
    pub(super) fn leg_for(&self, subscriber: Subscriber, way: Way) -> Option<LegId> {
        let own = self.engaged.get(&subscriber).copied().filter(|&id| {
            let Some(patch) = self.legs.get(&id).and_then(|leg| self.patches.get(&leg.call)) else {
                return false;
            };
            let ways = patch.ways_of(id);
            let answers_private_call = |dialled| {
                let shown = |user| self.identities.shown_as(way.0, user) == dialled;
                matches!(ways[..], [(_, Destination::Radio(_))])
                    && (shown(None) || patch.introduced.iter().any(|user| shown(Some(user))))
            };
            // To anyone but the caller, a patched talkgroup still means its own group.
            let is_caller = self.legs.get(&id).is_some_and(|leg| leg.initiator);
            patch.started_on == Some(way) && (is_caller || self.group_on(way).is_none())
                || match way.1 {
                    Destination::Radio(dialled) => answers_private_call(dialled),
                    _ => ways.contains(&way),
                }
        });
        own.or_else(|| self.identities.user(subscriber).and(self.standing_leg(way)))
    }

    pub(super) fn trigger(&self, subscriber: Subscriber, on: &TriggerOn) -> Option<&Trigger> {
        let admits = |trigger: &Trigger| match (&trigger.radios, subscriber.radio) {
            (Some(ranges), Some(radio)) => ranges.iter().any(|range| range.contains(&radio.0)),
            _ => true,
        };
        self.triggers
            .iter()
            .find(|trigger| trigger.lmr == subscriber.lmr && trigger.on == *on && admits(trigger))
    }

    /// The call that a known radio starts by addressing `way`, if any.
    pub(super) fn wish_of(
        &self,
        subscriber: Subscriber,
        way: Way,
        emergency: bool,
    ) -> Option<Wish> {
        self.talker_of(Origin { subscriber, way }, emergency)?;
        let by_trigger =
            |on| self.trigger(subscriber, &on).map(|trigger| Wish::of(trigger, emergency));
        let plainly = |participants| Wish { participants, host: None, emergency };
        let standing = || {
            let group = self.group_on(way)?;
            Some(plainly(Participants::Prearranged(group.id.clone())))
        };
        let addressed = match way.1 {
            Destination::Radio(id) => by_trigger(TriggerOn::Dial(Dial::Id(id))).or_else(|| {
                self.identities
                    .dialled(way.0, id)
                    .map(|user| plainly(Participants::Private(user.clone())))
            }),
            Destination::Talkgroup(talkgroup) => {
                by_trigger(TriggerOn::Talkgroup(talkgroup)).or_else(standing)
            }
            _ => standing(),
        };
        addressed.or_else(|| by_trigger(TriggerOn::Emergency).filter(|_| emergency))
    }

    /// A call alert, or DTMF keys that are complete.
    pub(super) fn handle_dial(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        dial: &Dial,
    ) {
        let destination =
            if let Dial::Id(id) = *dial { Destination::Radio(id) } else { Destination::Everyone };
        let way = (subscriber.lmr, destination);
        let wish = match dial {
            Dial::Id(_) => self.wish_of(subscriber, way, false),
            Dial::Dtmf(_) => self
                .trigger(subscriber, &TriggerOn::Dial(dial.clone()))
                .map(|trigger| Wish::of(trigger, false)),
        };
        let released = self.try_release(now, system, subscriber, dial);
        // Where a private call is a session, this sets one up. To a talker of the radio's own call,
        // it is the way back into that call, and no call between the two radios.
        let is_reply =
            self.sets_up_private_calls(subscriber.lmr) && self.leg_for(subscriber, way).is_some();
        if let (Some(radio), Dial::Id(dialled), true) =
            (subscriber.radio, dial, released || is_reply || wish.is_some())
        {
            self.command(subscriber.lmr, Command::Acknowledge { radio, dialled: *dialled });
        }
        match wish {
            // A radio repeats its alert until it hears the acknowledgement.
            Some(_) if self.leg_for(subscriber, way).is_some() => {}
            Some(wish) => {
                let recent = |(stream, it): &(RadioStream, &Transmission)| {
                    it.origin(*stream).way == (subscriber.lmr, Destination::Everyone)
                        && now - it.since < DTMF_LEAD_IN
                        && !self.uplinks.contains_key(stream)
                };
                let stream = self.keyed().find(recent).map(|(stream, _)| stream);
                self.originate(now, system, Origin { subscriber, way }, wish, stream);
            }
            None if released || is_reply => {}
            None => self.pass_signal_on(now, Origin { subscriber, way }, "call_alert"),
        }
    }

    pub(super) fn handle_dtmf(&mut self, now: Instant, system: &mut System, id: LmrId, key: char) {
        let Some(lmr) = self.lmrs.get_mut(&id) else { return };
        let current = lmr
            .dtmf
            .take()
            .filter(|(keys, last)| now - *last < DTMF_PAUSE && keys.len() < MAX_DTMF_KEYS);
        let mut keys = current.map(|(keys, _)| keys).unwrap_or_default();
        keys.push(key);
        let triggers = self.triggers.iter().filter(|trigger| trigger.lmr == id);
        let dials = triggers.filter_map(|trigger| {
            if let TriggerOn::Dial(dial) = &trigger.on { Some(dial) } else { None }
        });
        let complete = dials
            .chain(&lmr.settings.release_dial)
            .find(|dial| matches!(dial, Dial::Dtmf(code) if keys.ends_with(code)));
        match complete.cloned() {
            Some(dial) => self.handle_dial(now, system, Subscriber { lmr: id, radio: None }, &dial),
            None => {
                lmr.dtmf = Some((keys, now));
                self.timers.set(Timer::Dtmf(id), now + DTMF_PAUSE);
            }
        }
    }

    /// Reports DTMF keys that have matched nothing. They may be a PIN, so they are not logged.
    pub(super) fn drop_dtmf(&mut self, now: Instant, lmr: LmrId) {
        if self.lmrs.get_mut(&lmr).and_then(|it| it.dtmf.take()).is_some() {
            let subscriber = Subscriber { lmr, radio: None };
            let origin = Origin { subscriber, way: (lmr, Destination::Everyone) };
            self.report_dropped(now, origin, &reasons::UNKNOWN_DTMF);
        }
    }

    /// If `dial` is the system's release code: ends the call if the radio may, or else its part
    /// in it, and cancels its emergency.
    fn try_release(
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
        match self.engaged.get(&subscriber).and_then(|id| self.legs.get_key_value(id)) {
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
