//! What the other party does to set up or end a call: its INVITE and ACK, its responses to our
//! INVITE, and its BYE or CANCEL. Each becomes a flow for the procedures.

use mcptt_core::{
    LegId,
    flow::{AdHocGroupCallResponse, Flow, LeaveRequest, Refusal, ReleaseReason},
    system::Party,
};
use rand::Rng;
use sip_ua::{Incoming, Response, SessionEnd, SessionId};

use super::{
    Context, Iwf1,
    codec::{self, Bodies, call, details::CallDetails, in_dialog, release},
    leg::{Leg, Phase},
    negotiation,
};

/// What the procedures are told when a leg ends without anybody having chosen that.
fn connection_lost() -> Flow {
    Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::ConnectionLost))
}

/// Whether an INVITE or its 200 asks for INFO requests with mcptt-info (RFC 6086).
fn wants_info(content: &sip_ua::Content) -> bool {
    content.list("Recv-Info").any(|package| package.eq_ignore_ascii_case(codec::INFO_PACKAGE))
}

impl Iwf1 {
    /// Opens a leg for an initial INVITE, or refuses it.
    pub(super) fn handle_invite(
        &mut self,
        cx: &mut Context<'_>,
        session: SessionId,
        invite: &Incoming,
    ) {
        let from = match self.admit(cx.now, invite) {
            Ok(from) => from,
            Err(denied) => return self.deny(cx.now, denied, invite),
        };
        let Err(refusal) = self.open_inbound_leg(cx, &from, session, invite) else { return };
        // A response names the caller and the group, whatever its result (TS 23.283 10.17.2.3).
        // They are read again, because the request may have failed for another of its bodies.
        let info = Bodies::read_info(&invite.request);
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        let caller = info.calling_user_id.or(sender);
        // With a calling group this would be an invitation, and the host accounts for those.
        if let (Some(caller), Some(true), None) = (&caller, info.emergency, &info.calling_group_id)
        {
            self.meters.emergency_refused(caller, &refusal);
        }
        let group = info.calling_group_id.or_else(|| info.request_uri?.parse().ok());
        let is_private = info.session_type.as_deref() == Some("private");
        let mut names =
            Bodies::naming(caller.map(Into::into).as_ref(), group.filter(|_| !is_private).as_ref());
        names.info.session_type = info.session_type;
        self.deny_naming(cx.now, refusal.into(), invite, names);
    }

    fn open_inbound_leg(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let mut bodies = Bodies::read(&invite.request)?;
        let allowed = self.media_for(from);
        // The procedures need an offer. For an INVITE without one, we presume what the party would
        // offer, and make the real offer in our 200.
        let mut presumed = None;
        let offer = match &mut bodies.sdp {
            Some(offer) => &mut offer.media,
            None => presumed
                .insert(allowed.presumed_offer(bodies.info.end_to_end_security == Some(true))),
        };
        allowed.restrict(offer, &self.settings.lmr_codecs);
        let offer = negotiation::choose(offer)?;
        let flow = call::read_invite(&invite.request, &bodies, from, offer, self.random.random())?;
        let details = CallDetails::of(&flow, false).ok_or(Refusal::UnsupportedSession)?;
        // The alert comes before the limits, so that it gets through even if the call is shed.
        Self::deliver_alert_in_call(cx, from, &details, &bodies);
        if !self.intake.admits(details.signalled.call_type.urgency()) {
            return Err(Refusal::ShuttingDown);
        }
        self.check_invite_limits(cx, from, &details)?;

        let omits_provisionals =
            bodies.sdp.is_none() && invite.request.list("Require").any(|tag| tag == "100rel");
        let id = cx.procedures.open_leg(from.clone());
        // The procedures already have the leg, so they must be told if it gets no ports.
        let negotiation = self
            .open_media(cx, id, allowed, bodies.sdp)
            .inspect_err(|_| cx.deliver(id, connection_lost()))?;
        let mut leg = Leg::new(
            from.clone(),
            session,
            invite.source.transport,
            Phase::Ringing(cx.now),
            details,
            negotiation,
        );
        leg.wants_info = wants_info(&invite.request);
        leg.omits_provisionals = omits_provisionals;
        self.session_identities.note(&leg.details, &invite.request);
        cx.deliver(id, flow);
        // The leg has a call only now that the procedures have seen the request.
        leg.call = cx.procedures.call_of(id);
        tracing::debug!(call = %leg.call_name(), leg = %id, call_id = invite.request.call_id(), "INVITE received");
        self.insert_leg(id, leg);
        Ok(())
    }

    /// A provisional response to our INVITE.
    pub(super) fn handle_progress(&mut self, cx: &mut Context<'_>, id: LegId, response: &Response) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.negotiation.note_progress(response);
        tracing::debug!(call = %leg.call_name(), leg = %id, status = response.status(), "provisional response");
        if response.status() == 180 {
            cx.deliver(id, Flow::Ringing);
        }
        // Only a host sends a request return.
        if !leg.details.towards_host {
            return;
        }
        if let Ok(bodies) = Bodies::read(response)
            && let Some(request_return) = call::read_return(bodies, &leg.details.caller)
        {
            cx.deliver(id, Flow::RequestReturn(request_return));
        }
    }

