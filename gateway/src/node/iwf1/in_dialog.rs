//! Requests inside a call, in both directions: re-INVITE, UPDATE and INFO.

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

/// Notifications that may wait for one session to be established.
const MAX_DEFERRED: usize = 1024;

impl Iwf1 {
    pub(super) fn handle_in_dialog(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        incoming: &Incoming,
    ) {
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

    /// TS 23.379 10.19.2.12, 10.19.2.21: a failure names the requester and the group too.
    fn refuse_in_dialog(&self, id: LegId, refusal: &Refusal, requester: Option<&User>) -> Response {
        let Some(leg) = self.legs.get(&id) else { return self.refuse(refusal, &"none") };
        let requester = requester.unwrap_or(&leg.subject.participant);
        let mut names = Bodies::naming(Some(requester), leg.subject.wire_group());
        names.set_session_type(leg.subject.known.session_type, leg.subject.known.chat);
        self.refuse_naming(refusal, &leg.call_name(), names)
    }

    fn handle_info(&mut self, cx: &mut Context<'_>, id: LegId, bodies: Bodies) -> Option<Response> {
        let subject = &mut self.legs.get_mut(&id)?.subject;
        let group = subject.group.clone().filter(|_| subject.towards_host);
        let correction = in_dialog::read_correction(&bodies, &subject.known);
        if let Some(flow) =
            group.and_then(|group| in_dialog::read_info(bodies, &subject.participant, group))
        {
            if let Flow::CriteriaUpdate(update) = &flow {
                subject.known.apply_update(update);
            }
            cx.deliver(id, flow);
        }
        self.correct_call_type(cx, id, correction);
        Some(Response::new(200))
    }

    /// The host has said, other than by re-INVITE, that the call is not of the type that was asked for.
    pub(super) fn correct_call_type(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        call_type: Option<CallType>,
    ) {
        let subject = self.legs.get_mut(&id).map(|leg| &mut leg.subject);
        if let (Some(subject), Some(call_type)) = (subject.filter(|it| it.towards_host), call_type)
            && let Some(group) = subject.group.clone()
        {
            subject.known.call_type = call_type;
            let update = CallTypeUpdate::new(subject.caller.clone(), group, call_type);
            cx.deliver(id, Flow::CallTypeUpdate(update));
        }
    }

    /// Gives no response to a modify request: the procedures do.
    fn handle_offer(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        incoming: &Incoming,
        mut bodies: Bodies,
    ) -> Result<Option<Response>, Refusal> {
        let leg = self.legs.get_mut(&id).ok_or(Refusal::NoSuchCall)?;
        bodies.sdp = leg.negotiation.read_offer(&incoming.request, &self.settings.lmr_codecs)?;
        Self::take_alert_in_call(cx, &leg.party, &leg.subject, &bodies);
        let subject = &mut leg.subject;
        if let (true, Some(group), Some(new)) =
            (subject.towards_host, &subject.group, &bodies.info.preconfigured_group_id)
            && subject.known.preconfigured_group.replace(new.clone()).as_ref() != Some(new)
        {
            let update = PreconfiguredGroupUpdate::new(
                subject.participant.clone(),
                group.clone(),
                new.clone(),
            );
            cx.deliver(id, Flow::PreconfiguredGroupUpdate(update));
        }
        let sender = Some(&subject.participant.id).filter(|_| !subject.towards_host);
        let modification = in_dialog::read_modification(&bodies, &subject.known, sender)?;
        if let Some(Modification::CallType(_)) = modification {
            subject.known.declarer = bodies.info.calling_user_id.as_ref().or(sender).cloned();
        }
        match (modification, subject.group.clone()) {
            (Some(modification), Some(group)) if !subject.towards_host => {
                let requester = User {
                    // Only a proxy may name someone else, which the procedures see to.
                    id: bodies.info.calling_user_id.unwrap_or(subject.participant.id.clone()),
                    functional_alias: bodies.info.functional_alias,
                };
                let mut request = ModifyRequest::new(
                    requester,
                    bodies.info.calling_group_id.unwrap_or(group),
                    modification,
                );
                let floor = bodies.sdp.as_ref().and_then(|offer| offer.media.floor);
                request.implicit_floor_request = floor.is_some_and(|floor| floor.implicit_request);
                leg.their_modify = Some((incoming.id, request.clone(), bodies.sdp));
                cx.deliver(id, Flow::ModifyRequest(request));
                return Ok(None);
            }
            (Some(Modification::CallType(call_type)), Some(group)) => {
                subject.known.call_type = call_type;
                let user = bodies.acting_user(Some(&subject.caller.id))?;
                cx.deliver(id, Flow::CallTypeUpdate(CallTypeUpdate::new(user, group, call_type)));
            }
            (Some(Modification::Criteria(criteria)), Some(group)) => {
                subject.known.criteria = Some(criteria.clone());
                cx.deliver(id, Flow::CriteriaUpdate(CriteriaUpdate::new(group, criteria)));
            }
            // It is for a leg that stands for several users, and is answered here like any update.
            (Some(modification), Some(group)) => {
                let request = ModifyRequest::new(subject.caller.clone(), group, modification);
                cx.deliver(id, Flow::ModifyRequest(request));
            }
            _ => {}
        }
        let wants_sdp = bodies.sdp.is_some() || incoming.request.method() == Method::Invite;
        let answer = wants_sdp.then(|| leg.negotiation.answer_again(bodies.sdp)).flatten();
        self.note_new_media(cx, id);
        Ok(Some(Response::new(200).with_parts(answer)))
    }

    pub(super) fn send_in_dialog(&mut self, cx: &mut Context<'_>, id: LegId, flow: Flow) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        match flow {
            Flow::ModifyResponse(response) => self.respond_to_modify(cx, id, &response),
            _ if leg.phase != Phase::Established => {
                leg.deferred.extend((leg.deferred.len() < MAX_DEFERRED).then_some(flow))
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
                    leg.subject.known.apply_update(update);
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
        let (subject, group) = (&leg.subject, leg.subject.wire_group());
        let mut bodies = in_dialog::write_modification(user, group, modification, &subject.known);
        // TS 24.379 10.1.1.4.7, 6.3.3.1.6: even in a dialog, a request says whom it is for.
        if subject.towards_host {
            bodies.info.request_uri = group.map(ToString::to_string);
            bodies.info.client_id = Some(self.clients.client_id(&user.id));
        } else {
            bodies.info.request_uri = Some(subject.participant.id.to_string());
        }
        let sdp = leg
            .negotiation
            .offer_again(request.as_ref().is_some_and(|request| request.implicit_floor_request));
        if request.is_none() {
            leg.subject.known.apply(modification);
        }
        if *modification == Modification::CallType(CallType::Emergency) {
            self.checks.note_emergency_update(cx.now, id);
        }
        let content = priority.with_parts(sdp.into_iter().chain(bodies.into_parts()));
        match (
            self.endpoint.request_in_session(cx.now, leg.session, Method::Invite, content),
            request,
        ) {
            (Ok(sent), request) => drop(leg.our_modifies.insert(sent, request)),
            (Err(_), Some(request)) => cx.deliver(
                id,
                Flow::ModifyResponse(ModifyResponse::to(&request, Err(Refusal::Unreachable))),
            ),
            (Err(error), None) => {
                tracing::warn!(call = %leg.call_name(), %error, "call type update not sent")
            }
        }
    }

    pub(super) fn handle_modify_response(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        sent: RequestId,
        response: &Response,
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Some(request) = leg.our_modifies.remove(&sent) else { return };
        let result = if response.is_success() {
            request.iter().for_each(|request| leg.subject.known.apply(&request.modification));
            let (bodies, answer) =
                (Bodies::read(response).unwrap_or_default(), leg.negotiation.read(response));
            // With another update under way, this one may have been for an earlier call type.
            if request.is_none() && leg.our_modifies.is_empty() {
                self.note_call_type_shown(id);
            }
            self.take_later_answer(cx, id, answer);
            Ok(in_dialog::read_modified(bodies))
        } else {
            Err(codec::read_refusal(response))
        };
        request.iter().for_each(|request| {
            cx.deliver(id, Flow::ModifyResponse(ModifyResponse::to(request, result.clone())))
        });
    }

    fn respond_to_modify(&mut self, cx: &mut Context<'_>, id: LegId, response: &ModifyResponse) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Some((incoming, request, offer)) = leg.their_modify.take() else { return };
        // An update of ours that this request has crossed is tried again, and is then out of date.
        let crossed = matches!(request.modification, Modification::CallType(_))
            && response.result.is_ok()
            && leg.our_modifies.values().any(Option::is_none);
        let response = match &response.result {
            Ok(modified) => {
                leg.subject.known.apply(&request.modification);
                let mut bodies = in_dialog::write_modified(
                    &response.requester,
                    leg.subject.wire_group(),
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
                // A 408 would end the session, which is not what has failed.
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
