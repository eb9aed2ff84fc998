//! A radio's emergency, from the alarm or the first emergency speech until it has reached someone.
//!
//! An alarm raises alerts. Either kind upgrades the radio's call, or starts one. Until someone has
//! been reached, that is tried again, and the alarm is not acknowledged.

mod acknowledgement;
mod anonymous;
mod reach;
mod report;

use std::time::{Duration, Instant};

use iwf_speech::plan::{LmrId, RadioStream};
use lmr_adapters::{Destination, Priority, Talkgroup};
use mcptt_core::{
    LegId, Urgency,
    flow::{Alert, Message, Participants},
    system::{Party, System},
};

pub(super) use self::acknowledgement::AcknowledgedAlarm;
use super::{
    Interworking, Subscriber, Timer,
    origination::{Origin, Wish},
    settings::TriggerOn,
    upgrade::Declaration,
};

/// The pauses between attempts double from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// After this many pauses, a call that is merely slow counts as having reached nobody.
const PATIENT_ROUNDS: u32 = 3;
/// After this many, the emergency trigger's call takes the place of one in which nobody answers.
const ROUNDS_BEFORE_TRIGGER: u32 = 2;
/// For this long, calls are tried. After it, only the alerts are.
const PERSISTENCE: Duration = Duration::from_secs(600);
const MAX_EMERGENCIES: usize = 1024;
const GIVEN_UP: &str = "an emergency has reached nobody, and is given up";

/// An emergency that has reached nobody yet.
#[derive(Debug)]
pub(super) struct Emergency {
    since: Instant,
    /// The talkgroup of the alarm that waits for its acknowledgement.
    alarm: Option<Talkgroup>,
    rounds: u32,
    is_reported: bool,
    /// The configuration has been reloaded since its alerts were raised.
    is_outdated: bool,
    /// The radio has left a call for that of the trigger. It is not taken out of one again.
    has_left_a_call: bool,
    /// No radio is named, and the first attempt waits to see whether one talks.
    awaits_talker: bool,
}

impl Interworking {
    /// The radios whose emergency has been reported here as reaching nobody. The system reports
    /// those that have an alert.
    pub(crate) fn unreached_emergencies(&self) -> usize {
        self.emergencies.values().filter(|emergency| emergency.is_reported).count()
    }

    pub(crate) fn has_emergency(&self) -> bool {
        !self.emergencies.is_empty()
    }

    pub(super) fn is_unreached(&self, subscriber: Subscriber) -> bool {
        self.emergencies.keys().any(|origin| origin.subscriber == subscriber)
    }

    pub(super) fn note_new_triggers(&mut self) {
        self.emergencies.values_mut().for_each(|emergency| emergency.is_outdated = true);
        self.acknowledged_alarms.clear();
    }

    /// The emergency button.
    pub(super) fn handle_alarm(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) {
        let pressed =
            Origin { subscriber, way: (subscriber.lmr, Destination::Talkgroup(talkgroup)) };
        self.accept_alerted(now, system, subscriber);
        if let Some(radio) = subscriber.radio
            && self.is_repeated_alarm(system, subscriber, talkgroup)
        {
            return self.acknowledge_alarm(now, subscriber.lmr, radio, talkgroup);
        }
        let has_route = self.leg_in_emergency(pressed).is_some()
            || self.emergency_wish(system, pressed).is_some();
        let Some(origin) = has_route.then(|| self.declare(now, pressed)).flatten() else {
            return self.report_unrouted(subscriber, "alarm_unrouted");
        };
        self.emergencies.entry(origin).and_modify(|emergency| emergency.alarm = Some(talkgroup));
        // The host is told again, since it may have lost the call, and the leg may be shared.
        if let Some(leg) = self.leg_in_emergency(origin).and_then(|leg| self.legs.get_mut(&leg))
            && leg.declaration == Declaration::Accepted
        {
            leg.declaration = Declaration::None;
        }
        self.raise_alerts(now, system, subscriber, talkgroup);
        self.call_for_help(now, system, origin);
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
        transmission.key_up.priority = Priority::Emergency;
        match self.uplinks.contains_key(&stream) {
            true => self.make_uplink_urgent(now, system, stream),
            false => self.place(now, system, stream),
        }
    }

