//! Affiliation to pre-arranged groups (TS 24.379 9.2).
//!
//! `Context::affiliated` has everyone's affiliations to the groups of this system, and those of
//! local users to the groups of peers. A change reaches the group's call and its alerts if the
//! group is owned here, and is otherwise published to the owner (see `owners`).

use std::time::Instant;

use super::{Entity, Kind, Output, Party, System, UserChange};
use crate::{GroupId, McpttId, flow::Refusal};

/// Groups that one user may be affiliated to (N2).
const MAX_AFFILIATIONS: usize = 1024;
/// Users who may be affiliated to one group.
const MAX_AFFILIATED: usize = 100_000;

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
        // All are checked before any is changed, so that a refused request changes nothing.
        groups.iter().try_for_each(|group| self.check_membership(user, group))?;
        self.cx.suspended_affiliations.retain(|(suspended, _)| suspended != user);
        let before: Vec<_> = (self.presence(user).into_iter())
            .filter_map(|(entity, _)| if let Entity::Group(it) = entity { Some(it) } else { None })
            .collect();
        for group in before.iter().filter(|group| !groups.contains(group)) {
            self.handle_user(now, user, UserChange::Affiliated(group.clone(), false));
        }
        for group in groups.iter().filter(|group| !before.contains(group)) {
            self.handle_user(now, user, UserChange::Affiliated(group.clone(), true));
        }
        Ok(())
    }

    /// One affiliation begins or ends at the request of a user, or of their system.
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
        match from {
            _ if affiliated && self.has_too_many(user, &group) => return Err(Refusal::TooManyOpen),
            Party::User(_) => {
                self.handle_user(now, user, UserChange::Affiliated(group, affiliated))
            }
            // The directory has only local users, so a peer's user bypasses it.
            Party::Peer(_) => self.record_affiliation(now, user, &group, affiliated),
        }
        Ok(())
    }

    fn has_too_many(&self, user: &McpttId, group: &GroupId) -> bool {
        let facts = self.cx.directory.facts(user);
        self.cx.affiliated.get(group).is_some_and(|users| users.len() >= MAX_AFFILIATED)
            || facts.is_some_and(|facts| facts.affiliations.len() >= MAX_AFFILIATIONS)
    }

    /// Affiliates a member who is about to enter the group's call, and so needs no invitation to it.
    pub(super) fn affiliate_implicitly(&mut self, now: Instant, user: &McpttId, group: &GroupId) {
        if self.check_membership(user, group).is_err() || self.has_too_many(user, group) {
            return;
        }
        // This comes first so that `handle_user` finds no change, and does not invite the member.
        if self.set_affiliated(user, group, true) {
            self.propagate_affiliation(now, user, group, true);
        }
        if user.is_in(&self.cx.settings.domain) {
            self.handle_user(now, user, UserChange::Affiliated(group.clone(), true));
        }
    }

    /// Refuses a user who may not affiliate to `group`. Only the owner knows the members, so a
    /// local user passes for any group of a peer.
    pub(super) fn check_membership(&self, user: &McpttId, group: &GroupId) -> Result<(), Refusal> {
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

    /// Stores an affiliation or its end, and tells the calls that it concerns.
    pub(super) fn record_affiliation(
        &mut self,
        now: Instant,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        if !self.set_affiliated(user, group, affiliated) {
            return;
        }
        self.propagate_affiliation(now, user, group, affiliated);
        if !group.is_in(&self.cx.settings.domain) {
            return;
        }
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
    }

    /// Returns whether that is a change.
    fn set_affiliated(&mut self, user: &McpttId, group: &GroupId, affiliated: bool) -> bool {
        let users = self.cx.affiliated.entry(group.clone()).or_default();
        let changed = if affiliated { users.insert(user.clone()) } else { users.remove(user) };
        if users.is_empty() {
            self.cx.affiliated.remove(group);
        }
        changed
    }

    /// What follows from a change of affiliation outside the group's calls.
    fn propagate_affiliation(
        &mut self,
        now: Instant,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        tracing::debug!(%user, %group, affiliated, "affiliation changed");
        self.cx.last_affiliation = Some(now);
        self.cx.outputs.push_back(Output::PresenceChanged(user.clone()));
        if group.is_in(&self.cx.settings.domain) {
            // Affiliating again is a new reason to be invited, for someone who had left the call.
            self.cx.opted_out.entry(group.clone()).and_modify(|(_, users)| _ = users.remove(user));
            self.cx.update_group_alerts(group, user, affiliated);
        } else {
            self.publish(now, user, group.clone().into(), affiliated);
        }
    }
}
