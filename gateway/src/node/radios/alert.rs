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

use super::{Interworking, Subscriber, Timer, channel::Address, settings::Confirm};

/// How many call alerts are sent, and how far apart, unless `confirm = "call-alert"` sets that.
const ATTEMPTS: u32 = 3;
const INTERVAL: Duration = Duration::from_secs(2);
/// How many alerts may wait for one radio's acknowledgement.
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

/// Tells the system whether an alert has reached its recipient. The system repeats one that has
/// not.
pub(super) fn report(
    now: Instant,
    system: &mut System,
    alert: Alert,
    outcome: Result<(), Refusal>,
) {
    let Some(to) = alert.target.clone().map(Party::User) else { return };
    tracing::debug!(?to, ?outcome, raised = alert.raised, "outcome of an alert to radios");
    match outcome {
        Ok(()) => system.handle_delivered(now, &Message::Alert(alert)),
        Err(refusal) => system.handle_undelivered(now, &to, &Message::Alert(alert), &refusal),
    }
}

impl Interworking {
    /// Takes a flow that belongs to no leg, from the system to a radio or a standing group.
    pub(crate) fn handle_message(&mut self, now: Instant, system: &mut System, message: Message) {
        match message {
            Message::Alert(alert) if alert.raised => {
                if let Err(refusal) = self.start_alert(now, &alert) {
                    report(now, system, alert, Err(refusal));
                }
            }
            // Neither a call alert nor a tone leaves anything on the radio, so a cancellation only
            // stops those that are still to be sent.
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
            // A radio has no use for these, or they are never sent to a client.
            Message::AlertReceipt(_)
            | Message::GetUserlist(_)
            | Message::UserlistResponse(..)
            | Message::AddUsers(_)
            | Message::RemoveUsers(_)
            | Message::ReleaseNotification(_)
            | Message::Migration { .. }
            | Message::Affiliation { .. }
            | Message::Affiliations(_)
            | Message::Aliases(_)
            | Message::Location(_)
            | Message::Visit { .. }
            | Message::InProgress(_)
            | Message::Alias { .. } => {}
            _ => tracing::debug!("an unknown message to a radio is ignored"),
        }
    }

    /// Starts the call alerts or tones that deliver an alert.
    fn start_alert(&mut self, now: Instant, alert: &Alert) -> Result<(), Refusal> {
        let target = alert.target.as_ref().ok_or(Refusal::UnknownUser)?;
        let addresses = match self.identities.subscriber(target) {
            Some(subscriber @ Subscriber { radio: Some(_), .. }) => {
                return self.start_call_alerts(now, subscriber, alert);
            }
            Some(Subscriber { lmr, radio: None }) => vec![Address::new(lmr, Destination::Everyone)],
            None => self.talkgroups_to_alert(alert),
        };
        // A tone has to be encoded, so a system without a vocoder cannot be played one.
        let audible = addresses.into_iter().filter(|address| self.own_codec(address.lmr).is_none());
        let (up, down): (Vec<_>, Vec<_>) =
            audible.partition(|address| self.is_link_up(address.lmr));
        match (up.is_empty(), down.is_empty()) {
            (true, true) => Err(Refusal::CannotAlert),
            (true, false) => Err(Refusal::LinkDown),
            (false, _) => self.play_alert_tones(now, alert, up),
        }
    }

    /// The talkgroups of an alerted standing group. The originator's own system is left out, since
    /// its radios have heard the alarm itself.
    fn talkgroups_to_alert(&self, alert: &Alert) -> Vec<Address> {
        let own = self.identities.subscriber(alert.user()).map(|subscriber| subscriber.lmr);
        let alerted = alert.constituent.as_ref().or(alert.group.as_ref());
        let group = self.config.groups.iter().find(|group| alerted == Some(&group.id));
        let addresses = group.into_iter().flat_map(|group| group.addresses());
        addresses.filter(|address| Some(address.lmr) != own).collect()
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
        if !lmr.state.link_up {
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

    /// Reports `outcome` for all the alerts that wait for one radio.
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