    /// Opens an emergency, unless the radio has one. Gives the origin under which it is kept.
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
        self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
        Some(origin)
    }

    /// Makes the first attempt at once, unless the radio has an emergency already.
    pub(super) fn declare_and_call(&mut self, now: Instant, system: &mut System, origin: Origin) {
        let known = self.emergencies.len();
        if let Some(origin) = self.declare(now, origin).filter(|_| self.emergencies.len() > known) {
            self.call_for_help(now, system, origin);
        }
    }

    /// Whether a call of this radio is one more attempt at an emergency.
    pub(super) fn is_trying_again(&self, subscriber: Subscriber) -> bool {
        self.emergencies.iter().any(|(origin, it)| origin.subscriber == subscriber && it.rounds > 0)
    }

    /// The ad hoc alert of the emergency trigger, and the group's alert on a patched talkgroup.
    fn raise_alerts(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) {
        let Some(user) = self.identities.user(subscriber) else { return };
        let ad_hoc = self.trigger(subscriber, &TriggerOn::Emergency).map(|trigger| {
            let mut alert = Alert::new(user.clone().into(), true);
            alert.participants = Some(trigger.invitees.clone());
            alert
        });
        let on_group =
            self.group_on((subscriber.lmr, Destination::Talkgroup(talkgroup))).map(|group| {
                let mut alert = Alert::new(user.clone().into(), true);
                (alert.group, alert.prearranged) = (Some(group.id.clone()), true);
                alert
            });
        for alert in ad_hoc.into_iter().chain(on_group) {
            if let Err(refusal) =
                system.handle_message(now, &Party::User(user.clone()), Message::Alert(alert))
            {
                tracing::warn!(%user, %refusal, "a radio's emergency alert was refused");
            }
        }
    }

    /// The leg through which an emergency is declared.
    fn leg_in_emergency(&self, origin: Origin) -> Option<LegId> {
        let of_talkgroup =
            || self.leg_of_talkgroup(origin.way).filter(|_| origin.subscriber.radio.is_none());
        let own = self.engaged.get(&origin.subscriber).copied();
        own.or_else(|| self.leg_for(origin.subscriber, origin.way)).or_else(of_talkgroup)
    }

    /// The call of the emergency trigger. It is on the group of the radio's alert if there is one,
    /// so that it is one emergency to those who get both (TS 24.379 17.4.2.2).
    fn trigger_wish(&self, system: &System, subscriber: Subscriber) -> Option<Wish> {
        let user = self.identities.user(subscriber)?;
        let mut wish = Wish::of(self.trigger(subscriber, &TriggerOn::Emergency)?, true);
        if let (None, Some(group)) = (&wish.host, system.ad_hoc_alert_of(&user)) {
            wish.participants = Participants::Group(group.clone());
        }
        Some(wish)
    }

    fn emergency_wish(&self, system: &System, origin: Origin) -> Option<Wish> {
        (self.trigger_wish(system, origin.subscriber))
            .or_else(|| self.wish_of(origin.subscriber, origin.way, true))
    }

    /// Upgrades the radio's call. It starts one if the radio has none, or if that one is of no use
    /// and the emergency trigger offers another.
    fn call_for_help(&mut self, now: Instant, system: &mut System, origin: Origin) {
        let emergency = self.emergencies.get(&origin);
        let (rounds, has_left_a_call) =
            emergency.map_or((0, false), |it| (it.rounds, it.has_left_a_call));
        let own = self.engaged.get(&origin.subscriber).copied();
        let id = self.leg_in_emergency(origin);
        let wish = match id.and_then(|id| self.legs.get(&id)) {
            None => self.emergency_wish(system, origin),
            Some(leg) => {
                let is_own = leg.subscriber.is_some();
                let has_had_its_time =
                    rounds >= ROUNDS_BEFORE_TRIGGER && leg.declaration != Declaration::None;
                let is_of_no_use = leg.declaration == Declaration::Refused
                    || !(is_own && leg.is_call_for_help)
                        && (has_had_its_time || is_own && !leg.has_joined());
                (is_of_no_use && !(is_own && has_left_a_call))
                    .then(|| self.trigger_wish(system, origin.subscriber))
                    .flatten()
            }
        };
        if let Some(wish) = wish {
            self.originate(now, system, origin, wish, None);
            if own.is_some_and(|own| !self.legs.contains_key(&own)) {
                self.emergencies.entry(origin).and_modify(|it| it.has_left_a_call = true);
            }
            self.withdraw_emergency_speech(now, system, origin.subscriber);
            self.offer_held(now, system, origin.subscriber);
        }
        // If no other call could be started, the one that it has must do.
        if let Some(id) = id.filter(|&id| self.leg_in_emergency(origin) == Some(id)) {
            self.upgrade_for(now, system, id, origin.subscriber);
        }
    }

    /// Reports an emergency that has reached nobody, and tries again.
    pub(super) fn run_emergency_round(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
    ) {
        let leg = self.leg_in_emergency(origin).and_then(|leg| self.legs.get(&leg));
        let may_yet_arrive = leg.is_some_and(|leg| leg.declaration != Declaration::Refused);
        let user = self.identities.user(origin.subscriber);
        let Some(emergency) = self.emergencies.get_mut(&origin) else { return };
        if std::mem::take(&mut emergency.awaits_talker) {
            self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
            return self.call_for_help(now, system, origin);
        }
        let (alarm, is_outdated) = (emergency.alarm, std::mem::take(&mut emergency.is_outdated));
        let has_alert = alarm.is_some() && user.as_ref().is_some_and(|user| system.has_alert(user));
        let persists = now
            < emergency.since + PERSISTENCE.min(system.settings().policy.max_emergency_duration);
        if !persists && !has_alert || !self.intake.admits(Urgency::Emergency) {
            self.log_error(origin.subscriber, GIVEN_UP);
            self.forget_emergency(origin);
            return;
        }
        emergency.rounds += 1;
        let pause = FIRST_PAUSE.saturating_mul(1 << emergency.rounds.min(16)).min(LONGEST_PAUSE);
        self.timers.set(Timer::Emergency(origin), now + pause);
        let is_overdue = !may_yet_arrive || emergency.rounds >= PATIENT_ROUNDS;
        if is_overdue && !has_alert && !std::mem::replace(&mut emergency.is_reported, true) {
            self.count_unreached(
                origin.subscriber,
                "an emergency has reached nobody, and is tried again",
            );
        }
        if let Some(talkgroup) = alarm.filter(|_| !has_alert || is_outdated) {
            self.raise_alerts(now, system, origin.subscriber, talkgroup);
        }
        if persists {
            self.call_for_help(now, system, origin);
        }
    }

    /// Carries the emergencies over a reload, which may give their LMR system a new ID or remove it.
    pub(super) fn move_emergencies(
        &mut self,
        now: Instant,
        successor: impl Fn(LmrId) -> Option<LmrId>,
    ) {
        let moved = self.emergencies.keys().filter(|it| successor(it.way.0) != Some(it.way.0));
        for origin in moved.copied().collect::<Vec<_>>() {
            let (Some(emergency), Some(lmr)) =
                (self.forget_emergency(origin), successor(origin.way.0))
            else {
                self.log_error(origin.subscriber, GIVEN_UP);
                continue;
            };
            let origin = Origin {
                subscriber: Subscriber { lmr, ..origin.subscriber },
                way: (lmr, origin.way.1),
            };
            self.emergencies.insert(origin, emergency);
            self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
        }
    }

    /// The radio calls its emergency off, and its alerts with it.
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
