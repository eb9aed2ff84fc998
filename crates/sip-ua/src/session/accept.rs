//! The answering side of INVITE, re-INVITE and UPDATE.

use std::time::Instant;

use rand::Rng;
use tracing::debug;

use super::{Session, State, Unacknowledged};
use crate::{
    Endpoint, Event, Incoming, IncomingId, Method, Part, Request, Response, SessionEnd, SessionId,
    endpoint::Dialog,
};

impl Endpoint {
    /// Answers the initial INVITE of a session, as [`Self::respond`] does. A failure ends it.
    pub fn answer(&mut self, now: Instant, session: SessionId, response: Response) {
        let proceeding = self
            .sessions
            .get(&session)
            .filter(|session| matches!(session.state, State::Proceeding));
        if let Some(invite) = proceeding.and_then(|session| session.unanswered) {
            self.respond(now, invite, response);
        }
    }

    /// Starts a session for an initial INVITE, and asks the application to answer it.
    pub(crate) fn receive_invite(&mut self, now: Instant, incoming: Incoming) {
        if self.refuse_short_interval(now, &incoming) {
            return;
        }
        let contact = self.contact(incoming.source.transport);
        let Some(server) = self.servers.get(&incoming.id) else { return };
        let dialog = Dialog::called(&incoming.request, server, contact, self.settings.pin_dialogs);
        let session = self.insert_session(Session::new(dialog, State::Proceeding));
        self.await_answer(session, incoming.id);
        self.events.push_back(Event::Invite { session, incoming });
    }

    /// Ties a server transaction to its session, so that the response to it changes the session.
    fn await_answer(&mut self, id: SessionId, request: IncomingId) {
        if let (Some(session), Some(server)) =
            (self.sessions.get_mut(&id), self.servers.get_mut(&request))
        {
            session.unanswered = Some(request);
            server.session = Some(id);
        }
    }

    /// Takes a request in the dialog of a session.
    pub(crate) fn receive_in_session(&mut self, now: Instant, id: SessionId, incoming: Incoming) {
        let Some(session) = self.sessions.get(&id) else { return };
        match incoming.request.method {
            Method::Bye => self.receive_bye(now, id, incoming),
            Method::Prack => self.receive_prack(now, id, &incoming),
            _ if session.is_over() => {
                self.reject(now, incoming.id, Response::new(481), "session is ending")
            }
            Method::Invite | Method::Update => self.receive_modification(now, id, incoming),
            Method::Info | Method::Message => {
                self.events.push_back(Event::SessionRequest { session: id, incoming });
            }
            _ => {
                self.reject(now, incoming.id, Response::new(403), "method not allowed in a session")
            }
        }
    }

    /// Takes a re-INVITE or UPDATE. Only one offer may be open at a time (RFC 3261 14.2, RFC 3311
    /// 5.2).
    fn receive_modification(&mut self, now: Instant, id: SessionId, incoming: Incoming) {
        if self.refuse_short_interval(now, &incoming) {
            return;
        }
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let request = &incoming.request;
        if request.method == Method::Update && request.body.is_empty() {
            // With no offer it cannot collide with anything.
            let mut response = Response::new(200);
            if session.is_established() {
                session.update_from_peer(request);
                self.accept_in_session(now, id, request, &mut response);
            }
            return self.send_response(now, incoming.id, response);
        }
        // The peer's own earlier request is still open, which calls for 500 and a random
        // Retry-After.
        if session.unanswered.is_some() {
            let response =
                Response::new(500).with_header("Retry-After", self.random.random_range(0..=10));
            return self.reject(now, incoming.id, response, "an earlier offer is unanswered");
        }
        // Glare: the peer's offer has crossed ours.
        if !session.is_established()
            || session.has_open_offer()
            || session.unacknowledged.is_some_and(|response| response.offers)
        {
            return self.reject(now, incoming.id, Response::new(491), "our own offer is open");
        }
        // A refresh that changes nothing is answered here, without the application.
        let unchanged = request.body.is_empty()
            || (request.has_only_sdp() && session.remote_sdp.as_ref() == Some(&request.body));
        let own_answer =
            session.local_sdp.clone().filter(|_| unchanged && self.settings.repeat_sdp);
        self.await_answer(id, incoming.id);
        // The peer could not have sent this without having our last 2xx, so it stands for an ACK
        // that is lost or late (RFC 5407 3.1.4).
        self.confirm(id);
        match own_answer {
            Some(sdp) => {
                self.respond(now, incoming.id, Response::new(200).with_parts([Part::sdp(sdp)]))
            }
            None => self.events.push_back(Event::SessionRequest { session: id, incoming }),
        }
    }

