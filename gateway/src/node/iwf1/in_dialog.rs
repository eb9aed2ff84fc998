//! Requests inside a call, in both directions: re-INVITE, UPDATE and INFO.
//!
//! What a re-INVITE means depends on its direction. From a participant, a change is a modify
//! request, whose response waits for the procedures. From the host, it is an update, which is
//! answered at once. One that changes nothing but SDP is answered at once too. INFO carries the
//! host's notifications.

use mcptt_core::{
    LegId,
    flow::{
        CallType, CallTypeUpdate, CriteriaUpdate, Flow, Modification, ModifyRequest,
        ModifyResponse, PreconfiguredGroupUpdate, Refusal, User,
    },
};
use sip_ua::{Content, Incoming, Method, RequestId, Response};

use super::{
    Context, Iwf1,
    codec::{self, Bodies, in_dialog},
    leg::Phase,
};

/// The most flows that may wait for one session to be established. Further ones are dropped.
const MAX_DEFERRED: usize = 1024;

impl Iwf1 {
    /// A re-INVITE, UPDATE, INFO or MESSAGE in the dialog of a leg.
    pub(super) fn handle_in_dialog(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        incoming: &Incoming,
    ) {
        tracing::debug!(leg = %id, method = %incoming.request.method(), "request in the dialog");
        let outcome =
            Bodies::read(&incoming.request).and_then(|bodies| match incoming.request.method() {
                Method::Invite | Method::Update => self.handle_offer(cx, id, incoming, bodies),
                _ => Ok(self.handle_info(cx, id, bodies)),
            });
        let refuse = |refusal| Some(self.refuse_in_dialog(id, &refusal, None));
        if let Some(response) = outcome.unwrap_or_else(refuse) {
            self.endpoint.respond(cx.now, incoming.id, response);
        }
    }

    /// A failure response, which names the requester and the group as a success would (TS 23.379
    /// 10.19.2.12, 10.19.2.21).
    fn refuse_in_dialog(&self, id: LegId, refusal: &Refusal, requester: Option<&User>) -> Response {
        let Some(leg) = self.legs.get(&id) else { return self.refuse(refusal, &"none") };
        let requester = requester.unwrap_or(&leg.details.participant);
        let mut names = Bodies::naming(Some(requester), leg.details.wire_group());
        names.set_session_type(leg.details.signalled.session_type, leg.details.signalled.chat);
        self.refuse_naming(refusal, &leg.call_name(), names)
    }

    fn handle_info(&mut self, cx: &mut Context<'_>, id: LegId, bodies: Bodies) -> Option<Response> {
        let details = &mut self.legs.get_mut(&id)?.details;
        // Only the host notifies. An INFO from a participant is answered, and otherwise ignored.
        let group = details.group.clone().filter(|_| details.towards_host);
        let correction = in_dialog::read_correction(&bodies, &details.signalled);
        if let Some(flow) =
            group.and_then(|group| in_dialog::read_info(bodies, &details.participant, group))
        {
            if let Flow::CriteriaUpdate(update) = &flow {
                details.signalled.apply_update(update);
            }
            cx.deliver(id, flow);
        }
        self.correct_call_type(cx, id, correction);
        Some(Response::new(200))
    }

    /// Tells the procedures if the host has said, in a 200 or an INFO, that the call is of another
    /// type than this leg has signalled.
    pub(super) fn correct_call_type(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        call_type: Option<CallType>,
    ) {
        let details = self.legs.get_mut(&id).map(|leg| &mut leg.details);
        if let (Some(details), Some(call_type)) = (details.filter(|it| it.towards_host), call_type)
            && let Some(group) = details.group.clone()
        {
            details.signalled.call_type = call_type;
            let update = CallTypeUpdate::new(details.caller.clone(), group, call_type);
            cx.deliver(id, Flow::CallTypeUpdate(update));
        }
    }

