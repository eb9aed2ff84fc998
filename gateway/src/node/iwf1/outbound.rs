//! What this node does to a call: its INVITE, its response to the other party's, and its BYE.

use mcptt_core::{
    GroupId, LegId, Urgency,
    flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, Participants, Refusal},
    media::MediaParameters,
    system::Party,
};
use sip_ua::{Content, Method, Refresher, Response};

use super::{
    Context, Iwf1,
    addressing::Function,
    codec::{self, call},
    leg::{Leg, Phase, Subject},
};

impl Iwf1 {
    pub(super) fn resource_priority(&self, call_type: CallType) -> Content {
        let values = &self.settings.resource_priority;
        let value = match call_type.urgency() {
            Urgency::Normal => &values.normal,
            Urgency::ImminentPeril => &values.imminent_peril,
            Urgency::Emergency => &values.emergency,
        };
        value
            .iter()
            .fold(Content::new(), |content, value| content.with_header("Resource-Priority", value))
    }

    pub(super) fn open_call(&mut self, cx: &mut Context<'_>, id: LegId, to: Party, flow: &Flow) {
        let Some(subject) = Subject::of(flow, true) else { return };
        let (caller, group) = (subject.caller.clone(), subject.group.clone());
        if let Err(refusal) = self.send_invite(cx, id, &to, flow, subject) {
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
        subject: Subject,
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
                    Party::Peer(_) => request.options.answer_mode,
                };
                (call::write_invitation(request), &request.sdp_offer, invite, answer_mode)
            }
            _ => return Err(Refusal::UnsupportedSession),
        };
        let hop = target.hop();
        self.check_room_for_leg(subject.known.call_type.urgency())?;
        let mut negotiation = self.open_media(cx, id, self.media_for(to), None)?;
        let sdp = negotiation
            .offer(offer, self.settings.client.is_some())
            .inspect_err(|_| cx.ports.close(id))?;
        let request = request
            .with_header("Contact", self.contact(hop.transport, &subject))
            .with_header("Recv-Info", codec::INFO_PACKAGE)
            .with_content(self.resource_priority(subject.known.call_type))
            .with_content(call::write_answer_mode(answer_mode))
            .with_parts([sdp].into_iter().chain(bodies.into_parts()));
        let session = self.endpoint.invite(cx.now, request, target);
        let mut leg =
            Leg::new(to.clone(), session, hop.transport, Phase::Calling, subject, negotiation);
        leg.call = cx.procedures.call_of(id);
        self.insert_leg(id, leg);
        Ok(())
    }

    /// The ad hoc group whose call a request is to enter again. That call may have ended unnoticed,
    /// so an emergency takes the way of an alert's follow-on call unless someone here is still in it.
    fn call_to_rejoin<'a>(&self, request: &'a AdHocGroupCallRequest) -> Option<&'a GroupId> {
        let Participants::Group(group) = &request.participants else { return None };
        let is_running = || {
            self.legs
                .values()
                .any(|leg| leg.subject.towards_host && leg.subject.group.as_ref() == Some(group))
        };
        let is_emergency = request.options.call_type == CallType::Emergency;
        (self.session_identities.has(group) && (!is_emergency || is_running())).then_some(group)
    }

    pub(super) fn send_on_call(&mut self, cx: &mut Context<'_>, id: LegId, flow: Flow) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (session, group) = (leg.session, leg.subject.wire_group());
        match (leg.phase, flow) {
            (
                Phase::Closing(bye),
                Flow::ReleaseResponse(response) | Flow::LeaveResponse(response),
            ) => {
                self.endpoint.respond(cx.now, bye, call::write_release_response(&response, group));
            }
            (Phase::Closing(bye), Flow::ReleaseRequest(_) | Flow::LeaveRequest(_)) => {
                self.endpoint.respond(cx.now, bye, Response::new(200));
            }
            (_, Flow::ReleaseRequest(request)) => {
                self.endpoint.hang_up(cx.now, session, call::write_release(&request, group))
            }
            (_, Flow::LeaveRequest(request)) => {
                self.endpoint.hang_up(cx.now, session, call::write_leave(&request, group))
            }
            (_, Flow::Ringing | Flow::RequestReturn(_)) if leg.takes_no_progress => return,
            (Phase::Ringing(_), Flow::Ringing) => {
                return self.endpoint.answer(cx.now, session, Response::new(180));
            }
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
                leg.subject.group = leg.subject.group.take().or(response.group.clone());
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

    fn accept(
        &mut self,
        cx: &Context<'_>,
        id: LegId,
        response: &AdHocGroupCallResponse,
        media: &MediaParameters,
    ) {
        let Some(contact) = self.legs.get(&id).map(|leg| self.contact(leg.transport, &leg.subject))
        else {
            return;
        };
        let asserted = self.asserted();
        let Some(leg) = self.legs.get_mut(&id) else { return };
        (leg.phase, leg.has_floor_control) = (Phase::Answered, media.floor.is_some());
        let subject = &leg.subject;
        let sdp = leg.negotiation.accept(media, self.settings.client.is_some());
        let bodies =
            call::write_response(response, subject.wire_group(), subject.known.criteria.as_ref());
        let success = call::success(response, self.settings.psi.domain().as_str())
            .with_header("Contact", contact)
            .with_content(asserted)
            .with_header("Recv-Info", codec::INFO_PACKAGE)
            // TS 24.379 6.2.3.1.1 and 6.3.3.2.3.2: the side away from the host refreshes.
            .with_refresher(if subject.towards_host { Refresher::Uas } else { Refresher::Uac })
            .with_parts(sdp.into_iter().chain(bodies.into_parts()));
        self.endpoint.answer(cx.now, leg.session, success);
        self.queue_for_checks(cx.now, id);
    }

    fn reject(
        &mut self,
        cx: &Context<'_>,
        id: LegId,
        response: &AdHocGroupCallResponse,
        refusal: &Refusal,
    ) {
        let Some(leg) = self.legs.get(&id) else { return };
        if leg.subject.known.call_type == CallType::Emergency && !leg.subject.towards_host {
            self.meters.emergency_refused(&leg.subject.caller.id, refusal);
        }
        let mut bodies = call::write_response(response, leg.subject.wire_group(), None);
        bodies.set_session_type(leg.subject.known.session_type, leg.subject.known.chat);
        let _user = tracing::warn_span!("leg", user = %leg.subject.participant.id).entered();
        let failure = self.refuse_naming(refusal, &leg.call_name(), bodies);
        self.endpoint.answer(cx.now, leg.session, failure);
    }
}
