//! Changes to users, and what follows from them.

use std::time::Instant;

use super::{Kind, Party, System, UserChange, Watcher, selection::Report};
use crate::{
    McpttId,
    directory::Crossing,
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
            UserChange::Affiliated(group, true)
                if self.cx.is_refused(user, &group.clone().into()) =>
            {
                return;
            }
            change => change,
        };
        let was_available = self.cx.is_available(user);
        let crossings = self.cx.directory.change(now, user, change.clone());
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
            _ => {}
        }
        self.follow(now, crossings);
        if matches!(change, UserChange::Heard | UserChange::Registered) {
            self.handle_sign_of_life(now, user);
            self.cx.send_missed_alerts(&Party::User(user.clone()));
        }
    }

    /// Tells each call, or the host of each call, who has started or stopped matching.
    pub(super) fn follow(&mut self, now: Instant, crossings: Vec<Crossing<Watcher>>) {
        for Crossing { key, user, matches } in crossings {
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
