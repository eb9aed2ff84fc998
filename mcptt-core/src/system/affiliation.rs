//! Affiliation to pre-arranged groups (TS 24.379 9.2), and keeping their owners up to date.

use std::time::Instant;

use super::{
    Kind, Party, System, UserChange,
    context::{Timer, Untold},
};
use crate::{
    Domain, GroupId, McpttId,
    flow::{Message, Refusal},
};

/// Groups that one user may be affiliated to (N2).
const MAX_AFFILIATIONS: usize = 1024;
/// Users who may be affiliated to one group.
const MAX_AFFILIATED: usize = 100_000;
/// Withdrawals and visits that wait for a peer to be reachable.
const MAX_UNTOLD: usize = 100_000;

impl System {
    /// Replaces all of a local user's affiliations, or none.
    pub(super) fn set_affiliations(
        &mut self,
        now: Instant,
        user: &McpttId,
        groups: &[GroupId],
    ) -> Result<(), Refusal> {
        if groups.len() > MAX_AFFILIATIONS {
            return Err(Refusal::TooManyOpen);
        }
        groups.iter().try_for_each(|group| self.check_membership(user, group))?;
        let before = self
            .cx
            .directory
            .facts(user)
            .map(|facts| facts.affiliations.clone())
            .unwrap_or_default();
        for group in before.iter().filter(|group| !groups.contains(group)) {
            self.handle_user(now, user, UserChange::Affiliated(group.clone(), false));
        }
        for group in groups.iter().filter(|group| !before.contains(group)) {
            self.handle_user(now, user, UserChange::Affiliated(group.clone(), true));
        }
        Ok(())
    }

    pub(super) fn handle_affiliation(
        &mut self,
        now: Instant,
        from: &Party,
        user: &McpttId,
        group: GroupId,
        affiliated: bool,
    ) -> Result<(), Refusal> {
        self.cx.settings.check_speaker(from, user)?;
        self.check_membership(user, &group)?;
        let full =
            self.cx.affiliated.get(&group).is_some_and(|users| users.len() >= MAX_AFFILIATED)
                || self
                    .cx
                    .directory
                    .facts(user)
                    .is_some_and(|facts| facts.affiliations.len() >= MAX_AFFILIATIONS);
        match from {
            _ if affiliated && full => return Err(Refusal::TooManyOpen),
            Party::User(_) => {
                self.handle_user(now, user, UserChange::Affiliated(group, affiliated))
            }
            Party::Peer(_) => self.record_affiliation(now, user, &group, affiliated),
        }
        Ok(())
    }

    /// Only the owner of a group knows its members.
    fn check_membership(&self, user: &McpttId, group: &GroupId) -> Result<(), Refusal> {
        let settings = &self.cx.settings;
        match settings.group(group.as_str()) {
            Some(owned) if owned.admits(user) || settings.proxy.as_ref() == Some(user) => Ok(()),
            None if user.is_in(&settings.domain)
                && settings.peer_for(&group.domain()).is_some() =>
            {
                Ok(())
            }
            _ => Err(Refusal::NotAMember),
        }
    }

    pub(super) fn record_affiliation(
        &mut self,
        now: Instant,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        let users = self.cx.affiliated.entry(group.clone()).or_default();
        let changed = if affiliated { users.insert(user.clone()) } else { users.remove(user) };
        if users.is_empty() {
            self.cx.affiliated.remove(group);
        }
        if !changed {
            return;
        }
        if group.is_in(&self.cx.settings.domain) {
            self.cx.unwilling.entry(group.clone()).and_modify(|(_, users)| _ = users.remove(user));
            self.cx.update_group_alerts(group, user, affiliated);
            let call = self.groups.get(&self.cx.own(group)).copied();
            self.with_hosted(call, |call, cx| call.handle_affiliation(cx, now, user, affiliated));
            let constituents =
                self.calls.iter().filter(|(_, entry)| matches!(entry.kind, Kind::Constituent(_)));
            for id in constituents.map(|(&id, _)| id).collect::<Vec<_>>() {
                self.with_kind(Some(id), |kind, cx| {
                    if let Kind::Constituent(call) = kind {
                        call.handle_affiliation(cx, now, user, group, affiliated);
                    }
                });
            }
        } else {
            self.tell_owner(now, user, group, affiliated);
        }
    }

    fn tell_owner(&mut self, now: Instant, user: &McpttId, group: &GroupId, affiliated: bool) {
        let settings = &self.cx.settings;
        let Some(owner) = settings.peer_for(&group.domain()) else { return };
        let (timer, interval) = match settings.proxy.as_ref() == Some(user) {
            true => (Timer::ProxyAffiliations, settings.policy.proxy_affiliation_refresh),
            false => (Timer::Affiliations, settings.policy.affiliation_refresh),
        };
        let message = Message::Affiliation { user: user.clone(), group: group.clone(), affiliated };
        self.cx.send_message(Party::Peer(owner.domain.clone()), message);
        if affiliated {
            self.cx.timers.set_no_later_than(timer, now + interval);
        }
    }

    /// The peer is told at the next refresh how things stand by then.
    pub(super) fn tell_again(&mut self, now: Instant, news: Untold) {
        if self.cx.untold.len() < MAX_UNTOLD {
            self.cx.untold.insert(news);
        }
        self.refresh_later(now);
    }

    pub(super) fn refresh_later(&mut self, now: Instant) {
        let refresh = now + self.cx.settings.policy.affiliation_refresh;
        self.cx.timers.set_no_later_than(Timer::Affiliations, refresh);
    }

    pub(super) fn refresh_affiliations(&mut self, now: Instant) {
        for news in std::mem::take(&mut self.cx.untold) {
            match news {
                Untold::Withdrawal(user, group) if !self.cx.is_affiliated(&user, &group) => {
                    self.tell_owner(now, &user, &group, false)
                }
                Untold::Withdrawal(..) => {}
                Untold::Visit(user) => self.tell_primary_system(now, &user),
            }
        }
        let proxy = self.cx.settings.proxy.clone();
        self.repeat_affiliations(now, |user, _| Some(user) != proxy.as_ref());
        self.repeat_visits(now, |_| true);
    }

    pub(super) fn refresh_proxy_affiliations(&mut self, now: Instant) {
        let proxy = self.cx.settings.proxy.clone();
        self.repeat_affiliations(now, |user, _| Some(user) == proxy.as_ref());
    }

    /// Repeats the affiliations of local users to peers' groups that are `chosen` by user and peer.
    pub(super) fn repeat_affiliations(
        &mut self,
        now: Instant,
        chosen: impl Fn(&McpttId, &Domain) -> bool,
    ) {
        let mut repeats = Vec::new();
        for (group, users) in &self.cx.affiliated {
            if let Some(owner) = self.cx.settings.peer_for(&group.domain()) {
                let users = users.iter().filter(|user| chosen(user, &owner.domain));
                repeats.extend(users.map(|user| (user.clone(), group.clone())));
            }
        }
        for (user, group) in repeats {
            self.tell_owner(now, &user, &group, true);
        }
    }
}
