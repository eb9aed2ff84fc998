//! Leaving, release by the server (TS 23.379 10.19.3.1.2) and by a user (10.19.3.1.2a).

use std::{mem, time::Instant};

use super::{HostedCall, State};
use crate::{
    LegId,
    flow::{Flow, Refusal, ReleaseReason, ReleaseRequest, ReleaseResponse, User},
    system::{Output, context::Context},
};

impl HostedCall {
    pub(super) fn handle_release(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: ReleaseRequest,
    ) {
        let Some(mut user) = self.participants.get(&leg).map(|releaser| releaser.user.clone())
        else {
            return;
        };
        if !self.is_initiator(&user.id) && !cx.settings.profile(&user.id).may_release {
            // On SIP the request is a BYE, which ends the sender's leg whatever the answer.
            cx.outputs.push_back(Output::Refused(self.id, Refusal::MayNotRelease));
            return self.leave(cx, now, leg, request.reason);
        }
        // The leg says who releases; the request can only add their alias.
        if let Some(claimed) = request.user.filter(|claimed| claimed.id == user.id) {
            user.functional_alias = cx.verified(claimed).functional_alias.or(user.functional_alias);
        }
        self.participants.remove(&leg);
        self.release_for(cx, Some(user.clone()), ReleaseReason::UserRequested);
        cx.close(leg, Flow::ReleaseResponse(ReleaseResponse::new(user, self.group.clone())));
    }

    pub(super) fn leave(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        reason: ReleaseReason,
    ) {
        let Some(participant) = self.participants.get(&leg) else { return };
        let (user, state) = (participant.user.clone(), participant.state);
        cx.close(leg, Flow::LeaveResponse(ReleaseResponse::new(user.clone(), self.group.clone())));
        if state == State::Invited {
            return self.fail(cx, leg, Refusal::Unreachable);
        }
        tracing::info!(call = %self.id, user = %user.id, reason = reason.label(), "left");
        self.participants.remove(&leg);
        self.arbiter.leave(now, leg);
        cx.outputs.push_back(Output::SpeechChanged(self.id));
        let decisive = state == State::Calling || cx.settings.policy.release_on_initiator_leaving;
        if decisive && self.is_initiator(&user.id) {
            return self.release_for(cx, None, ReleaseReason::InitiatorLeft);
        }
        self.check_release_conditions(cx);
        self.notify(cx, |notify| notify.left.push(user.id));
    }

    /// Open invitations count: a call is not released while someone may still answer.
    pub(super) fn check_release_conditions(&mut self, cx: &mut Context) {
        let policy = &cx.settings.policy;
        let reason = match self.participants.len() {
            0 if policy.release_on_last_participant => ReleaseReason::LastParticipant,
            1 if policy.release_on_second_last_participant => ReleaseReason::SecondLastParticipant,
            left if left < policy.min_participants => ReleaseReason::TooFewParticipants,
            _ => return,
        };
        self.release_for(cx, None, reason);
    }

    pub(super) fn release_for(
        &mut self,
        cx: &mut Context,
        user: Option<User>,
        reason: ReleaseReason,
    ) {
        let unanswered = match reason {
            ReleaseReason::Shutdown => Refusal::ShuttingDown,
            _ => Refusal::NoAnswer,
        };
        self.refuse_initiator(cx, unanswered);
        let request = ReleaseRequest::new(user, Some(self.group.clone()), reason);
        for leg in mem::take(&mut self.participants).into_keys() {
            cx.close(leg, Flow::ReleaseRequest(request.clone()));
        }
        self.ended.get_or_insert(reason);
    }
}
