//! Server transactions (RFC 3261 17.2), and the retransmission of a 2xx until its ACK (13.3.1.4).

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use sipx_sip::{ServerTransaction, transaction::ServerState};
use tracing::{debug, trace};

use super::{
    Endpoint, Tag, TimerKind,
    machine::{self, RunningTimers},
};
use crate::{
    Content, Event, Hop, Incoming, IncomingId, Method, Request, Response, SessionId, Transmit,
    digest::Credentials, hop::Path, message::Via, timers::Timer,
};

/// One server transaction.
#[derive(Debug)]
pub(crate) struct Server {
    machine: ServerTransaction,
    running: RunningTimers,
    key: Arc<str>,
    /// The identity of the request's top Via. A retransmission has the same, and a merged request
    /// does not.
    pub(super) via: String,
    pub(crate) source: Hop,
    /// Where the responses go.
    pub(crate) path: Path,
    /// The To tag of our responses, if the request has none.
    pub(crate) tag: Tag,
    /// Kept until the final response.
    pub(crate) request: Option<Request>,
    /// The session that an INVITE or UPDATE starts or changes.
    pub(crate) session: Option<SessionId>,
    /// For our own requests in a dialog that this one makes.
    pub(super) credentials: Option<Credentials>,
    last_response: Bytes,
    /// Set while a 2xx waits for its ACK: the interval between its retransmissions (RFC 3261
    /// 13.3.1.4).
    unacknowledged: Option<Duration>,
}

/// What a request shares with its retransmissions and merged copies (RFC 3261 8.2.2.2).
pub(super) fn key(request: &Content, method: Method) -> String {
    let sequence = request.sequence().to_string();
    [request.call_id(), &request.tag("From"), &sequence, method.as_str()].join(" ")
}

impl Endpoint {
    /// Answers a request, provisionally or finally. A second final response is ignored.
    pub fn respond(&mut self, now: Instant, id: IncomingId, response: Response) {
        let Some(server) = self.servers.get(&id).filter(|server| server.request.is_some()) else {
            return;
        };
        match server.session {
            Some(session) => self.respond_in_session(now, session, id, response),
            None => self.send_response(now, id, response),
        }
    }

    /// Gives a request outside any dialog its final response, and keeps nothing of it
    /// (RFC 3261 8.2.7), so that a flood costs no memory. A retransmission is a new request.
    /// The response must not be one that makes a dialog.
    pub fn respond_and_forget(&mut self, id: IncomingId, response: &Response) {
        let Some(request) = self.servers.get_mut(&id).and_then(|server| server.request.take())
        else {
            return;
        };
        let Some(server) = self.remove_server(id) else { return };
        if let Some(session) = server.session {
            self.remove_session(session);
        }
        debug!(
            call_id = request.call_id(),
            status = response.status(),
            "request answered and forgotten"
        );
        self.respond_statelessly(server.source, &request, response);
    }

