//! The ad hoc emergency alert (TS 24.379 12.1A).

use std::{collections::BTreeSet, time::Instant};

use super::{
    Party,
    context::{Context, Timer},
    host,
    selection::Delta,
};
use crate::{
    GroupId, McpttId,
    flow::{Alert, AlertReceipt, CallType, Message, Participants, Refusal},
};

const MAX_ALERTS: usize = 1024;

#[derive(Debug)]
pub(super) struct OpenAlert {
    /// What each target is sent.
    pub alert: Alert,
    pub alerted: BTreeSet<McpttId>,
}

impl Context {
    /// Raises an alert, or repeats the one that the user has open.
    pub(super) fn raise_alert(
        &mut self,
        now: Instant,
        from: &Party,
        mut alert: Alert,
    ) -> Result<(), Refusal> {
        let user = alert.originator.id.clone();
        let participants = alert.participants.take().ok_or(Refusal::NoParticipants)?;
        self.settings.check_speaker(from, &user)?;
        host::authorise_initiator(&self.settings, &user, &participants, CallType::Emergency)?;
        let open = self.alerts.iter().find(|(_, open)| open.alert.originator.id == user);
        if let Some(group) = open.map(|(group, _)| group.clone()) {
            self.send_towards(
                &user,
                Message::AlertReceipt(AlertReceipt::new(user.clone(), group, true)),
            );
            return Ok(());
        }
        if self.alerts.len() >= MAX_ALERTS {
            return Err(Refusal::TooManyOpen);
        }
        alert.originator = self.verified(alert.originator);
        alert.location = alert.location.or(self.directory.position(now, &user));
        let (listed, criteria) = match participants {
            Participants::List(list) => (self.expand_aliases(list), None),
            Participants::Criteria(text) => {
                self.check_room_to_watch()?;
                (Vec::new(), Some(self.resolve(&text, alert.location)?))
            }
            _ => return Err(Refusal::NoParticipants),
        };
        let group = self.new_group()?;
        tracing::warn!(%group, %user, "emergency alert raised");
        alert.group = Some(group.clone());
        self.alerts.insert(group.clone(), OpenAlert { alert, alerted: BTreeSet::new() });
        self.timers
            .set(Timer::Alert(group.clone()), now + self.settings.policy.max_emergency_duration);
        self.send_towards(
            &user,
            Message::AlertReceipt(AlertReceipt::new(user.clone(), group.clone(), true)),
        );
        self.update_alert(&group, &Delta { added: listed, removed: Vec::new() });
        if let Some(criteria) = criteria {
            self.select(now, &group, criteria);
        }
        Ok(())
    }

    /// Cancels an alert for a user, and gives its group.
    pub(super) fn cancel_alert(&mut self, from: &Party, cancel: Alert) -> Result<GroupId, Refusal> {
        let user = cancel.originator.id;
        self.settings.check_speaker(from, &user)?;
        let group = cancel.group.ok_or(Refusal::NoSuchCall)?;
        let open = self.alerts.get(&group).ok_or(Refusal::NoSuchCall)?;
        if open.alert.originator.id != user {
            if !self.settings.profile(&user).may_modify {
                return Err(Refusal::MayNotModify);
            }
            self.send_towards(
                &user,
                Message::AlertReceipt(AlertReceipt::new(user.clone(), group.clone(), false)),
            );
        }
        self.end_alert(&group);
        Ok(group)
    }

    pub(super) fn end_alert(&mut self, group: &GroupId) {
        let Some(open) = self.alerts.get(group) else { return };
        let user = open.alert.originator.id.clone();
        self.update_alert(
            group,
            &Delta { added: Vec::new(), removed: open.alerted.iter().cloned().collect() },
        );
        tracing::info!(%group, %user, "emergency alert over");
        self.alerts.remove(group);
        self.timers.stop(&Timer::Alert(group.clone()));
        self.send_towards(
            &user,
            Message::AlertReceipt(AlertReceipt::new(user.clone(), group.clone(), false)),
        );
    }

    /// 12.1A.3.3: the alert follows its criteria.
    pub(super) fn update_alert(&mut self, group: &GroupId, delta: &Delta) {
        let Some(OpenAlert { alert, alerted }) = self.alerts.get_mut(group) else { return };
        let criteria = self
            .selections
            .get(group)
            .map(|selection| Participants::Criteria(selection.criteria.to_string()));
        let mut targets = Vec::new();
        for user in &delta.removed {
            targets.extend(alerted.remove(user).then_some((user, false)));
        }
        for user in delta.added.iter().filter(|user| **user != alert.originator.id) {
            let room = alerted.len() < self.settings.policy.max_participants;
            targets.extend((room && alerted.insert(user.clone())).then_some((user, true)));
        }
        let alert = Alert { participants: criteria, ..alert.clone() };
        for (user, raised) in targets {
            self.send_towards(
                user,
                Message::Alert(Alert { target: Some(user.clone()), raised, ..alert.clone() }),
            );
        }
    }

    /// Passes a host's alert or receipt on to the local user that it is for.
    pub(super) fn deliver(
        &mut self,
        from: &Party,
        group: Option<&GroupId>,
        target: &McpttId,
        message: Message,
    ) -> Result<(), Refusal> {
        let host = self.settings.host_of(from, group.ok_or(Refusal::NoSuchCall)?)?;
        if let Message::Alert(alert) = &message
            && !host.hosts_for.contains(&alert.originator.id.domain())
        {
            self.settings.check_speaker(from, &alert.originator.id)?;
        }
        if !target.is_in(&self.settings.domain) {
            return Err(Refusal::UnknownUser);
        }
        self.send_towards(target, message);
        Ok(())
    }

    /// An entry of a list may be a functional alias, which stands for all who have it active.
    pub(super) fn expand_aliases(&self, list: Vec<McpttId>) -> Vec<McpttId> {
        let expand = |entry: McpttId| match self.directory.holders_of(&entry) {
            holders if holders.is_empty() => vec![entry],
            holders => holders,
        };
        list.into_iter().flat_map(expand).collect()
    }
}