    /// A 2xx to our INVITE. The endpoint has sent the ACK.
    pub(super) fn handle_answer(&mut self, cx: &mut Context<'_>, id: LegId, success: &Response) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let CallDetails { caller, group, signalled, .. } = &mut leg.details;
        let mut correction = None;
        let response = Bodies::read(success).and_then(|bodies| {
            correction = in_dialog::read_correction(&bodies, signalled);
            let answer = leg.negotiation.take_first_answer(success)?;
            Ok(call::read_response(success, bodies, caller.clone(), group.clone(), answer))
        });
        match response {
            Ok(mut response) => {
                // The response in a private call names no group, so the group is taken from the
                // host's session identity.
                let session = success
                    .address("Contact")
                    .and_then(|contact| codec::group_of_session(contact.uri()));
                response.group = response.group.or(session);
                group.clone_from(&response.group);
                leg.wants_info = wants_info(success);
                leg.has_floor_control = leg.negotiation.remote_floor().is_some();
                self.session_identities.note(&leg.details, success);
                cx.deliver(id, Flow::CallResponse(response));
                // The procedures get the response first, and then any correction as an update to
                // that call.
                self.correct_call_type(cx, id, correction);
                self.queue_for_checks(cx.now, id);
                self.note_call_type_shown(id);
                self.establish(cx, id);
            }
            Err(refusal) => {
                // The 2xx has made a dialog, which only a BYE can end.
                tracing::warn!(call = %leg.call_name(), %refusal, "the answer cannot be used");
                self.endpoint.hang_up(
                    cx.now,
                    leg.session,
                    release::write_leave(&LeaveRequest::new(ReleaseReason::Unspecified), None),
                );
                self.fail(cx, id, Refusal::NoCommonCodec);
            }
        }
    }

    /// The ACK for our 200. If that 200 had the offer, the ACK had the answer. Without a usable
    /// answer the call has no media, and only a BYE can say so (RFC 3261 13.3.1.4).
    pub(super) fn handle_ack(&mut self, cx: &mut Context<'_>, id: LegId) {
        let Some(leg) = self.legs.get(&id) else { return };
        if leg.negotiation.is_complete() {
            self.send_held_floor(id);
            return self.establish(cx, id);
        }
        self.meters.refused(&Refusal::NoCommonCodec, &leg.call_name());
        let leave = LeaveRequest::new(ReleaseReason::Unspecified);
        self.endpoint.hang_up(cx.now, leg.session, release::write_leave(&leave, None));
        self.remove_leg(cx, id);
        cx.deliver(id, Flow::LeaveRequest(leave));
    }

    /// Sends the flows that have waited for the dialog. A request that overtook the 200 would have
    /// got 481.
    fn establish(&mut self, cx: &mut Context<'_>, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.phase = Phase::Established;
        tracing::debug!(call = %leg.call_name(), leg = %id, deferred = leg.deferred.len(), "leg established");
        for flow in std::mem::take(&mut leg.deferred) {
            self.send_on_call(cx, id, flow);
        }
    }

    /// Our INVITE has failed. Removes the leg, and gives the procedures the failure response.
    fn fail(&mut self, cx: &mut Context<'_>, id: LegId, refusal: Refusal) {
        tracing::debug!(leg = %id, %refusal, "our INVITE has failed");
        let Some(Leg { details, .. }) = self.remove_leg(cx, id) else { return };
        cx.deliver(
            id,
            Flow::CallResponse(AdHocGroupCallResponse::new(
                details.caller,
                details.group,
                Err(refusal),
            )),
        );
    }

    /// The endpoint has ended a session, for any reason but our own BYE, CANCEL or failure
    /// response.
    pub(super) fn handle_end(&mut self, cx: &mut Context<'_>, id: LegId, cause: SessionEnd) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        // The host has ended the last leg that this node had in the call, or has refused it. The
        // call is then taken to be over, so the next request for its group goes to the PSI again.
        if let (SessionEnd::Bye(_) | SessionEnd::Rejected(_), true, Some(group)) =
            (&cause, leg.details.towards_host, &leg.details.group)
            && !cx.procedures.has_others_in(id)
        {
            self.session_identities.forget(group);
        }
        let ending = |request| {
            release::read_ending(request, leg.details.group.clone(), leg.details.towards_host)
        };
        let flow = match &cause {
            SessionEnd::Bye(bye) => {
                let flow = ending(&bye.request);
                tracing::debug!(call = %leg.call_name(), leg = %id, "BYE received");
                // The leg stays, because the 200 to the BYE carries the release response.
                leg.phase = Phase::Closing(bye.id);
                return cx.deliver(id, flow);
            }
            SessionEnd::Cancelled(cancel) => ending(cancel),
            SessionEnd::Rejected(response) => {
                // An invitee who has migrated is redirected by their primary system, with 302.
                let redirection =
                    Bodies::read(response).ok().as_ref().and_then(call::read_redirection);
                match redirection.filter(|_| !leg.details.towards_host) {
                    Some(notify) => Flow::Redirection(notify),
                    None => return self.fail(cx, id, codec::read_refusal(response)),
                }
            }
            // NoAck, NoAnswer, Expired, Lost, and any cause that the endpoint may add: nobody chose
            // this end, so it is logged.
            cause => {
                let forgotten = matches!(cause, SessionEnd::Lost(answer) if answer.status() == 481);
                let why = match cause {
                    SessionEnd::NoAck => "no ACK",
                    SessionEnd::Expired => "the session timer expired",
                    _ if forgotten => "the other party no longer has the call",
                    _ => "a request in the session failed",
                };
                tracing::warn!(call = %leg.call_name(), user = %leg.details.participant.id, why, "leg lost");
                let party = leg.party.clone();
                // This comes before the leg is removed. Removing a party's last leg also forgets
                // when all its dialogs were last checked.
                self.handle_loss(cx, &party, forgotten);
                connection_lost()
            }
        };
        self.remove_leg(cx, id);
        cx.deliver(id, flow);
    }
}
