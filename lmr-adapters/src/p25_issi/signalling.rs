//! SIP as it arrives: who sent it, and which procedure it belongs to. Also the steps that group
//! and unit-to-unit calls share.

use std::time::{Duration, Instant};

use sip_ua::{
    Binding, Event as SipEvent, Hop, Incoming, Input, Message, Method, Request, Response,
    SessionEnd, SessionId,
};
use tracing::{debug, info, warn_span};

use super::{
    call::{LegId, Party},
    group_call,
    names::{GroupId, RfssName, UnitId},
    parameters,
    priority::{CallPriority, Negotiation, sequence_of},
    reasons::{self, Refusal},
    rfss::{Rfss, T1, Timer},
    rtp_session::Role,
    sdp::Description,
    settings::PeerId,
    unit_call,
};
use crate::{Destination, common::notice::Subject};

/// A response for the log: its status, and its Warning if it has one.
pub(super) fn describe(response: &Response) -> String {
    let warning = response.warnings().next().map(|(_, text)| text);
    format!("{} {}", response.status(), warning.as_deref().unwrap_or(response.reason()))
}

impl Rfss {
    /// Takes a SIP message, or other news from the SIP sockets.
    ///
    /// A message is looked at before the SIP endpoint gets it. Unknown senders are refused without
    /// any state, and a few things are read that the endpoint would not report.
    pub fn handle_sip(&mut self, now: Instant, mut input: Input) {
        if let Input::Message { source, bytes } = &mut input {
            let peers = &self.shared.settings.peers;
            let known_host = peers.iter().any(|peer| peer.address.ip() == source.address.ip());
            match known_host.then(|| Message::parse(bytes.clone())) {
                None => return self.refuse_unknown_rfss(now, *source, bytes, None),
                Some(Ok(Message::Request(request))) => {
                    let Some(peer) = self.sender(*source, &request) else {
                        let name = RfssName::of_sender(&request);
                        return self.refuse_unknown_rfss(now, *source, bytes, name);
                    };
                    // Responses go to the configured address, because an RFSS may send from any
                    // port and its Via holds only its name.
                    if !source.transport.is_stream() {
                        source.address = peers[peer].address;
                    }
                    self.sip.handle_input(now, input);
                    if request.method() == Method::Invite {
                        self.read_reinvite(now, peer, &request);
                    }
                    // The request is handled before the RFSS is marked as up. That would send our
                    // INVITEs, which could cross the one that has just arrived.
                    self.handle_sip_events(now);
                    return self.note_alive(now, peer);
                }
                Some(Ok(Message::Response(response))) if response.status() < 200 => {
                    // A response does not name its sender, so it is recognised by its address.
                    let at_port = peers.iter().position(|peer| peer.address == source.address);
                    let at_host =
                        peers.iter().position(|it| it.address.ip() == source.address.ip());
                    let to_invite =
                        response.header("CSeq").is_some_and(|it| it.ends_with("INVITE"));
                    if let Some(peer) = at_port.or(at_host).filter(|_| to_invite) {
                        self.note_proceeding(now, peer, &response);
                    }
                }
                // The endpoint handles final responses, and reports what it cannot parse.
                Some(_) => {}
            }
        }
        self.sip.handle_input(now, input);
        self.handle_sip_events(now);
    }

    /// The configured RFSS that sent `request`. It is known by its name and IP address together.
    /// Without a name in Via, it must send from its configured port.
    fn sender(&self, source: Hop, request: &Request) -> Option<PeerId> {
        let name = RfssName::of_sender(request);
        self.shared.settings.peers.iter().position(|peer| match name {
            Some(name) => peer.name == name && peer.address.ip() == source.address.ip(),
            None => peer.address == source.address,
        })
    }

    fn refuse_unknown_rfss(
        &mut self,
        now: Instant,
        source: Hop,
        bytes: &[u8],
        name: Option<RfssName>,
    ) {
        let (refusal, address) = (reasons::UNKNOWN_RFSS, source.address);
        self.sip.refuse(source, bytes, &self.response_for(refusal));
        let _via = name.map(|name| warn_span!("via", %name).entered());
        self.shared.notice(now, address, refusal.reason);
    }

