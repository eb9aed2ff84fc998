//! MESSAGE as it arrives: userlists, alerts, location reports, migration and a group's emergency
//! state. `outbox.rs` sends the same flows.

use mcptt_core::{
    flow::{Alert, InProgress, Message, Refusal},
    system::Party,
};
use sip_ua::{Incoming, Response};

use super::{
    Context, Iwf1,
    codec::{Bodies, message},
};

impl Iwf1 {
    /// Gives the 200, or `None` for an alert whose response waits for its outcome.
    pub(super) fn handle_sip_message(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
    ) -> Result<Option<Response>, Refusal> {
        let bodies = &Bodies::read(&incoming.request)?;
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        // A report shows that the client is reporting, even if it has no usable position.
        if let (Some(user), Some(_)) = (sender, bodies.location) {
            self.clients.handle_location_report(cx.now, user);
        }
        let Some(mut message) = message::read_message(bodies, sender)? else {
            return Ok(Some(Response::new(200)));
        };
        tracing::debug!(?from, flow = message.name(), "MESSAGE received");
        self.check_message_limits(cx.now, from, &message)?;
        self.resolve_target(from, &mut message);
        let raised = raised_alert(&message).cloned();
        let is_group_alert = matches!(message, Message::Alert(Alert { prearranged: true, .. }));
        if let Err(refusal) = cx.procedures.handle_message(cx.now, from, message) {
            if let Some(alert) = raised.filter(|alert| alert.target.is_none()) {
                self.meters.emergency_refused(alert.user(), &refusal);
            }
            return Err(refusal);
        }
        // The same message may begin or end the group's emergency (TS 24.379 12.1.3.2). If its
        // sender may not do that, the alert is still accepted, so that refusal is ignored.
        if is_group_alert && let Ok(Some(mut state)) = message::read_in_progress(bodies, sender) {
            self.resolve_target(from, &mut state);
            _ = cx.procedures.handle_message(cx.now, from, state);
        }
        match raised.filter(|_| cx.procedures.reports_alerts()) {
            Some(alert) => self.hold_alert(cx.now, incoming.id, &alert),
            None => return Ok(Some(Response::new(200))),
        }
        Ok(None)
    }

    /// Decides whom a peer's group alert or emergency state is for, since servers differ in which
    /// element names the group.
    ///
    /// If the group is this node's, the message is for its controlling function, and has no target.
    /// Otherwise it is for the member that it names, or else for the node's own MCPTT ID, which
    /// stands for its radios in that group.
    fn resolve_target(&self, from: &Party, message: &mut Message) {
        let (Message::Alert(Alert { prearranged: true, group: Some(group), target, .. })
        | Message::InProgress(InProgress { group, target, .. })) = message
        else {
            return;
        };
        if matches!(from, Party::User(_)) || self.settings.client.is_some() {
            return;
        }
        let psi = &self.settings.psi;
        *target = match target.take() {
            _ if group.is_in(&psi.domain()) => None,
            Some(member) if member.as_str() != group.as_str() => Some(member),
            _ => Some(psi.clone()),
        };
    }
}

/// The alert in `message`, unless it is a cancellation.
pub(super) fn raised_alert(message: &Message) -> Option<&Alert> {
    match message {
        Message::Alert(alert) if alert.raised => Some(alert),
        _ => None,
    }
}
