//! Keeping a user's primary system and the system that they visit in agreement about where they
//! are (TS 23.280 10.6.3), and telling the calls.
//!
//! A radio never signs off, and a client may not. So wherever a user shows up last is where they
//! are, and the primary system tells the system that had them before.

use std::{collections::BTreeSet, time::Instant};

use super::{Kind, Party, System, UserChange, Watcher};
use crate::{
    Domain, McpttId,
    flow::{Message, Refusal},
};

impl System {
    /// A user who becomes available here is either a visitor, or has come home.
    pub(super) fn handle_arrival(&mut self, now: Instant, user: &McpttId) {
        self.tell_primary_system(now, user);
        self.handle_return_home(now, user);
    }

    /// A radio has been heard, or a client has registered. That shows that the user is here, even
    /// if they were believed to be in another system.
    pub(super) fn handle_user_seen(&mut self, now: Instant, user: &McpttId) {
        if self.cx.migrated_to(user).is_some() || self.cx.migrating_users.contains(user) {
            self.handle_return_home(now, user);
        } else if self.cx.settings.profile(user).primary_id.is_some() && !self.cx.is_available(user)
        {
            self.handle_user(now, user, UserChange::Available(true));
        }
    }

    /// A local user is here. If they had migrated or had set out to, tells the visited system and
    /// the calls.
    fn handle_return_home(&mut self, now: Instant, user: &McpttId) {
        if let Some(visited) = self.cx.migrated_to(user) {
            self.report_departure(user, visited);
            self.handle_user(now, user, UserChange::Migrated(None));
        }
        if self.cx.migrating_users.contains(user)
            || self.cx.directory.facts(user).is_some_and(|facts| facts.has_been_away)
        {
            self.move_member(now, user, user);
        }
    }

    /// If `user` is a visitor, tells their primary system whether they are here.
    pub(super) fn tell_primary_system(&mut self, now: Instant, user: &McpttId) {
        let Some(primary_id) = self.cx.settings.profile(user).primary_id.clone() else { return };
        let arrived = self.cx.is_available(user);
        if arrived {
            self.cx.departed_visitors.remove(user);
            self.cx.visitors.insert(user.clone());
            self.refresh_later(now);
        } else {
            self.cx.visitors.remove(user);
        }
        let message = Message::Migration {
            primary_id: primary_id.clone(),
            partner_id: user.clone(),
            arrived,
        };
        self.cx.send_towards(&primary_id, message);
    }

    /// Reminds the `chosen` primary systems of their users who are here.
    pub(super) fn repeat_visits(&mut self, now: Instant, chosen: impl Fn(&Domain) -> bool) {
        for partner_id in self.cx.visitors.clone() {
            let Some(primary_id) = self.cx.settings.profile(&partner_id).primary_id.clone() else {
                self.cx.visitors.remove(&partner_id);
                continue;
            };
            if let Some(Party::Peer(primary)) = self.cx.settings.route(&primary_id)
                && chosen(&primary)
            {
                self.cx
                    .send_message(Party::Peer(primary), Message::Visit { primary_id, partner_id });
            }
            self.refresh_later(now);
        }
    }

    /// Tells the system that `user` was visiting as `partner_id` that they have turned up elsewhere.
    fn report_departure(&mut self, user: &McpttId, partner_id: McpttId) {
        let to = partner_id.clone();
        self.cx.send_towards(
            &to,
            Message::Migration { primary_id: user.clone(), partner_id, arrived: false },
        );
    }

