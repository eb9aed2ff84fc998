//! Client transactions (RFC 3261 17.1): the choice of transport, retransmission and CANCEL.
//!
//! [`response`] has what happens when a response arrives.

mod response;

use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::Rng;
use sipx_sip::{ClientTransaction, transaction::ClientState};
use tracing::{debug, trace};

use super::{
    Endpoint, Outgoing, TimerKind, Usage,
    machine::{self, RunningTimers},
};
use crate::{Content, Method, Request, Response, Transmit, Transport, hop::Path, timers::Timer};

/// The prefix of every RFC 3261 branch.
const MAGIC_COOKIE: &str = "z9hG4bK";
/// How long large requests go straight to UDP after a hop has accepted no TCP connection.
const UDP_ONLY_FOR: Duration = Duration::from_secs(60);
const MAX_UDP_ONLY: usize = 1024;
/// The Reason in the CANCEL or BYE to a hop that was left for not answering. Without it, that hop
/// would think that the user had hung up.
const FAILOVER_REASON: &str = r#"SIP;cause=408;text="The INVITE has gone to another server""#;

/// Names a client transaction by its branch. A CANCEL has the branch of its INVITE, so a flag tells
/// the two apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId {
    branch: u64,
    cancel: bool,
}

/// One client transaction.
#[derive(Debug)]
pub(crate) struct Client {
    machine: ClientTransaction,
    running: RunningTimers,
    outgoing: Outgoing,
    /// The encoded request, for retransmission.
    transmit: Transmit,
    /// The header fields for the CANCEL, once the INVITE is no longer wanted.
    cancelled: Option<Content>,
    /// The ACK of each 2xx, by its To tag.
    acks: Vec<(String, Transmit)>,
}

impl Client {
    /// Whether no response at all has come.
    fn is_unanswered(&self) -> bool {
        matches!(self.machine.state(), ClientState::Calling | ClientState::Trying)
    }

    fn path(&self) -> Path {
        Path { hop: self.transmit.to, connection: self.transmit.connection }
    }

    /// A CANCEL, or the ACK of a failure response. Both repeat fields of the INVITE, and take their
    /// To from `to` (RFC 3261 9.1, 17.1.1.3).
    fn cancel_or_ack(&self, method: Method, to: &Content) -> Request {
        let invite = &self.outgoing.request;
        let mut request = Request::new(method, invite.uri.clone());
        request.copy_headers(invite, &["Route", "Max-Forwards", "From", "Call-ID"]);
        request.copy_headers(to, &["To"]);
        request.with_header("CSeq", format_args!("{} {method}", invite.sequence()))
    }
}

impl Endpoint {
    /// Sends a request in a new transaction.
    pub(crate) fn start_client(&mut self, now: Instant, mut outgoing: Outgoing) {
        if let Some(product) = &self.settings.product {
            outgoing.request.default_header("User-Agent", product);
        }
        let id = ClientId { branch: self.random.random(), cancel: false };
        let mut path = outgoing.target.path;
        let mut bytes = self.encode(&outgoing.request, path, id);
        // A large request goes by TCP (RFC 3261 18.1.1). It is encoded again, because its Via names
        // the transport.
        if path.hop.transport == Transport::Udp
            && bytes.len() > self.settings.max_udp_request
            && self.udp_only.get(&path.hop.address).is_none_or(|until| *until <= now)
        {
            path.hop.transport = Transport::Tcp;
            bytes = self.encode(&outgoing.request, path, id);
        }
        if let Usage::Invite(session) = outgoing.usage {
            self.note_invite_sent(session, id);
        }
        self.start_failover_timer(now, id, &outgoing);
        let has_fallback = path.hop.transport != outgoing.target.path.hop.transport;
        self.insert_client(
            now,
            id,
            outgoing,
            Transmit { has_fallback, ..Transmit::new(path, bytes) },
        );
    }

