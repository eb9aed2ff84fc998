//! Sending the flows that need no leg, as MESSAGE or PUBLISH.
//!
//! SIP does not keep separate requests in order, but "add user" and "remove user" must not overtake
//! each other. So the messages to one party about one group form a queue, and each is sent when the
//! one before it has been answered. The procedures are told the outcome of each that is sent.

use std::collections::{BTreeMap, VecDeque};

use mcptt_core::{
    GroupId, McpttId,
    flow::{Message, Refusal, Userlist},
    system::{Entity, Party},
};
use sip_ua::{Method, Request, RequestId, Response, Target};

use super::{
    Context, Iwf1,
    codec::{self, message},
    message::raised_alert,
};

/// The most messages in one queue.
const MAX_WAITING: usize = 4096;

/// The party and the group. Alerts, their receipts and requests for an alias also have their user
/// in the key, so that one user's does not wait for another's.
type QueueKey = (Party, Option<GroupId>, Option<McpttId>);

/// The messages that have not been answered yet.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    /// The first message of each queue has been sent, and awaits its response.
    queues: BTreeMap<QueueKey, VecDeque<Message>>,
    sent: BTreeMap<RequestId, QueueKey>,
}

impl Outbox {
    fn first_of(&self, key: &QueueKey) -> Option<Message> {
        self.queues.get(key)?.front().cloned()
    }
}

fn is_about_same_user(one: &Message, other: &Message) -> bool {
    let user = |message: &Message| match message {
        Message::Affiliation { user, .. }
        | Message::Alias { user, .. }
        | Message::Migration { partner_id: user, .. }
        | Message::Visit { partner_id: user, .. } => Some(user.clone()),
        _ => None,
    };
    user(one) == user(other)
}

impl Iwf1 {
    /// Sends a flow that needs no leg. Its outcome goes to `Procedures::handle_outcome`, unless it
    /// is merged into an equal or adjacent one that still waits.
    pub(crate) fn send_message(&mut self, cx: &mut Context<'_>, to: Party, mut message: Message) {
        // A long userlist is sent in parts. All but the first follow as additions.
        let more = match &mut message {
            Message::UserlistResponse(list, _) if list.users.len() > Userlist::PART => {
                let rest = list.users.split_off(Userlist::PART);
                let part = |users: &[_]| Userlist::new(list.group.clone(), users.to_vec());
                rest.chunks(Userlist::PART).map(part).map(Message::AddUsers).collect()
            }
            _ => Vec::new(),
        };
        for message in [message].into_iter().chain(more) {
            self.enqueue(cx, to.clone(), message);
        }
        self.drain_events(cx);
    }

    fn enqueue(&mut self, cx: &mut Context<'_>, to: Party, message: Message) {
        let user = match &message {
            Message::Alert(alert) => Some(alert.target.as_ref().unwrap_or(alert.user()).clone()),
            Message::AlertReceipt(receipt) => Some(receipt.target.clone()),
            Message::Alias { user, .. } => Some(user.clone()),
            _ => None,
        };
        let key = (to, message.group().cloned(), user);
        let queue = self.outbox.queues.entry(key.clone()).or_default();
        let (was_empty, is_full) = (queue.is_empty(), queue.len() >= MAX_WAITING);
        // Affiliations, aliases and visits are repeated periodically. Those repeats must not pile
        // up while a peer is away, so one is dropped if it equals the last that waits for its user.
        let is_state =
            Entity::requested_by(&message).is_some() || matches!(message, Message::Visit { .. });
        let is_repeat = is_state
            && queue.iter().skip(1).rfind(|queued| is_about_same_user(queued, &message))
                == Some(&message);
        if is_repeat {
            return;
        }
        // The last message that is not yet on the wire can take more users, or make this one
        // needless.
        let waiting = queue.range_mut(queue.len().min(1)..).next_back();
        match (waiting, message) {
            (Some(Message::AddUsers(last)), Message::AddUsers(more))
            | (Some(Message::RemoveUsers(last)), Message::RemoveUsers(more))
                if last.users.len() + more.users.len() <= Userlist::PART =>
            {
                last.users.extend(more.users)
            }
            (Some(last), message) if *last == message => {}
            (_, message) if is_full => {
                tracing::debug!(to = ?key.0, flow = message.name(), "the queue of messages is full");
                cx.procedures.handle_outcome(cx.now, &key.0, &message, Err(Refusal::TooManyOpen))
            }
            (_, message) => queue.push_back(message),
        }
        if was_empty {
            self.send_next(cx, key);
        }
    }

    /// Sends the first message of a queue. Those that cannot be addressed fail at once.
    fn send_next(&mut self, cx: &mut Context<'_>, key: QueueKey) {
        while let Some(next) = self.outbox.first_of(&key) {
            match self.write_message(&key.0, &next) {
                Ok((request, target)) => {
                    let sent = self.endpoint.request(cx.now, request, target);
                    tracing::debug!(to = ?key.0, flow = next.name(), "message sent");
                    self.outbox.sent.insert(sent, key);
                    return;
                }
                Err(refusal) => {
                    self.handle_publish_response(cx.now, &key.0, &next, None);
                    self.finish(cx, &key, Err(refusal))
                }
            }
        }
        self.outbox.queues.remove(&key);
    }

    fn write_message(
        &mut self,
        to: &Party,
        message: &Message,
    ) -> Result<(Request, Target), Refusal> {
        let (method, content) = match Entity::requested_by(message) {
            Some((user, of, wanted)) => {
                (Method::Publish, self.write_publication(user, &of, wanted))
            }
            None => {
                message::write(message, &self.settings.psi, |user| self.clients.client_id(user))
                    .ok_or(Refusal::UnsupportedSession)?
            }
        };
        let (request, target) = self.request_for(to, message::function_for(message), method)?;
        Ok((request.with_content(content), target))
    }

    /// Removes the first message of a queue, and gives the procedures its outcome.
    fn finish(&mut self, cx: &mut Context<'_>, key: &QueueKey, outcome: Result<(), Refusal>) {
        if let Some(message) = self.outbox.queues.get_mut(key).and_then(VecDeque::pop_front) {
            cx.procedures.handle_outcome(cx.now, &key.0, &message, outcome);
        }
    }

    /// Takes the response to any request outside a dialog, and ignores it unless that was from a
    /// queue.
    pub(super) fn handle_message_response(
        &mut self,
        cx: &mut Context<'_>,
        request: RequestId,
        response: &Response,
    ) {
        let Some(key) = self.outbox.sent.remove(&request) else { return };
        let Some(sent) = self.outbox.first_of(&key) else { return };
        tracing::debug!(to = ?key.0, flow = sent.name(), status = response.status(), "message answered");
        if self.handle_publish_response(cx.now, &key.0, &sent, Some(response)) {
            return self.send_next(cx, key);
        }
        // A 202 to an alert says that it has reached nobody yet (RFC 3428 7), so it must be tried
        // again.
        let is_pending = response.status() == 202 && raised_alert(&sent).is_some();
        let delivered = response.is_success() && !is_pending;
        self.finish(cx, &key, if delivered { Ok(()) } else { Err(codec::read_refusal(response)) });
        self.send_next(cx, key);
    }
}
