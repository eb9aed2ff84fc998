//! Migration during a call (TS 23.280 10.16.7).
//!
//! A member who migrates gets a new MCPTT ID in the visited system. Their place is kept in
//! `State::Migrating` until they are found. One who was named is found by inviting the primary ID,
//! which the primary system redirects (10.16.7.3). One who matched the criteria is reported by the
//! visited system (10.16.7.4). Either way the member's entry moves to the new ID, with their roles
//! in the call.

use std::time::{Duration, Instant};

use super::{HostedCall, Member, Origin, State, Timer};
use crate::{
    LegId, McpttId,
    flow::{RedirectionNotify, Refusal, ReleaseReason},
    system::context::Context,
};

/// How often one user's invitation may be redirected.
const MAX_REDIRECTIONS: usize = 4;
/// If a peer's user still matches this long after they left to migrate, they have probably stayed
/// where they were, and are invited again.
const ASSUME_STAYED_AFTER: Duration = Duration::from_secs(12);

impl HostedCall {
    /// The ID that a member has now, who was once `user`.
    pub(super) fn latest_id(&self, user: &McpttId) -> McpttId {
        let redirected =
            || self.members.values().find(|member| member.other_ids().any(|id| id == user));
        self.members.get(user).or_else(redirected).map_or(user, |member| &member.user.id).clone()
    }

    /// Whether only the criteria bring this member back, under whichever ID matches (10.16.7.4).
    pub(super) fn returns_by_criteria(&self, cx: &Context, user: &McpttId) -> bool {
        cx.selections.contains_key(&self.group)
            && self.members.get(user).is_some_and(|member| member.origin == Origin::Eligible)
    }

    /// Moves a redirected member's entry back to their primary ID, and returns the ID that they
    /// have then. A visitor who has left the visited system may be anywhere, and only the primary
    /// system knows where.
    pub(super) fn return_to_primary_id(&mut self, user: &McpttId) -> McpttId {
        let primary_id = self.members.get(user).and_then(|member| member.primary_id.clone());
        let Some(primary_id) = primary_id.filter(|id| !self.members.contains_key(id)) else {
            return user.clone();
        };
        if let Some(member) = self.take_member(user, &primary_id) {
            let (user, visited_id) = (primary_id.clone().into(), Some(user.clone()));
            let member =
                Member { user, former_ids: Vec::new(), primary_id: None, visited_id, ..member };
            self.members.insert(primary_id.clone(), member);
        }
        primary_id
    }

    /// Takes out a member who has no leg, and hands their roles in the call to `new_id`.
    fn take_member(&mut self, user: &McpttId, new_id: &McpttId) -> Option<Member> {
        let member = self.members.remove(user)?;
        if self.declarers.remove(user) {
            self.declarers.insert(new_id.clone());
        }
        if self.is_initiator(user) {
            self.initiator = Some(new_id.clone());
        }
        Some(member)
    }

    /// Keeps a migrating member's place, and looks for them again in a while.
    pub(super) fn await_migrant(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        until: Instant,
    ) {
        self.set_state(cx, now, user, State::Migrating { until, invitation: None });
        self.timers.set(
            Timer::Migration(user.clone()),
            until.min(now + cx.settings.policy.migration_retry),
        );
    }

    /// 10.16.7.3 step 10: only the member's primary system knows where they went, so it is asked.
    /// In a call by criteria, the system that they reach reports them instead (10.16.7.4).
    pub(super) fn look_for_migrant(&mut self, cx: &mut Context, now: Instant, user: &McpttId) {
        let Some(member) = self.members.get(user) else { return };
        let State::Migrating { until, invitation: None } = member.state else { return };
        if until <= now {
            return self.note_loss(cx, now, user);
        }
        // If their first ID still matches, no report will say that they have come home.
        let may_be_home = member
            .primary_id
            .as_ref()
            .is_some_and(|id| !self.members.contains_key(id) && self.is_match(cx, id));
        let is_overdue = until + ASSUME_STAYED_AFTER <= now + cx.settings.policy.migration_timeout;
        let may_be_home = may_be_home
            || is_overdue && !user.is_in(&cx.settings.domain) && self.is_match(cx, user);
        if self.returns_by_criteria(cx, user) && !may_be_home {
            self.await_migrant(cx, now, user, until);
            return self.follow_moves(cx, now);
        }
        let user = &self.return_to_primary_id(user);
        if let Some(partner_id) = cx.migrated_to(user) {
            return self.redirect(cx, now, user, partner_id);
        }
        // A local user is not polled, since their migration notification comes here by itself. They
        // are invited only if they have been away and are available again.
        let was_away = cx.settings.profile(user).primary_id.is_some()
            || self.members.get(user).is_some_and(|member| member.visited_id.is_some());
        let is_back = was_away && cx.is_available(user);
        if is_back || !user.is_in(&cx.settings.domain) {
            self.invite_migrant(cx, now, user, until);
        } else {
            self.await_migrant(cx, now, user, until);
        }
    }

