//! Who of the constituent group is in the call.

use std::{mem, time::Instant};

use super::{ConstituentCall, Member};
use crate::{
    GroupId, LegId, McpttId,
    floor::Body,
    flow::{
        AdHocGroupCallResponse, Flow, IwfAdHocGroupCallRequest, LeaveRequest, Refusal,
        ReleaseReason, ReleaseRequest, User,
    },
    media::{FloorParameters, MediaParameters},
    system::{Output, Party, context::Context, serving::floor_answer},
};

impl ConstituentCall {
    pub(super) fn invite_members(&mut self, cx: &mut Context, now: Instant, to_host: LegId) {
        self.to_host = Some(to_host);
        self.answer_deadline = Some(now + cx.settings.policy.answer_timeout);
        for user in cx.affiliated.get(&self.constituent).cloned().unwrap_or_default() {
            self.invite(cx, user);
        }
        self.end_if_empty(cx, Refusal::NobodyAffiliated);
    }

    fn invite(&mut self, cx: &mut Context, user: McpttId) {
        let wanted = user != self.request.caller.id && cx.settings.profile(&user).may_participate;
        if wanted && user.is_in(&cx.settings.domain) {
            let leg = cx.open(Party::User(user.clone()), Some(self.id));
            let request =
                IwfAdHocGroupCallRequest { invitee: Some(user.clone()), ..self.request.clone() };
            cx.send(leg, Flow::Invitation(request));
            self.members.insert(leg, Member { user: user.into(), joined: false });
        }
    }

    /// Whoever affiliates to the constituent group enters late, and whoever ceases to is removed.
    pub(in crate::system) fn handle_affiliation(
        &mut self,
        cx: &mut Context,
        user: &McpttId,
        group: &GroupId,
        affiliated: bool,
    ) {
        let leg =
            self.members.iter().find(|(_, member)| member.user.id == *user).map(|(&leg, _)| leg);
        match (leg, affiliated) {
            _ if *group != self.constituent => {}
            (None, true) => self.invite(cx, user.clone()),
            (Some(leg), false) => {
                cx.send(
                    leg,
                    Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::NoLongerEligible)),
                );
                self.remove(cx, leg, Refusal::NobodyAffiliated);
            }
            _ => {}
        }
    }

    pub(super) fn accept(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        response: AdHocGroupCallResponse,
    ) {
        let (Some(member), Some(to_host)) = (self.members.get_mut(&leg), self.to_host) else {
            return;
        };
        let answer = match response.result {
            Ok(answer) => answer,
            Err(refusal) => return self.remove(cx, leg, refusal),
        };
        member.user = cx.verified(User {
            id: member.user.id.clone(),
            functional_alias: response.responder_alias,
        });
        member.joined = true;
        if !mem::replace(&mut self.answered, true) {
            let offered = self.request.sdp_offer.floor;
            // Only one member at a time can be with the host, so nobody is queued there.
            let floor = floor_answer(
                offered,
                offered.map(|floor| FloorParameters { queueing: false, ..floor }),
            );
            cx.respond(
                to_host,
                AdHocGroupCallResponse::to(&self.request, Ok(MediaParameters { floor, ..answer })),
            );
        }
        if let Some(state) = self.floor_state.clone() {
            cx.send_floor(leg, state);
        }
        cx.outputs.push_back(Output::SpeechChanged(self.id));
    }

    pub(super) fn remove(&mut self, cx: &mut Context, leg: LegId, refusal: Refusal) {
        cx.legs.remove(&leg);
        self.members.remove(&leg);
        if let (Some(requester), Some(to_host)) =
            (self.requester.take_if(|requester| requester.leg == leg), self.to_host)
        {
            cx.send_floor(to_host, Body::Release(requester.talker.user).into());
        }
        cx.outputs.push_back(Output::SpeechChanged(self.id));
        self.end_if_empty(cx, refusal);
    }

    fn end_if_empty(&mut self, cx: &mut Context, refusal: Refusal) {
        if self.members.is_empty() {
            self.leave_host(cx, ReleaseReason::LastParticipant, refusal);
        }
    }

    pub(super) fn leave_host(&mut self, cx: &mut Context, reason: ReleaseReason, refusal: Refusal) {
        let last = match self.answered {
            true => Flow::LeaveRequest(LeaveRequest::new(reason)),
            false => Flow::CallResponse(AdHocGroupCallResponse::to(&self.request, Err(refusal))),
        };
        self.to_host.into_iter().for_each(|leg| cx.close(leg, last.clone()));
        self.ended.get_or_insert(reason);
    }

    /// 10.6.2.4.1.2 step 3c.
    pub(super) fn release_members(
        &mut self,
        cx: &mut Context,
        user: Option<User>,
        reason: ReleaseReason,
    ) {
        let request = ReleaseRequest::new(user, Some(self.request.group.clone()), reason);
        for leg in mem::take(&mut self.members).into_keys() {
            cx.close(leg, Flow::ReleaseRequest(request.clone()));
        }
        self.ended.get_or_insert(reason);
    }
}