    /// Tells every call the ID that a user homed here has now.
    pub(super) fn move_member(&mut self, now: Instant, user: &McpttId, new_id: &McpttId) {
        tracing::debug!(%user, %new_id, "best the calls which ID a user has now");
        self.cx.migrating_users.remove(user);
        self.tell_hosts(user, new_id);
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_kind(Some(id), |kind, cx| match kind {
                Kind::Hosted(call) => {
                    call.handle_migrated(cx, now, user, new_id);
                    call.flush(cx);
                }
                _ if user == new_id => {}
                Kind::Served(call) => call.handle_migrated(cx, user, Some(new_id)),
                Kind::Constituent(call) => call.handle_migrated(cx, now, user),
            });
        }
    }

    /// The hosts of calls by criteria learn of the new ID from the visited system, and only from here
    /// that it is the same person.
    fn tell_hosts(&mut self, user: &McpttId, new_id: &McpttId) {
        let hosts = self.cx.directory.watchers().filter_map(|watcher| match watcher {
            Watcher::Group((host, _)) if *host != self.cx.settings.domain => Some(host.clone()),
            _ => None,
        });
        for host in hosts.collect::<BTreeSet<_>>() {
            let (primary_id, partner_id) = (user.clone(), new_id.clone());
            let news = Message::Migration { primary_id, partner_id, arrived: true };
            self.cx.send_message(Party::Peer(host), news);
        }
    }

    /// A migration notification (TS 23.280 10.16.7.3 steps 4 and 9). What it means depends on
    /// whether this is the visited system, the host of a call, or the primary system.
    pub(super) fn handle_migration(
        &mut self,
        now: Instant,
        from: &Party,
        user: &McpttId,
        partner_id: McpttId,
        arrived: bool,
    ) -> Result<(), Refusal> {
        // As the visited system: the primary system says that the visitor has turned up elsewhere.
        if !arrived && self.cx.settings.profile(&partner_id).primary_id.as_ref() == Some(user) {
            self.cx.settings.check_speaker(from, user)?;
            self.handle_departure(now, &partner_id);
            return Ok(());
        }
        // As a host: the primary system says that two IDs are the same person.
        if arrived && !user.is_in(&self.cx.settings.domain) {
            self.cx.settings.check_speaker(from, user)?;
            for id in self.calls.keys().copied().collect::<Vec<_>>() {
                self.with_hosted(Some(id), |call, cx| call.note_move(cx, now, user, &partner_id));
            }
            return Ok(());
        }
        self.check_migration(from, user, &partner_id)?;
        let before = self.cx.migrated_to(user);
        // As the primary system. A departure counts only from where the user was last known to be,
        // since it may have been overtaken by their arrival somewhere else.
        if arrived || before.as_ref() == Some(&partner_id) {
            if let Some(visited) = before.filter(|visited| *visited != partner_id) {
                self.report_departure(user, visited);
            }
            self.handle_user(now, user, UserChange::Migrated(arrived.then_some(partner_id)));
        }
        Ok(())
    }

    /// A visited system repeats that it has a user of this system. That is accepted only if nothing
    /// else is known of the user, as after a restart. Otherwise the sender has missed their
    /// departure, and is told again.
    pub(super) fn handle_visit(
        &mut self,
        now: Instant,
        from: &Party,
        user: &McpttId,
        partner_id: McpttId,
    ) -> Result<(), Refusal> {
        self.check_migration(from, user, &partner_id)?;
        let is_home =
            self.cx.directory.facts(user).is_some_and(|facts| facts.has_been_seen_at_home());
        match self.cx.migrated_to(user) {
            Some(known) if known == partner_id => {}
            None if !is_home => self.handle_user(now, user, UserChange::Migrated(Some(partner_id))),
            _ => self.report_departure(user, partner_id),
        }
        Ok(())
    }

    fn check_migration(
        &self,
        from: &Party,
        user: &McpttId,
        partner_id: &McpttId,
    ) -> Result<(), Refusal> {
        self.cx.settings.check_speaker(from, partner_id)?;
        if !matches!(from, Party::Peer(_)) || !user.is_in(&self.cx.settings.domain) {
            return Err(Refusal::ForeignDomain);
        }
        if !self.cx.settings.profile(user).may_migrate || self.cx.directory.facts(user).is_none() {
            return Err(Refusal::MayNotMigrate);
        }
        Ok(())
    }

    /// The primary system says that a visitor is no longer here.
    fn handle_departure(&mut self, now: Instant, visitor: &McpttId) {
        if !self.cx.visitors.remove(visitor) {
            return;
        }
        tracing::debug!(%visitor, "a visitor has turned up in another system");
        self.cx.departed_visitors.insert(visitor.clone());
        for id in self.calls.keys().copied().collect::<Vec<_>>() {
            self.with_kind(Some(id), |kind, cx| match kind {
                Kind::Hosted(call) => {
                    call.handle_departure(cx, now, visitor);
                    call.flush(cx);
                }
                Kind::Served(call) => call.handle_migrated(cx, visitor, None),
                Kind::Constituent(call) => call.handle_migrated(cx, now, visitor),
            });
        }
        // The primary system is not told what it has just said: that could cross a new arrival.
        let match_changes = self.cx.directory.change(now, visitor, UserChange::Available(false));
        self.report_match_changes(now, match_changes);
    }
}
