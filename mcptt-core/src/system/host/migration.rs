//! Migration during a call (TS 23.280 10.16.7).

use std::time::Instant;

use super::{HostedCall, Origin, State, Timer};
use crate::{
    LegId, McpttId,
    flow::{Flow, RedirectionNotify, Refusal, ReleaseReason},
    system::context::Context,
};

/// How often one user's invitation may be redirected.
const MAX_REDIRECTIONS: usize = 4;

impl HostedCall {
    /// The ID that a member has now, who was once `user`.
    pub(super) fn latest_id(&self, user: &McpttId) -> McpttId {
        let redirected = || self.members.values().find(|member| member.former_ids.contains(user));
        self.members.get(user).or_else(redirected).map_or(user, |member| &member.user.id).clone()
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
            // They did not choose to leave, so criteria may bring them back.
            self.set_state(cx, now, user, State::Absent);
            return self.check_release_conditions(cx);
        }
        let ask = member.origin == Origin::Named && !user.is_in(&cx.settings.domain);
        match ask.then(|| self.send_invitation(cx, user)) {
            Some(Ok(leg)) => {
                self.await_answer(cx, now, user, State::Migrating { until, invitation: Some(leg) })
            }
            _ => self.await_migrant(cx, now, user, until),
        }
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
            return;
        };
        if user == partner_id || matches!(member.state, State::Calling(_)) {
            return;
        }
        // This is a move, not a redirection, so going back to an earlier ID is no loop.
        member.former_ids.retain(|former| former == primary_id && former != partner_id);
        let by_criteria = member.origin == Origin::Eligible;
        let until = now + cx.settings.policy.migration_timeout;
        // The news can overtake the user's own leave request.
        self.dismiss(
            cx,
            now,
            user,
            ReleaseReason::Migration,
            State::Migrating { until, invitation: None },
        );
        match by_criteria {
            true => self.await_migrant(cx, now, user, until),
            false => self.redirect(cx, now, user, partner_id.clone()),
        }
        self.settle(cx, now);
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
        self.redirect(cx, now, &user, partner_id);
        self.settle(cx, now);
    }

    /// Steps 4a and 5, or 13 and 14: tells the initiator, and invites the new ID.
    pub(super) fn redirect(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        partner_id: McpttId,
    ) {
        let Some(former_ids) = self.members.get(user).map(|member| &member.former_ids) else {
            return;
        };
        if *user == partner_id
            || former_ids.contains(&partner_id)
            || former_ids.len() >= MAX_REDIRECTIONS
        {
            return self.note_failure(cx, now, user.clone(), Refusal::RedirectionLoop);
        }
        tracing::info!(call = %self.id, %user, %partner_id, "redirected");
        self.set_state(cx, now, user, State::Left);
        let Some(mut member) = self.members.remove(user) else { return };
        member.former_ids.push(user.clone());
        if self.declarers.remove(user) {
            self.declarers.insert(partner_id.clone());
        }
        if self.initiator == *user {
            self.initiator = partner_id.clone();
        }
        if let Some(&State::Joined(leg)) = self.state_of(&self.initiator) {
            let notify = RedirectionNotify::new(
                self.request.caller.id.clone(),
                user.clone(),
                partner_id.clone(),
            );
            cx.send(leg, Flow::Redirection(notify));
        }
        self.enrol(partner_id.clone().into(), member.origin);
        self.members.entry(partner_id.clone()).and_modify(|new| new.former_ids = member.former_ids);
        if self.redetermine_preconfigured_group(cx, [&partner_id], &[]).is_some() {
            self.announce_preconfigured_group(cx, &[]);
        }
        if self.state_of(&partner_id) != Some(&State::Removed) {
            self.invite(cx, now, partner_id, member.origin);
        }
    }
}
