//! Getting an alert to each of its recipients, and knowing whether it has reached anyone.
//!
//! The originator gets their receipt only when the first recipient has the alert, if
//! `Policy::confirms_alerts` is on. Recipients who have failed are tried again in rounds, for as
//! long as the alert is open. A cancellation is tried again for a shorter time.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{AlertKey, Recipient};
use crate::{
    McpttId,
    flow::{Alert, Message, Participants, Refusal},
    system::{
        AlertOutcome, Output, Party, System, backoff,
        context::{Context, Timer},
    },
};

/// The longest pause between attempts while an alert has reached nobody.
const LONGEST_UNREACHED: Duration = Duration::from_secs(8);
/// The longest pause once it has. A radio that is switched off then costs little airtime.
const LONGEST_REACHED: Duration = Duration::from_secs(600);
/// A cancellation that fails is sent again this often, for `CANCELLATION_RETRY_PERIOD`.
const CANCELLATION_PAUSE: Duration = Duration::from_secs(8);
const CANCELLATION_RETRY_PERIOD: Duration = Duration::from_secs(120);
/// How long the outcome of a repeated cancellation is awaited. Messages to one party go one at a
/// time, so it can take many timeouts.
const LATEST_OUTCOME: Duration = Duration::from_secs(3600);
const MAX_MISSED_CANCELLATIONS: usize = 10_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Delivery {
    Sent,
    Delivered,
    Failed,
}

/// A cancellation that has not arrived, so that its recipient may still show the alert.
#[derive(Debug)]
pub(in crate::system) struct MissedCancellation {
    /// None while it is on its way again.
    waiting: Option<Alert>,
    until: Instant,
}

fn key_of(alert: &Alert) -> Option<AlertKey> {
    Some((alert.group.clone()?, alert.user().clone()))
}

impl System {
    /// Somebody has learnt of the emergency of `user` in another way, such as by answering their
    /// call. Their alerts then count as having reached someone.
    pub fn handle_emergency_answered(&mut self, now: Instant, user: &McpttId) {
        self.cx.mark_reached(now, user);
    }

    /// The users whose alerts have been reported as [`AlertOutcome::Unreached`], and still are.
    pub fn unreached_alerts(&self) -> usize {
        let unreached =
            self.cx.alerts.iter().filter(|(_, open)| open.reported && open.reached_at.is_none());
        unreached.map(|((_, user), _)| user).collect::<BTreeSet<_>>().len()
    }

    /// Whether any alert has yet to reach its first person.
    pub fn is_alerting(&self) -> bool {
        self.cx.alerts.values().any(|open| open.reached_at.is_none())
    }
}

impl Context {
    pub(super) fn start_delivery(&mut self, now: Instant, key: &AlertKey) {
        let policy = &self.settings.policy;
        self.timers.set(Timer::Alert(key.clone()), now + policy.max_emergency_duration);
        if policy.confirms_alerts {
            let first_round = now + backoff::pause(1, LONGEST_UNREACHED);
            self.timers.set(Timer::AlertRound(key.clone()), first_round);
        } else {
            self.mark_reached(now, &key.1);
        }
    }

    pub(super) fn add_recipients(
        &mut self,
        key: &AlertKey,
        recipients: impl IntoIterator<Item = Recipient>,
    ) {
        let most = self.settings.policy.max_participants;
        let Some(open) = self.alerts.get_mut(key) else { return };
        let mut added = Vec::new();
        for recipient in recipients {
            let is_originator = recipient.as_ref() == Some(&key.1);
            if !is_originator
                && open.recipients.len() < most
                && !open.recipients.contains_key(&recipient)
            {
                open.recipients.insert(recipient.clone(), Delivery::Sent);
                added.push(recipient);
            }
        }
        self.send_to_each(key, added, true);
    }

    pub(super) fn remove_recipients(&mut self, key: &AlertKey, users: &[McpttId]) {
        let Some(open) = self.alerts.get_mut(key) else { return };
        let mut removed: Vec<_> = users.iter().cloned().map(Some).collect();
        removed.retain(|recipient| open.recipients.remove(recipient).is_some());
        self.send_to_each(key, removed, false);
    }

