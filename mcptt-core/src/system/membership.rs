//! What new settings mean for those who are members of this system's groups, or hold its aliases.
//!
//! Membership is checked when a user affiliates (TS 24.379 9.2.2.3.3), and everything else trusts the
//! affiliation. So a user whom new settings take out of a group must lose the affiliation as well.

use std::{collections::BTreeSet, mem, time::Instant};

use super::{Group, Output, Settings, System, UserChange, context::Timer};
use crate::McpttId;

impl System {
    /// The settings have just replaced `before`.
    pub(super) fn note_new_settings(&mut self, before: Settings) {
        for (alias, holders) in &self.cx.remote_holders {
            let allows = |settings: &Settings, user| {
                settings.profile(user).functional_aliases.contains(alias)
            };
            let changed =
                holders.iter().filter(|it| allows(&before, it) != allows(&self.cx.settings, it));
            self.cx.outputs.extend(changed.cloned().map(Output::PresenceChanged));
        }
        // Removing someone from a call takes the present time, which `reconfigure` is not given. So
        // it is left to a timer that is due already. If nobody has ever affiliated, there is no need.
        if let Some(past) = self.cx.last_affiliation
            && before.groups != self.cx.settings.groups
        {
            self.cx.unreviewed_groups.extend(before.groups);
            self.cx.timers.set(Timer::Memberships, past);
        }
    }

    /// Ends the affiliations that the groups no longer admit, and restores those that they do again.
    pub(super) fn review_memberships(&mut self, now: Instant) {
        for before in mem::take(&mut self.cx.unreviewed_groups) {
            self.remove_former_members(now, &before);
        }
        for (user, group) in self.cx.suspended_affiliations.clone() {
            if self.check_membership(&user, &group).is_ok() {
                self.handle_user(now, &user, UserChange::Affiliated(group, true));
            }
        }
    }

    fn remove_former_members(&mut self, now: Instant, before: &Group) {
        let group = &before.id;
        let call = self.groups.get(&self.cx.own(group)).copied();
        // The initiator of a call stays in it without an affiliation, so the call is asked too.
        let mut users: BTreeSet<McpttId> =
            self.cx.affiliated.get(group).cloned().unwrap_or_default();
        if let Some(status) = call.and_then(|call| self.call(call)) {
            users.extend(status.participants.into_iter().map(|(user, _)| user));
        }
        users.retain(|user| before.admits(user) && self.check_membership(user, group).is_err());
        for user in users {
            tracing::info!(%user, %group, "no longer a member");
            self.with_hosted(call, |call, cx| call.remove_former_member(cx, now, &user));
            if !user.is_in(&self.cx.settings.domain) {
                // The user's own system repeats its request, and so learns of a later readmission.
                self.record_affiliation(now, &user, group, false);
            } else if self.cx.is_affiliated(&user, group) {
                self.handle_user(now, &user, UserChange::Affiliated(group.clone(), false));
                self.cx.suspended_affiliations.insert((user, group.clone()));
            }
        }
    }
}