    /// A re-INVITE or UPDATE. Gives no response if it is a modify request, which the procedures
    /// answer.
    fn handle_offer(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        incoming: &Incoming,
        mut bodies: Bodies,
    ) -> Result<Option<Response>, Refusal> {
        let leg = self.legs.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        bodies.sdp = leg.negotiation.read_offer(&incoming.request, &self.settings.lmr_codecs)?;
        Self::deliver_alert_in_call(cx, &leg.party, &leg.details, &bodies);
        let details = &mut leg.details;
        // A host may name a new pre-configured group in any re-INVITE, beside another change.
        if let (true, Some(group), Some(new)) =
            (details.towards_host, &details.group, &bodies.info.preconfigured_group_id)
            && details.signalled.preconfigured_group.replace(new.clone()).as_ref() != Some(new)
        {
            let update = PreconfiguredGroupUpdate::new(
                details.participant.clone(),
                group.clone(),
                new.clone(),
            );
            cx.deliver(id, Flow::PreconfiguredGroupUpdate(update));
        }
        let sender = Some(&details.participant.id).filter(|_| !details.towards_host);
        let modification = in_dialog::read_modification(&bodies, &details.signalled, sender)?;
        if let Some(Modification::CallType(_)) = modification {
            details.signalled.declarer = bodies.info.calling_user_id.as_ref().or(sender).cloned();
        }
        // The first arm is for a participant. In all the others, the request is from the host.
        match (modification, details.group.clone()) {
            (Some(modification), Some(group)) if !details.towards_host => {
                let requester = User {
                    // The procedures check that only a leg which stands for several users names
                    // somebody else.
                    id: bodies.info.calling_user_id.unwrap_or(details.participant.id.clone()),
                    functional_alias: bodies.info.functional_alias,
                };
                let mut request = ModifyRequest::new(
                    requester,
                    bodies.info.calling_group_id.unwrap_or(group),
                    modification,
                );
                let floor = bodies.sdp.as_ref().and_then(|offer| offer.media.floor);
                request.implicit_floor_request = floor.is_some_and(|floor| floor.implicit_request);
                leg.pending_modify = Some((incoming.id, request.clone(), bodies.sdp));
                cx.deliver(id, Flow::ModifyRequest(request));
                return Ok(None);
            }
            (Some(Modification::CallType(call_type)), Some(group)) => {
                details.signalled.call_type = call_type;
                let user = bodies.acting_user(Some(&details.caller.id))?;
                cx.deliver(id, Flow::CallTypeUpdate(CallTypeUpdate::new(user, group, call_type)));
            }
            (Some(Modification::Criteria(criteria)), Some(group)) => {
                details.signalled.criteria = Some(criteria.clone());
                cx.deliver(id, Flow::CriteriaUpdate(CriteriaUpdate::new(group, criteria)));
            }
            // A change of participants is for a leg that stands for several users. It is answered
            // here at once, like any update from the host.
            (Some(modification), Some(group)) => {
                let request = ModifyRequest::new(details.caller.clone(), group, modification);
                cx.deliver(id, Flow::ModifyRequest(request));
            }
            // It only refreshes the session, or changes its SDP.
            (None, _) | (_, None) => {}
        }
        // The 200 to a re-INVITE has SDP in any case: the answer, or else an offer.
        let wants_sdp = bodies.sdp.is_some() || incoming.request.method() == Method::Invite;
        let answer = wants_sdp.then(|| leg.negotiation.answer_again(bodies.sdp)).flatten();
        self.note_new_media(cx, id);
        Ok(Some(Response::new(200).with_parts(answer)))
    }

