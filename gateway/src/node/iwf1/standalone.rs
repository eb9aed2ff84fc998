//! The requests outside any dialog: the queue of those to send, and MESSAGE as it arrives.

use std::collections::{BTreeMap, VecDeque};

use mcptt_core::{
    GroupId, McpttId,
    flow::{Alert, InProgress, Message, Refusal, Userlist},
    system::{Entity, Party},
};
use sip_ua::{Incoming, Method, Request, RequestId, Response, Target};

use super::{
    Context, Iwf1,
    codec::{self, Bodies, message},
    refusal::Denied,
};

/// Messages that may wait for one party, about one group.
const MAX_WAITING: usize = 4096;

/// The party, the group, and for an alert the user whom it is from or for. An alert so waits only
/// for what it must not overtake.
type Thread = (Party, Option<GroupId>, Option<McpttId>);

/// SIP does not keep separate requests in order, but "add" and "remove" must be. So the messages to
/// one party about one group go one at a time.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    /// The first of each queue is on its way.
    threads: BTreeMap<Thread, VecDeque<Message>>,
    sent: BTreeMap<RequestId, Thread>,
}

impl Outbox {
    fn next_of(&self, thread: &Thread) -> Option<Message> {
        self.threads.get(thread)?.front().cloned()
    }
}

