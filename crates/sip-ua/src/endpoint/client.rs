//! Client transactions: transport choice, retransmission, CANCEL and ACK.

use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::Rng;
use sipx_sip::{ClientTransaction, transaction::ClientState};

use super::{
    Endpoint, Outgoing, Slot, Usage,
    machine::{self, Slots},
};
use crate::{
    Content, Method, Request, Response, Transmit, Transport, hop::Path, message::Via, timers::Timer,
};

const MAGIC_COOKIE: &str = "z9hG4bK";
/// How long large requests go straight to UDP after a neighbour took no TCP connection.
const UDP_ONLY_FOR: Duration = Duration::from_secs(60);
const MAX_UDP_ONLY: usize = 1024;
/// The most dialogs that the 2xx responses to one INVITE may create.
const MAX_FORKS: usize = 8;
/// Why an INVITE is withdrawn from a silent hop, so that it is not taken for the user hanging up.
const SILENT: &str = r#"SIP;cause=408;text="The INVITE has gone to another server""#;

/// A CANCEL has the branch of its INVITE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId {
    branch: u64,
    cancel: bool,
}

#[derive(Debug)]
pub(crate) struct Client {
    machine: ClientTransaction,
    slots: Slots,
    outgoing: Outgoing,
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

    /// A CANCEL, or the ACK of a failure (RFC 3261 9.1, 17.1.1.3).
    fn companion(&self, method: Method, to: &Content) -> Request {
        let invite = &self.outgoing.request;
        let mut request = Request::new(method, invite.uri.clone());
        request.copy_headers(invite, &["Route", "Max-Forwards", "From", "Call-ID"]);
        request.copy_headers(to, &["To"]);
        request.with_header("CSeq", format_args!("{} {method}", invite.sequence()))
    }
}

impl Endpoint {
    pub(crate) fn start_client(&mut self, now: Instant, mut outgoing: Outgoing) {
        if let Some(product) = &self.settings.product {
            outgoing.request.default_header("User-Agent", product);
        }
        let id = ClientId { branch: self.random.random(), cancel: false };
        let mut path = outgoing.target.path;
        let mut bytes = self.encode(&outgoing.request, path, id);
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
        self.watch_for_silence(now, id, &outgoing);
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
        let mut slots = Slots::default();
        slots.apply(now, outputs, &mut self.timers, |slot| Timer::Client(id, slot));
        // A stream loses a request too, if the peer crashes before it has read it.
        if outgoing.request.method == Method::Invite
            && transmit.to.transport.is_stream()
            && let Some(interval) = self.settings.max_invite_interval
        {
            self.timers.set(Timer::Client(id, Slot::Resend), now + interval);
        }
        transmit.transaction = Some(id);
        self.transmits.push_back(transmit.clone());
        let client =
            Client { machine, slots, outgoing, transmit, cancelled: None, acks: Vec::new() };
        self.clients.insert(id, Box::new(client));
    }

    fn remove_client(&mut self, id: ClientId) -> Option<Box<Client>> {
        machine::stop_timers(&mut self.timers, |slot| Timer::Client(id, slot));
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
        self.timers.stop(&Timer::Client(id, Slot::Patience));
        if client.machine.state() == ClientState::Proceeding {
            self.send_cancel(now, id);
        }
    }

    fn send_cancel(&mut self, now: Instant, id: ClientId) {
        let Some(client) = self.clients.get(&id) else { return };
        let mut cancel = client.companion(Method::Cancel, &client.outgoing.request);
        cancel.copy_headers(client.cancelled.as_ref().unwrap_or(&Content::new()), &["Reason"]);
        let path = client.path();
        let transmit = Transmit::new(path, self.encode(&cancel, path, id));
        let outgoing = Outgoing::new(cancel, path.hop.into(), Usage::Unobserved);
        self.insert_client(now, ClientId { cancel: true, ..id }, outgoing, transmit);
        self.timers
            .set(Timer::Client(id, Slot::Patience), now + self.settings.transaction_timeout());
    }

    pub(super) fn receive_response(&mut self, now: Instant, response: Response) {
        let Some((id, method)) = transaction_of(&response) else { return };
        let Some(client) =
            self.clients.get_mut(&id).filter(|c| c.outgoing.request.method == method)
        else {
            return;
        };
        let first = client.machine.state() == ClientState::Calling;
        let outputs = client.machine.on_response(machine::response(&response));
        let step =
            client.slots.apply(now, outputs, &mut self.timers, |slot| Timer::Client(id, slot));
        if method != Method::Invite {
            self.timers.stop(&Timer::Client(id, Slot::Patience));
            // Timer K is not needed: a response without a transaction is dropped anyway.
            if response.is_final()
                && let Some(client) = self.remove_client(id)
            {
                self.conclude(now, client.outgoing, response);
            }
            return;
        }
        if step.send {
            let (ack, path) = (client.companion(Method::Ack, &response), client.path());
            self.transmits.push_back(Transmit::new(path, self.encode(&ack, path, id)));
        }
        if step.deliver {
            self.deliver_invite_response(now, id, first, response);
        }
    }