    fn insert_client(
        &mut self,
        now: Instant,
        id: ClientId,
        outgoing: Outgoing,
        mut transmit: Transmit,
    ) {
        let (machine, outputs) = ClientTransaction::new(
            machine::request(outgoing.request.method),
            machine::reliability(transmit.to.transport),
            self.settings.transaction_timers(),
        );
        let mut running = RunningTimers::default();
        running.apply(now, outputs, &mut self.timers, |kind| Timer::Client(id, kind));
        // Timer A does not run on TCP or TLS. But they lose a request too, if the peer crashes
        // before it has read it.
        if outgoing.request.method == Method::Invite
            && transmit.to.transport.is_stream()
            && let Some(interval) = self.settings.max_invite_interval
        {
            self.timers.set(Timer::Client(id, TimerKind::Retransmit), now + interval);
        }
        transmit.transaction = Some(id);
        debug!(
            call_id = outgoing.request.call_id(),
            method = %outgoing.request.method,
            cseq = outgoing.request.sequence(),
            to = %transmit.to,
            usage = ?outgoing.usage,
            "request sent"
        );
        self.transmits.push_back(transmit.clone());
        let client =
            Client { machine, running, outgoing, transmit, cancelled: None, acks: Vec::new() };
        self.clients.insert(id, Box::new(client));
    }

    fn remove_client(&mut self, id: ClientId) -> Option<Box<Client>> {
        machine::stop_timers(&mut self.timers, |kind| Timer::Client(id, kind));
        self.clients.remove(&id)
    }

    fn encode(&self, request: &Request, path: Path, id: ClientId) -> Bytes {
        let (transport, sent_by, branch) =
            (path.hop.transport.name(), self.sent_by(path.hop.transport), id.branch);
        request.encode(&format!(
            "SIP/2.0/{transport} {sent_by};branch={MAGIC_COOKIE}{branch:016x};rport"
        ))
    }

    /// Cancels an INVITE, as soon as a provisional response allows it (RFC 3261 9.1).
    pub(crate) fn cancel_client(&mut self, now: Instant, id: ClientId, content: Content) {
        let Some(client) = self.clients.get_mut(&id).filter(|client| client.cancelled.is_none())
        else {
            return;
        };
        client.cancelled = Some(content);
        debug!(
            call_id = client.outgoing.request.call_id(),
            state = ?client.machine.state(),
            "INVITE is to be cancelled"
        );
        self.timers.stop(&Timer::Client(id, TimerKind::Guard));
        if client.machine.state() == ClientState::Proceeding {
            self.send_cancel(now, id);
        }
    }

    fn send_cancel(&mut self, now: Instant, id: ClientId) {
        let Some(client) = self.clients.get(&id) else { return };
        let mut cancel = client.cancel_or_ack(Method::Cancel, &client.outgoing.request);
        cancel.copy_headers(client.cancelled.as_ref().unwrap_or(&Content::new()), &["Reason"]);
        let path = client.path();
        let transmit = Transmit::new(path, self.encode(&cancel, path, id));
        let outgoing = Outgoing::new(cancel, path.hop.into(), Usage::Unobserved);
        self.insert_client(now, ClientId { cancel: true, ..id }, outgoing, transmit);
        // If no final response comes in 64 T1, the INVITE's transaction is dropped (RFC 3261 9.1).
        self.timers
            .set(Timer::Client(id, TimerKind::Guard), now + self.settings.transaction_timeout());
    }

