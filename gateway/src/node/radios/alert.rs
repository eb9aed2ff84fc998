//! Emergency alerts towards radios (TS 23.283 10.6.3), and telling the system what became of each.
//!
//! A radio is sent call alerts until it acknowledges one. A patched talkgroup or an analog channel
//! has nobody in particular who could, so it is played a tone.

use std::time::{Duration, Instant};

use lmr_adapters::{Command, Destination};
use mcptt_core::{
    flow::{Alert, Message, Refusal},
    system::{Party, System},
};

use super::{Interworking, Subscriber, Timer, channel::Way, settings::Confirm};

/// For a system whose `confirm` does not say.
const ATTEMPTS: u32 = 3;
const INTERVAL: Duration = Duration::from_secs(2);
/// Alerts that may wait for one radio's acknowledgement.
const MAX_ALERTS: usize = 16;

/// The alerts that one acknowledgement from a radio confirms.
#[derive(Debug, Default)]
pub(super) struct CallAlerts {
    alerts: Vec<Alert>,
    attempts_left: u32,
}

/// Whether the two are about the same emergency, and for the same recipient.
pub(super) fn is_same(one: &Alert, other: &Alert) -> bool {
    (one.user(), &one.group, &one.target) == (other.user(), &other.group, &other.target)
}

pub(super) fn report(
    now: Instant,
    system: &mut System,
    alert: Alert,
    outcome: Result<(), Refusal>,
) {
    let Some(to) = alert.target.clone().map(Party::User) else { return };
    match outcome {
        Ok(()) => system.handle_delivered(now, &Message::Alert(alert)),
        Err(refusal) => system.handle_undelivered(now, &to, &Message::Alert(alert), &refusal),
    }
}

impl Interworking {
    /// A flow without a leg, from the system to a radio or a standing group.
    pub(crate) fn handle_message(&mut self, now: Instant, system: &mut System, message: Message) {
        match message {
            Message::Alert(alert) if alert.raised => {
                if let Err(refusal) = self.start_alert(now, &alert) {
                    report(now, system, alert, Err(refusal));
                }
            }
            // Neither a call alert nor a tone lasts, so there is nothing to take down.
            Message::Alert(cancel) => {
                for waiting in self.call_alerts.values_mut() {
                    waiting.alerts.retain(|alert| !is_same(alert, &cancel));
                }
                self.cancel_alert_tones(now, &cancel);
                report(now, system, cancel, Ok(()));
            }
            Message::AlertReceipt(receipt) if receipt.raised => {
                self.handle_receipt(now, system, &receipt.target)
            }
            _ => {}
        }
    }

    fn start_alert(&mut self, now: Instant, alert: &Alert) -> Result<(), Refusal> {
        let target = alert.target.as_ref().ok_or(Refusal::UnknownUser)?;
        let ways = match self.identities.subscriber(target) {
            Some(subscriber @ Subscriber { radio: Some(_), .. }) => {
                return self.start_call_alerts(now, subscriber, alert);
            }
            Some(Subscriber { lmr, radio: None }) => vec![(lmr, Destination::Everyone)],
            None => self.talkgroups_to_alert(alert),
        };
        let audible = ways.into_iter().filter(|way| self.own_codec(way.0).is_none());
        let (up, down): (Vec<_>, Vec<_>) = audible.partition(|way| self.is_link_up(way.0));
        match (up.is_empty(), down.is_empty()) {
            (true, true) => Err(Refusal::CannotAlert),
            (true, false) => Err(Refusal::LinkDown),
            (false, _) => self.play_alert_tones(now, alert, up),
        }
    }

    /// The radios of the originator's own system have heard the alarm itself.
    fn talkgroups_to_alert(&self, alert: &Alert) -> Vec<Way> {
        let own = self.identities.subscriber(alert.user()).map(|subscriber| subscriber.lmr);
        let alerted = alert.constituent.as_ref().or(alert.group.as_ref());
        let group = self.groups.iter().find(|group| alerted == Some(&group.id));
        let ways = group.into_iter().flat_map(|group| &group.talkgroups);
        ways.copied().filter(|way| Some(way.0) != own).collect()
    }

    fn start_call_alerts(
        &mut self,
        now: Instant,
        subscriber: Subscriber,
        alert: &Alert,
    ) -> Result<(), Refusal> {
        let lmr = self.lmrs.get(&subscriber.lmr).ok_or(Refusal::UnknownUser)?;
        if !lmr.settings.capabilities.acknowledgement {
            return Err(Refusal::CannotAlert);
        }
        if !lmr.link_up {
            return Err(Refusal::LinkDown);
        }
        let (attempts, _) = self.call_alert_pace(subscriber);
        let waiting = self.call_alerts.entry(subscriber).or_default();
        if waiting.alerts.iter().any(|known| is_same(known, alert)) {
            return Ok(());
        }
        if waiting.alerts.len() >= MAX_ALERTS {
            return Err(Refusal::TooManyOpen);
        }
        waiting.alerts.push(alert.clone());
        waiting.attempts_left = attempts;
        self.timers.set(Timer::CallAlert(subscriber), now);
        Ok(())
    }

    fn call_alert_pace(&self, subscriber: Subscriber) -> (u32, Duration) {
        match self.lmrs.get(&subscriber.lmr).map(|lmr| lmr.settings.confirm) {
            Some(Confirm::CallAlert { attempts, interval }) => (attempts, interval),
            _ => (ATTEMPTS, INTERVAL),
        }
    }

    /// Sends the next call alert, or gives up after the last.
    pub(super) fn repeat_call_alert(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        let (_, interval) = self.call_alert_pace(subscriber);
        let Some(waiting) = self.call_alerts.get_mut(&subscriber) else { return };
        let (Some(left), Some(alert), Some(to)) =
            (waiting.attempts_left.checked_sub(1), waiting.alerts.last(), subscriber.radio)
        else {
            return self.end_call_alerts(now, system, subscriber, Err(Refusal::NotAcknowledged));
        };
        waiting.attempts_left = left;
        let from = self.identities.shown_as(subscriber.lmr, Some(alert.user()));
        self.timers.set(Timer::CallAlert(subscriber), now + interval);
        self.command(subscriber.lmr, Command::Alert { to, from });
    }

    pub(super) fn end_call_alerts(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        outcome: Result<(), Refusal>,
    ) {
        self.timers.stop(&Timer::CallAlert(subscriber));
        for alert in self.call_alerts.remove(&subscriber).into_iter().flat_map(|it| it.alerts) {
            report(now, system, alert, outcome.clone());
        }
    }
}
