//! Emergency alerts: ad hoc ones (TS 24.379 12.1A), and those of pre-arranged groups (12.1).
//!
//! An alert is open at its host, which is the originator's system for an ad hoc alert and the
//! group's owner otherwise. A system that forwards its user's alert to the owner keeps it open too,
//! with the owner as the only recipient, so that it is tried again while the owner is away.
//!
//! This file raises and cancels alerts. `delivery` gets them to their recipients, `group` has what
//! is particular to pre-arranged groups, and `relay` passes a host's alerts on to local users.

mod delivery;
mod group;
mod relay;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use self::delivery::Delivery;
pub(super) use self::delivery::MissedCancellation;
use super::{
    AlertOutcome, Output, Party, System,
    context::{Context, Timer},
    host,
    selection::Delta,
};
use crate::{
    GroupId, McpttId,
    flow::{Alert, AlertReceipt, CallType, Message, Participants, Refusal},
};

const MAX_ALERTS: usize = 1024;
/// An alert that comes again this soon after it reached someone is a repeat. A later one is a new
/// call for help, and everyone is alerted again.
const REPEAT_WINDOW: Duration = Duration::from_secs(10);

/// The group, and the user in the emergency. Several users can have an alert on one group.
pub(super) type AlertKey = (GroupId, McpttId);

/// A user, or else the owner of the group.
pub(super) type Recipient = Option<McpttId>;

#[derive(Debug)]
pub(super) struct OpenAlert {
    /// What each recipient is sent.
    alert: Alert,
    /// Whom the originator of an ad hoc alert has asked for.
    asked: Option<Participants>,
    recipients: BTreeMap<Recipient, Delivery>,
    /// When it reached the first person.
    reached_at: Option<Instant>,
    /// It has been reported as one that reaches nobody.
    reported: bool,
    /// How often the recipients who failed have been tried again.
    rounds: u32,
}

impl OpenAlert {
    pub(super) fn originator(&self) -> &McpttId {
        &self.alert.originator.id
    }

    pub(super) fn alerted(&self) -> impl Iterator<Item = &McpttId> {
        self.recipients.keys().flatten()
    }
}

impl System {
    pub(super) fn handle_alert(
        &mut self,
        now: Instant,
        from: &Party,
        alert: Alert,
    ) -> Result<(), Refusal> {
        // Only a host names a target, so this is an alert to pass on.
        if alert.target.is_some() {
            return self.cx.relay_alert(from, alert);
        }
        self.cx.settings.check_speaker(from, &alert.originator.id)?;
        match (alert.raised, alert.prearranged) {
            (true, false) => {
                self.replace_unreached_alert(&alert);
                self.cx.raise_ad_hoc_alert(now, alert)
            }
            (true, true) => self.cx.raise_group_alert(now, from, alert),
            (false, _) => self.cancel_alert(from, alert),
        }
    }

    /// An ad hoc alert that has reached nobody makes way for one that asks for other recipients.
    fn replace_unreached_alert(&mut self, alert: &Alert) {
        let Some(key) = self.cx.ad_hoc_alert_of(&alert.originator.id).cloned() else { return };
        let is_replaceable =
            |open: &OpenAlert| open.reached_at.is_none() && open.asked != alert.participants;
        if alert.participants.is_some() && self.cx.alerts.get(&key).is_some_and(is_replaceable) {
            self.end_alert(&key, None);
        }
    }

