//! What this node does to set up or end a call: its INVITE, its responses to the other party's
//! INVITE, and its BYE or CANCEL. Each begins as a flow of the procedures.

use mcptt_core::{
    GroupId, LegId, Urgency,
    flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, Participants, Refusal},
    media::MediaParameters,
    system::Party,
};
use sip_ua::{Content, Method, Refresher, Response};

use super::{
    Context, Iwf1,
    codec::{self, call, details::CallDetails, release},
    leg::{Leg, Phase},
    psi::Function,
};

impl Iwf1 {
    /// The Resource-Priority field for a call of this type (RFC 8101), if one is configured.
    pub(super) fn resource_priority(&self, call_type: CallType) -> Content {
        let values = &self.settings.resource_priority;
        let value = match call_type.urgency() {
            Urgency::Normal => &values.normal,
            Urgency::ImminentPeril => &values.imminent_peril,
            Urgency::Emergency => &values.emergency,
        };
        match value {
            Some(value) => Content::new().with_header("Resource-Priority", value),
            None => Content::new(),
        }
    }

    /// Sends the INVITE for a call request or an invitation. If it cannot be sent, the procedures
    /// get a failure response at once.
    pub(super) fn open_call(&mut self, cx: &mut Context<'_>, id: LegId, to: Party, flow: &Flow) {
        let Some(details) = CallDetails::of(flow, true) else { return };
        let (caller, group) = (details.caller.clone(), details.group.clone());
        if let Err(refusal) = self.send_invite(cx, id, &to, flow, details) {
            tracing::debug!(leg = %id, ?to, %refusal, "no INVITE can be sent");
            cx.deliver(
                id,
                Flow::CallResponse(AdHocGroupCallResponse::new(caller, group, Err(refusal))),
            );
        }
    }

    fn send_invite(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        to: &Party,
        flow: &Flow,
        details: CallDetails,
    ) -> Result<(), Refusal> {
        let (bodies, offer, (request, target), answer_mode) = match flow {
            Flow::CallRequest(request) => {
                let rejoined = self.call_to_rejoin(request);
                let mut bodies = call::write_request(request, rejoined.is_some());
                bodies.info.client_id = Some(self.clients.client_id(&request.caller.id));
                let invite = self.request_to_host(to, rejoined, Method::Invite)?;
                (bodies, &request.sdp_offer, invite, request.options.answer_mode)
            }
            Flow::Invitation(request) => {
                let invite = self.request_for(to, Function::Participating, Method::Invite)?;
                let answer_mode = match to {
                    Party::User(user) => {
                        self.clients.answer_mode(cx.now, user, request.options.answer_mode)
                    }
                    // A peer applies its own users' settings.
                    Party::Peer(_) => request.options.answer_mode,
                };
                (call::write_invitation(request), &request.sdp_offer, invite, answer_mode)
            }
            _ => return Err(Refusal::UnsupportedSession),
        };
        // Ports are opened last, because every failure after that must close them again.
        let hop = target.hop();
        self.check_leg_limits(details.signalled.call_type.urgency())?;
        let mut negotiation = self.open_media(cx, id, self.media_for(to), None)?;
        let sdp = negotiation
            .offer(offer, self.settings.client.is_some())
            .inspect_err(|_| cx.ports.close(id))?;
        let request = request
            .with_header("Contact", self.contact(hop.transport, &details))
            .with_header("Recv-Info", codec::INFO_PACKAGE)
            .with_content(self.resource_priority(details.signalled.call_type))
            .with_content(call::write_answer_mode(answer_mode))
            .with_parts([sdp].into_iter().chain(bodies.into_parts()));
        let session = self.endpoint.invite(cx.now, request, target);
        let mut leg =
            Leg::new(to.clone(), session, hop.transport, Phase::Calling, details, negotiation);
        leg.call = cx.procedures.call_of(id);
        tracing::debug!(call = %leg.call_name(), leg = %id, to = %hop, "INVITE sent");
        self.insert_leg(id, leg);
        Ok(())
    }

