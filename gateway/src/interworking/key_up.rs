//! What a radio means by a transmission, a call alert or some DTMF keys.

use std::time::{Duration, Instant};

use lmr_adapters::{Command, Destination, FloorVerdict, KeyDownCause, KeyUp, Priority};
use mcptt_core::{
    LegId,
    flow::{Flow, Participants, ReleaseReason, ReleaseRequest},
    system::System,
};

use super::{
    Interworking, Output, Subscriber,
    origination::{Origin, Wish},
    patch::Way,
    settings::{Dial, Trigger, TriggerOn},
};
use crate::media::plan::{LmrId, RadioStream};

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
        let subscriber = Subscriber { lmr: stream.lmr, radio: key_up.radio };
        let way = (stream.lmr, key_up.destination);
        let emergency = key_up.priority == Priority::Emergency;
        self.keyed.insert(stream, (key_up, now));
        if way.1 == Destination::Everyone {
            self.handle_heard(now, system, subscriber, None);
        }
        if let Destination::Radio(id) = way.1
            && self.try_release(now, system, subscriber, &Dial::Id(id))
        {
            return self.outputs.push_back(Output::Discard(stream));
        }
        if let Some(leg) = self.leg_for(subscriber, way) {
            self.handle_acknowledgement(now, system, subscriber);
            return self.start_uplink(now, system, stream, leg);
        }
        match self.wish_of(subscriber, way, emergency) {
            Some(wish) => {
                self.originate(now, system, Origin { subscriber, way }, wish, Some(stream))
            }
            // DTMF may yet make a call of it.
            None if way.1 == Destination::Everyone => {}
            None => self.reject(stream, "not_a_member"),
        }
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
            patch.started_on == Some(way)
                || match way.1 {
                    Destination::Radio(dialled) => answers_private_call(dialled),
                    _ => ways.contains(&way),
                }
        });
        let standing = || {
            self.identities.user(subscriber)?;
            let channel = self.patches.get(self.carrying.get(&way)?)?.channels.get(&way)?;
            channel
                .legs
                .iter()
                .copied()
                .find(|leg| self.legs.get(leg).is_some_and(|leg| leg.subscriber.is_none()))
        };
        own.or_else(standing)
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
        self.identities.user(subscriber)?;
        let by_trigger =
            |on| self.trigger(subscriber, &on).map(|trigger| Wish::of(trigger, emergency));
        let plainly = |participants| Wish { participants, host: None, emergency };
        let standing = || {
            let group = self.groups.iter().find(|group| group.talkgroups.contains(&way))?;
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
        if let (Some(radio), Dial::Id(dialled), true) =
            (subscriber.radio, dial, released || wish.is_some())
        {
            self.command(subscriber.lmr, Command::Acknowledge { radio, dialled: *dialled });
        }
        match wish {
            // A radio repeats its alert until it hears the acknowledgement.
            Some(_) if self.leg_for(subscriber, way).is_some() => {}
            Some(wish) => {
                let recent = |(stream, (key_up, since)): &(&RadioStream, &(KeyUp, Instant))| {
                    stream.lmr == subscriber.lmr
                        && key_up.destination == Destination::Everyone
                        && now - *since < DTMF_LEAD_IN
                };
                let stream = self.keyed.iter().find(recent).map(|(&stream, _)| stream);
                self.originate(now, system, Origin { subscriber, way }, wish, stream);
            }
            None if released => {}
            None => self
                .lmrs
                .get(&subscriber.lmr)
                .into_iter()
                .for_each(|lmr| lmr.metrics.dropped("not_a_trigger")),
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
            None => lmr.dtmf = Some((keys, now)),
        }
    }

    /// If `dial` is the system's release code: ends the call that the radio started, or its part
    /// in another's, and cancels its emergency alert.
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
        self.cancel_alert(now, system, subscriber);
        match self.engaged.get(&subscriber).and_then(|id| self.legs.get_key_value(id)) {
            Some((&id, leg)) if leg.initiator => {
                let request = ReleaseRequest::new(
                    Some(leg.user.clone().into()),
                    leg.group.clone(),
                    ReleaseReason::UserRequested,
                );
                self.remove_leg(now, system, id);
                system.handle_flow(now, id, Flow::ReleaseRequest(request));
            }
            Some((&id, _)) => self.leave(now, system, id, ReleaseReason::UserRequested),
            None => {}
        }
        true
    }

    /// The transmission goes nowhere.
    pub(super) fn reject(&mut self, stream: RadioStream, cause: &'static str) {
        if let (Some(lmr), Some((KeyUp { radio, destination, .. }, _))) =
            (self.lmrs.get(&stream.lmr), self.keyed.get(&stream))
        {
            tracing::info!(lmr = %lmr.settings.name, radio = radio.map(|radio| radio.0), %destination, cause, "transmission dropped");
            lmr.metrics.dropped(cause);
        }
        self.command(stream.lmr, Command::Floor(stream.id, FloorVerdict::Denied));
        self.outputs.push_back(Output::Discard(stream));
    }

    pub(super) fn handle_key_down(
        &mut self,
        now: Instant,
        stream: RadioStream,
        cause: KeyDownCause,
    ) {
        let without_addresses = self
            .keyed
            .get(&stream)
            .is_some_and(|(key_up, _)| key_up.destination == Destination::Everyone);
        if without_addresses
            && !self.uplinks.contains_key(&stream)
            && !self.carrying.contains_key(&(stream.lmr, Destination::Everyone))
        {
            self.reject(stream, "not_a_member");
        }
        self.keyed.remove(&stream);
        self.start_tones_after(now, stream);
        let (Some(uplink), Some(lmr)) = (self.uplinks.get(&stream), self.lmrs.get(&stream.lmr))
        else {
            return self.outputs.push_back(Output::Discard(stream));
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
}