    pub(super) fn handle_client_timer(&mut self, now: Instant, id: ClientId, kind: TimerKind) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        if kind == TimerKind::Guard {
            if client.cancelled.is_some() {
                debug!(
                    call_id = client.outgoing.request.call_id(),
                    "cancelled INVITE got no final response"
                );
                self.remove_client(id);
            } else if client.is_unanswered() {
                self.fail_over_on_timeout(now, id);
            } else {
                debug!(
                    call_id = client.outgoing.request.call_id(),
                    "INVITE has rung for the whole answer timeout"
                );
                let outgoing = client.outgoing.clone();
                self.cancel_client(now, id, Content::new());
                self.handle_final_response(now, outgoing, Response::local(408));
            }
            return;
        }
        // `max_invite_interval` repeats an INVITE where Timer A does not run: on TCP or TLS, and in
        // the Proceeding state.
        let lacks_timer_a = match client.machine.state() {
            ClientState::Calling => client.transmit.to.transport.is_stream(),
            state => state == ClientState::Proceeding,
        };
        if client.outgoing.request.method == Method::Invite
            && lacks_timer_a
            && client.cancelled.is_none()
            && let (TimerKind::Retransmit, Some(interval)) =
                (kind, self.settings.max_invite_interval)
        {
            // The first copy may still arrive, so a repeat that fails must not fall back to UDP.
            let repeat =
                Transmit { transaction: None, has_fallback: false, ..client.transmit.clone() };
            trace!(call_id = client.outgoing.request.call_id(), "INVITE repeated");
            self.transmits.push_back(repeat);
            return self.timers.set(Timer::Client(id, kind), now + interval);
        }
        let Some(timer) = client.running.take(kind) else { return };
        let outputs = client.machine.on_timer(timer);
        let step =
            client.running.apply(now, outputs, &mut self.timers, |kind| Timer::Client(id, kind));
        if step.send {
            trace!(call_id = client.outgoing.request.call_id(), ?timer, "request retransmitted");
            self.transmits.push_back(client.transmit.clone());
            // Timer A doubles each time, but not beyond `max_invite_interval`.
            let retransmit = Timer::Client(id, TimerKind::Retransmit);
            if let (Method::Invite, Some(longest), Some(due)) = (
                client.outgoing.request.method,
                self.settings.max_invite_interval,
                self.timers.deadline(&retransmit),
            ) {
                self.timers.set(retransmit, due.min(now + longest));
            }
        }
        if step.terminated
            && let Some(client) = self.remove_client(id)
            && step.timed_out
            && client.cancelled.is_none()
        {
            debug!(call_id = client.outgoing.request.call_id(), ?timer, "transaction timed out");
            self.handle_final_response(now, client.outgoing, Response::local(408));
        }
    }

    /// Sends a request to its next hop, because this one has not responded in time.
    ///
    /// An INVITE's transaction is kept, as cancelled. If the first hop answers after all, its call
    /// is then ended properly.
    fn fail_over_on_timeout(&mut self, now: Instant, id: ClientId) {
        let Some(mut next) = self.clients.get(&id).map(|client| client.outgoing.clone()) else {
            return;
        };
        if !self.fail_over(&mut next, &Response::local(408)) {
            return;
        }
        if next.request.method == Method::Invite {
            self.cancel_client(now, id, Content::new().with_header("Reason", FAILOVER_REASON));
            self.timers.stop(&Timer::Client(id, TimerKind::Retransmit));
        } else {
            self.remove_client(id);
        }
        self.start_client(now, next);
    }

    /// Takes a transport error. It is treated as a 503 (RFC 3261 8.1.3.1), unless the request can
    /// still go by UDP.
    pub(super) fn handle_undelivered(&mut self, now: Instant, id: ClientId) {
        if !self.clients.get(&id).is_some_and(|client| client.is_unanswered()) {
            return;
        }
        let Some(client) = self.remove_client(id).filter(|client| client.cancelled.is_none())
        else {
            return;
        };
        debug!(
            call_id = client.outgoing.request.call_id(),
            to = %client.transmit.to,
            "request could not be sent"
        );
        let asked_for = client.outgoing.target.path.hop;
        if asked_for.transport == client.transmit.to.transport {
            return self.handle_final_response(now, client.outgoing, Response::local(503));
        }
        // It went by TCP only because of its size, so it is tried again by UDP (RFC 3261 18.1.1).
        if self.udp_only.len() >= MAX_UDP_ONLY {
            self.udp_only.clear();
        }
        self.udp_only.insert(asked_for.address, now + UDP_ONLY_FOR);
        self.start_client(now, client.outgoing);
    }
}
