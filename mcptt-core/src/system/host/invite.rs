//! Invitations, and the changes that the server makes by itself (TS 23.379 10.19.3.1.5).
//!
//! An invitation that fails leaves its member `Absent`, and their back-off says whether and when
//! `reconcile` tries again.

use std::{collections::BTreeSet, time::Instant};

use super::{HostedCall, Member, Origin, State, Timer};
use crate::{
    LegId, McpttId,
    flow::{
        CallOptions, CallType, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Refusal,
        ReleaseReason, User,
    },
    media::{FloorParameters, MediaParameters},
    system::{Output, Party, context::Context, selection::Delta},
};

/// How often a member is invited again after their system has refused the caller's name. By then it
/// has refused an invitation in the host's own name too.
const MAX_CALLER_REFUSALS: u8 = 3;

impl HostedCall {
    /// Whether someone may yet answer.
    pub(in crate::system) fn is_inviting(&self, cx: &Context) -> bool {
        self.members.values().any(Member::is_awaited)
            || cx.selections.get(&self.group).is_some_and(|selection| selection.is_waiting())
    }

    /// The next hop to `user`, if they may be invited.
    pub(super) fn next_hop_to(&self, cx: &Context, user: &McpttId) -> Result<Party, Refusal> {
        let party = cx.settings.route(user).ok_or(Refusal::UnknownUser)?;
        self.profile_of(cx, user).may_participate.then_some(party).ok_or(Refusal::MayNotParticipate)
    }

    /// Invites a user who is not in the call. A failure is noted for the initiator.
    pub(super) fn invite(&mut self, cx: &mut Context, now: Instant, user: McpttId, origin: Origin) {
        if self.state_of(&user).is_some_and(State::is_present) || self.ended.is_some() {
            return;
        }
        // A list was checked against the limit as a whole. Matches come one by one.
        if origin == Origin::Eligible && self.free_places(cx) == 0 {
            tracing::debug!(call = %self.id, %user, "not invited, because the call is full");
            return cx.outputs.push_back(Output::Refused(self.id, Refusal::TooManyParticipants));
        }
        self.add_member(user.clone().into(), origin);
        if let Some(partner_id) =
            cx.migrated_to(&user).filter(|_| self.next_hop_to(cx, &user).is_ok())
        {
            return self.redirect(cx, now, &user, partner_id);
        }
        match self.send_invitation(cx, &user) {
            Ok(leg) => self.await_answer(cx, now, &user, State::Invited(leg)),
            Err(refusal) => self.note_failure(cx, now, user, refusal),
        }
    }

    pub(super) fn await_answer(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        state: State,
    ) {
        let leg = state.leg();
        self.set_state(cx, now, user, state);
        if let Some(leg) = leg {
            self.timers.set(Timer::Answer(leg), now + cx.settings.policy.answer_timeout);
        }
    }

    /// Opens a leg to `user` and sends the invitation. An invitee is told neither who else is
    /// invited nor who must acknowledge.
    pub(super) fn send_invitation(
        &self,
        cx: &mut Context,
        user: &McpttId,
    ) -> Result<LegId, Refusal> {
        let party = self.next_hop_to(cx, user)?;
        if cx.departed_visitors.contains(user) {
            return Err(Refusal::Unreachable);
        }
        let priority = Some(self.profile_of(cx, user).floor_priority.max(1));
        let floor = FloorParameters { queueing: true, priority, ..FloorParameters::default() };
        let floor = (!self.is_full_duplex).then_some(floor);
        let to_callers_system = cx.settings.route(&self.request.caller.id).as_ref() == Some(&party);
        // Nobody is calling when a member who has dropped out of an idle session is brought back.
        let has_no_caller = self.is_idle_session() && cx.settings.proxy.as_ref() != Some(user);
        let is_refused = self.caller_is_refused && to_callers_system;
        let in_own_name = cx.settings.proxy.clone().filter(|_| has_no_caller || is_refused);
        // Someone who is tried again changes the pre-configured group only by accepting.
        let is_retried = self.members.get(user).is_some_and(|member| member.backoff.is_retrying());
        let fitting =
            is_retried.then(|| self.fitting_preconfigured_group(cx, [user], &[])).flatten();
        let also_broadcast =
            self.request.options.is_broadcast() && self.call_type != CallType::Broadcast;
        let request = IwfAdHocGroupCallRequest {
            session_type: self.session_type(),
            caller: in_own_name.map_or_else(|| self.request.caller.clone(), User::from),
            group: self.group.clone(),
            preconfigured_group: fitting.or_else(|| self.preconfigured_group.clone()),
            invitee: Some(user.clone()),
            invitees: Vec::new(),
            constituent: None,
            call_instance: (self.members.get(user))
                .filter(|member| member.origin == Origin::Constituent)
                .map(|_| self.instance),
            criteria: cx.selections.get(&self.group).map(|selection| selection.shown.clone()),
            sdp_offer: MediaParameters { floor, ..self.request.sdp_offer.clone() },
            options: CallOptions {
                call_type: self.call_type,
                also_broadcast,
                ..self.request.options
            },
        };
        let leg = cx.open(party, Some(self.id));
        cx.send(leg, Flow::Invitation(request));
        Ok(leg)
    }