    /// Answers a request with an error, and logs and counts that.
    pub(super) fn refuse(&mut self, now: Instant, incoming: &Incoming, refusal: Refusal) {
        let Incoming { id, source, request, .. } = incoming;
        self.sip.respond(now, *id, self.response_for(refusal));
        let to = request.address("To");
        let to = to.as_ref().and_then(|it| it.uri().user());
        let _request = warn_span!("request", method = %request.method(), to).entered();
        let radio = UnitId::of(request, "From").map(|unit| unit.radio);
        let destination = GroupId::of(request).map(|it| Destination::Talkgroup(it.talkgroup));
        let subject = Subject { radio, destination, ..source.address.into() };
        self.shared.notice(now, subject, refusal.reason);
    }

    fn response_for(&self, refusal: Refusal) -> Response {
        let own = self.shared.settings.name.to_string();
        Response::new(refusal.status).with_warning(399, &own, refusal.warning)
    }

    /// Hands each event of the SIP endpoint to its procedure. Call it after every input to the
    /// endpoint.
    pub(super) fn handle_sip_events(&mut self, now: Instant) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                SipEvent::Request(incoming) => {
                    self.serve(now, &incoming, |rfss, peer| rfss.register(now, peer, &incoming))
                }
                SipEvent::Invite { session, incoming } => {
                    self.serve(now, &incoming, |rfss, peer| {
                        match UnitId::of(&incoming.request, "To") {
                            Some(unit) => {
                                rfss.handle_unit_invite(now, peer, unit, session, &incoming)
                            }
                            None => rfss.handle_group_invite(now, peer, session, &incoming),
                        }
                    });
                }
                SipEvent::SessionRequest { session, incoming } => {
                    self.serve(now, &incoming, |rfss, _| rfss.answer(now, session, &incoming));
                }
                SipEvent::Progress { session, .. } => {
                    let leg = self.sessions.get(&session).and_then(|id| self.legs.get_mut(id));
                    if let Some(leg) = leg.filter(|leg| leg.rtp.call.radio().is_some()) {
                        leg.setup.proceeding = true;
                    }
                }
                SipEvent::Answered { session, response } => {
                    self.handle_answered(now, session, &response)
                }
                SipEvent::RemoteDescription { session, sdp } => {
                    self.take_answer(now, session, Description::parse(&sdp))
                }
                SipEvent::Confirmed { session } => {
                    if let Some(&id) = self.sessions.get(&session) {
                        self.with_leg(now, id, |leg, shared| leg.confirm(now, shared));
                    }
                }
                SipEvent::Ended { session, cause } => self.handle_ended(now, session, &cause),
                SipEvent::Response { request, session: Some(session), response } => {
                    self.handle_reinvite_response(now, session, request, &response)
                }
                SipEvent::Response { request, response, .. } => {
                    self.handle_probe_response(now, request, &response)
                }
                SipEvent::Registration { registration, response } => {
                    self.handle_registration(now, registration, &response)
                }
                SipEvent::Refused { source, status, cause } => {
                    let malformed = matches!(status, None | Some(400));
                    let reason = if malformed { &reasons::BAD_SIP } else { &reasons::UNSERVED_SIP };
                    let _sip = warn_span!("sip", status, cause).entered();
                    self.shared.notice(now, source.address, reason);
                }
                // This adapter neither subscribes nor has the endpoint check its sessions.
                SipEvent::Checked { .. }
                | SipEvent::Notify { .. }
                | SipEvent::Resubscribed { .. }
                | SipEvent::SubscriptionEnded { .. } => {}
                _ => debug!("an unknown SIP event is ignored"),
            }
        }
    }

    /// Runs `handle`, which answers the request unless it returns a refusal.
    fn serve(
        &mut self,
        now: Instant,
        incoming: &Incoming,
        handle: impl FnOnce(&mut Self, PeerId) -> Result<(), Refusal>,
    ) {
        let sender = self.sender(incoming.source, &incoming.request).ok_or(reasons::UNKNOWN_RFSS);
        if let Err(refusal) = sender.and_then(|peer| handle(self, peer)) {
            self.refuse(now, incoming, refusal);
        }
    }

    /// Takes a REGISTER for a unit or a group.
    fn register(&mut self, now: Instant, peer: PeerId, incoming: &Incoming) -> Result<(), Refusal> {
        let lifetimes = Duration::ZERO..=self.shared.settings.registration_period;
        let binding =
            Binding::read(&incoming.request, lifetimes).map_err(|_| reasons::BAD_CONTACT)?;
        match UnitId::of(&incoming.request, "To") {
            Some(unit) => self.register_unit(now, peer, unit, incoming, &binding)?,
            None => self.register_group(now, peer, incoming, &binding)?,
        }
        // For an RFSS that answers no probe, this is how long it counts as up.
        if let Binding::Add { expires, .. } = binding {
            let until = &mut self.peers[peer].registered_until;
            *until = Some(now + expires).max(*until);
        }
        Ok(())
    }

    /// Refuses an INVITE that has crossed one of ours, if ours has the higher priority. At equal
    /// priority the gateway gives way, so that a call comes about whichever side the RFSS thinks
    /// has won.
    pub(super) fn check_collision(&self, id: LegId, theirs: CallPriority) -> Result<(), Refusal> {
        let ours = self.legs.get(&id).filter(|it| it.session.is_some() && it.rtp.remote.is_none());
        match ours.map(|leg| CallPriority::new(leg.negotiation.emergency)) {
            Some(ours) if ours > theirs => Err(reasons::COLLIDING),
            _ => Ok(()),
        }
    }

    /// Answers the RFSS's initial INVITE. With `raise`, we then make the call an emergency.
    pub(super) fn accept(
        &mut self,
        now: Instant,
        id: LegId,
        session: SessionId,
        invite: &Incoming,
        raise: bool,
    ) -> Result<(), Refusal> {
        self.attach(now, id, session, false);
        let leg = self.legs.get_mut(&id).ok_or(reasons::NO_SUCH_CALL)?;
        if let Some(offered) = Description::of(&invite.request).and_then(|it| it.session_id) {
            leg.local.session_id = offered;
        }
        leg.negotiation = Negotiation::default();
        leg.negotiation.establish(&invite.request, sequence_of(&invite.request));
        leg.negotiation.change(raise);
        let emergency = CallPriority::of_initial(&invite.request).emergency;
        self.take_priority(now, id, emergency);
        info!(with = %id.party, rfss = %self.shared.settings.peers[id.peer].name, emergency, "ISSI call accepted");
        self.answer(now, session, invite)
    }

    /// Answers the offer in an INVITE or re-INVITE.
    fn answer(
        &mut self,
        now: Instant,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let id = *self.sessions.get(&session).ok_or(reasons::NO_SUCH_CALL)?;
        let offer = Description::of(&invite.request);
        let has_sdp = invite.request.part("application/sdp").is_some();
        let leg = self.legs.get(&id).ok_or(reasons::NO_SUCH_CALL)?;
        // A re-INVITE may carry nothing but parameters.
        let remote =
            self.check_media(id.peer, if has_sdp { offer } else { leg.rtp.remote.clone() })?;
        let leg = self.legs.get_mut(&id).ok_or(reasons::NO_SUCH_CALL)?;
        leg.local.version += 1;
        let flags = match id.party {
            Party::Group(_) => group_call::answer_flags(&invite.request),
            Party::Unit(_) => unit_call::answer_flags(&invite.request),
        };
        let response = Response::new(200)
            .with_header("Contact", leg.rtp.call.contact(self.shared.settings.name))
            .with_parts([parameters::with_sdp(leg.local.answer(&remote), &flags)]);
        self.sip.respond(now, invite.id, response);
        self.connect(now, id, remote);
        Ok(())
    }

    fn handle_answered(&mut self, now: Instant, session: SessionId, response: &Response) {
        let Some(&id) = self.sessions.get(&session) else { return };
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.negotiation.establish(response, None);
        self.timers.stop(&Timer::Answer(id));
        // An answer that needed a repeated INVITE may come from a home that has restarted, and has
        // lost our registrations.
        if leg.rtp.call.role == Role::GroupServing && leg.unanswered_for(now) >= T1 {
            self.schedule_restore(now, id.peer);
        }
        self.take_answer(now, session, Description::of(response));
    }

    /// Takes the RFSS's SDP answer. The call ends if that has no stream which we may use.
    pub(super) fn take_answer(
        &mut self,
        now: Instant,
        session: SessionId,
        remote: Option<Description>,
    ) {
        let Some(&id) = self.sessions.get(&session) else { return };
        match self.check_media(id.peer, remote) {
            Ok(remote) => {
                self.connect(now, id, remote);
                self.with_leg(now, id, |leg, shared| leg.confirm(now, shared));
            }
            Err(refusal) => {
                self.shared.discard(now, id, refusal.reason);
                self.drop_leg(now, id, refusal.warning);
            }
        }
    }

    /// Accepts only a stream at one of the RFSS's own addresses, so that it cannot direct our
    /// speech at a third party. With port 0 nothing is sent, so the address does not matter.
    pub(super) fn check_media(
        &self,
        peer: PeerId,
        remote: Option<Description>,
    ) -> Result<Description, Refusal> {
        let peer = &self.shared.settings.peers[peer];
        let is_its_own = |ip| ip == peer.address.ip() || peer.media.contains(&ip);
        let is_safe = |it: &Description| it.address.port() == 0 || is_its_own(it.address.ip());
        remote.filter(is_safe).ok_or(reasons::NO_MEDIA)
    }

    /// A session has ended or failed. Its leg goes too, unless it is to be set up again.
    fn handle_ended(&mut self, now: Instant, session: SessionId, cause: &SessionEnd) {
        self.alerting.retain(|_, call| call.session != session);
        let Some(&id) = self.sessions.get(&session) else { return };
        // An INVITE that times out is a refusal only if the radio has rung. Otherwise its link may
        // just be down for a moment, and the radio stays in its MCPTT call.
        let has_rung = self.legs.get(&id).is_some_and(|leg| leg.setup.proceeding);
        match cause {
            SessionEnd::Bye(_) => self.report_hang_up(id),
            // The INVITEs have crossed, and the radio's own call to the gateway is on its way.
            SessionEnd::Rejected(response) if matches!(response.status(), 491 | 603) => {}
            SessionEnd::Rejected(response) if has_rung || !response.is_local() => {
                self.report_hang_up(id)
            }
            // These are failures of the link or the RFSS, and not the radio's choice.
            SessionEnd::Rejected(_)
            | SessionEnd::Cancelled(_)
            | SessionEnd::NoAnswer
            | SessionEnd::NoAck
            | SessionEnd::Expired
            | SessionEnd::Lost(_) => {}
            _ => debug!(with = %id.party, "a session has ended for an unknown cause"),
        }
        let cause = match cause {
            SessionEnd::Bye(_) | SessionEnd::Cancelled(_) if self.retry_released(now, id) => return,
            SessionEnd::Bye(_) | SessionEnd::Cancelled(_) => "released by the RFSS",
            SessionEnd::Rejected(response) if self.retry_refused(now, id, response) => return,
            SessionEnd::Rejected(response) if response.is_local() => {
                self.shared.discard(now, id, &reasons::INVITE_UNANSWERED);
                "INVITE not answered"
            }
            SessionEnd::Rejected(response) => {
                let _answer = warn_span!("invite", answer = describe(response)).entered();
                self.shared.discard(now, id, &reasons::INVITE_REFUSED);
                "INVITE refused"
            }
            _ => {
                self.schedule_restore(now, id.peer);
                "signalling lost"
            }
        };
        self.drop_leg(now, id, cause);
    }
}