    /// Sends an invitation whose failure leaves the member their place.
    fn invite_migrant(&mut self, cx: &mut Context, now: Instant, user: &McpttId, until: Instant) {
        match self.send_invitation(cx, user) {
            Ok(leg) => {
                self.await_answer(cx, now, user, State::Migrating { until, invitation: Some(leg) })
            }
            Err(_) => self.await_migrant(cx, now, user, until),
        }
    }

    /// A visitor of this system has turned up in another.
    pub(in crate::system) fn handle_departure(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
    ) {
        if let Some(State::Invited(_) | State::Accepted(..) | State::Joined(_)) =
            self.state_of(user)
        {
            self.keep_place(cx, now, user);
            self.advance_setup(cx, now);
        }
    }

    /// Ends the leg of a member who has moved, since the news can overtake their own leave request.
    fn keep_place(&mut self, cx: &mut Context, now: Instant, user: &McpttId) {
        tracing::debug!(call = %self.id, %user, "keeping the place of a migrating member");
        let until = now + cx.settings.policy.migration_timeout;
        let migrating = State::Migrating { until, invitation: None };
        self.dismiss(cx, now, user, ReleaseReason::Migration, migrating);
        self.await_migrant(cx, now, user, until);
    }

    /// 10.16.7.3 step 4: a user homed here has a new ID, which is their own if they are back.
    pub(in crate::system) fn handle_migrated(
        &mut self,
        cx: &mut Context,
        now: Instant,
        primary_id: &McpttId,
        partner_id: &McpttId,
    ) {
        let user = &self.latest_id(primary_id);
        let Some(member) = self.members.get_mut(user).filter(|member| member.state.is_present())
        else {
            return self.note_move(cx, now, primary_id, partner_id);
        };
        if user == partner_id {
            // They set out and came back, without arriving anywhere.
            if let State::Migrating { until, invitation: None } = member.state
                && (!self.returns_by_criteria(cx, user) || self.is_match(cx, user))
            {
                self.invite_migrant(cx, now, user, until);
            }
            return;
        }
        // The initiator's request must be answered on the leg that it came on.
        if matches!(member.state, State::Calling(_)) {
            return;
        }
        // This is a move, not a redirection, so going back to an earlier ID is no loop.
        member.former_ids.retain(|former| former == primary_id && former != partner_id);
        self.keep_place(cx, now, user);
        match self.returns_by_criteria(cx, user) {
            true => self.note_move(cx, now, primary_id, partner_id),
            false => self.redirect(cx, now, user, partner_id.clone()),
        }
        self.advance_setup(cx, now);
    }

    fn is_match(&self, cx: &Context, user: &McpttId) -> bool {
        cx.selections.get(&self.group).is_some_and(|selection| selection.is_match(user))
    }

    /// The primary system says which ID a user has now. That invites nobody, but whatever the call
    /// holds of them goes over to that ID: their place, their emergency, or that they were removed.
    pub(in crate::system) fn note_move(
        &mut self,
        cx: &mut Context,
        now: Instant,
        primary_id: &McpttId,
        new_id: &McpttId,
    ) {
        if self.members.contains_key(&self.latest_id(primary_id)) {
            self.moves.insert(primary_id.clone(), new_id.clone());
            self.follow_moves(cx, now);
        }
    }

