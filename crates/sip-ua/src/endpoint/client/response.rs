//! Responses to our requests: finding their transaction, and acknowledging those to an INVITE.

use std::time::Instant;

use bytes::Bytes;
use rand::Rng;
use sipx_sip::transaction::ClientState;
use tracing::{debug, trace};

use super::{ClientId, MAGIC_COOKIE};
use crate::{
    Method, Response, Transmit,
    endpoint::{Endpoint, TimerKind, Usage, machine},
    message::Via,
    timers::Timer,
};

/// The most dialogs that the 2xx responses to one INVITE may create.
const MAX_FORKS: usize = 8;

impl Endpoint {
    /// Passes a response to its transaction. One that matches none is dropped.
    pub(in crate::endpoint) fn receive_response(&mut self, now: Instant, response: Response) {
        let Some((id, method)) = transaction_of(&response) else { return };
        let Some(client) =
            self.clients.get_mut(&id).filter(|c| c.outgoing.request.method == method)
        else {
            return trace!(
                call_id = response.call_id(),
                status = response.status(),
                "response matches no transaction"
            );
        };
        debug!(
            call_id = response.call_id(),
            %method,
            status = response.status(),
            "response received"
        );
        let first = client.machine.state() == ClientState::Calling;
        let outputs = client.machine.on_response(machine::response(&response));
        let step =
            client.running.apply(now, outputs, &mut self.timers, |kind| Timer::Client(id, kind));
        if method != Method::Invite {
            // Any response shows that the hop is alive, so there is no failover for silence.
            self.timers.stop(&Timer::Client(id, TimerKind::Guard));
            // Timer K is not needed: a response without a transaction is dropped anyway.
            if response.is_final()
                && let Some(client) = self.remove_client(id)
            {
                self.handle_final_response(now, client.outgoing, response);
            }
            return;
        }
        // The ACK of a failure response is part of the INVITE's transaction (RFC 3261 17.1.1.3).
        if step.send {
            let (ack, path) = (client.cancel_or_ack(Method::Ack, &response), client.path());
            self.transmits.push_back(Transmit::new(path, self.encode(&ack, path, id)));
        }
        if step.deliver {
            self.deliver_invite_response(now, id, first, response);
        }
    }

    /// Acts on a response to an INVITE. `first` says that it ended the Calling state.
    fn deliver_invite_response(
        &mut self,
        now: Instant,
        id: ClientId,
        first: bool,
        response: Response,
    ) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let guard = Timer::Client(id, TimerKind::Guard);
        if !response.is_final() {
            let is_wanted = client.cancelled.is_none();
            let invite = (is_wanted && response.status() > 100).then(|| client.outgoing.clone());
            if first && !is_wanted {
                // The CANCEL has been waiting for a provisional response (RFC 3261 9.1).
                self.send_cancel(now, id);
            } else if first {
                // Timer B stops in the Proceeding state, so the INVITE could ring for ever.
                self.timers.set(guard, now + self.settings.answer_timeout);
                if let Some(interval) = self.settings.max_invite_interval {
                    self.timers.set(Timer::Client(id, TimerKind::Retransmit), now + interval);
                }
            }
            if let Some(invite) = invite {
                self.handle_progress(now, &invite, response);
            }
            return;
        }
        self.timers.stop(&guard);
        let tag = response.tag("To").into_owned();
        // The 2xx has been retransmitted, so our ACK was lost (RFC 3261 13.2.2.4).
        if let Some((_, ack)) = client.acks.iter().find(|(known, _)| *known == tag) {
            return self.transmits.push_back(ack.clone());
        }
        let (outgoing, cancelled) = (client.outgoing.clone(), client.cancelled.clone());
        // The transaction lives on only for retransmitted responses, and need not keep the request.
        client.outgoing.request.body = Bytes::new();
        client.transmit.bytes = Bytes::new();
        if !response.is_success() {
            if cancelled.is_none() {
                self.handle_final_response(now, outgoing, response);
            }
        } else if client.acks.len() < MAX_FORKS {
            let (mut ack, path) = self.ack_for(&outgoing, &response);
            ack.copy_headers(&outgoing.request, &["Authorization", "Proxy-Authorization"]);
            // The ACK of a 2xx is not part of the INVITE's transaction, and has a branch of its
            // own.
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
                // The 2xx has crossed our CANCEL, so the call must be ended with a BYE.
                (Usage::Invite(_), Some(bye_content)) => {
                    self.end_unwanted_dialog(now, &outgoing, &response, bye_content)
                }
                // A re-INVITE.
                _ => self.handle_final_response(now, outgoing, response),
            }
        }
    }
}

/// The transaction that a response names, by the branch of its top Via and the method of its CSeq.
fn transaction_of(response: &Response) -> Option<(ClientId, Method)> {
    let branch = Via::top(response)?.branch();
    let branch = u64::from_str_radix(branch.strip_prefix(MAGIC_COOKIE)?, 16).ok()?;
    let (_, method) = response.cseq()?;
    Some((ClientId { branch, cancel: method == Method::Cancel }, method))
}
