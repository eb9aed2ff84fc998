//! MESSAGE and PUBLISH, in both directions.

use std::collections::{BTreeMap, VecDeque};

use mcptt_core::{
    GroupId,
    flow::{Message, Refusal, Userlist},
    system::Party,
};
use rand::Rng;
use sip_ua::{Method, Request, RequestId, Response};

use super::{
    Context, Iwf1,
    admission::Denied,
    codec::{self, Bodies, message},
};

/// Messages that may wait for one party, about one group.
const MAX_WAITING: usize = 4096;

type Thread = (Party, Option<GroupId>);

/// SIP does not keep separate requests in order, but "add" and "remove" must be. So the messages to
/// one party about one group go one at a time.
#[derive(Debug, Default)]
pub(super) struct Outbox {
    /// The first of each queue is on its way.
    threads: BTreeMap<Thread, VecDeque<Message>>,
    sent: BTreeMap<RequestId, Thread>,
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
        let thread = (to, message.group().cloned());
        let queue = self.outbox.threads.entry(thread.clone()).or_default();
        let (idle, full) = (queue.is_empty(), queue.len() >= MAX_WAITING);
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
        while let Some(next) = self.outbox.threads.get(&thread).and_then(VecDeque::front) {
            let written =
                message::write(next, &self.settings.psi).ok_or(Refusal::UnsupportedSession);
            match written
                .and_then(|(method, content)| Ok((self.request_to(&thread.0, method)?, content)))
            {
                Ok(((request, hop), content)) => {
                    let sent = self.endpoint.request(
                        cx.now,
                        request.with_content(content),
                        self.target(hop),
                    );
                    self.outbox.sent.insert(sent, thread);
                    return;
                }
                Err(refusal) => self.finish(cx, &thread, Err(refusal)),
            }
        }
        self.outbox.threads.remove(&thread);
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
        self.finish(
            cx,
            &thread,
            if response.is_success() { Ok(()) } else { Err(codec::read_refusal(response)) },
        );
        self.send_next(cx, thread);
    }

    pub(super) fn handle_standalone(
        &mut self,
        cx: &mut Context<'_>,
        from: &Party,
        request: &Request,
    ) -> Result<Response, Denied> {
        let sender = if let Party::User(user) = from { Some(user) } else { None };
        let bodies = Bodies::read(request)?;
        let (message, success) = match request.method() {
            Method::Message => (message::read_message(&bodies, sender)?, Response::new(200)),
            Method::Publish if request.event_package() != Some("presence") => {
                return Err(Denied::Retry(Response::new(489)));
            }
            Method::Publish => {
                // TS 24.379 9.2.2.3.3: an affiliation lasts until it is withdrawn.
                let expires = request.expires().map(|expires| expires.as_secs());
                let Some(expires) =
                    expires.filter(|&seconds| seconds == 0 || seconds >= message::FOR_EVER.into())
                else {
                    return Err(Denied::Retry(
                        Response::new(423).with_header("Min-Expires", message::FOR_EVER),
                    ));
                };
                let success = Response::new(200)
                    .with_header("Expires", expires)
                    .with_header("SIP-ETag", self.random.random::<u32>());
                (message::read_publish(request, bodies, sender)?, success)
            }
            _ => return Err(Denied::Retry(Response::new(481))),
        };
        self.make_room_for_message(cx.now, from, &message)?;
        cx.procedures.handle_message(cx.now, from, message)?;
        Ok(success)
    }
}
