//! What the other party does to a call: its INVITE, its response to ours, and its BYE.

use mcptt_core::{
    LegId,
    flow::{AdHocGroupCallResponse, Flow, LeaveRequest, Refusal, ReleaseReason},
    system::Party,
    wire::SessionDescription,
};
use rand::Rng;
use sip_ua::{Event, Incoming, Response, SessionEnd, SessionId};

use super::{
    Context, Iwf1, Output, Peer, PeerMedia,
    codec::{self, Bodies, call, in_dialog},
    leg::{Leg, Phase, Subject},
    negotiation::{self, Negotiation},
};

fn lost() -> Flow {
    Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::ConnectionLost))
}

fn wants_info(content: &sip_ua::Content) -> bool {
    content.list("Recv-Info").any(|package| package.eq_ignore_ascii_case(codec::INFO_PACKAGE))
}

impl Iwf1 {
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
        let Err(refusal) = self.take_invite(cx, &from, session, invite) else { return };
        // TS 23.283 10.17.2.3: a response names the caller and the group, whatever its result.
        let info = Bodies::read_info(&invite.request);
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        let caller = info.calling_user_id.or(sender);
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

    fn take_invite(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let mut bodies = Bodies::read(&invite.request)?;
        let allowed = self.media_for(from);
        let mut presumed = None;
        let offer = match &mut bodies.sdp {
            Some(offer) => &mut offer.media,
            None => presumed
                .insert(allowed.presumed_offer(bodies.info.end_to_end_security == Some(true))),
        };
        allowed.restrict(offer, &self.settings.lmr_codecs);
        let offer = negotiation::choose(offer)?;
        let flow = call::read_invite(&invite.request, &bodies, from, offer, self.random.random())?;
        let subject = Subject::of(&flow, false).ok_or(Refusal::UnsupportedSession)?;
        Self::take_alert_in_call(cx, from, &subject, &bodies);
        if !self.intake.admits(subject.known.call_type.urgency()) {
            return Err(Refusal::ShuttingDown);
        }
        self.make_room_for_invite(cx, from, &subject)?;

        let takes_no_progress =
            bodies.sdp.is_none() && invite.request.list("Require").any(|tag| tag == "100rel");
        let id = cx.procedures.open_leg(from.clone());
        let negotiation =
            self.open_media(cx, id, allowed, bodies.sdp).inspect_err(|_| cx.deliver(id, lost()))?;
        let mut leg = Leg::new(
            from.clone(),
            session,
            invite.source.transport,
            Phase::Ringing(cx.now),
            subject,
            negotiation,
        );
        leg.wants_info = wants_info(&invite.request);
        leg.takes_no_progress = takes_no_progress;
        self.session_identities.note(&leg.subject, &invite.request);
        cx.deliver(id, flow);
        leg.call = cx.procedures.call_of(id);
        tracing::debug!(call = %leg.call_name(), leg = %id, call_id = invite.request.call_id(), "INVITE received");
        self.insert_leg(id, leg);
        Ok(())
    }

    /// What `party` can take in SDP. Only a peer has limits.
    pub(super) fn media_for(&self, party: &Party) -> PeerMedia {
        let is_it = |peer: &&Peer| matches!(party, Party::Peer(domain) if *domain == peer.domain);
        self.settings.peers.iter().find(is_it).map(|peer| peer.media.clone()).unwrap_or_default()
    }

    pub(super) fn open_media(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        allowed: PeerMedia,
        offer: Option<SessionDescription>,
    ) -> Result<Negotiation, Refusal> {
        let ports = cx.ports.open(id).ok_or(Refusal::NoPorts)?;
        if offer.as_ref().is_some_and(|offer| !negotiation::is_reachable(ports, offer)) {
            cx.ports.close(id);
            return Err(Refusal::NoCommonCodec);
        }
        Ok(Negotiation::new(ports, self.random.random(), allowed, offer))
    }

    pub(super) fn handle_session_event(&mut self, cx: &mut Context<'_>, event: Event) {
        let (Event::Progress { session, .. }
        | Event::Answered { session, .. }
        | Event::Confirmed { session }
        | Event::Checked { session }
        | Event::SessionRequest { session, .. }
        | Event::Response { session: Some(session), .. }
        | Event::RemoteDescription { session, .. }
        | Event::Ended { session, .. }) = event
        else {
            return;
        };
        let Some(&id) = self.by_session.get(&session) else { return };
        match event {
            Event::Progress { response, .. } => self.handle_progress(cx, id, &response),
            Event::Answered { response, .. } => self.handle_answer(cx, id, &response),
            Event::Confirmed { .. } => self.handle_ack(cx, id),
            Event::Checked { .. } => self.note_confirmed(id),
            Event::SessionRequest { incoming, .. } => self.handle_in_dialog(cx, id, &incoming),
            Event::Response { request, response, .. } => {
                self.handle_modify_response(cx, id, request, &response)
            }
            Event::RemoteDescription { sdp, .. } => {
                let answer = self.legs.get(&id).and_then(|leg| leg.negotiation.parse(&sdp));
                self.take_later_answer(cx, id, answer)
            }
            Event::Ended { cause, .. } => self.handle_end(cx, id, cause),
            _ => {}
        }
    }

    fn handle_progress(&mut self, cx: &mut Context<'_>, id: LegId, response: &Response) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.negotiation.note_progress(response);
        if response.status() == 180 {
            cx.deliver(id, Flow::Ringing);
        }
        if !leg.subject.towards_host {
            return;
        }
        let request_return = Bodies::read(response)
            .ok()
            .and_then(|bodies| call::read_return(bodies, &leg.subject.caller));
        request_return
            .into_iter()
            .for_each(|request_return| cx.deliver(id, Flow::RequestReturn(request_return)));
    }