    /// The invitation on `leg` has failed.
    pub(super) fn fail(&mut self, cx: &mut Context, now: Instant, leg: LegId, refusal: Refusal) {
        cx.legs.remove(&leg);
        let Some(user) = self.by_leg.get(&leg).cloned() else { return };
        match self.state_of(&user) {
            // A migrant cannot be reached on the way, and keeps their place unless they decline.
            Some(&State::Migrating { until, .. })
                if !refusal.is_declining() && !self.returns_by_criteria(cx, &user) =>
            {
                self.caller_is_refused |= self.refuses_caller(&user, &refusal);
                self.await_migrant(cx, now, &user, until)
            }
            _ => self.note_failure(cx, now, user, refusal),
        }
        self.advance_setup(cx, now);
    }

    /// Whether the caller's own system has refused an invitation for naming them.
    fn refuses_caller(&self, invitee: &McpttId, refusal: &Refusal) -> bool {
        refusal.warning().text == Refusal::ForeignDomain.warning().text
            && invitee.is_in(&self.request.caller.id.domain())
    }

    /// A user could not be brought in. Plans the next attempt, if the refusal allows one.
    pub(super) fn note_failure(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: McpttId,
        refusal: Refusal,
    ) {
        self.set_state(cx, now, &user, State::Absent);
        let refuses_caller = self.refuses_caller(&user, &refusal);
        let Some(member) = self.members.get_mut(&user) else { return };
        if refusal.is_declining() {
            member.opted_out_at = Some(now);
        }
        // Only the first failure is logged and reported to the initiator.
        let is_first_failure = !member.backoff.is_retrying();
        if refuses_caller && member.caller_refusals < MAX_CALLER_REFUSALS {
            member.caller_refusals += 1;
            self.caller_is_refused = true;
            member.backoff.note_loss(now);
        } else {
            member.backoff.note_refusal(now, &refusal);
        }
        // They will not be tried again, so an emergency call no longer waits for them.
        if member.is_lost && member.backoff.due().is_none() {
            (member.is_lost, self.members_changed) = (false, true);
        }
        if is_first_failure {
            let again = member.backoff.due().is_some();
            tracing::info!(call = %self.id, %user, %refusal, again, "not in the call");
            self.failures.push((user, refusal));
        } else {
            tracing::debug!(call = %self.id, %user, %refusal, "still not in the call");
        }
    }

    /// A member has dropped out without choosing to, and will be invited again.
    pub(super) fn note_loss(&mut self, cx: &mut Context, now: Instant, user: &McpttId) {
        self.set_state(cx, now, user, State::Absent);
        if let Some(member) = self.members.get_mut(user) {
            member.is_lost = true;
            member.backoff.note_loss(now);
        }
    }