    /// Sends the alert again to those of the `chosen` recipients whom it has failed to reach.
    pub(super) fn try_again(&mut self, key: &AlertKey, chosen: impl Fn(&Recipient) -> bool) {
        let Some(open) = self.alerts.get_mut(key) else { return };
        let mut failed = Vec::new();
        for (recipient, delivery) in &mut open.recipients {
            if *delivery == Delivery::Failed && chosen(recipient) {
                *delivery = Delivery::Sent;
                failed.push(recipient.clone());
            }
        }
        self.send_to_each(key, failed, true);
    }

    /// A user or a peer can be reached again, and is sent the alerts that it has missed.
    pub(in crate::system) fn send_missed_alerts(&mut self, to: &Party) {
        for key in self.alerts.keys().cloned().collect::<Vec<_>>() {
            let recipients =
                self.alerts.get(&key).into_iter().flat_map(|open| open.recipients.keys());
            let behind: BTreeSet<_> = recipients
                .filter(|recipient| self.next_hop(&key, recipient).as_ref() == Some(to))
                .cloned()
                .collect();
            self.try_again(&key, |recipient| behind.contains(recipient));
        }
    }

    fn send_to_each(&mut self, key: &AlertKey, recipients: Vec<Recipient>, raised: bool) {
        let Some(open) = self.alerts.get(key).filter(|_| !recipients.is_empty()) else { return };
        let selection = self.selections.get(&key.0);
        let participants =
            selection.map(|selection| Participants::Criteria(selection.shown.clone()));
        let alert = Alert { participants, raised, ..open.alert.clone() };
        for target in recipients {
            self.send_alert(Alert { target, ..alert.clone() });
        }
    }

    /// Sends an alert or a cancellation towards its target, or else to the owner of its group.
    pub(super) fn send_alert(&mut self, mut alert: Alert) {
        let Some(key) = key_of(&alert) else { return };
        let to = self.next_hop(&key, &alert.target);
        if alert.raised {
            // A cancellation that is still being repeated must not end this new alert.
            self.missed_cancellations.remove(&(key.clone(), alert.target.clone()));
        }
        // The client ID is for the originator's receipt, and not for the recipients.
        alert.client_id.take_if(|_| alert.target.is_some());
        match to {
            Some(to) => self.send_message(to, Message::Alert(alert)),
            None => self.note_delivery(&key, &alert.target, Delivery::Failed),
        }
    }

    fn next_hop(&self, key: &AlertKey, recipient: &Recipient) -> Option<Party> {
        match recipient {
            Some(user) => self.settings.route(user),
            None => {
                self.settings.peer_for(&key.0.domain()).map(|peer| Party::Peer(peer.domain.clone()))
            }
        }
    }

    pub(super) fn note_delivery(
        &mut self,
        key: &AlertKey,
        recipient: &Recipient,
        delivery: Delivery,
    ) {
        if let Some(known) =
            self.alerts.get_mut(key).and_then(|open| open.recipients.get_mut(recipient))
        {
            tracing::debug!(group = %key.0, user = %key.1, ?recipient, ?delivery, "alert delivery");
            *known = delivery;
        }
    }

    /// What has become of an alert or a cancellation that this system sent.
    pub(in crate::system) fn handle_alert_outcome(
        &mut self,
        now: Instant,
        alert: &Alert,
        outcome: Result<(), &Refusal>,
    ) {
        let Some(key) = key_of(alert) else { return };
        if !alert.raised {
            return self.handle_cancellation_outcome(now, key, alert, outcome);
        }
        // It is a peer's alert that was only passed on here.
        if alert.target.is_some() && !key.0.is_in(&self.settings.domain) {
            return self.report_relay(alert, outcome);
        }
        let Some(open) = self.alerts.get(&key) else { return };
        match outcome {
            Ok(()) => {
                self.note_delivery(&key, &alert.target, Delivery::Delivered);
                self.mark_reached(now, &key.1);
            }
            // The owner's refusal is final, unless it is for want of an affiliation. An owner that
            // has restarted has forgotten the affiliations, and will soon have them again.
            Err(refusal)
                if alert.target.is_none()
                    && !refusal.is_temporary()
                    && !refusal.has_code_of(&Refusal::NotAffiliated) =>
            {
                let outcome = AlertOutcome::Refused(refusal.clone());
                self.outputs.push_back(Output::Alerted(alert.clone().into(), outcome));
                self.forget_alert(&key);
            }
            Err(_) => {
                let round = now + backoff::pause(open.rounds + 1, LONGEST_REACHED);
                self.timers.set_no_later_than(Timer::AlertRound(key.clone()), round);
                self.note_delivery(&key, &alert.target, Delivery::Failed);
            }
        }
    }

