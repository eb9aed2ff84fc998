//! A radio's emergency, from the alarm or the first emergency speech until it has reached someone.
//!
//! An [`Emergency`] exists only while nobody is known to have been reached. An alarm raises alerts.
//! Both an alarm and emergency speech upgrade the radio's call, or start one (`attempts`). That is
//! repeated in rounds until `reach` finds that someone knows, and only then is an alarm acknowledged
//! (`acknowledgement`). `anonymous` has the emergencies that name no radio, and `report` the errors.

mod acknowledgement;
mod anonymous;
mod attempts;
mod reach;
mod report;

use std::time::{Duration, Instant};

use iwf_speech::plan::{LmrId, RadioStream};
use lmr_adapters::{Destination, Priority, Talkgroup};
use mcptt_core::{
    LegId,
    flow::{Alert, Message},
    system::{Party, System},
};

pub(super) use self::acknowledgement::AcknowledgedAlarm;
use super::{
    Interworking, Subscriber, Timer, channel::Address, origination::Origin, upgrade::Declaration,
};

/// The pause after the first attempt.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_EMERGENCIES: usize = 1024;
const GIVEN_UP: &str = "an emergency has reached nobody, and is given up";

/// An emergency that has reached nobody yet.
#[derive(Debug)]
pub(super) struct Emergency {
    since: Instant,
    /// The talkgroup of the alarm that waits for its acknowledgement.
    alarm: Option<Talkgroup>,
    /// How often its timer has fired.
    rounds: u32,
    /// It has been logged and counted as reaching nobody, which is done once.
    is_reported: bool,
    /// The configuration has been reloaded since its alerts were raised.
    is_outdated: bool,
    /// The radio has left a call for that of the trigger. It is not taken out of one again.
    has_left_a_call: bool,
    /// No radio is named, and the first attempt waits to see whether one talks.
    awaits_talker: bool,
}

impl Interworking {
    /// How many emergencies have been reported here as reaching nobody. One that has an alert is
    /// not among them, because the system reports it.
    pub(crate) fn unreached_emergencies(&self) -> usize {
        self.emergencies.values().filter(|emergency| emergency.is_reported).count()
    }

    /// Whether any emergency has yet to reach someone.
    pub(crate) fn has_emergency(&self) -> bool {
        !self.emergencies.is_empty()
    }

    /// Whether this radio has an emergency that has yet to reach someone.
    pub(super) fn is_unreached(&self, subscriber: Subscriber) -> bool {
        self.emergencies.keys().any(|origin| origin.subscriber == subscriber)
    }

    /// After a reload, alerts are raised again, since the emergency trigger may name other
    /// recipients.
    pub(super) fn note_new_triggers(&mut self) {
        for emergency in self.emergencies.values_mut() {
            emergency.is_outdated = true;
        }
        self.acknowledged_alarms.clear();
    }

    /// A radio's emergency button has been pressed on `talkgroup`.
    pub(super) fn handle_alarm(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) {
        let pressed = Origin {
            subscriber,
            address: Address::new(subscriber.lmr, Destination::Talkgroup(talkgroup)),
        };
        tracing::debug!(radio = subscriber.radio.map(|it| it.0), %talkgroup, "emergency alarm");
        // A call for which the radio is being alerted is answered, so that it can be upgraded.
        self.accept_alerted(now, system, subscriber);
        if let Some(radio) = subscriber.radio
            && self.is_repeated_alarm(system, subscriber, talkgroup)
        {
            return self.acknowledge_alarm(now, subscriber.lmr, radio, talkgroup);
        }
        let has_route = self.leg_in_emergency(pressed).is_some()
            || self.call_for_emergency(system, pressed).is_some();
        let Some(origin) = has_route.then(|| self.declare(now, pressed)).flatten() else {
            return self.report_unrouted(subscriber, "alarm_unrouted");
        };
        self.emergencies.entry(origin).and_modify(|emergency| emergency.alarm = Some(talkgroup));
        // The emergency is declared again even if the host has accepted one. The host may have lost
        // the call since, or have accepted it from another radio on a shared leg.
        if let Some(leg) = self.leg_in_emergency(origin).and_then(|leg| self.legs.get_mut(&leg))
            && leg.declaration == Declaration::Accepted
        {
            leg.declaration = Declaration::None;
        }
        // The alerts go first, so that the trigger's call can use the group of the ad hoc alert.
        self.raise_alerts(now, system, subscriber, talkgroup);
        self.attempt_emergency_call(now, system, origin);
    }