    fn cancel_alert(&mut self, from: &Party, cancel: Alert) -> Result<(), Refusal> {
        let user = cancel.originator.id.clone();
        // A cancellation without a group is for all the alerts of its sender.
        let Some(group) = cancel.group.clone() else {
            let own = self.cx.alerts_of(&user);
            for key in &own {
                self.end_alert(key, None);
            }
            return if own.is_empty() { Err(Refusal::NoSuchCall) } else { Ok(()) };
        };
        if !group.is_in(&self.cx.settings.domain) {
            return self.cx.forward_cancellation(from, group, cancel);
        }
        let key = match cancel.prearranged {
            true => self.cx.key_to_cancel(from, group, &cancel)?,
            false => {
                let open = self.cx.ad_hoc_alert(&group).ok_or(Refusal::NoSuchCall)?;
                (group, open.originator().clone())
            }
        };
        if key.1 == user {
            self.end_alert(&key, None);
        } else if self.cx.settings.profile(&user).may_modify {
            self.cx.send_receipt(&user, &cancel, false);
            self.end_alert(&key, Some(&cancel));
        } else {
            return Err(Refusal::MayNotModify);
        }
        Ok(())
    }

    /// Tells everyone that the alert is over. `by` is the cancellation, if it is someone else's.
    pub(super) fn end_alert(&mut self, key: &AlertKey, by: Option<&Alert>) {
        let Some(open) = self.cx.forget_alert(key) else { return };
        let mut cancel = Alert { raised: false, ..open.alert.clone() };
        if let Some(by) = by.filter(|_| cancel.prearranged) {
            (cancel.originator, cancel.originated_by) =
                (by.originator.clone(), Some(key.1.clone()));
        }
        for target in open.recipients.into_keys() {
            self.cx.send_alert(Alert { target, ..cancel.clone() });
        }
        if key.0.is_in(&self.cx.settings.domain) {
            self.cx.send_receipt(&key.1, &open.alert, false);
        }
        self.end_group_if_unused(&key.0);
    }

    /// The group of the ad hoc emergency alert that `user` has open here, on which they can call.
    pub fn ad_hoc_alert_of(&self, user: &McpttId) -> Option<&GroupId> {
        self.cx.ad_hoc_alert_of(user).map(|(group, _)| group)
    }

    /// Whether `user` has any emergency alert open here.
    pub fn has_alert(&self, user: &McpttId) -> bool {
        self.cx.alerts.keys().any(|(_, originator)| originator == user)
    }
}

impl Context {
    /// The alert of an ad hoc group, which has one at most.
    pub(super) fn ad_hoc_alert(&self, group: &GroupId) -> Option<&OpenAlert> {
        let mut ad_hoc = self.alerts.iter().filter(|(_, open)| !open.alert.prearranged);
        ad_hoc.find(|(key, _)| key.0 == *group).map(|(_, open)| open)
    }

    fn ad_hoc_alert_of(&self, user: &McpttId) -> Option<&AlertKey> {
        let mut ad_hoc = self.alerts.iter().filter(|(_, open)| !open.alert.prearranged);
        ad_hoc.find(|(key, _)| key.1 == *user).map(|(key, _)| key)
    }

    fn alerts_of(&self, user: &McpttId) -> Vec<AlertKey> {
        self.alerts.keys().filter(|(_, originator)| originator == user).cloned().collect()
    }

    /// 12.1A.3.1. A user has one ad hoc alert at a time.
    fn raise_ad_hoc_alert(&mut self, now: Instant, mut alert: Alert) -> Result<(), Refusal> {
        let user = alert.originator.id.clone();
        let participants = alert.participants.take().ok_or(Refusal::NoParticipants)?;
        host::authorise_initiator(&self.settings, &user, &participants, CallType::Emergency)?;
        if let Some(key) = self.ad_hoc_alert_of(&user).cloned() {
            self.repeat_alert(now, &key, alert);
            return Ok(());
        }
        let asked = Some(participants.clone());
        let position = alert.location.or(self.directory.position(now, &user));
        let (listed, criteria) = match participants {
            Participants::List(list) => (self.expand_aliases(list), None),
            Participants::Criteria(text) => {
                (Vec::new(), Some(self.resolve_for(CallType::Emergency, &text, position)?))
            }
            _ => return Err(Refusal::NoParticipants),
        };
        let group = self.new_group()?;
        let key = self.open_alert(now, group, alert)?;
        self.alerts.entry(key.clone()).and_modify(|open| open.asked = asked);
        self.add_recipients(&key, listed.into_iter().map(Some));
        if let Some(criteria) = criteria {
            self.select(now, &key.0, criteria);
        }
        Ok(())
    }

