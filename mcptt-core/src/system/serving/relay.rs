//! Passing flows between a user and the host, and ending their pair of legs.
//!
//! A release or leave request is answered here at once, without waiting for the other side.

use super::{ServedCall, State, reason_for_host};
use crate::{
    LegId,
    flow::{
        AdHocGroupCallResponse, Flow, LeaveRequest, Refusal, ReleaseReason, ReleaseResponse,
        RequestReturn, patterns,
    },
    system::{
        Output,
        context::{Context, Timer},
    },
};

impl ServedCall {
    pub(super) fn handle_from_user(&mut self, cx: &mut Context, leg: LegId, flow: Flow) {
        let Some(served) = self.users.get(&leg) else { return };
        match (&served.state, flow) {
            (State::Invited { .. }, Flow::CallResponse(response)) => {
                self.respond(cx, leg, response)
            }
            (State::Invited { .. }, Flow::Ringing) => cx.send(served.to_host, Flow::Ringing),
            (State::Joined, Flow::ModifyRequest(mut request)) => {
                request.requester = (cx.behind_proxy(&served.user.id, &request.requester))
                    .unwrap_or_else(|| cx.sender(&served.user, Some(request.requester)));
                cx.send(served.to_host, Flow::ModifyRequest(request));
            }
            (_, Flow::ReleaseRequest(mut request)) => {
                request.user = Some(cx.sender(&served.user, request.user));
                self.end(cx, leg, leg, request.reason, Flow::ReleaseRequest(request));
            }
            (_, Flow::LeaveRequest(request)) => {
                self.end(cx, leg, leg, request.reason, Flow::LeaveRequest(request))
            }
            (
                _,
                flow @ (patterns::from_host!()
                | patterns::opening!()
                | patterns::closing_response!()
                | Flow::CallResponse(_)
                | Flow::ModifyRequest(_)
                | Flow::Redirection(_)
                | Flow::Ringing
                | Flow::FloorControl(_)),
            ) => cx.ignore(leg, &flow),
        }
    }

    /// `leg` is the leg to the user, and `from` the one to the host.
    pub(super) fn handle_from_host(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        from: LegId,
        flow: Flow,
    ) {
        match flow {
            // The host names another group than this call has. Either an invitation for an earlier
            // call of the same user was taken to be for this one, or the host has restarted and
            // taken a repeat of the request for a new one. The two calls must not be mixed.
            Flow::CallResponse(AdHocGroupCallResponse {
                group: Some(group),
                result: Ok(_),
                ..
            })
            | Flow::RequestReturn(RequestReturn { group, .. })
                if self.answerer(leg) == Some(from)
                    && self.group.as_ref().is_some_and(|known| *known != group) =>
            {
                self.dismiss(cx, leg, ReleaseReason::ConnectionLost, Refusal::Busy)
            }
            Flow::CallResponse(response) if self.answerer(leg) == Some(from) => {
                self.respond(cx, leg, response)
            }
            Flow::ReleaseRequest(ref request) => {
                // Who started the call is forgotten only if it is surely over. From a standard
                // host, the removal of one user looks like a release with no reason.
                if !matches!(
                    request.reason,
                    ReleaseReason::Unspecified | ReleaseReason::ConnectionLost
                ) && let Some(group) = self.group.clone()
                {
                    cx.handed_over.remove(&(self.host.clone(), group.clone()));
                    cx.timers.stop(&Timer::HandedOver((self.host.clone(), group)));
                }
                self.end(cx, leg, from, request.reason, flow)
            }
            Flow::LeaveRequest(ref request) => self.end(cx, leg, from, request.reason, flow),
            Flow::SubscribeResponse(Err(_)) => {
                cx.close(leg, flow);
                cx.legs.remove(&from);
                self.remove(cx, leg, self.last_reason);
            }
            Flow::RequestReturn(ref request_return) => {
                self.group.get_or_insert(request_return.group.clone());
                cx.send(leg, flow);
            }
            Flow::Ringing if self.answerer(leg) == Some(from) => cx.send(leg, flow),
            Flow::Notify(_)
            | Flow::ModifyResponse(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::CallTypeUpdate(_)
            | Flow::CriteriaUpdate(_)
            | Flow::FloorControl(_)
            | Flow::Redirection(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_) => cx.send(leg, flow),
            patterns::opening!()
            | patterns::closing_response!()
            | Flow::CallResponse(_)
            | Flow::ModifyRequest(_)
            | Flow::Ringing => cx.ignore(from, &flow),
        }
    }

    /// Passes a release or leave request on to the other leg of the pair of `leg`, and answers it.
    fn end(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        from: LegId,
        reason: ReleaseReason,
        request: Flow,
    ) {
        let Some(served) = self.users.get(&leg) else { return };
        let response = ReleaseResponse::new(Some(served.user.clone()), self.group.clone());
        let response = match request {
            Flow::ReleaseRequest(_) => Flow::ReleaseResponse(response),
            _ => Flow::LeaveResponse(response),
        };
        // The side that owed a response has gone, so the other side gets a failure response.
        if self.answerer(leg) == Some(from) {
            cx.send(from, response);
            return self.refuse(cx, leg, Refusal::Unreachable);
        }
        cx.close(if from == leg { served.to_host } else { leg }, request);
        cx.close(from, response);
        self.remove(cx, leg, reason);
    }

    pub(super) fn remove(&mut self, cx: &mut Context, leg: LegId, reason: ReleaseReason) {
        let Some(served) = self.users.remove(&leg) else { return };
        self.to_user.remove(&served.to_host);
        self.answer_timers.stop(&leg);
        (self.last_reason, self.last_urgency) = (reason, served.urgency);
        if let State::Joined = served.state {
            tracing::info!(call = %self.id, user = %served.user.id, reason = reason.label(), "left");
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        }
    }

    /// Ends both legs of a user, on this system's own initiative.
    pub(super) fn dismiss(
        &mut self,
        cx: &mut Context,
        leg: LegId,
        reason: ReleaseReason,
        refusal: Refusal,
    ) {
        let request = Flow::LeaveRequest(LeaveRequest::new(reason));
        if let Some(answerer) = self.answerer(leg) {
            cx.close(answerer, request);
            return self.refuse(cx, leg, refusal);
        }
        if let Some(to_host) = self.leg_to_host(leg) {
            cx.close(to_host, Flow::LeaveRequest(LeaveRequest::new(reason_for_host(reason))));
        }
        cx.close(leg, request);
        self.remove(cx, leg, reason);
    }
}