    fn handle_answer(&mut self, cx: &mut Context<'_>, id: LegId, success: &Response) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Subject { caller, group, known, .. } = &mut leg.subject;
        let mut correction = None;
        let response = Bodies::read(success).and_then(|bodies| {
            correction = in_dialog::read_correction(&bodies, known);
            let answer = leg.negotiation.take_first_answer(success)?;
            Ok(call::read_response(success, bodies, caller.clone(), group.clone(), answer))
        });
        match response {
            Ok(mut response) => {
                // A private call's response names no group, so the session stands for one.
                let session = success
                    .address("Contact")
                    .and_then(|contact| codec::group_of_session(contact.uri()));
                response.group = response.group.or(session);
                group.clone_from(&response.group);
                leg.wants_info = wants_info(success);
                leg.has_floor_control = leg.negotiation.remote_floor().is_some();
                self.session_identities.note(&leg.subject, success);
                cx.deliver(id, Flow::CallResponse(response));
                self.correct_call_type(cx, id, correction);
                self.queue_for_checks(cx.now, id);
                self.note_call_type_shown(id);
                self.establish(cx, id);
            }
            Err(refusal) => {
                tracing::warn!(call = %leg.call_name(), %refusal, "the answer cannot be used");
                self.endpoint.hang_up(
                    cx.now,
                    leg.session,
                    call::write_leave(&LeaveRequest::new(ReleaseReason::Unspecified), None),
                );
                self.fail(cx, id, Refusal::NoCommonCodec);
            }
        }
    }

    /// If our 200 had the offer, the ACK had the answer. Without one that can be used, the call
    /// has no media, and only a BYE can say so (RFC 3261 13.3.1.4).
    fn handle_ack(&mut self, cx: &mut Context<'_>, id: LegId) {
        let Some(leg) = self.legs.get(&id) else { return };
        if leg.negotiation.is_complete() {
            self.send_held_floor(id);
            return self.establish(cx, id);
        }
        self.meters.refused(&Refusal::NoCommonCodec, &leg.call_name());
        let leave = LeaveRequest::new(ReleaseReason::Unspecified);
        self.endpoint.hang_up(cx.now, leg.session, call::write_leave(&leave, None));
        self.remove_leg(cx, id);
        cx.deliver(id, Flow::LeaveRequest(leave));
    }

    /// Requests in the dialog wait until now, lest one overtake the 200 and draw a 481.
    fn establish(&mut self, cx: &mut Context<'_>, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.phase = Phase::Established;
        for flow in std::mem::take(&mut leg.deferred) {
            self.send_on_call(cx, id, flow);
        }
    }

    pub(super) fn take_later_answer(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        answer: Option<SessionDescription>,
    ) {
        if self.legs.get_mut(&id).is_some_and(|leg| leg.negotiation.take_answer(answer).is_ok()) {
            self.note_new_media(cx, id);
        }
    }

    /// An offer has been answered after the procedures had settled the leg's media.
    pub(super) fn note_new_media(&mut self, cx: &mut Context<'_>, id: LegId) {
        self.outputs.push_back(Output::MediaChanged(id));
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let floor = leg.negotiation.remote_floor();
        if std::mem::replace(&mut leg.has_floor_control, floor.is_some()) != floor.is_some() {
            cx.deliver(id, Flow::FloorControl(floor));
        }
    }

    /// Our INVITE has failed.
    fn fail(&mut self, cx: &mut Context<'_>, id: LegId, refusal: Refusal) {
        let Some(Leg { subject, .. }) = self.remove_leg(cx, id) else { return };
        cx.deliver(
            id,
            Flow::CallResponse(AdHocGroupCallResponse::new(
                subject.caller,
                subject.group,
                Err(refusal),
            )),
        );
    }

    fn handle_end(&mut self, cx: &mut Context<'_>, id: LegId, cause: SessionEnd) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        // Nobody rejoins a call that its host has ended for them, or that it no longer knows.
        if let (SessionEnd::Bye(_) | SessionEnd::Rejected(_), true, Some(group)) =
            (&cause, leg.subject.towards_host, &leg.subject.group)
            && !cx.procedures.has_others_in(id)
        {
            self.session_identities.forget(group);
        }
        let ending = |request| {
            call::read_ending(request, leg.subject.group.clone(), leg.subject.towards_host)
        };
        let flow = match &cause {
            SessionEnd::Bye(bye) => {
                let flow = ending(&bye.request);
                leg.phase = Phase::Closing(bye.id);
                return cx.deliver(id, flow);
            }
            SessionEnd::Cancelled(cancel) => ending(cancel),
            SessionEnd::Rejected(response) => {
                let redirection =
                    Bodies::read(response).ok().as_ref().and_then(call::read_redirection);
                match redirection.filter(|_| !leg.subject.towards_host) {
                    Some(notify) => Flow::Redirection(notify),
                    None => return self.fail(cx, id, codec::read_refusal(response)),
                }
            }
            cause => {
                let forgotten = matches!(cause, SessionEnd::Lost(answer) if answer.status() == 481);
                let why = match cause {
                    SessionEnd::NoAck => "no ACK",
                    SessionEnd::Expired => "the session timer expired",
                    _ if forgotten => "the other party no longer has the call",
                    _ => "a request in the session failed",
                };
                tracing::warn!(call = %leg.call_name(), user = %leg.subject.participant.id, why, "leg lost");
                let party = leg.party.clone();
                // The others are checked first, while the party still has a record of the sweep.
                self.handle_loss(cx, &party, forgotten);
                lost()
            }
        };
        self.remove_leg(cx, id);
        cx.deliver(id, flow);
    }
}
