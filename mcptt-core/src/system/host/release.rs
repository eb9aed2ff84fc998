//! Leaving, release by the server (TS 23.379 10.19.3.1.2) and by a user (10.19.3.1.2a).

use std::{mem, time::Instant};

use super::{HostedCall, Member, Origin, State};
use crate::{
    LegId,
    flow::{
        CallType, Flow, Refusal, ReleaseReason, ReleaseRequest, ReleaseResponse, SessionType, User,
    },
    system::{Output, context::Context},
};

impl HostedCall {
    /// A member asks to end the call for everyone. One who may not do that only leaves.
    pub(super) fn handle_release(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: ReleaseRequest,
    ) {
        let Some(member) = self.member_on(leg) else { return };
        let (holder, is_constituent) =
            (member.user.id.clone(), member.origin == Origin::Constituent);
        // A partner names the member of its group who asks (TS 23.379 10.6.2.2.15).
        let named =
            request.user.clone().filter(|user| is_constituent && user.id.is_in(&holder.domain()));
        let user = named.unwrap_or_else(|| cx.sender(&member.user, request.user));
        // Either party ends a private call.
        let entitled = self.is_initiator(&user.id) || self.session_type() == SessionType::Private;
        if !entitled && !self.profile_of(cx, &user.id).may_release {
            tracing::debug!(call = %self.id, %leg, user = %user.id, "may not release the call, and only leaves");
            // On SIP the request is a BYE, which ends the sender's leg whatever the answer.
            cx.outputs.push_back(Output::Refused(self.id, Refusal::MayNotRelease));
            // The other members of a constituent group have lost the call without asking to.
            let reason = if is_constituent {
                ReleaseReason::ConnectionLost
            } else {
                ReleaseReason::UserRequested
            };
            return self.leave(cx, now, leg, reason);
        }
        // This takes the requester's leg out of the call, so that it gets a response and no
        // request.
        self.set_state(cx, now, &holder, State::Left);
        self.release_for(cx, Some(user.clone()), ReleaseReason::UserRequested);
        cx.close(
            leg,
            Flow::ReleaseResponse(ReleaseResponse::new(Some(user), Some(self.group.clone()))),
        );
    }

    /// A member's leg has ended. The reason decides whether they are invited again.
    pub(super) fn leave(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        reason: ReleaseReason,
    ) {
        let Some(member) = self.member_on(leg) else { return };
        let (user, state) = (member.user.clone(), member.state.clone());
        let is_constituent = member.origin == Origin::Constituent;
        cx.close(
            leg,
            Flow::LeaveResponse(ReleaseResponse::new(Some(user.clone()), Some(self.group.clone()))),
        );
        match state {
            State::Invited(_) | State::Migrating { .. } => {
                return self.fail(cx, now, leg, Refusal::Unreachable);
            }
            State::Joined(_) if reason == ReleaseReason::Migration => {
                if user.id.is_in(&cx.settings.domain) {
                    cx.migrating_users.insert(user.id.clone());
                }
                self.await_migrant(cx, now, &user.id, now + cx.settings.policy.migration_timeout);
                return self.announce_leaving(cx, user.id, reason);
            }
            _ if reason.is_involuntary() => self.note_loss(cx, now, &user.id),
            // A constituent group that has run empty has not chosen to leave. Its system cannot join
            // by itself when somebody affiliates, so the group is invited again from time to time.
            _ if is_constituent && reason == ReleaseReason::LastParticipant => {
                self.set_state(cx, now, &user.id, State::Absent);
                if let Some(member) = self.members.get_mut(&user.id) {
                    member.backoff.note_loss(now);
                }
            }
            _ => self.set_state(cx, now, &user.id, State::Left),
        }
        // The initiator has given up before the call was established.
        if state == State::Calling(leg) {
            return self.release_for(cx, None, ReleaseReason::InitiatorLeft);
        }
        self.check_release_conditions(cx);
        if self.ended.is_none() {
            self.announce_leaving(cx, user.id, reason);
            self.advance_setup(cx, now);
        }
    }

    /// Releases the call if too few are left in it. Those who are invited or migrating count as
    /// present, and nothing is counted while a partner's userlist is awaited.
    pub(super) fn check_release_conditions(&mut self, cx: &mut Context) {
        let policy = &cx.settings.policy;
        if self.calling().is_some() || self.ended.is_some() {
            return;
        }
        if policy.release_on_initiator_leaving
            && !self.request.options.chat
            && !self.initiating_member().is_some_and(Member::counts)
        {
            return self.release_for(cx, None, ReleaseReason::InitiatorLeft);
        }
        if cx.selections.get(&self.group).is_some_and(|selection| selection.is_waiting()) {
            return;
        }
        // The host cannot count a constituent group. Its system leaves with its last member.
        if self.present().any(|member| member.origin == Origin::Constituent) {
            return;
        }
        let private = self.session_type() == SessionType::Private;
        // An emergency call waits for those who have dropped out, until its hang time ends it.
        let is_awaited = |member: &&Member| member.is_lost && self.call_type == CallType::Emergency;
        let lost =
            self.members.values().filter(|member| !member.counts()).filter(is_awaited).count();
        let reason = match self.present().count() + lost {
            0 if policy.release_on_last_participant => ReleaseReason::LastParticipant,
            // One member is enough for a chat session.
            _ if self.request.options.chat => return,
            1 if policy.release_on_second_last_participant || private => {
                ReleaseReason::SecondLastParticipant
            }
            left if left < policy.min_participants && !private => ReleaseReason::TooFewParticipants,
            _ => return,
        };
        self.release_for(cx, None, reason);
    }

    /// T4 has expired: the floor has been idle for the hang time.
    pub(super) fn handle_hang_time(&mut self, cx: &mut Context, now: Instant) {
        // The silence may be that of a member who is briefly away. In a full-duplex call the floor
        // is always idle, and a chat lasts while anyone has joined.
        let is_someone_away = self.present().any(|it| matches!(it.state, State::Migrating { .. }));
        if is_someone_away || self.is_full_duplex || self.has_chat_members(cx) {
            self.arbiter.restart_hang_time(now);
        } else if cx.settings.policy.release_on_hang_time {
            self.release_for(cx, None, ReleaseReason::HangTime);
        }
    }

    /// Ends the call and all its legs. `user` is whoever asked for that, unless the server did.
    pub(super) fn release_for(
        &mut self,
        cx: &mut Context,
        user: Option<User>,
        reason: ReleaseReason,
    ) {
        // Open requests get their responses before their legs are closed.
        self.refuse_initiator(
            cx,
            if reason == ReleaseReason::Shutdown {
                Refusal::ShuttingDown
            } else {
                Refusal::NoAnswer
            },
        );
        self.confirm_criteria(cx);
        let request = ReleaseRequest::new(user, Some(self.group.clone()), reason);
        for leg in mem::take(&mut self.by_leg)
            .into_keys()
            .chain(mem::take(&mut self.subscribers).into_keys())
        {
            cx.close(leg, Flow::ReleaseRequest(request.clone()));
        }
        let was_established = self.refusal.is_none() && self.ended.is_none();
        // With no members left, the end of an emergency is announced to all who are affiliated.
        self.members.clear();
        if was_established {
            self.announce_end_of_urgency(cx);
        }
        self.ended.get_or_insert(reason);
    }
}