    /// Sends a response to the peer's INVITE or UPDATE, and changes the session to match.
    pub(crate) fn respond_in_session(
        &mut self,
        now: Instant,
        id: SessionId,
        incoming: IncomingId,
        mut response: Response,
    ) {
        let request = self.servers.get(&incoming).and_then(|server| server.request.clone());
        let (Some(session), Some(request)) = (self.sessions.get_mut(&id), request) else { return };
        let initial = matches!(session.state, State::Proceeding);
        if !response.is_final() {
            if response.status() > 100 {
                session.dialog.exchange_contact(&mut response);
            }
            return self.send_provisional(now, id, (incoming, &request), response);
        }
        let Some(mut response) = self.after_provisionals(id, incoming, response) else { return };
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.unanswered = None;
        if response.is_success() {
            debug!(session = id.0, initial, method = %request.method, "peer's request accepted");
            session.state = State::Established;
            session.local_sdp = response.sdp().or(session.local_sdp.take());
            let has_offer = session.update_from_peer(&request);
            if request.method == Method::Invite {
                // If the INVITE had no offer, ours is in this 2xx, unless a reliable provisional
                // response has carried it. The answer then comes in the ACK.
                let has_offered =
                    session.reliable.as_ref().is_some_and(|it| it.has_offered(incoming));
                let offers = !has_offer && !has_offered && !response.body.is_empty();
                session.unacknowledged = Some(Unacknowledged { invite: incoming, initial, offers });
            }
            self.accept_in_session(now, id, &request, &mut response);
        } else if initial {
            // Only a failed initial INVITE ends the session. A failed change leaves it as it was.
            self.remove_session(id);
        }
        self.send_response(now, incoming, response);
        // A request of ours may have been waiting for this one to finish.
        self.send_next_modification(now, id);
    }

    /// Completes a 2xx with our Contact, our capabilities and the session timer.
    fn accept_in_session(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        response: &mut Response,
    ) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.dialog.exchange_contact(response);
        self.add_capabilities(response);
        self.grant_session_timer(now, id, request, response);
    }

    /// Takes the ACK of our 2xx, and sends any BYE or re-INVITE that has been waiting for it.
    pub(crate) fn handle_session_ack(&mut self, now: Instant, id: SessionId, ack: &Request) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if session.is_established()
            && session.unacknowledged.is_some_and(|response| response.offers)
            && let Some(sdp) = ack.sdp()
            && !(self.settings.repeat_sdp && session.remote_sdp.as_ref() == Some(&sdp))
        {
            session.remote_sdp = Some(sdp.clone());
            self.events.push_back(Event::RemoteDescription { session: id, sdp });
        }
        self.confirm(id);
        self.send_bye_if_allowed(now, id);
        self.send_next_modification(now, id);
    }

    /// Treats our last 2xx as acknowledged.
    fn confirm(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(response) = session.unacknowledged.take() else { return };
        if response.initial && session.is_established() {
            debug!(session = id.0, "session confirmed");
            self.events.push_back(Event::Confirmed { session: id });
        }
        self.stop_retransmitting_2xx(response.invite);
    }

    /// Our 2xx has had no ACK for 64 T1, so the session is ended with a BYE (RFC 3261 13.3.1.4).
    pub(crate) fn handle_missing_ack(&mut self, now: Instant, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.unacknowledged = None;
        }
        self.send_bye_if_allowed(now, id);
        self.abort_session(now, id, SessionEnd::NoAck);
    }

    /// The application has let a request wait too long.
    pub(crate) fn handle_unanswered(&mut self, now: Instant, id: SessionId, request: IncomingId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.unanswered = None;
        if matches!(session.state, State::Proceeding) {
            self.reject(now, request, Response::new(480), "no answer in time");
            self.remove_session(id);
            self.events.push_back(Event::Ended { session: id, cause: SessionEnd::NoAnswer });
        } else {
            self.reject(now, request, Response::new(504), "no answer in time");
            self.send_next_modification(now, id);
        }
    }
}
