//! The attempts to reach someone: alerts, an upgrade or a new call, and the rounds that repeat them.

use std::time::{Duration, Instant};

use lmr_adapters::{Destination, Talkgroup};
use mcptt_core::{
    Urgency,
    flow::{Alert, Message, Participants},
    system::{Party, System},
};

use super::{FIRST_PAUSE, GIVEN_UP};
use crate::node::radios::{
    Interworking, Subscriber, Timer,
    channel::Address,
    origination::{Origin, RequestedCall},
    settings::TriggerOn,
    upgrade::Declaration,
};

/// The pause between attempts doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// After this many rounds, a call that is still unanswered is reported as having reached nobody.
const ROUNDS_BEFORE_REPORT: u32 = 3;
/// After this many rounds, the emergency trigger's call replaces one in which nobody answers.
const ROUNDS_BEFORE_TRIGGER: u32 = 2;
/// For how long calls are tried. After that, only the alerts are.
const CALL_RETRY_PERIOD: Duration = Duration::from_secs(600);

impl Interworking {
    /// Raises the ad hoc alert of the emergency trigger, and the group's alert on a patched
    /// talkgroup.
    pub(super) fn raise_alerts(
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
        let on_group = self
            .group_on(Address::new(subscriber.lmr, Destination::Talkgroup(talkgroup)))
            .map(|group| {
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

    /// The call of the emergency trigger. It uses the group of the radio's alert if there is one,
    /// so that those who get both see one emergency (TS 24.379 17.4.2.2).
    fn emergency_trigger_call(
        &self,
        system: &System,
        subscriber: Subscriber,
    ) -> Option<RequestedCall> {
        let user = self.identities.user(subscriber)?;
        let mut requested =
            RequestedCall::of(self.trigger(subscriber, &TriggerOn::Emergency)?, true);
        if let (None, Some(group)) = (&requested.host, system.ad_hoc_alert_of(&user)) {
            requested.participants = Participants::Group(group.clone());
        }
        Some(requested)
    }

    /// The call to start for an emergency: the emergency trigger's, or else the one that its
    /// address means.
    pub(super) fn call_for_emergency(
        &self,
        system: &System,
        origin: Origin,
    ) -> Option<RequestedCall> {
        (self.emergency_trigger_call(system, origin.subscriber))
            .or_else(|| self.requested_call(origin.subscriber, origin.address, true))
    }

    /// Makes one attempt to reach someone by a call. It upgrades the radio's call. It starts one if
    /// the radio has none, or if that one is of no use and the emergency trigger offers another.
    pub(super) fn attempt_emergency_call(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
    ) {
        let emergency = self.emergencies.get(&origin);
        let (rounds, has_left_a_call) =
            emergency.map_or((0, false), |it| (it.rounds, it.has_left_a_call));
        let own = self.leg_of_radio.get(&origin.subscriber).copied();
        let id = self.leg_in_emergency(origin);
        let requested = match id.and_then(|id| self.legs.get(&id)) {
            None => self.call_for_emergency(system, origin),
            Some(leg) => {
                let is_own = leg.subscriber.is_some();
                let is_overdue =
                    rounds >= ROUNDS_BEFORE_TRIGGER && leg.declaration != Declaration::None;
                // A call is given up if its host refuses the emergency, if nobody in it has
                // answered in time, or if it is not even set up. One that was started for this
                // emergency is given up only if it is refused.
                let should_be_replaced = leg.declaration == Declaration::Refused
                    || !(is_own && leg.started_as_emergency)
                        && (is_overdue || is_own && !leg.has_joined());
                (should_be_replaced && !(is_own && has_left_a_call))
                    .then(|| self.emergency_trigger_call(system, origin.subscriber))
                    .flatten()
            }
        };
        tracing::debug!(
            radio = origin.subscriber.radio.map(|it| it.0),
            leg = id.map(|it| it.0),
            rounds,
            starts_call = requested.is_some(),
            "emergency attempt"
        );
        if let Some(requested) = requested {
            self.originate(now, system, origin, requested, None);
            if own.is_some_and(|own| !self.legs.contains_key(&own)) {
                self.emergencies.entry(origin).and_modify(|it| it.has_left_a_call = true);
            }
            self.withdraw_emergency_speech(now, system, origin.subscriber);
            self.offer_held_speech_of(now, system, origin.subscriber);
        }
        // If no other call has replaced the one that the radio had, that one is upgraded.
        if let Some(id) = id.filter(|&id| self.leg_in_emergency(origin) == Some(id)) {
            self.upgrade_for(now, system, id, origin.subscriber);
        }
    }

    /// Reports an emergency that has reached nobody, and tries again.
    pub(in crate::node::radios) fn run_emergency_round(
        &mut self,
        now: Instant,
        system: &mut System,
        origin: Origin,
    ) {
        let leg = self.leg_in_emergency(origin).and_then(|leg| self.legs.get(&leg));
        let may_still_succeed = leg.is_some_and(|leg| leg.declaration != Declaration::Refused);
        let user = self.identities.user(origin.subscriber);
        let Some(emergency) = self.emergencies.get_mut(&origin) else { return };
        if std::mem::take(&mut emergency.awaits_talker) {
            self.timers.set(Timer::Emergency(origin), now + FIRST_PAUSE);
            return self.attempt_emergency_call(now, system, origin);
        }
        let (alarm, is_outdated) = (emergency.alarm, std::mem::take(&mut emergency.is_outdated));
        let has_alert = alarm.is_some() && user.as_ref().is_some_and(|user| system.has_alert(user));
        let retries_calls = now
            < emergency.since
                + CALL_RETRY_PERIOD.min(system.settings().policy.max_emergency_duration);
        // The system goes on trying an open alert, and the alarm is acknowledged when that
        // succeeds.
        if !retries_calls && !has_alert || !self.intake.admits(Urgency::Emergency) {
            self.log_error(origin.subscriber, GIVEN_UP);
            self.forget_emergency(origin);
            return;
        }
        emergency.rounds += 1;
        let pause = FIRST_PAUSE.saturating_mul(1 << emergency.rounds.min(16)).min(LONGEST_PAUSE);
        self.timers.set(Timer::Emergency(origin), now + pause);
        let is_overdue = !may_still_succeed || emergency.rounds >= ROUNDS_BEFORE_REPORT;
        // The system reports an alert that reaches nobody, so that is not counted twice.
        if is_overdue && !has_alert && !std::mem::replace(&mut emergency.is_reported, true) {
            self.count_unreached(
                origin.subscriber,
                "an emergency has reached nobody, and is tried again",
            );
        }
        if let Some(talkgroup) = alarm.filter(|_| !has_alert || is_outdated) {
            self.raise_alerts(now, system, origin.subscriber, talkgroup);
        }
        if retries_calls {
            self.attempt_emergency_call(now, system, origin);
        }
    }
}
