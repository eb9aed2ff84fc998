//! Emergency in both directions (TS 23.283 10.6): upgrades, alarms and alerts.

use std::time::{Duration, Instant};

use lmr_adapters::{Command, Destination, Priority, Talkgroup};
use mcptt_core::{
    LegId, Urgency,
    flow::{Alert, CallType, Flow, Message, Modification, ModifyRequest, Participants},
    system::{Party, System},
};

use super::{
    Interworking, RadioLeg, State, Subscriber, Timer,
    origination::{Origin, Wish},
    settings::TriggerOn,
};
use crate::media::plan::RadioStream;

/// How long emergency speech waits for the upgrade that lets it take the floor from others.
const UPGRADE_WAIT: Duration = Duration::from_secs(1);

impl Interworking {
    /// Tells the host that a leg is in an emergency, unless it knows.
    pub(super) fn upgrade(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(RadioLeg {
            user,
            call,
            group: Some(group),
            state: State::Joined,
            in_emergency: declared @ false,
            ..
        }) = self.legs.get_mut(&id)
        else {
            return;
        };
        *declared = true;
        tracing::warn!(%call, %user, "emergency declared by radio");
        let request = ModifyRequest::new(
            user.clone().into(),
            group.clone(),
            Modification::CallType(CallType::Emergency),
        );
        self.timers.set(Timer::Upgrade(id), now + UPGRADE_WAIT);
        system.handle_flow(now, id, Flow::ModifyRequest(request));
    }

    pub(super) fn handle_upgrade_response(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        upgraded: bool,
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.in_emergency = upgraded;
        match upgraded {
            true => self.handle_call_type(id, Urgency::Emergency),
            false => {
                tracing::warn!(call = %leg.call, user = %leg.user, "the host refused the emergency")
            }
        }
        self.resume_after_upgrade(now, system, id);
    }

    pub(super) fn resume_after_upgrade(&mut self, now: Instant, system: &mut System, id: LegId) {
        self.timers.stop(&Timer::Upgrade(id));
        if let Some(call) = self.legs.get(&id).map(|leg| leg.call) {
            self.request_floor(now, system, call);
        }
    }

    pub(super) fn handle_call_type(&mut self, id: LegId, urgency: Urgency) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.in_emergency &= urgency == Urgency::Emergency;
        leg.urgency = urgency;
        let call = leg.call;
        self.review_urgency(call);
    }

    /// A transmission has turned out to be an emergency, and may have been dropped meanwhile.
    pub(super) fn handle_late_emergency(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let Some((key_up, _)) = self.keyed.get_mut(&stream) else { return };
        key_up.priority = Priority::Emergency;
        let (subscriber, way) =
            (Subscriber { lmr: stream.lmr, radio: key_up.radio }, (stream.lmr, key_up.destination));
        match self.leg_for(subscriber, way) {
            Some(leg) => self.upgrade(now, system, leg),
            None => self.wish_of(subscriber, way, true).into_iter().for_each(|wish| {
                self.originate(now, system, Origin { subscriber, way }, wish, None)
            }),
        }
    }

    /// The emergency button raises an alert, and upgrades the radio's call or starts one.
    pub(super) fn handle_alarm(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) {
        let (Some(user), Some(radio)) = (self.identities.user(subscriber), subscriber.radio) else {
            return;
        };
        let origin =
            Origin { subscriber, way: (subscriber.lmr, Destination::Talkgroup(talkgroup)) };
        let leg =
            self.engaged.get(&subscriber).copied().or_else(|| self.leg_for(subscriber, origin.way));
        let trigger =
            self.trigger(subscriber, &TriggerOn::Emergency).map(|trigger| Wish::of(trigger, true));
        let mut alert = Alert::new(user.clone().into(), true);
        alert.participants = trigger.as_ref().map(|wish| wish.participants.clone());
        let raised = trigger.is_some()
            && (system.handle_message(now, &Party::User(user.clone()), Message::Alert(alert)))
                .inspect_err(|refusal| tracing::error!(%user, %refusal, "a radio's emergency alert was refused"))
                .is_ok();
        let wish = trigger.or_else(|| self.wish_of(subscriber, origin.way, true));
        match (leg, wish) {
            (Some(leg), _) => self.upgrade(now, system, leg),
            // The call follows the alert, on its group.
            (None, Some(Wish { host: None, .. })) if raised => {
                self.radio_mut(subscriber).into_iter().for_each(|radio| radio.alarm = Some(origin))
            }
            (None, Some(wish)) => self.originate(now, system, origin, wish, None),
            (None, None) => {
                // Unacknowledged, the radio tells its user that nobody has heard.
                tracing::error!(%user, "an emergency alarm reaches nobody: add a [[trigger]] with emergency = true");
                return self
                    .lmrs
                    .get(&subscriber.lmr)
                    .into_iter()
                    .for_each(|lmr| lmr.metrics.dropped("alarm_unrouted"));
            }
        }
        self.command(subscriber.lmr, Command::AcknowledgeAlarm { radio, talkgroup });
    }

    /// A flow without a leg, from the system to a radio.
    pub(crate) fn handle_message(&mut self, now: Instant, system: &mut System, message: &Message) {
        match message {
            Message::Alert(Alert { raised: true, target: Some(target), originator, .. }) => {
                let Some(Subscriber { lmr, radio: Some(to) }) = self.identities.subscriber(target)
                else {
                    return;
                };
                self.command(
                    lmr,
                    Command::Alert {
                        to,
                        from: self.identities.shown_as(lmr, Some(&originator.id)),
                    },
                );
            }
            Message::AlertReceipt(receipt) => {
                let subscriber = self.identities.subscriber(&receipt.target);
                let Some(radio) = subscriber.and_then(|subscriber| self.radio_mut(subscriber))
                else {
                    return;
                };
                radio.alert = receipt.raised.then(|| receipt.group.clone());
                if let (Some(origin), Some(group)) = (radio.alarm.take(), radio.alert.clone()) {
                    let wish = Wish {
                        participants: Participants::Group(group),
                        host: None,
                        emergency: true,
                    };
                    self.originate(now, system, origin, wish, None);
                }
            }
            _ => {}
        }
    }

    pub(super) fn cancel_alert(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        let group = self.radios.get_mut(&subscriber).and_then(|radio| radio.alert.take());
        if let (Some(user), Some(_)) = (self.identities.user(subscriber), &group) {
            let mut cancel = Alert::new(user.clone().into(), false);
            cancel.group = group;
            _ = system.handle_message(now, &Party::User(user), Message::Alert(cancel));
        }
    }
}
