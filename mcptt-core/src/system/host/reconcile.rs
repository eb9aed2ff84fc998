//! Deriving who should be in a call, and closing the difference.
//!
//! Changes of matches and affiliations are acted on as they come. This pass looks at the whole
//! state instead, so it also finds whoever was busy, out of reach or lost, and whoever was left out
//! while the call was full.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{HostedCall, Member, Origin, State, Timer};
use crate::{
    McpttId,
    flow::{Refusal, SessionType},
    system::{Party, context::Context, selection::Delta},
};

/// A pass costs time for every member, so the changes within this long share one.
const BATCH_INTERVAL: Duration = Duration::from_secs(1);

impl HostedCall {
    /// Acts on the difference, invites those whose back-off is over, and plans the next pass.
    pub(super) fn reconcile(&mut self, cx: &mut Context, now: Instant) {
        let difference = self.difference(cx);
        if !difference.added.is_empty() || !difference.removed.is_empty() {
            tracing::debug!(call = %self.id, added = ?difference.added, removed = ?difference.removed, "reconciling members");
            self.handle_matches(cx, now, &difference);
        }
        let is_due = |member: &&Member| {
            member.state == State::Absent && member.backoff.due().is_some_and(|due| due <= now)
        };
        let due = self.members.values().filter(is_due).map(|member| member.user.id.clone());
        for user in due.collect::<Vec<_>>() {
            self.invite_again(cx, now, &user);
        }
        self.advance_setup(cx, now);
        let absent = self.members.values().filter(|member| member.state == State::Absent);
        if let Some(due) = absent.filter_map(|member| member.backoff.due()).min() {
            self.timers.set_no_later_than(Timer::Reconcile, due);
        }
    }

    /// Makes sure that a pass follows a change of the members.
    pub(super) fn reconcile_soon(&mut self, now: Instant) {
        self.timers.set_no_later_than(Timer::Reconcile, now + BATCH_INTERVAL);
    }

    /// A user or a peer can be reached again, so its absent members need not wait for their turn.
    pub(in crate::system) fn handle_return(&mut self, cx: &Context, now: Instant, party: &Party) {
        for member in self.members.values_mut().filter(|member| member.backoff.due().is_some()) {
            if cx.settings.route(&member.user.id).as_ref() == Some(party) {
                member.backoff.retry_now(now);
                self.timers.set(Timer::Reconcile, now);
            }
        }
    }

    fn invite_again(&mut self, cx: &mut Context, now: Instant, user: &McpttId) {
        // A full call is treated like a busy user: the attempt is put off.
        if self.free_places(cx) == 0 {
            if let Some(member) = self.members.get_mut(user) {
                member.backoff.note_refusal(now, &Refusal::Busy);
            }
            return;
        }
        let user = self.return_to_primary_id(user);
        if let Some(origin) = self.members.get(&user).map(|member| member.origin) {
            self.invite(cx, now, user, origin);
        }
    }

    /// How many more legs the call may have. The initiator's does not count towards the limit.
    pub(super) fn free_places(&self, cx: &Context) -> usize {
        (cx.settings.policy.max_participants + 1).saturating_sub(self.by_leg.len())
    }

    /// Who is eligible and not a member, and who is a member only by an eligibility that has gone.
    fn difference(&self, cx: &Context) -> Delta {
        let selection = cx.selections.get(&self.group);
        let affiliated = cx.affiliated.get(&self.group);
        if selection.is_none() && self.session_type() != SessionType::Prearranged {
            return Delta::default();
        }
        let is_eligible = |user: &McpttId| match selection {
            Some(selection) => selection.is_match(user),
            None => affiliated.is_some_and(|users| users.contains(user)),
        };
        let redirected: BTreeSet<_> = self.members.values().flat_map(Member::other_ids).collect();
        // A caller behind a proxy is no member, but is in the call all the same.
        let is_newcomer = |user: &&McpttId| {
            !self.members.contains_key(*user)
                && !redirected.contains(*user)
                && (**user != self.request.caller.id || self.is_idle_session())
                && self.should_invite(cx, user)
        };
        let eligible = selection
            .into_iter()
            .flat_map(|it| it.matches())
            .chain(affiliated.into_iter().flatten());
        let has_lapsed = |member: &&Member| {
            member.origin == Origin::Eligible
                && !matches!(member.state, State::Removed | State::Migrating { .. })
                && !is_eligible(&member.user.id)
                && !member.other_ids().any(is_eligible)
        };
        let lapsed = self.members.values().filter(has_lapsed);
        Delta {
            added: eligible.filter(is_newcomer).take(self.free_places(cx)).cloned().collect(),
            removed: lapsed.map(|member| member.user.id.clone()).collect(),
        }
    }
}