    /// Moves members' entries to their new IDs. The notification of a move can overtake the end of
    /// the old leg, and is then kept until that leg has ended.
    pub(super) fn follow_moves(&mut self, cx: &mut Context, now: Instant) {
        for (primary_id, new_id) in std::mem::take(&mut self.moves) {
            let user = self.latest_id(&primary_id);
            let Some(state) = self.state_of(&user).filter(|_| user != new_id).cloned() else {
                continue;
            };
            if state.leg().is_some() {
                self.moves.insert(primary_id, new_id);
                continue;
            }
            // Someone who is invited by name is found by that invitation (10.16.7.3 step 10).
            if state.is_present() && !self.returns_by_criteria(cx, &user) {
                continue;
            }
            let Some(member) = self.take_member(&user, &new_id) else { continue };
            let (former_ids, primary_id) =
                (Vec::new(), Some(primary_id).filter(|id| *id != new_id));
            (self.roster_changed, self.members_changed) = (true, true);
            // The new ID is a member already, since it has matched. The two entries are merged.
            if let Some(known) = self.members.get_mut(&new_id) {
                known.primary_id = primary_id;
                if member.origin == Origin::Named {
                    known.origin = Origin::Named;
                }
                if state == State::Removed {
                    self.dismiss(cx, now, &new_id, ReleaseReason::Removed, State::Removed);
                }
                continue;
            }
            let user = new_id.clone().into();
            self.members.insert(
                new_id.clone(),
                Member { user, former_ids, primary_id, visited_id: None, ..member },
            );
            match state {
                State::Migrating { until, .. } if self.is_match(cx, &new_id) => {
                    self.invite_migrant(cx, now, &new_id, until)
                }
                State::Migrating { until, .. } => self.await_migrant(cx, now, &new_id, until),
                State::Calling(_)
                | State::Invited(_)
                | State::Accepted(..)
                | State::Joined(_)
                | State::Left
                | State::Absent
                | State::Removed => {}
            }
        }
    }

    /// 10.16.7.3 step 12: the primary system answers an invitation with the user's new ID.
    pub(super) fn handle_redirection(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        partner_id: McpttId,
    ) {
        cx.legs.remove(&leg);
        let Some(user) = self.by_leg.get(&leg).cloned() else { return };
        if self.returns_by_criteria(cx, &user) {
            self.await_migrant(cx, now, &user, now + cx.settings.policy.migration_timeout);
            let primary_id = self.members.get(&user).and_then(|it| it.primary_id.clone());
            self.note_move(cx, now, &primary_id.unwrap_or(user), &partner_id);
        } else {
            self.redirect(cx, now, &user, partner_id);
        }
        self.advance_setup(cx, now);
    }

    /// Steps 4a and 5, or 13 and 14: tells the initiator, and invites the new ID.
    pub(super) fn redirect(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        partner_id: McpttId,
    ) {
        let Some(Member { former_ids, state, .. }) = self.members.get(user) else { return };
        if *user == partner_id
            || former_ids.contains(&partner_id)
            || former_ids.len() >= MAX_REDIRECTIONS
        {
            return self.note_failure(cx, now, user.clone(), Refusal::RedirectionLoop);
        }
        let place = if let State::Migrating { until, .. } = *state { Some(until) } else { None };
        self.set_state(cx, now, user, State::Absent);
        let Some(mut member) = self.take_member(user, &partner_id) else { return };
        // A redirection to where they were before is no news for the initiator.
        let has_moved = member.visited_id.take().as_ref() != Some(&partner_id);
        if has_moved {
            tracing::info!(call = %self.id, %user, %partner_id, "redirected");
            let caller = self.request.caller.id.clone();
            self.redirections.push(RedirectionNotify::new(
                caller,
                member.primary_id.clone().unwrap_or(user.clone()),
                partner_id.clone(),
            ));
            self.report_redirections(cx);
        }
        member.former_ids.push(user.clone());
        member.primary_id = member.primary_id.or(Some(user.clone())).filter(|id| *id != partner_id);
        member.user = partner_id.clone().into();
        let (origin, is_retried) = (member.origin, member.backoff.is_retrying());
        match self.members.get_mut(&partner_id) {
            Some(known) => {
                (known.former_ids, known.primary_id) = (member.former_ids, member.primary_id);
                if origin == Origin::Named {
                    known.origin = origin;
                }
                // They have been called under the new ID already since they set out, and said no.
                if known
                    .opted_out_at
                    .zip(member.missing_since)
                    .is_some_and(|(at, since)| since < at)
                {
                    return;
                }
            }
            None => drop(self.members.insert(partner_id.clone(), member)),
        }
        if !is_retried && self.redetermine_preconfigured_group(cx, [&partner_id], &[]).is_some() {
            self.announce_preconfigured_group(cx, &[]);
        }
        match (self.state_of(&partner_id), place) {
            (Some(State::Removed), _) => {}
            // The primary system may not have heard yet that they have moved on.
            (Some(State::Absent), Some(until)) if !has_moved => {
                self.invite_migrant(cx, now, &partner_id, until)
            }
            _ => self.invite(cx, now, partner_id, origin),
        }
    }
}