    fn deliver_invite_response(
        &mut self,
        now: Instant,
        id: ClientId,
        first: bool,
        response: Response,
    ) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let patience = Timer::Client(id, Slot::Patience);
        if !response.is_final() {
            let is_wanted = client.cancelled.is_none();
            let invite = (is_wanted && response.status() > 100).then(|| client.outgoing.clone());
            if first && !is_wanted {
                self.send_cancel(now, id);
            } else if first {
                self.timers.set(patience, now + self.settings.answer_timeout);
                if let Some(interval) = self.settings.max_invite_interval {
                    self.timers.set(Timer::Client(id, Slot::Resend), now + interval);
                }
            }
            if let Some(invite) = invite {
                self.handle_progress(now, &invite, response);
            }
            return;
        }
        self.timers.stop(&patience);
        let tag = response.tag("To").into_owned();
        if let Some((_, ack)) = client.acks.iter().find(|(known, _)| *known == tag) {
            return self.transmits.push_back(ack.clone());
        }
        let (outgoing, cancelled) = (client.outgoing.clone(), client.cancelled.clone());
        client.outgoing.request.body = Bytes::new();
        client.transmit.bytes = Bytes::new();
        if !response.is_success() {
            if cancelled.is_none() {
                self.conclude(now, outgoing, response);
            }
        } else if client.acks.len() < MAX_FORKS {
            let (mut ack, path) = self.ack_for(&outgoing, &response);
            ack.copy_headers(&outgoing.request, &["Authorization", "Proxy-Authorization"]);
            let branch = ClientId { branch: self.random.random(), cancel: false };
            let ack = Transmit::new(path, self.encode(&ack, path, branch));
            self.transmits.push_back(ack.clone());
            if let Some(client) = self.clients.get_mut(&id) {
                client.acks.push((tag, ack));
            }
            match (outgoing.usage, cancelled) {
                (Usage::Invite(session), None) => {
                    self.handle_accepted(now, session, &outgoing, response)
                }
                (Usage::Invite(_), Some(farewell)) => {
                    self.end_unwanted_dialog(now, &outgoing, &response, farewell)
                }
                _ => self.conclude(now, outgoing, response),
            }
        }
    }

    pub(super) fn handle_client_timer(&mut self, now: Instant, id: ClientId, slot: Slot) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        if slot == Slot::Patience {
            if client.cancelled.is_some() {
                self.remove_client(id);
            } else if client.is_unanswered() {
                self.leave_silent_hop(now, id);
            } else {
                let outgoing = client.outgoing.clone();
                self.cancel_client(now, id, Content::new());
                self.conclude(now, outgoing, Response::local(408));
            }
            return;
        }
        let has_no_repeats_of_its_own = match client.machine.state() {
            ClientState::Calling => client.transmit.to.transport.is_stream(),
            state => state == ClientState::Proceeding,
        };
        if client.outgoing.request.method == Method::Invite
            && has_no_repeats_of_its_own
            && client.cancelled.is_none()
            && let (Slot::Resend, Some(interval)) = (slot, self.settings.max_invite_interval)
        {
            // The first copy may still arrive, so a repeat that fails must not fall back to UDP.
            let repeat =
                Transmit { transaction: None, has_fallback: false, ..client.transmit.clone() };
            self.transmits.push_back(repeat);
            return self.timers.set(Timer::Client(id, slot), now + interval);
        }
        let Some(timer) = client.slots.take(slot) else { return };
        let outputs = client.machine.on_timer(timer);
        let step =
            client.slots.apply(now, outputs, &mut self.timers, |slot| Timer::Client(id, slot));
        if step.send {
            self.transmits.push_back(client.transmit.clone());
            let resend = Timer::Client(id, Slot::Resend);
            if let (Method::Invite, Some(longest), Some(due)) = (
                client.outgoing.request.method,
                self.settings.max_invite_interval,
                self.timers.deadline(&resend),
            ) {
                self.timers.set(resend, due.min(now + longest));
            }
        }
        if step.terminated
            && let Some(client) = self.remove_client(id)
            && step.timed_out
            && client.cancelled.is_none()
        {
            self.conclude(now, client.outgoing, Response::local(408));
        }
    }

    /// An INVITE's transaction goes on, so that a call which the hop makes after all is ended.
    fn leave_silent_hop(&mut self, now: Instant, id: ClientId) {
        let Some(mut next) = self.clients.get(&id).map(|client| client.outgoing.clone()) else {
            return;
        };
        if !self.fail_over(&mut next, &Response::local(408)) {
            return;
        }
        if next.request.method == Method::Invite {
            self.cancel_client(now, id, Content::new().with_header("Reason", SILENT));
            self.timers.stop(&Timer::Client(id, Slot::Resend));
        } else {
            self.remove_client(id);
        }
        self.start_client(now, next);
    }

    pub(super) fn handle_undelivered(&mut self, now: Instant, id: ClientId) {
        if !self.clients.get(&id).is_some_and(|client| client.is_unanswered()) {
            return;
        }
        let Some(client) = self.remove_client(id).filter(|client| client.cancelled.is_none())
        else {
            return;
        };
        let asked_for = client.outgoing.target.path.hop;
        if asked_for.transport == client.transmit.to.transport {
            return self.conclude(now, client.outgoing, Response::local(503));
        }
        // RFC 3261 18.1.1: it went by TCP only because of its size.
        if self.udp_only.len() >= MAX_UDP_ONLY {
            self.udp_only.clear();
        }
        self.udp_only.insert(asked_for.address, now + UDP_ONLY_FOR);
        self.start_client(now, client.outgoing);
    }
}

fn transaction_of(response: &Response) -> Option<(ClientId, Method)> {
    let branch = Via::top(response)?.branch();
    let branch = u64::from_str_radix(branch.strip_prefix(MAGIC_COOKIE)?, 16).ok()?;
    let (_, method) = response.cseq()?;
    Some((ClientId { branch, cancel: method == Method::Cancel }, method))
}
