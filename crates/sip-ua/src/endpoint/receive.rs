//! Parses each message that arrives, checks each request (RFC 3261 8.2), and finds whom it is for.
//!
//! A request that fails a check is refused before it has a transaction, so that a flood of bad
//! requests costs no memory.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::Instant,
};

use bytes::Bytes;
use tracing::{debug, trace};

use super::{Dialog, Endpoint, Owner, Tag, server};
use crate::{
    Content, Event, Hop, Incoming, Message, Method, ParseError, Request, Response, Transmit,
    message::{Via, content_length, salvage_request},
    parameter,
};

/// Seconds after which a client that was refused for overload may try again.
const RETRY_AFTER: u32 = 5;

/// The response to send, and the cause for its Warning and for [`Event::Refused`].
type Refusal = (Response, &'static str);

/// A body that its receiver may ignore fails no request (RFC 3261 20.11).
fn has_optional_body(request: &Request) -> bool {
    let handling = request.header("Content-Disposition").and_then(|it| parameter(it, "handling"));
    handling.is_some_and(|handling| handling.eq_ignore_ascii_case("optional"))
}

impl Endpoint {
    /// Answers a message from an unwanted source with `response`, in place of
    /// [`Self::handle_input`]. It keeps no state and looks at no body. Returns false, and sends
    /// nothing, if the message is a response, an ACK, or has no Via.
    pub fn refuse(&mut self, source: Hop, bytes: &[u8], response: &Response) -> bool {
        salvage_request(bytes)
            .is_some_and(|request| self.respond_statelessly(source, &request, response))
    }

    /// Takes one message from the network.
    pub(super) fn receive(&mut self, now: Instant, source: Hop, bytes: Bytes) {
        // Keep-alives are blank lines or a few zero bytes.
        if bytes.iter().all(|&byte| byte.is_ascii_whitespace() || byte == 0) {
            return;
        }
        match Message::parse(bytes.clone()) {
            Ok(Message::Request(request)) => self.receive_request(now, source, request),
            Ok(Message::Response(response)) => self.receive_response(now, response),
            Err(error) => {
                // When a message on a stream is too large, the transport passes on only its head.
                let withheld = source.transport.is_stream()
                    && content_length(&bytes).is_some_and(|length| length > bytes.len());
                let (status, cause) = match error {
                    _ if withheld => (513, "message exceeds the size limit"),
                    ParseError::VERSION => (505, error.0),
                    _ => (400, error.0),
                };
                let request = salvage_request(&bytes).unwrap_or_default();
                self.reject_statelessly(source, &request, (Response::new(status), cause));
            }
        }
    }

    fn receive_request(&mut self, now: Instant, source: Hop, request: Request) {
        // An ACK has the CSeq number of its INVITE, so it finds that transaction, also after a 2xx.
        let method = if request.method == Method::Ack { Method::Invite } else { request.method };
        let known = self.server_keys.get(server::key(&request, method).as_str()).copied();
        match (request.method, known) {
            (Method::Ack, Some(id)) => self.handle_ack(now, id, &request),
            (Method::Ack, None) => trace!(call_id = request.call_id(), "ACK matches no INVITE"),
            (_, Some(id)) if self.matches_transaction(id, source, &request) => {
                self.handle_retransmission(id, source, &request);
            }
            // The same request has come by another path, as after a fork (RFC 3261 8.2.2.2).
            (_, Some(_)) if request.tag("To").is_empty() => {
                self.reject_statelessly(source, &request, (Response::new(482), "merged request"));
            }
            // A new request in a dialog has reused a CSeq number.
            (_, Some(_)) => {
                self.reject_statelessly(source, &request, (Response::new(500), "CSeq out of order"))
            }
            (Method::Cancel, None) => self.receive_cancel(now, source, request),
            (_, None) => match self.inspect(&request) {
                Ok(owner) => {
                    if let Some(incoming) = self.start_server(now, source, request) {
                        self.dispatch(now, owner, incoming);
                    }
                }
                Err(refusal) => self.reject_statelessly(source, &request, refusal),
            },
        }
    }

    /// Whether `request` has the top Via of the transaction `id` (RFC 3261 17.2.3), and comes from
    /// the same IP address.
    fn matches_transaction(&self, id: crate::IncomingId, source: Hop, request: &Request) -> bool {
        self.servers.get(&id).zip(Via::top(request)).is_some_and(|(server, via)| {
            server.source.address.ip() == source.address.ip() && server.via == via.identity()
        })
    }

    /// Answers a CANCEL, and cancels the INVITE that it matches (RFC 3261 9.2).
    fn receive_cancel(&mut self, now: Instant, source: Hop, cancel: Request) {
        let invite = self.server_keys.get(server::key(&cancel, Method::Invite).as_str());
        let invite = invite.filter(|id| self.matches_transaction(**id, source, &cancel));
        let Some((tag, session)) =
            invite.and_then(|id| self.servers.get(id)).map(|s| (s.tag, s.session))
        else {
            return self.reject_statelessly(
                source,
                &cancel,
                (Response::new(481), "nothing to cancel"),
            );
        };
        let Some(incoming) = self.start_server(now, source, cancel) else { return };
        if let Some(server) = self.servers.get_mut(&incoming.id) {
            // The 200 to the CANCEL has the same To tag as the responses to the INVITE.
            server.tag = tag;
        }
        self.send_response(now, incoming.id, Response::new(200));
        if let Some(session) = session {
            self.handle_cancel(now, session, incoming.request);
        }
    }

    /// Checks the method, the header fields and the body (RFC 3261 8.2), and then the load. Returns
    /// the owner of the request's dialog, if it is in one.
    #[expect(clippy::result_large_err, reason = "the caller sends it at once")]
    fn inspect(&mut self, request: &Request) -> Result<Option<Owner>, Refusal> {
        let settings = &self.settings;
        let listed =
            |list: &[String], item: &str| list.iter().any(|known| known.eq_ignore_ascii_case(item));
        if request.method == Method::Unknown || !settings.methods.contains(&request.method) {
            return Err((
                Response::new(405).with_header("Allow", &self.allow),
                "method not allowed",
            ));
        }
        if !["sip", "sips", "tel", "urn"]
            .iter()
            .any(|known| request.uri.scheme().eq_ignore_ascii_case(known))
        {
            return Err((Response::new(416), "unsupported URI scheme"));
        }
        let unsupported: Vec<_> = request
            .list("Require")
            .filter(|tag| !tag.eq_ignore_ascii_case("timer") && !listed(&settings.extensions, tag))
            .collect();
        if !unsupported.is_empty() {
            let response = Response::new(420).with_header("Unsupported", unsupported.join(", "));
            return Err((response, "unsupported extension required"));
        }
        if !request.body.is_empty() && !has_optional_body(request) {
            if request.media_type().is_empty() {
                return Err((Response::new(400), "body without Content-Type"));
            }
            if request
                .list("Content-Encoding")
                .any(|coding| !coding.eq_ignore_ascii_case("identity"))
            {
                let response = Response::new(415).with_header("Accept-Encoding", "identity");
                return Err((response, "unsupported content encoding"));
            }
            let types = &settings.body_types;
            if !types.is_empty() && !request.is_multipart() && !listed(types, request.media_type())
            {
                return Err((
                    Response::new(415).with_header("Accept", types.join(", ")),
                    "unsupported body type",
                ));
            }
        }
        if request.method == Method::Subscribe && request.event_package().is_none() {
            return Err((Response::new(489), "SUBSCRIBE without Event"));
        }
        let in_dialog = !request.tag("To").is_empty();
        let makes_dialog =
            !in_dialog && matches!(request.method, Method::Invite | Method::Subscribe);
        // Requests in a dialog have twice the limit, so that calls can still end under overload.
        if self.servers.len()
            >= settings.max_transactions.saturating_mul(1 + usize::from(in_dialog))
            || (makes_dialog && self.dialogs.len() >= settings.max_dialogs)
        {
            return Err((Response::new(503).with_header("Retry-After", RETRY_AFTER), "overloaded"));
        }
        let needs_dialog = matches!(
            request.method,
            Method::Bye | Method::Update | Method::Info | Method::Notify | Method::Prack
        );
        // Some clients repeat the To tag of an earlier response when they refresh a registration.
        if !needs_dialog && (!in_dialog || request.method == Method::Register) {
            return Ok(None);
        }
        let owner = Tag::parse(&request.tag("To")).and_then(|tag| self.dialogs.get(&tag)).copied();
        match owner
            .filter(|owner| self.dialog(*owner).is_some_and(|dialog| dialog.matches(request)))
        {
            None => Err((Response::new(481), "no such dialog")),
            owner => Ok(owner),
        }
    }

    fn dialog(&mut self, owner: Owner) -> Option<&mut Dialog> {
        match owner {
            Owner::Session(id) => self.sessions.get_mut(&id).map(|session| &mut session.dialog),
            Owner::Subscription(id) => self.subscriptions.get_mut(&id).map(|kept| &mut kept.dialog),
        }
    }

    /// Hands a new request to its session or subscription, or to the application.
    fn dispatch(&mut self, now: Instant, owner: Option<Owner>, incoming: Incoming) {
        let dialog = owner.and_then(|owner| self.dialog(owner));
        if dialog.is_some_and(|dialog| !dialog.admit(&incoming.request, incoming.source)) {
            return self.reject(now, incoming.id, Response::new(500), "CSeq out of order");
        }
        match (owner, incoming.request.method) {
            (_, Method::Options) if owner.is_some() || self.settings.answer_options => {
                self.send_response(now, incoming.id, self.capabilities());
            }
            (Some(Owner::Session(id)), _) => self.receive_in_session(now, id, incoming),
            (Some(Owner::Subscription(id)), _) => self.receive_in_subscription(now, id, incoming),
            (None, Method::Invite) => self.receive_invite(now, incoming),
            (None, _) => self.events.push_back(Event::Request(incoming)),
        }
    }

    /// Refuses without a transaction, so that what is refused costs no memory.
    fn reject_statelessly(&mut self, source: Hop, request: &Content, (response, cause): Refusal) {
        let response = response.with_warning(399, &self.sent_by, cause);
        let status =
            self.respond_statelessly(source, request, &response).then_some(response.status());
        debug!(call_id = request.call_id(), %source, status, cause, "message refused");
        self.events.push_back(Event::Refused { source, status, cause });
    }

    /// Sends a response without a transaction. Returns false if the request has no Via to send it
    /// to.
    pub(super) fn respond_statelessly(
        &mut self,
        source: Hop,
        request: &Content,
        response: &Response,
    ) -> bool {
        let Some(via) = Via::top(request) else { return false };
        // RFC 3261 8.2.7: a retransmission gets the same tag.
        let mut hasher = DefaultHasher::new();
        (request.call_id(), via.branch()).hash(&mut hasher);
        trace!(call_id = request.call_id(), status = response.status(), "stateless response sent");
        let bytes = server::encode_response(request, source, Tag(hasher.finish()), response);
        let path = via.response_path(source, self.settings.force_rport);
        self.transmits.push_back(Transmit::new(path, bytes));
        true
    }
}