    /// The first person has been reached. That holds for every alert of the same emergency.
    pub(super) fn mark_reached(&mut self, now: Instant, user: &McpttId) {
        for key in self.alerts_of(user) {
            let Some(open) = self.alerts.get_mut(&key).filter(|open| open.reached_at.is_none())
            else {
                continue;
            };
            open.reached_at = Some(now);
            tracing::info!(group = %key.0, %user, "emergency alert has reached someone");
            self.confirm_alert(&key);
        }
    }

    /// Tries the recipients again who have failed, and reports an alert that reaches nobody.
    pub(in crate::system) fn run_alert_round(&mut self, now: Instant, key: AlertKey) {
        let user_is_reported = self
            .alerts
            .iter()
            .any(|((_, user), open)| *user == key.1 && open.reported && open.reached_at.is_none());
        let partner_is_awaited = self.selections.get(&key.0).is_some_and(|it| it.is_waiting());
        let Some(open) = self.alerts.get_mut(&key) else { return };
        open.rounds += 1;
        if open.reached_at.is_none() {
            let round = now + backoff::pause(open.rounds + 1, LONGEST_UNREACHED);
            self.timers.set(Timer::AlertRound(key.clone()), round);
            // An answer that is merely slow gets until the second round.
            let may_yet_arrive = open.rounds == 1
                && (partner_is_awaited || open.recipients.values().any(|it| *it == Delivery::Sent));
            if !may_yet_arrive && !std::mem::replace(&mut open.reported, true) && !user_is_reported
            {
                tracing::error!(group = %key.0, user = %key.1, "an emergency alert has reached nobody, and is tried again");
                let unreached = Output::Alerted(open.alert.clone().into(), AlertOutcome::Unreached);
                self.outputs.push_back(unreached);
            }
        }
        self.try_again(&key, |_| true);
    }

    fn handle_cancellation_outcome(
        &mut self,
        now: Instant,
        key: AlertKey,
        cancel: &Alert,
        outcome: Result<(), &Refusal>,
    ) {
        // The same recipient may have been alerted again since, and must then keep that alert.
        let raised_again = key.0.is_in(&self.settings.domain) == cancel.target.is_some()
            && self
                .alerts
                .get(&key)
                .is_some_and(|open| open.recipients.contains_key(&cancel.target));
        let entry = (key, cancel.target.clone());
        // A client that is not registered has lost the alert with everything else.
        let missed = outcome.is_err_and(|it| it.is_temporary() && *it != Refusal::NotRegistered);
        if !missed || raised_again {
            self.missed_cancellations.remove(&entry);
        } else if self.missed_cancellations.len() < MAX_MISSED_CANCELLATIONS {
            let first =
                MissedCancellation { waiting: None, until: now + CANCELLATION_RETRY_PERIOD };
            self.missed_cancellations.entry(entry).or_insert(first).waiting = Some(cancel.clone());
            self.timers.set_no_later_than(Timer::Cancellations, now + CANCELLATION_PAUSE);
        }
    }

    pub(in crate::system) fn repeat_cancellations(&mut self, now: Instant) {
        // One that is on its way is kept until its outcome. Otherwise a failure would enter it
        // anew, and it would be repeated for ever.
        let outcome_is_due = |it: &MissedCancellation| now < it.until + LATEST_OUTCOME;
        self.missed_cancellations.retain(|_, missed| match missed.waiting {
            Some(_) => now < missed.until,
            None => outcome_is_due(missed),
        });
        let waiting = self.missed_cancellations.values_mut().filter_map(|it| it.waiting.take());
        for cancel in waiting.collect::<Vec<_>>() {
            self.send_alert(cancel);
        }
        if !self.missed_cancellations.is_empty() {
            self.timers.set(Timer::Cancellations, now + CANCELLATION_PAUSE);
        }
    }
}