    fn open_alert(
        &mut self,
        now: Instant,
        group: GroupId,
        mut alert: Alert,
    ) -> Result<AlertKey, Refusal> {
        if self.alerts.len() >= MAX_ALERTS {
            return Err(Refusal::TooManyOpen);
        }
        let key = (group.clone(), alert.originator.id.clone());
        tracing::warn!(%group, user = %key.1, "emergency alert raised");
        alert.group = Some(group);
        alert.originator = self.verified(alert.originator);
        alert.location = self.shared_position(now, &alert);
        let (recipients, reached_at, reported, rounds) = Default::default();
        self.alerts.insert(
            key.clone(),
            OpenAlert { alert, asked: None, recipients, reached_at, reported, rounds },
        );
        self.start_delivery(now, &key);
        Ok(key)
    }

    /// The originator has sent an alert that is open already.
    fn repeat_alert(&mut self, now: Instant, key: &AlertKey, repeat: Alert) {
        let location = self.shared_position(now, &repeat);
        let Some(open) = self.alerts.get_mut(key) else { return };
        open.alert.location = location.or(open.alert.location);
        open.alert.client_id = repeat.client_id;
        tracing::debug!(group = %key.0, user = %key.1, reached = open.reached_at.is_some(), "emergency alert repeated");
        match open.reached_at {
            None => self.try_again(key, |_| true),
            Some(reached) if now < reached + REPEAT_WINDOW => self.confirm_alert(key),
            Some(_) => {
                (open.reached_at, open.reported, open.rounds) = (None, false, 0);
                // Marked as failed, everyone is sent the alert again.
                for delivery in open.recipients.values_mut() {
                    *delivery = Delivery::Failed;
                }
                self.start_delivery(now, key);
                self.try_again(key, |_| true);
            }
        }
    }

    /// Where the originator is, unless their rights keep that from others.
    fn shared_position(&self, now: Instant, alert: &Alert) -> Option<crate::location::Position> {
        let user = &alert.originator.id;
        let position = alert.location.or(self.directory.position(now, user));
        position.filter(|_| self.settings.profile(user).shares_location)
    }

    /// Closes an alert, and sends no cancellation.
    fn forget_alert(&mut self, key: &AlertKey) -> Option<OpenAlert> {
        let open = self.alerts.remove(key)?;
        tracing::info!(group = %key.0, user = %key.1, "emergency alert over");
        self.timers.stop(&Timer::Alert(key.clone()));
        self.timers.stop(&Timer::AlertRound(key.clone()));
        Some(open)
    }

    /// 12.1A.3.3: an ad hoc alert follows its criteria.
    pub(super) fn update_alert(&mut self, group: &GroupId, delta: &Delta) {
        let Some(open) = self.ad_hoc_alert(group) else { return };
        let key = (group.clone(), open.originator().clone());
        self.remove_recipients(&key, &delta.removed);
        self.add_recipients(&key, delta.added.iter().cloned().map(Some));
    }

    /// Gives the originator their receipt, and lets the node acknowledge their request.
    fn confirm_alert(&mut self, key: &AlertKey) {
        let Some(alert) = self.alerts.get(key).map(|open| open.alert.clone()) else { return };
        self.outputs.push_back(Output::Alerted(alert.clone().into(), AlertOutcome::Reached));
        self.send_receipt(&key.1, &alert, true);
    }

    fn send_receipt(&mut self, to: &McpttId, about: &Alert, raised: bool) {
        let Some(group) = about.group.clone() else { return };
        let mut receipt = AlertReceipt::new(to.clone(), group, raised);
        (receipt.prearranged, receipt.client_id) = (about.prearranged, about.client_id.clone());
        self.send_towards(to, Message::AlertReceipt(receipt));
    }
}