    /// Answers digest challenges to our own requests in the dialog that an initial INVITE or
    /// SUBSCRIBE makes. Call it before accepting the request.
    pub fn set_credentials(&mut self, id: IncomingId, credentials: Credentials) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        if let Some(session) = server.session.and_then(|id| self.sessions.get_mut(&id)) {
            session.dialog.first_hop.credentials = Some(credentials.clone());
        }
        server.credentials = Some(credentials);
    }

    fn remove_server(&mut self, id: IncomingId) -> Option<Box<Server>> {
        let server = self.servers.remove(&id)?;
        self.server_keys.remove(&server.key);
        machine::stop_timers(&mut self.timers, |kind| Timer::Server(id, kind));
        Some(server)
    }

    /// Starts the transaction of a new request, with a limit on how long it may go unanswered.
    pub(super) fn start_server(
        &mut self,
        now: Instant,
        source: Hop,
        request: Request,
    ) -> Option<Incoming> {
        let via = Via::top(&request)?;
        let id = IncomingId(self.next_id());
        debug!(
            call_id = request.call_id(),
            method = %request.method,
            cseq = request.sequence(),
            %source,
            "request received"
        );
        let (machine, outputs) = ServerTransaction::new(
            machine::request(request.method),
            machine::reliability(source.transport),
            self.settings.transaction_timers(),
        );
        let mut running = RunningTimers::default();
        running.apply(now, outputs, &mut self.timers, |kind| Timer::Server(id, kind));
        let limit = match request.method == Method::Invite && request.tag("To").is_empty() {
            true => self.settings.answer_timeout,
            // Our 504 should arrive before the client's own timeout, at 64 T1.
            false => self.settings.t1 * 60,
        };
        self.timers.set(Timer::Server(id, TimerKind::Guard), now + limit);
        let server = Server {
            machine,
            running,
            key: key(&request, request.method).into(),
            via: via.identity(),
            source,
            path: via.response_path(source, self.settings.force_rport),
            tag: self.new_tag(),
            request: Some(request.clone()),
            session: None,
            credentials: None,
            last_response: Bytes::new(),
            unacknowledged: None,
        };
        self.server_keys.insert(server.key.clone(), id);
        self.servers.insert(id, Box::new(server));
        Some(Incoming { id, source, request })
    }

    /// Sends a response in the transaction `id`, unless that has had its final one.
    pub(crate) fn send_response(&mut self, now: Instant, id: IncomingId, mut response: Response) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        let Some(request) = &server.request else { return };
        if let Some(product) = &self.settings.product {
            response.default_header("Server", product);
        }
        debug!(
            call_id = request.call_id(),
            method = %request.method,
            status = response.status(),
            "response sent"
        );
        let accepts_invite = request.method == Method::Invite && response.is_success();
        server.last_response = encode_response(request, server.source, server.tag, &response);
        self.transmits.push_back(Transmit::new(server.path, server.last_response.clone()));
        let outputs = server.machine.on_tu_response(machine::response(&response));
        server.running.apply(now, outputs, &mut self.timers, |kind| Timer::Server(id, kind));
        if response.is_final() {
            server.request = None;
            self.timers.stop(&Timer::Server(id, TimerKind::Guard));
        }
        // The transaction does not retransmit a 2xx. We do, on every transport (RFC 3261 13.3.1.4).
        if accepts_invite {
            server.unacknowledged = Some(self.settings.t1);
            self.timers.set(Timer::Server(id, TimerKind::Retransmit), now + self.settings.t1);
        }
    }

    /// Sends the last response to `id` again.
    pub(crate) fn repeat_response(&mut self, id: IncomingId) {
        if let Some(server) = self.servers.get(&id) {
            self.transmits.push_back(Transmit::new(server.path, server.last_response.clone()));
        }
    }

    /// Refuses a request that has a transaction, without asking the application.
    pub(crate) fn reject(
        &mut self,
        now: Instant,
        id: IncomingId,
        response: Response,
        cause: &'static str,
    ) {
        let Some(source) = self.servers.get(&id).map(|server| server.source) else { return };
        debug!(%source, status = response.status(), cause, "request refused");
        self.events.push_back(Event::Refused { source, status: Some(response.status()), cause });
        self.send_response(now, id, response.with_warning(399, &self.sent_by, cause));
    }

    /// Sends the last response again, if the state of the transaction calls for that.
    pub(super) fn handle_retransmission(&mut self, id: IncomingId, source: Hop, request: &Request) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        trace!(call_id = request.call_id(), method = %request.method, "retransmission received");
        // The peer may have had to open a new connection.
        if source.transport.is_stream() && source.transport == server.source.transport {
            server.path.connection = Some(source.address);
        }
        if !server.machine.on_request(&machine::request(request.method)).is_empty() {
            self.transmits.push_back(Transmit::new(server.path, server.last_response.clone()));
        }
    }

    /// Takes the ACK of any final response to the INVITE `id`.
    pub(super) fn handle_ack(&mut self, now: Instant, id: IncomingId, ack: &Request) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        debug!(call_id = ack.call_id(), state = ?server.machine.state(), "ACK received");
        // The ACK of a failure response belongs to the transaction, and that of a 2xx to the
        // session.
        if server.machine.state() == ServerState::Completed {
            let outputs = server.machine.on_request(&machine::request(Method::Ack));
            server.running.apply(now, outputs, &mut self.timers, |kind| Timer::Server(id, kind));
        } else if server.unacknowledged.is_some()
            && let Some(session) = server.session
        {
            self.handle_session_ack(now, session, ack);
        }
    }

    /// Stops retransmitting the 2xx to the INVITE `id`.
    pub(crate) fn stop_retransmitting_2xx(&mut self, id: IncomingId) {
        if let Some(server) = self.servers.get_mut(&id)
            && server.unacknowledged.take().is_some()
        {
            server.last_response = Bytes::new();
            self.timers.stop(&Timer::Server(id, TimerKind::Retransmit));
        }
    }

    pub(super) fn handle_server_timer(&mut self, now: Instant, id: IncomingId, kind: TimerKind) {
        let Some(server) = self.servers.get_mut(&id) else { return };
        let session = server.session;
        match (kind, server.running.take(kind), server.unacknowledged) {
            (TimerKind::Guard, ..) => match session {
                Some(session) => self.handle_unanswered(now, session, id),
                None => self.reject(now, id, Response::new(504), "no answer in time"),
            },
            (_, Some(sipx_sip::Timer::Trying100), _) => {
                self.send_response(now, id, Response::new(100))
            }
            // The 2xx has no ACK yet. The interval doubles, up to T2.
            (TimerKind::Retransmit, _, Some(interval)) => {
                let interval = self.settings.transaction_timers().double_capped(interval);
                trace!(transaction = &*server.key, "2xx retransmitted");
                server.unacknowledged = Some(interval);
                self.timers.set(Timer::Server(id, kind), now + interval);
                self.transmits.push_back(Transmit::new(server.path, server.last_response.clone()));
            }
            (_, Some(timer), unacknowledged) => {
                let outputs = server.machine.on_timer(timer);
                let step = server
                    .running
                    .apply(now, outputs, &mut self.timers, |kind| Timer::Server(id, kind));
                if step.send {
                    trace!(transaction = &*server.key, ?timer, "response retransmitted");
                    self.transmits
                        .push_back(Transmit::new(server.path, server.last_response.clone()));
                }
                if step.terminated {
                    self.remove_server(id);
                    // Timer L has fired after 64 T1, and the 2xx still has no ACK.
                    if let (Some(session), Some(_)) = (session, unacknowledged) {
                        self.handle_missing_ack(now, session);
                    }
                }
            }
            (_, None, _) => {}
        }
    }
}

/// Encodes `response` with the header fields that it copies from its request (RFC 3261 8.2.6).
pub(super) fn encode_response(
    request: &Content,
    source: Hop,
    tag: Tag,
    response: &Response,
) -> Bytes {
    let mut message = Content::with_capacity(1024);
    if let Some(top) = Via::top(request) {
        message.add_text("Via", &top.stamped(source.address));
    }
    for via in request.list("Via").skip(1) {
        message.add_header("Via", via);
    }
    // A response that can make a dialog returns the route set (RFC 3261 12.1.1).
    if (101..300).contains(&response.status()) {
        message.copy_headers(request, &["Record-Route"]);
    }
    message.copy_headers(request, &["From"]);
    match request.header("To") {
        Some(to) if response.status() > 100 && request.tag("To").is_empty() => {
            message.add_header("To", format_args!("{to};tag={tag}"));
        }
        _ => message.copy_headers(request, &["To"]),
    }
    message.copy_headers(request, &["Call-ID", "CSeq"]);
    message.append(response.content.clone());
    message.encode(format_args!("SIP/2.0 {} {}\r\n", response.status(), response.reason()))
}