    /// The ad hoc group whose call `request` is to rejoin, at its session identity.
    ///
    /// That call may have ended without our noticing, and the rejoin would then fail. An emergency
    /// must not risk that. Unless someone here is still in the call, it is sent as the call that
    /// follows an alert instead.
    fn call_to_rejoin<'a>(&self, request: &'a AdHocGroupCallRequest) -> Option<&'a GroupId> {
        let Participants::Group(group) = &request.participants else { return None };
        let is_running = || {
            self.legs
                .values()
                .any(|leg| leg.details.towards_host && leg.details.group.as_ref() == Some(group))
        };
        let is_emergency = request.options.call_type == CallType::Emergency;
        (self.session_identities.has(group) && (!is_emergency || is_running())).then_some(group)
    }

    /// Sends a flow on an existing leg. What it becomes in SIP depends on the leg's phase.
    pub(super) fn send_on_call(&mut self, cx: &mut Context<'_>, id: LegId, flow: Flow) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (session, group) = (leg.session, leg.details.wire_group());
        // An arm that returns keeps the leg. Every other arm ends it.
        match (leg.phase, flow) {
            (
                Phase::Closing(bye),
                Flow::ReleaseResponse(response) | Flow::LeaveResponse(response),
            ) => {
                self.endpoint.respond(
                    cx.now,
                    bye,
                    release::write_release_response(&response, group),
                );
            }
            // Both sides have ended the leg at once. The other party's BYE only needs its 200.
            (Phase::Closing(bye), Flow::ReleaseRequest(_) | Flow::LeaveRequest(_)) => {
                self.endpoint.respond(cx.now, bye, Response::new(200));
            }
            // The endpoint chooses between BYE, CANCEL and a failure response.
            (_, Flow::ReleaseRequest(request)) => {
                self.endpoint.hang_up(cx.now, session, release::write_release(&request, group))
            }
            (_, Flow::LeaveRequest(request)) => {
                self.endpoint.hang_up(cx.now, session, release::write_leave(&request, group))
            }
            (_, Flow::Ringing | Flow::RequestReturn(_)) if leg.omits_provisionals => return,
            (Phase::Ringing(_), Flow::Ringing) => {
                return self.endpoint.answer(cx.now, session, Response::new(180));
            }
            // Ringing means nothing after the answer, and FloorControl is never sent between
            // systems.
            (_, Flow::Ringing | Flow::FloorControl(_)) => return,
            (Phase::Ringing(_), Flow::RequestReturn(request_return)) => {
                return self.endpoint.answer(cx.now, session, call::write_return(&request_return));
            }
            (Phase::Ringing(_), Flow::Redirection(notify)) => {
                let moved =
                    Response::new(302).with_header("Contact", format!("<{}>", notify.partner_id));
                self.endpoint.answer(
                    cx.now,
                    session,
                    moved.with_parts(call::write_redirection(&notify).into_parts()),
                );
            }
            (Phase::Ringing(since), Flow::CallResponse(response)) => {
                // An ad hoc call has its group only now that the host has made one.
                leg.details.group = leg.details.group.take().or(response.group.clone());
                match &response.result {
                    Ok(answer) => {
                        self.meters.setup.record(cx.now - since);
                        return self.accept(cx, id, &response, answer);
                    }
                    Err(refusal) => self.reject(cx, id, &response, refusal),
                }
            }
            (_, flow) => return self.send_in_dialog(cx, id, flow),
        }
        self.remove_leg(cx, id);
    }

    /// Answers the other party's INVITE with 200.
    fn accept(
        &mut self,
        cx: &Context<'_>,
        id: LegId,
        response: &AdHocGroupCallResponse,
        media: &MediaParameters,
    ) {
        let Some(contact) = self.legs.get(&id).map(|leg| self.contact(leg.transport, &leg.details))
        else {
            return;
        };
        let asserted = self.asserted();
        let Some(leg) = self.legs.get_mut(&id) else { return };
        (leg.phase, leg.has_floor_control) = (Phase::Answered, media.floor.is_some());
        let details = &leg.details;
        let sdp = leg.negotiation.accept(media, self.settings.client.is_some());
        let bodies = call::write_response(
            response,
            details.wire_group(),
            details.signalled.criteria.as_ref(),
        );
        let success = call::success(response, self.settings.psi.domain().as_str())
            .with_header("Contact", contact)
            .with_content(asserted)
            .with_header("Recv-Info", codec::INFO_PACKAGE)
            // The side away from the host refreshes the session (TS 24.379 6.2.3.1.1, 6.3.3.2.3.2).
            .with_refresher(if details.towards_host { Refresher::Uas } else { Refresher::Uac })
            .with_parts(sdp.into_iter().chain(bodies.into_parts()));
        tracing::debug!(call = %leg.call_name(), leg = %id, "INVITE accepted");
        self.endpoint.answer(cx.now, leg.session, success);
        self.queue_for_checks(cx.now, id);
    }

    /// Answers the other party's INVITE with a failure.
    fn reject(
        &mut self,
        cx: &Context<'_>,
        id: LegId,
        response: &AdHocGroupCallResponse,
        refusal: &Refusal,
    ) {
        let Some(leg) = self.legs.get(&id) else { return };
        // A caller's own emergency has failed. An invitation that fails may still reach others.
        if leg.details.signalled.call_type == CallType::Emergency && !leg.details.towards_host {
            self.meters.emergency_refused(&leg.details.caller.id, refusal);
        }
        let mut bodies = call::write_response(response, leg.details.wire_group(), None);
        bodies.set_session_type(leg.details.signalled.session_type, leg.details.signalled.chat);
        let _user = tracing::warn_span!("leg", user = %leg.details.participant.id).entered();
        let failure = self.refuse_naming(refusal, &leg.call_name(), bodies);
        self.endpoint.answer(cx.now, leg.session, failure);
    }
}