fn is_about_same(one: &Message, other: &Message) -> bool {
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
    pub(crate) fn send_message(&mut self, cx: &mut Context<'_>, to: Party, mut message: Message) {
        // The rest of a long userlist follows as additions.
        let more = match &mut message {
            Message::UserlistResponse(list, _) if list.users.len() > Userlist::PART => {
                let rest = list.users.split_off(Userlist::PART);
                let part = |users: &[_]| Userlist::new(list.group.clone(), users.to_vec());
                rest.chunks(Userlist::PART).map(part).map(Message::AddUsers).collect()
            }
            _ => Vec::new(),
        };
        for message in [message].into_iter().chain(more) {
            self.post(cx, to.clone(), message);
        }
        self.drain_events(cx);
    }

    fn post(&mut self, cx: &mut Context<'_>, to: Party, message: Message) {
        let user = match &message {
            Message::Alert(alert) => Some(alert.target.as_ref().unwrap_or(alert.user()).clone()),
            Message::AlertReceipt(receipt) => Some(receipt.target.clone()),
            Message::Alias { user, .. } => Some(user.clone()),
            _ => None,
        };
        let thread = (to, message.group().cloned(), user);
        let queue = self.outbox.threads.entry(thread.clone()).or_default();
        let (idle, full) = (queue.is_empty(), queue.len() >= MAX_WAITING);
        // The repeats of a state must not pile up behind a peer that is away.
        let is_state =
            Entity::requested_by(&message).is_some() || matches!(message, Message::Visit { .. });
        let is_repeat = is_state
            && queue.iter().skip(1).rfind(|queued| is_about_same(queued, &message))
                == Some(&message);
        if is_repeat {
            return;
        }
        let waiting = queue.range_mut(queue.len().min(1)..).next_back();
        match (waiting, message) {
            (Some(Message::AddUsers(last)), Message::AddUsers(more))
            | (Some(Message::RemoveUsers(last)), Message::RemoveUsers(more))
                if last.users.len() + more.users.len() <= Userlist::PART =>
            {
                last.users.extend(more.users)
            }
            (Some(last), message) if *last == message => {}
            (_, message) if full => {
                cx.procedures.handle_outcome(cx.now, &thread.0, &message, Err(Refusal::TooManyOpen))
            }
            (_, message) => queue.push_back(message),
        }
        if idle {
            self.send_next(cx, thread);
        }
    }

    fn send_next(&mut self, cx: &mut Context<'_>, thread: Thread) {
        while let Some(next) = self.outbox.next_of(&thread) {
            match self.write_message(&thread.0, &next) {
                Ok((request, target)) => {
                    let sent = self.endpoint.request(cx.now, request, target);
                    self.outbox.sent.insert(sent, thread);
                    return;
                }
                Err(refusal) => {
                    self.handle_publish_response(cx.now, &thread.0, &next, None);
                    self.finish(cx, &thread, Err(refusal))
                }
            }
        }
        self.outbox.threads.remove(&thread);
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

    fn finish(&mut self, cx: &mut Context<'_>, thread: &Thread, outcome: Result<(), Refusal>) {
        if let Some(message) = self.outbox.threads.get_mut(thread).and_then(VecDeque::pop_front) {
            cx.procedures.handle_outcome(cx.now, &thread.0, &message, outcome);
        }
    }

    pub(super) fn handle_delivery(
        &mut self,
        cx: &mut Context<'_>,
        request: RequestId,
        response: &Response,
    ) {
        let Some(thread) = self.outbox.sent.remove(&request) else { return };
        let Some(sent) = self.outbox.next_of(&thread) else { return };
        if self.handle_publish_response(cx.now, &thread.0, &sent, Some(response)) {
            return self.send_next(cx, thread);
        }
        // To an alert, 202 says that nobody has it yet (RFC 3428 7).
        let is_pending = response.status() == 202 && raised_alert(&sent).is_some();
        let delivered = response.is_success() && !is_pending;
        self.finish(
            cx,
            &thread,
            if delivered { Ok(()) } else { Err(codec::read_refusal(response)) },
        );
        self.send_next(cx, thread);
    }

    /// Gives no response to a PUBLISH that it has answered, nor to an alert that is raised: that
    /// waits for its outcome.
    pub(super) fn handle_standalone(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
    ) -> Result<Option<Response>, Denied> {
        let request = &incoming.request;
        match request.method() {
            Method::Message => {
                Ok(self.handle_sip_message(cx, from, incoming, &Bodies::read(request)?)?)
            }
            Method::Publish => self.handle_publish(cx, from, incoming).map(|()| None),
            _ => Err(Denied::Retry(Response::new(481))),
        }
    }

    fn handle_sip_message(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        incoming: &Incoming,
        bodies: &Bodies,
    ) -> Result<Option<Response>, Refusal> {
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        if let (Some(user), Some(_)) = (sender, bodies.location) {
            self.clients.handle_location_report(cx.now, user);
        }
        let Some(mut message) = message::read_message(bodies, sender)? else {
            return Ok(Some(Response::new(200)));
        };
        self.make_room_for_message(cx.now, from, &message)?;
        self.direct(from, &mut message);
        let raised = raised_alert(&message).cloned();
        let is_group_alert = matches!(message, Message::Alert(Alert { prearranged: true, .. }));
        if let Err(refusal) = cx.procedures.handle_message(cx.now, from, message) {
            if let Some(alert) = raised.filter(|alert| alert.target.is_none()) {
                self.meters.emergency_refused(alert.user(), &refusal);
            }
            return Err(refusal);
        }
        // The same message may begin or end the group's emergency (TS 24.379 12.1.3.2). What it
        // says of the alert stands even if its sender may not do that.
        if is_group_alert && let Ok(Some(mut state)) = message::read_in_progress(bodies, sender) {
            self.direct(from, &mut state);
            _ = cx.procedures.handle_message(cx.now, from, state);
        }
        match raised.filter(|_| cx.procedures.reports_alerts()) {
            Some(alert) => self.hold_alert(cx.now, incoming.id, &alert),
            None => return Ok(Some(Response::new(200))),
        }
        Ok(None)
    }

    /// Servers differ in which element names the group. What a peer says about a group of this
    /// node is for its owner, and about any other group for the proxy unless it names a member.
    fn direct(&self, from: &Party, message: &mut Message) {
        let (Message::Alert(Alert { prearranged: true, group: Some(group), target, .. })
        | Message::InProgress(InProgress { group, target, .. })) = message
        else {
            return;
        };
        if matches!(from, Party::User(_)) || self.settings.client.is_some() {
            return;
        }
        let psi = &self.settings.psi;
        *target = match target.take() {
            _ if group.is_in(&psi.domain()) => None,
            Some(member) if member.as_str() != group.as_str() => Some(member),
            _ => Some(psi.clone()),
        };
    }
}

fn raised_alert(message: &Message) -> Option<&Alert> {
    match message {
        Message::Alert(alert) if alert.raised => Some(alert),
        _ => None,
    }
}
