//! Changes to local users, and what follows from them.
//!
//! The directory stores each change and says whose criteria the user has begun or ceased to meet.
//! Affiliation, migration and alerts then each take the changes that concern them.

use std::time::Instant;

use super::{Kind, Party, System, UserChange, Watcher, selection::Report};
use crate::{
    McpttId,
    directory::MatchChange,
    flow::{Message, Userlist},
};

impl System {
    /// News about a user homed here, from a source that is trusted: the configuration, the
    /// registrar, an LMR system or an operator.
    pub fn handle_user(&mut self, now: Instant, user: &McpttId, change: UserChange) {
        let change = match change {
            UserChange::Aliases(wanted) => {
                UserChange::Aliases(self.want_aliases(now, user, wanted))
            }
            // The owner's refusal stands until the owner changes its answer to the repeated
            // request.
            UserChange::Affiliated(group, true)
                if self.cx.is_refused(user, &group.clone().into()) =>
            {
                return;
            }
            change => change,
        };
        let was_available = self.cx.is_available(user);
        let match_changes = self.cx.directory.change(now, user, change.clone());
        match &change {
            UserChange::Affiliated(group, affiliated) => {
                self.cx.suspended_affiliations.remove(&(user.clone(), group.clone()));
                self.record_affiliation(now, user, group, *affiliated)
            }
            UserChange::Available(true) | UserChange::Registered if !was_available => {
                self.handle_arrival(now, user)
            }
            UserChange::Available(false) if was_available => self.tell_primary_system(now, user),
            UserChange::Migrated(Some(partner_id)) => self.move_member(now, user, partner_id),
            UserChange::Available(_)
            | UserChange::Registered
            | UserChange::Migrated(None)
            | UserChange::Attribute(..)
            | UserChange::Lmr(_)
            | UserChange::Heard
            | UserChange::Located(_)
            | UserChange::Stationed(_)
            | UserChange::Unstationed
            | UserChange::Aliases(_) => {}
        }
        // The calls have heard of a migration by now. So they keep a place for the migrant, and do
        // not remove them for having ceased to match.
        self.report_match_changes(now, match_changes);
        if matches!(change, UserChange::Heard | UserChange::Registered) {
            self.handle_user_seen(now, user);
            self.cx.send_missed_alerts(&Party::User(user.clone()));
        }
    }

    /// Tells each call, or the host of each call, who has started or stopped matching.
    pub(super) fn report_match_changes(
        &mut self,
        now: Instant,
        match_changes: Vec<MatchChange<Watcher>>,
    ) {
        for MatchChange { key, user, matches } in match_changes {
            tracing::debug!(%user, watcher = ?key, matches, "match changed");
            match key {
                Watcher::Group((host, group)) if host == self.cx.settings.domain => {
                    let report = if matches { Report::Added } else { Report::Removed };
                    _ = self.take_report(now, &group, &host, report(vec![user]));
                }
                Watcher::Group((host, group)) => {
                    let notification =
                        if matches { Message::AddUsers } else { Message::RemoveUsers };
                    let list = Userlist::new(group, vec![user]);
                    self.cx.send_message(Party::Peer(host), notification(list));
                }
                Watcher::Call(id) => self.with_kind(Some(id), |kind, cx| {
                    if let Kind::Constituent(call) = kind {
                        call.handle_eligibility(cx, now, &user, matches);
                    }
                }),
            }
        }
    }
}
