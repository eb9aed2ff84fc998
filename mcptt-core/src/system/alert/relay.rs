//! Passing a host's alerts, receipts and notifications on to the local users whom they are for
//! (TS 24.379 12.1.2.2, 12.1.2.3).

use std::time::Instant;

use crate::{
    GroupId, McpttId,
    flow::{Alert, AlertReceipt, InProgress, Message, Refusal},
    system::{AlertOutcome, Output, Party, System, context::Context},
};

impl System {
    /// The owner's notification is passed on. A member's request ends the state of the group's call.
    pub(in crate::system) fn handle_in_progress(
        &mut self,
        now: Instant,
        from: &Party,
        state: InProgress,
    ) -> Result<(), Refusal> {
        if let Some(target) = &state.target {
            for target in self.cx.local_targets(from, &state.group, &state.user.id, target)? {
                let state = InProgress { target: Some(target.clone()), ..state.clone() };
                self.cx.send_towards(&target, Message::InProgress(state));
            }
            return Ok(());
        }
        let settings = &self.cx.settings;
        settings.check_speaker(from, &state.user.id)?;
        // Only a call begins that state (TS 24.379 6.3.3.1.17).
        if state.begins {
            return Err(Refusal::ContradictoryIndicators);
        }
        if let (Party::User(_), Some(owner)) = (from, settings.peer_for(&state.group.domain())) {
            self.cx.send_message(Party::Peer(owner.domain.clone()), Message::InProgress(state));
            return Ok(());
        }
        settings.group(state.group.as_str()).ok_or(Refusal::UnknownGroup)?;
        let (call, mut outcome) = (self.groups.get(&self.cx.own(&state.group)).copied(), Ok(()));
        self.with_hosted(call, |call, cx| outcome = call.end_in_progress(cx, now, &state));
        outcome
    }
}

impl Context {
    pub(super) fn relay_alert(&mut self, from: &Party, alert: Alert) -> Result<(), Refusal> {
        let (Some(group), Some(target)) = (&alert.group, &alert.target) else {
            return Err(Refusal::NoSuchCall);
        };
        let targets = self.local_targets(from, group, &alert.originator.id, target)?;
        if let (false, Some(user)) = (alert.raised, &alert.originated_by) {
            self.forget_alert(&(group.clone(), user.clone()));
        }
        if alert.raised && targets.is_empty() {
            return Err(Refusal::NobodyAffiliated);
        }
        let constituent = self.settings.group(target.as_str()).map(|group| group.id.clone());
        for target in targets {
            let (target, constituent) = (Some(target), constituent.clone());
            self.send_alert(Alert { target, constituent, ..alert.clone() });
        }
        Ok(())
    }

    pub(in crate::system) fn relay_receipt(
        &mut self,
        now: Instant,
        from: &Party,
        receipt: AlertReceipt,
    ) -> Result<(), Refusal> {
        self.settings.host_of(from, &receipt.group)?;
        if !receipt.target.is_in(&self.settings.domain) {
            return Err(Refusal::UnknownUser);
        }
        let key = (receipt.group.clone(), receipt.target.clone());
        if receipt.raised && self.alerts.contains_key(&key) {
            self.note_delivery(&key, &None, super::Delivery::Delivered);
            self.mark_reached(now, &key.1);
            return Ok(());
        }
        // The receipt for a cancellation may trail a new alert, which must not end with it.
        if self.alerts.get(&key).is_some_and(|open| open.reached_at.is_some()) {
            self.forget_alert(&key);
        }
        self.send_towards(&key.1, Message::AlertReceipt(receipt));
        Ok(())
    }

    /// Who gets what the host of `group` says of `user` to `target`: that user, or the local
    /// members of that constituent group.
    fn local_targets(
        &self,
        from: &Party,
        group: &GroupId,
        user: &McpttId,
        target: &McpttId,
    ) -> Result<Vec<McpttId>, Refusal> {
        let (host, own) = (self.settings.host_of(from, group)?, &self.settings.domain);
        if !host.hosts_for.contains(&user.domain()) && !self.takes_part_in(user, group) {
            self.settings.check_speaker(from, user)?;
        }
        if !target.is_in(own) {
            return Err(Refusal::UnknownUser);
        }
        Ok(match self.settings.group(target.as_str()) {
            Some(constituent) => {
                let members = self.affiliated.get(&constituent.id).into_iter().flatten();
                members.filter(|member| member.is_in(own) && *member != user).cloned().collect()
            }
            None => vec![target.clone()],
        })
    }

    /// The host's request is answered with what has become of the alert that was passed on.
    pub(super) fn report_relay(&mut self, alert: &Alert, outcome: Result<(), &Refusal>) {
        let as_group = alert.constituent.as_ref().and_then(|group| group.as_str().parse().ok());
        // Any member answers for a constituent group, but no single one refuses for it.
        let outcome = match outcome {
            Ok(()) => AlertOutcome::Reached,
            Err(_) if as_group.is_some() => return,
            Err(refusal) => AlertOutcome::Refused(refusal.clone()),
        };
        let alert = Alert { target: as_group.or(alert.target.clone()), ..alert.clone() };
        self.outputs.push_back(Output::Alerted(alert.into(), outcome));
    }
}
