//! Changes to users, and what follows from them: matches, affiliation and migration.

use std::time::Instant;

use super::{
    GroupKey, Kind, Party, System, UserChange,
    context::{Timer, Untold},
    selection::Report,
};
use crate::{
    FunctionalAlias, GroupId, McpttId,
    directory::Crossing,
    flow::{Message, Refusal, Userlist},
};

/// Groups that one user may be affiliated to (N2).
const MAX_AFFILIATIONS: usize = 1024;
/// Users who may be affiliated to one group.
const MAX_AFFILIATED: usize = 100_000;
/// Withdrawals and visits that wait for a peer to be reachable.
const MAX_UNTOLD: usize = 100_000;

impl System {
    /// News about a user homed here, from a source that is trusted: the configuration, the
    /// registrar, an LMR system or an operator.
    pub fn handle_user(&mut self, now: Instant, user: &McpttId, change: UserChange) {
        let was_available = self.cx.directory.facts(user).is_some_and(|facts| facts.available);
        let crossings = self.cx.directory.change(now, user, change.clone());
        match change {
            UserChange::Affiliated(group, affiliated) => {
                self.record_affiliation(now, user, &group, affiliated)
            }
            UserChange::Available(arrived) if arrived != was_available => {
                self.report_visit(now, user, arrived)
            }
            UserChange::Migrated(Some(partner_id)) => self.move_member(now, user, &partner_id),
            _ => {}
        }
        self.follow(now, crossings);
    }

    /// Tells each call, or the host of each call, who has started or stopped matching.
    pub(super) fn follow(&mut self, now: Instant, crossings: Vec<Crossing<GroupKey>>) {
        for Crossing { key: (host, group), user, matches } in crossings {
            if host == self.cx.settings.domain {
                let report = if matches { Report::Added } else { Report::Removed };
                _ = self.take_report(now, &group, &host, report(vec![user]));
            } else {
                let notification = if matches { Message::AddUsers } else { Message::RemoveUsers };
                self.cx.send_message(
                    Party::Peer(host),
                    notification(Userlist::new(group, vec![user])),
                );
            }
        }
    }

    fn tell_primary_system(&mut self, user: &McpttId, arrived: bool) {
        if let Some(primary_id) = self.cx.settings.profile(user).primary_id.clone() {
            let message = Message::Migration {
                primary_id: primary_id.clone(),
                partner_id: user.clone(),
                arrived,
            };
            self.cx.send_towards(&primary_id, message);
        }
    }

    /// A user who registers here is either a visitor, or has come home.
    fn report_visit(&mut self, now: Instant, user: &McpttId, arrived: bool) {
        self.tell_primary_system(user, arrived);
        if arrived && self.cx.migrated_to(user).is_some() {
            self.handle_user(now, user, UserChange::Migrated(None));
        }
        if arrived && self.cx.directory.facts(user).is_some_and(|facts| facts.has_been_away) {
            self.move_member(now, user, user);
        }
    }

    /// Tells every call the ID that a user homed here has now.
    fn move_member(&mut self, now: Instant, user: &McpttId, new_id: &McpttId) {
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_kind(Some(id), |kind, cx| match kind {
                Kind::Hosted(call) => {
                    call.handle_migrated(cx, now, user, new_id);
                    call.flush(cx);
                }
                Kind::Served(call) if user != new_id => call.handle_migrated(cx, user, new_id),
                _ => {}
            });
        }
    }

    /// TS 23.280 10.16.7.3 steps 4 and 9.
    pub(super) fn handle_migration(
        &mut self,
        now: Instant,
        from: &Party,
        user: &McpttId,
        partner_id: McpttId,
        arrived: bool,
    ) -> Result<(), Refusal> {
        self.cx.settings.check_speaker(from, &partner_id)?;
        if !matches!(from, Party::Peer(_)) || !user.is_in(&self.cx.settings.domain) {
            return Err(Refusal::ForeignDomain);
        }
        if !self.cx.settings.profile(user).may_migrate || self.cx.directory.facts(user).is_none() {
            return Err(Refusal::MayNotMigrate);
        }
        if arrived || self.cx.migrated_to(user).as_ref() == Some(&partner_id) {
            self.handle_user(now, user, UserChange::Migrated(arrived.then_some(partner_id)));
        }
        Ok(())
    }

    pub(super) fn activate_aliases(
        &mut self,
        now: Instant,
        user: &McpttId,
        aliases: Vec<FunctionalAlias>,
    ) -> Result<(), Refusal> {
        let allowed = &self.cx.settings.profile(user).functional_aliases;
        if !aliases.iter().all(|alias| allowed.contains(alias)) {
            return Err(Refusal::AliasNotAllowed);
        }
        self.handle_user(now, user, UserChange::Aliases(aliases));
        Ok(())
    }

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

    fn record_affiliation(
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
            let call = self.groups.get(&self.cx.own(group)).copied();
            self.with_hosted(call, |call, cx| call.handle_affiliation(cx, now, user, affiliated));
            let constituents =
                self.calls.iter().filter(|(_, entry)| matches!(entry.kind, Kind::Constituent(_)));
            for id in constituents.map(|(&id, _)| id).collect::<Vec<_>>() {
                self.with_kind(Some(id), |kind, cx| {
                    if let Kind::Constituent(call) = kind {
                        call.handle_affiliation(cx, user, group, affiliated);
                    }
                });
            }
        } else {
            self.tell_owner(now, user, group, affiliated);
        }
    }

    fn tell_owner(&mut self, now: Instant, user: &McpttId, group: &GroupId, affiliated: bool) {
        let Some(owner) = self.cx.settings.peer_for(&group.domain()) else { return };
        let message = Message::Affiliation { user: user.clone(), group: group.clone(), affiliated };
        self.cx.send_message(Party::Peer(owner.domain.clone()), message);
        self.cx.timers.set_no_later_than(
            Timer::Affiliations,
            now + self.cx.settings.policy.affiliation_refresh,
        );
    }

    /// The peer is told at the next refresh how things stand by then.
    pub(super) fn tell_again(&mut self, now: Instant, news: Untold) {
        if self.cx.untold.len() < MAX_UNTOLD {
            self.cx.untold.insert(news);
        }
        let refresh = now + self.cx.settings.policy.affiliation_refresh;
        self.cx.timers.set_no_later_than(Timer::Affiliations, refresh);
    }

    pub(super) fn refresh_affiliations(&mut self, now: Instant) {
        for news in std::mem::take(&mut self.cx.untold) {
            match news {
                Untold::Withdrawal(user, group) => {
                    if !self.cx.affiliated.get(&group).is_some_and(|users| users.contains(&user)) {
                        self.tell_owner(now, &user, &group, false);
                    }
                }
                Untold::Visit(user) => {
                    let is_here =
                        self.cx.directory.facts(&user).is_some_and(|facts| facts.available);
                    self.tell_primary_system(&user, is_here);
                }
            }
        }
        let remote =
            self.cx.affiliated.iter().filter(|(group, _)| !group.is_in(&self.cx.settings.domain));
        let remote: Vec<_> = remote
            .flat_map(|(group, users)| users.iter().map(|user| (user.clone(), group.clone())))
            .collect();
        for (user, group) in remote {
            self.tell_owner(now, &user, &group, true);
        }
    }
}