    /// Cancels an invitation that has not been answered in time.
    pub(super) fn withdraw(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        cx.send(leg, Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::NoAnswer)));
        self.fail(cx, now, leg, Refusal::NoAnswer);
    }

    /// Ends a member's leg, if they have one, with a leave request.
    pub(super) fn dismiss(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        reason: ReleaseReason,
        next: State,
    ) {
        let Some(state) = self.state_of(user).cloned() else { return };
        if let Some(leg) = state.leg() {
            // A request of theirs must get its response while they still have a leg.
            if self.awaited_criteria.as_ref().is_some_and(|awaited| awaited.leg == leg) {
                self.confirm_criteria(cx);
            }
            cx.close(leg, Flow::LeaveRequest(LeaveRequest::new(reason)));
        }
        self.set_state(cx, now, user, next);
        if let State::Joined(_) = state {
            self.announce_leaving(cx, user.clone(), reason);
        }
    }

    /// Whether the criteria are to bring this member back from a migration.
    fn is_away(&self, user: &McpttId) -> bool {
        self.members.get(user).is_some_and(|member| {
            member.origin == Origin::Eligible
                && matches!(member.state, State::Migrating { invitation: None, .. })
        })
    }

    /// The part of a change in the matches that the call acts on. Criteria do not bring back
    /// someone who has left or was removed, and do not remove someone who was named.
    pub(super) fn applicable(&self, cx: &Context, delta: &Delta) -> Delta {
        let removed = self.members.values().filter(|member| member.state == State::Removed);
        let removed: BTreeSet<_> = removed.flat_map(Member::other_ids).collect();
        let addable = |user: &&McpttId| match self.state_of(user) {
            _ if !self.should_invite(cx, user) => false,
            Some(state) => *state == State::Absent || self.is_away(user),
            None => !removed.contains(user),
        };
        let removable = |user: &&McpttId| {
            self.members.get(*user).is_some_and(|member| {
                member.origin == Origin::Eligible
                    && !matches!(member.state, State::Removed | State::Migrating { .. })
            })
        };
        Delta {
            added: delta.added.iter().filter(addable).cloned().collect(),
            removed: delta.removed.iter().filter(removable).cloned().collect(),
        }
    }

    /// Users have started or stopped meeting the criteria, or a partner is no longer awaited.
    pub(in crate::system) fn handle_matches(
        &mut self,
        cx: &mut Context,
        now: Instant,
        delta: &Delta,
    ) {
        self.follow_moves(cx, now);
        let delta = self.applicable(cx, delta);
        // The group is chosen first, so that the new invitations and the response already have it.
        if self.redetermine_preconfigured_group(cx, &delta.added, &delta.removed).is_some() {
            self.announce_preconfigured_group(cx, &delta.removed);
        }
        self.confirm_criteria_unless_waiting(cx);
        self.apply(cx, now, delta);
    }

    /// Removes and invites members. Removals come first, since they make room.
    pub(super) fn apply(&mut self, cx: &mut Context, now: Instant, delta: Delta) {
        for user in &delta.removed {
            self.dismiss(cx, now, user, ReleaseReason::NoLongerEligible, State::Left);
            // They are forgotten, so that they are invited as newcomers if they match again.
            self.members.remove(user);
        }
        for user in delta.added {
            if self.is_away(&user) {
                self.set_state(cx, now, &user, State::Absent);
            }
            self.invite(cx, now, user, Origin::Eligible);
        }
        self.advance_setup(cx, now);
        self.check_release_conditions(cx);
    }

    /// A user has ceased to be a member of the call's pre-arranged group. Unlike the end of an
    /// affiliation, that removes the initiator too.
    pub(in crate::system) fn remove_former_member(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
    ) {
        let user = self.latest_id(user);
        let member = self.members.get(&user).filter(|it| it.origin != Origin::Constituent);
        let Some(member) = member else { return };
        if let State::Calling(_) = member.state {
            return self.abandon(cx, Refusal::NotAMember);
        }
        if self.is_initiator(&user) {
            self.initiator = None;
            self.review_subscribers(cx);
        }
        self.apply(cx, now, Delta { added: Vec::new(), removed: vec![user] });
    }

    /// A user has affiliated to the call's pre-arranged group, or ceased to.
    pub(in crate::system) fn handle_affiliation(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        affiliated: bool,
    ) {
        let mut delta = Delta::default();
        let users = if affiliated { &mut delta.added } else { &mut delta.removed };
        users.push(self.latest_id(user));
        self.handle_matches(cx, now, &delta);
    }
}
