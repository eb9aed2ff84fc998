//! The flows that arrive outside any leg.

use std::time::Instant;

use super::{
    Party, System, UserChange,
    context::Untold,
    selection::{Delta, Report},
};
use crate::{
    Domain, GroupId, McpttId,
    flow::{Alert, Message, Refusal, Userlist},
};

impl System {
    /// A flow from an authenticated party. One that is refused changes nothing.
    pub fn handle_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: Message,
    ) -> Result<(), Refusal> {
        match (from, message) {
            (_, Message::GetUserlist(request)) => self.cx.watch_for_host(now, from, request),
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
            (_, Message::AlertReceipt(receipt)) => self.cx.deliver(
                from,
                Some(&receipt.group),
                &receipt.target,
                Message::AlertReceipt(receipt.clone()),
            ),
            (_, Message::Migration { primary_id, partner_id, arrived }) => {
                self.handle_migration(now, from, &primary_id, partner_id, arrived)
            }
            (_, Message::Affiliation { user, group, affiliated }) => {
                self.handle_affiliation(now, from, &user, group, affiliated)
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
            _ => Err(Refusal::ForeignDomain),
        }
    }

    /// A message of this system was refused, or could not be delivered.
    pub fn handle_undelivered(
        &mut self,
        now: Instant,
        to: &Party,
        message: &Message,
        refusal: &Refusal,
    ) {
        let Party::Peer(peer) = to else { return };
        tracing::info!(%peer, flow = message.name(), group = message.group().map(GroupId::as_str), %refusal, "not delivered");
        match message {
            // It would go on with the criteria before.
            Message::GetUserlist(request)
                if self
                    .cx
                    .selections
                    .get(&request.group)
                    .is_some_and(|selection| selection.is_news_to(peer, &request.criteria)) =>
            {
                let gone = self.cx.dismiss_partner(&request.group, peer);
                self.apply(now, &request.group, &gone);
            }
            Message::GetUserlist(request) => self.stop_waiting(now, &request.group, Some(peer)),
            // The host has forgotten the call, and its release notification was lost.
            Message::UserlistResponse(list, _)
            | Message::AddUsers(list)
            | Message::RemoveUsers(list)
                if refusal.warning().code == Refusal::NoSuchCall.warning().code =>
            {
                self.cx.stop_watching_for_host((peer.clone(), list.group.clone()));
            }
            // Any other status is the peer's own answer.
            _ if !matches!(refusal.status(), 408 | 480 | 500..=599) => {}
            Message::Affiliation { user, group, affiliated: false } => {
                self.tell_again(now, Untold::Withdrawal(user.clone(), group.clone()))
            }
            Message::Migration { partner_id, .. } => {
                self.tell_again(now, Untold::Visit(partner_id.clone()))
            }
            _ => {}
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

    fn apply(&mut self, now: Instant, group: &GroupId, delta: &Delta) {
        let call = self.groups.get(&self.cx.own(group)).copied();
        self.with_hosted(call, |call, cx| call.handle_matches(cx, now, delta));
    }

    fn handle_alert(&mut self, now: Instant, from: &Party, alert: Alert) -> Result<(), Refusal> {
        if let Some(target) = &alert.target {
            return self.cx.deliver(
                from,
                alert.group.as_ref(),
                target,
                Message::Alert(alert.clone()),
            );
        }
        if alert.raised {
            return self.cx.raise_alert(now, from, alert);
        }
        let host =
            alert.group.as_ref().and_then(|group| self.cx.settings.peer_for(&group.domain()));
        if let (Party::User(_), Some(host)) = (from, host.map(|host| host.domain.clone())) {
            self.cx.settings.check_speaker(from, &alert.originator.id)?;
            self.cx.send_message(Party::Peer(host), Message::Alert(alert));
            return Ok(());
        }
        let group = self.cx.cancel_alert(from, alert)?;
        self.end_group_if_unused(&group);
        Ok(())
    }

    /// An ad hoc group lasts while it has a call or an alert (TS 24.379 17.4.3.1.1.1).
    pub(super) fn end_group_if_unused(&mut self, group: &GroupId) {
        if !self.cx.alerts.contains_key(group) && !self.groups.contains_key(&self.cx.own(group)) {
            self.cx.end_selection(group);
        }
    }
}