    /// Sends a flow that neither sets up nor ends a leg.
    pub(super) fn send_in_dialog(&mut self, cx: &mut Context<'_>, id: LegId, flow: Flow) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        match flow {
            Flow::ModifyResponse(response) => self.respond_to_modify(cx, id, &response),
            _ if leg.phase != Phase::Established => {
                let is_kept = leg.deferred.len() < MAX_DEFERRED;
                tracing::debug!(leg = %id, flow = flow.name(), is_kept, "the leg is not established yet");
                if is_kept {
                    leg.deferred.push(flow);
                }
            }
            Flow::ModifyRequest(request) => {
                let (user, modification) =
                    (request.requester.clone(), request.modification.clone());
                self.send_modification(cx, id, &user, &modification, Some(request));
            }
            Flow::CallTypeUpdate(update) => {
                self.send_modification(
                    cx,
                    id,
                    &update.user,
                    &Modification::CallType(update.call_type),
                    None,
                );
            }
            // Who joined and who left is an extension, so it goes only where INFO is asked for.
            Flow::Notify(notify) if notify.not_acknowledged.is_empty() && !leg.wants_info => {}
            flow => {
                if let Flow::CriteriaUpdate(update) = &flow {
                    leg.details.signalled.apply_update(update);
                }
                let Some(bodies) = in_dialog::write_info(&flow) else { return };
                let content = Content::new()
                    .with_header("Info-Package", codec::INFO_PACKAGE)
                    .with_header("Content-Disposition", "Info-Package")
                    .with_parts(bodies.into_parts());
                _ = self.endpoint.request_in_session(cx.now, leg.session, Method::Info, content);
            }
        }
    }

    /// Sends a re-INVITE. With `request` it is a modify request, and without it an update from the
    /// host.
    fn send_modification(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        user: &User,
        modification: &Modification,
        request: Option<ModifyRequest>,
    ) {
        let priority = match modification {
            Modification::CallType(call_type) => self.resource_priority(*call_type),
            _ => Content::new(),
        };
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let (details, group) = (&leg.details, leg.details.wire_group());
        let mut bodies =
            in_dialog::write_modification(user, group, modification, &details.signalled);
        // Even in a dialog, a request says whom it is for (TS 24.379 10.1.1.4.7, 6.3.3.1.6).
        if details.towards_host {
            bodies.info.request_uri = group.map(ToString::to_string);
            bodies.info.client_id = Some(self.clients.client_id(&user.id));
        } else {
            bodies.info.request_uri = Some(details.participant.id.to_string());
        }
        let sdp = leg
            .negotiation
            .offer_again(request.as_ref().is_some_and(|request| request.implicit_floor_request));
        // An update holds from now on. A request holds only once the host has accepted it.
        if request.is_none() {
            leg.details.signalled.apply(modification);
        }
        if *modification == Modification::CallType(CallType::Emergency) {
            self.checks.note_emergency_update(cx.now, id);
        }
        let content = priority.with_parts(sdp.into_iter().chain(bodies.into_parts()));
        match (
            self.endpoint.request_in_session(cx.now, leg.session, Method::Invite, content),
            request,
        ) {
            (Ok(sent), request) => drop(leg.sent_modifies.insert(sent, request)),
            (Err(_), Some(request)) => cx.deliver(
                id,
                Flow::ModifyResponse(ModifyResponse::to(&request, Err(Refusal::Unreachable))),
            ),
            (Err(error), None) => {
                tracing::warn!(call = %leg.call_name(), %error, "call type update not sent")
            }
        }
    }

    /// The final response to a request of ours in a dialog. Only that to a re-INVITE matters.
    pub(super) fn handle_modify_response(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        sent: RequestId,
        response: &Response,
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Some(request) = leg.sent_modifies.remove(&sent) else { return };
        tracing::debug!(call = %leg.call_name(), leg = %id, status = response.status(), "re-INVITE answered");
        let result = if response.is_success() {
            if let Some(request) = &request {
                leg.details.signalled.apply(&request.modification);
            }
            let (bodies, answer) =
                (Bodies::read(response).unwrap_or_default(), leg.negotiation.read(response));
            // With another update under way, this one may have been for an earlier call type.
            if request.is_none() && leg.sent_modifies.is_empty() {
                self.note_call_type_shown(id);
            }
            self.take_later_answer(cx, id, answer);
            Ok(in_dialog::read_modified(bodies))
        } else {
            Err(codec::read_refusal(response))
        };
        if let Some(request) = &request {
            cx.deliver(id, Flow::ModifyResponse(ModifyResponse::to(request, result)));
        }
    }

    /// Answers the re-INVITE that carried a modify request.
    fn respond_to_modify(&mut self, cx: &mut Context<'_>, id: LegId, response: &ModifyResponse) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Some((incoming, request, offer)) = leg.pending_modify.take() else { return };
        // If this request has crossed an update of ours, the endpoint will send that update again,
        // with a call type that is then out of date. A new update must follow it.
        let crossed = matches!(request.modification, Modification::CallType(_))
            && response.result.is_ok()
            && leg.sent_modifies.values().any(Option::is_none);
        let response = match &response.result {
            Ok(modified) => {
                leg.details.signalled.apply(&request.modification);
                let mut bodies = in_dialog::write_modified(
                    &response.requester,
                    leg.details.wire_group(),
                    modified,
                );
                if let Modification::Criteria(criteria) = &request.modification {
                    bodies.info.criteria = Some(criteria.clone());
                }
                let answer = leg.negotiation.answer_again(offer);
                self.note_new_media(cx, id);
                Response::new(200).with_parts(answer.into_iter().chain(bodies.into_parts()))
            }
            Err(refusal) => {
                // A 408 in a dialog would end the session, although only the modification has
                // failed.
                let refusal = if refusal.status() == 408 { &Refusal::Unreachable } else { refusal };
                self.refuse_in_dialog(id, refusal, Some(&response.requester))
            }
        };
        self.endpoint.respond(cx.now, incoming, response);
        if crossed {
            self.send_modification(cx, id, &request.requester, &request.modification, None);
        }
    }
}