    /// A transmission has turned out to be an emergency, and may have been dropped meanwhile.
    pub(super) fn handle_late_emergency(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let Some(transmission) =
            self.transmissions.get_mut(&stream).filter(|it| !it.is_emergency())
        else {
            return self.discard_unused(stream);
        };
        tracing::debug!(?stream, "a transmission has become an emergency");
        transmission.key_up.priority = Priority::Emergency;
        match self.uplinks.contains_key(&stream) {
            true => self.make_uplink_urgent(now, system, stream),
            false => self.route_transmission(now, system, stream),
        }
    }

    /// Opens an emergency, unless the radio has one. Returns the origin under which it is kept, or
    /// None if the table is full.
    pub(super) fn declare(&mut self, now: Instant, origin: Origin) -> Option<Origin> {
        if let Some(&earlier) = self.emergencies.keys().find(|it| it.is_same_party(origin)) {
            return Some(earlier);
        }
        if self.emergencies.len() >= MAX_EMERGENCIES {
            return None;
        }
        self.emergencies.insert(
            origin,
            Emergency {
                since: now,
                alarm: None,
                rounds: 0,
                is_reported: false,
                is_outdated: false,
                has_left_a_call: false,
                awaits_talker: false,
            },
        );
        tracing::debug!(radio = origin.subscriber.radio.map(|it| it.0), address = %origin.address, "emergency opened");
        self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
        Some(origin)
    }

    /// Opens an emergency and makes the first attempt at once, unless the radio has one already.
    pub(super) fn declare_and_call(&mut self, now: Instant, system: &mut System, origin: Origin) {
        let known = self.emergencies.len();
        if let Some(origin) = self.declare(now, origin).filter(|_| self.emergencies.len() > known) {
            self.attempt_emergency_call(now, system, origin);
        }
    }

    /// Whether a call of this radio is one more attempt at an emergency.
    pub(super) fn is_trying_again(&self, subscriber: Subscriber) -> bool {
        self.emergencies.iter().any(|(origin, it)| origin.subscriber == subscriber && it.rounds > 0)
    }

    /// The leg on which an emergency is declared: the radio's own, or else that of its talkgroup.
    fn leg_in_emergency(&self, origin: Origin) -> Option<LegId> {
        let of_talkgroup =
            || self.leg_of_talkgroup(origin.address).filter(|_| origin.subscriber.radio.is_none());
        let own = self.leg_of_radio.get(&origin.subscriber).copied();
        own.or_else(|| self.leg_for(origin.subscriber, origin.address)).or_else(of_talkgroup)
    }

    /// Carries the emergencies over a reload, which may give their LMR system a new ID or remove it.
    pub(super) fn move_emergencies(
        &mut self,
        now: Instant,
        successor: impl Fn(LmrId) -> Option<LmrId>,
    ) {
        let moved =
            self.emergencies.keys().filter(|it| successor(it.address.lmr) != Some(it.address.lmr));
        for origin in moved.copied().collect::<Vec<_>>() {
            let (Some(emergency), Some(lmr)) =
                (self.forget_emergency(origin), successor(origin.address.lmr))
            else {
                self.log_error(origin.subscriber, GIVEN_UP);
                continue;
            };
            let origin = Origin {
                subscriber: Subscriber { lmr, ..origin.subscriber },
                address: Address::new(lmr, origin.address.destination),
            };
            self.emergencies.insert(origin, emergency);
            self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
        }
    }

    /// Ends a radio's emergency at its own request, with its held speech and its alerts.
    pub(super) fn cancel_emergency(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        if let Some(&origin) =
            self.emergencies.keys().find(|origin| origin.subscriber == subscriber)
        {
            self.forget_emergency(origin);
        }
        self.drop_held(|it| it.subscriber == subscriber);
        self.acknowledged_alarms.remove(&subscriber);
        if let Some(user) = self.identities.user(subscriber).filter(|user| system.has_alert(user)) {
            let cancel = Message::Alert(Alert::new(user.clone().into(), false));
            _ = system.handle_message(now, &Party::User(user), cancel);
        }
    }

    fn forget_emergency(&mut self, origin: Origin) -> Option<Emergency> {
        self.timers.stop(&Timer::Emergency(origin));
        self.emergencies.remove(&origin)
    }
}
