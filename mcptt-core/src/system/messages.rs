//! The flows that arrive outside any leg, and the outcomes of those that this system sends.
//!
//! Each is passed to its procedure: criteria, alerts, migration, affiliation or functional aliases.

use std::time::Instant;

use super::{
    Party, System, UserChange,
    context::UndeliveredUpdate,
    selection::{Delta, Report},
};
use crate::{
    Domain, GroupId, McpttId,
    flow::{Message, Refusal, Userlist},
};

impl System {
    /// A flow from an authenticated party. One that is refused changes nothing.
    pub fn handle_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: Message,
    ) -> Result<(), Refusal> {
        tracing::debug!(
            ?from,
            flow = message.name(),
            group = message.group().map(GroupId::as_str),
            "message received"
        );
        match (from, message) {
            (_, Message::GetUserlist(request)) => self.cx.watch_for_host(now, from, request),
            // The response to earlier criteria has crossed the request for the present ones.
            (Party::Peer(_), Message::UserlistResponse(list, criteria))
                if self
                    .cx
                    .selections
                    .get(&list.group)
                    .is_some_and(|selection| selection.has_changed_from(&criteria)) =>
            {
                Ok(())
            }
            (_, Message::UserlistResponse(list, _)) => {
                self.handle_userlist(now, from, list, Report::All)
            }
            (_, Message::AddUsers(list)) => self.handle_userlist(now, from, list, Report::Added),
            (_, Message::RemoveUsers(list)) => {
                self.handle_userlist(now, from, list, Report::Removed)
            }
            (Party::Peer(host), Message::ReleaseNotification(group)) => {
                self.cx.stop_watching_for_host((host.clone(), group));
                Ok(())
            }
            (_, Message::Alert(alert)) => self.handle_alert(now, from, alert),
            (_, Message::AlertReceipt(receipt)) => self.cx.relay_receipt(now, from, receipt),
            (_, Message::InProgress(state)) => self.handle_in_progress(now, from, state),
            (_, Message::Visit { primary_id, partner_id }) => {
                self.handle_visit(now, from, &primary_id, partner_id)
            }
            (_, Message::Migration { primary_id, partner_id, arrived }) => {
                self.handle_migration(now, from, &primary_id, partner_id, arrived)
            }
            (_, Message::Affiliation { user, group, affiliated }) => {
                self.handle_affiliation(now, from, &user, group, affiliated)
            }
            (Party::Peer(_), Message::Alias { user, alias, active }) => {
                self.handle_remote_alias(from, user, alias, active)
            }
            (Party::User(user), Message::Affiliations(groups)) => {
                self.set_affiliations(now, user, &groups)
            }
            (Party::User(user), Message::Aliases(aliases)) => {
                self.activate_aliases(now, user, aliases)
            }
            (Party::User(user), Message::Location(position)) => {
                self.handle_user(now, user, UserChange::Located(position));
                Ok(())
            }
            // These come only from peers, or only from users.
            (Party::User(_), Message::ReleaseNotification(_) | Message::Alias { .. })
            | (
                Party::Peer(_),
                Message::Affiliations(_) | Message::Aliases(_) | Message::Location(_),
            ) => Err(Refusal::ForeignDomain),
        }
    }

    /// A message of this system was accepted by the party that it was sent to.
    pub fn handle_delivered(&mut self, now: Instant, message: &Message) {
        if let Message::Alert(alert) = message {
            self.cx.handle_alert_outcome(now, alert, Ok(()));
        }
        self.handle_owner_answer(now, message, Ok(()));
    }

    /// A message of this system was refused, or could not be delivered.
    pub fn handle_undelivered(
        &mut self,
        now: Instant,
        to: &Party,
        message: &Message,
        refusal: &Refusal,
    ) {
        if let Message::Alert(alert) = message {
            self.cx.handle_alert_outcome(now, alert, Err(refusal));
        }
        let Party::Peer(peer) = to else { return };
        if self.handle_owner_answer(now, message, Err(refusal)) {
            return;
        }
        tracing::info!(%peer, flow = message.name(), group = message.group().map(GroupId::as_str), %refusal, "not delivered");
        match message {
            // The partner has missed new criteria and would go on reporting by the old ones, so it
            // is stopped and its matches are removed.
            Message::GetUserlist(request)
                if self.cx.selections.get(&request.group).is_some_and(|selection| {
                    selection.is_unconfirmed_by(peer, &request.criteria)
                }) =>
            {
                let gone = self.cx.dismiss_partner(&request.group, peer);
                self.apply(now, &request.group, &gone);
            }
            Message::GetUserlist(request) => self.stop_waiting(now, &request.group, Some(peer)),
            // The host has forgotten the call, and its release notification was lost.
            Message::UserlistResponse(list, _)
            | Message::AddUsers(list)
            | Message::RemoveUsers(list)
                if refusal.has_code_of(&Refusal::NoSuchCall) =>
            {
                self.cx.stop_watching_for_host((peer.clone(), list.group.clone()));
            }
            // The peer has received it and said no, so a repeat would not help.
            _ if !refusal.is_undelivered() => {}
            // A visited system that misses the news of a departure repeats the visit, and is told again.
            Message::Migration { primary_id, partner_id, .. }
                if partner_id.is_in(&self.cx.settings.domain) && primary_id != partner_id =>
            {
                self.resend_later(now, UndeliveredUpdate::Visit(partner_id.clone()))
            }
            // The rest are repeated by their own timers, or are not worth repeating.
            Message::UserlistResponse(..)
            | Message::AddUsers(_)
            | Message::RemoveUsers(_)
            | Message::ReleaseNotification(_)
            | Message::Alert(_)
            | Message::AlertReceipt(_)
            | Message::Migration { .. }
            | Message::Affiliation { .. }
            | Message::Affiliations(_)
            | Message::Aliases(_)
            | Message::Location(_)
            | Message::Visit { .. }
            | Message::InProgress(_)
            | Message::Alias { .. } => {}
        }
    }

    fn handle_userlist(
        &mut self,
        now: Instant,
        from: &Party,
        list: Userlist,
        report: fn(Vec<McpttId>) -> Report,
    ) -> Result<(), Refusal> {
        let Party::Peer(partner) = from else { return Err(Refusal::ForeignDomain) };
        list.users.iter().try_for_each(|user| self.cx.settings.check_speaker(from, user))?;
        self.take_report(now, &list.group, partner, report(list.users))
    }

    pub(super) fn take_report(
        &mut self,
        now: Instant,
        group: &GroupId,
        system: &Domain,
        report: Report,
    ) -> Result<(), Refusal> {
        let delta = self.cx.take_report(group, system, report)?;
        self.apply(now, group, &delta);
        Ok(())
    }

    pub(super) fn stop_waiting(&mut self, now: Instant, group: &GroupId, partner: Option<&Domain>) {
        self.cx.stop_waiting(group, partner);
        self.apply(now, group, &Delta::default());
    }

    /// Tells the group's call of a change in its matches. An empty change still lets it stop
    /// waiting.
    fn apply(&mut self, now: Instant, group: &GroupId, delta: &Delta) {
        let call = self.groups.get(&self.cx.own(group)).copied();
        self.with_hosted(call, |call, cx| call.handle_matches(cx, now, delta));
    }

    /// An ad hoc group lasts while it has a call or an alert (TS 24.379 17.4.3.1.1.1).
    pub(super) fn end_group_if_unused(&mut self, group: &GroupId) {
        if self.cx.ad_hoc_alert(group).is_none() && !self.groups.contains_key(&self.cx.own(group)) {
            self.cx.end_selection(group);
        }
    }
}
