//! A request of ours over all its attempts: completing it, repeating it, and routing its outcome.

use std::time::Instant;

use rand::Rng;

use super::{Endpoint, Tag};
use crate::{
    Event, Method, NameAddr, RegistrationId, Request, RequestId, Response, SessionId,
    SubscriptionId, Target, Transport, digest::Challenges,
};

/// How often a request is sent again after 401, 407, 422 or 423, or for being out of order.
const MAX_CORRECTIONS: u8 = 6;

/// Who waits for the outcome of a request.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Usage {
    Unobserved,
    Standalone(RequestId),
    Invite(SessionId),
    /// A re-INVITE or UPDATE.
    Modify(SessionId),
    /// An INFO or MESSAGE.
    InSession(SessionId, RequestId),
    /// An UPDATE or OPTIONS that asks whether the peer still has the session.
    Check(SessionId),
    Prack(SessionId),
    Bye(SessionId),
    Subscribe(SubscriptionId),
    Notify(SubscriptionId),
    Register(RegistrationId),
}

#[derive(Debug, Clone)]
pub(crate) struct Outgoing {
    /// Complete but for its Via.
    pub(crate) request: Request,
    pub(crate) target: Target,
    pub(crate) usage: Usage,
    corrections: u8,
    challenges: Challenges,
    /// The 503 of an earlier hop.
    refusal: Option<Box<Response>>,
}

impl Outgoing {
    pub(crate) fn new(request: Request, target: Target, usage: Usage) -> Self {
        let (corrections, challenges, refusal) = Default::default();
        Self { request, target, usage, corrections, challenges, refusal }
    }

    /// Readies it for another hop, after `failure` at the last.
    pub(super) fn start_afresh(&mut self, failure: &Response) {
        self.corrections = 0;
        self.challenges.forget(&mut self.request);
        if !failure.is_local() {
            self.refusal = Some(Box::new(failure.clone()));
        }
    }
}

impl Endpoint {
    /// Sends a request that makes no dialog, such as MESSAGE, PUBLISH or OPTIONS. Exactly one
    /// [`Event::Response`] follows: a local 400 if the method belongs to sessions.
    pub fn request(
        &mut self,
        now: Instant,
        mut request: Request,
        target: impl Into<Target>,
    ) -> RequestId {
        let (id, target) = (RequestId(self.next_id()), target.into());
        if matches!(request.method, Method::Invite | Method::Ack | Method::Cancel | Method::Prack) {
            let response = Response::local(400);
            self.events.push_back(Event::Response { request: id, session: None, response });
            return id;
        }
        self.complete_initial(&mut request, target.path.hop.transport);
        self.start_client(now, Outgoing::new(request, target, Usage::Standalone(id)));
        id
    }

    /// Adds what RFC 3261 8.1.1 asks of a request outside a dialog. Returns its From tag.
    pub(crate) fn complete_initial(&mut self, request: &mut Request, transport: Transport) -> Tag {
        let (tag, method) = (self.new_tag(), request.method);
        let from = request.address("From").unwrap_or_else(|| self.contact(Transport::Udp).into());
        let to = if method == Method::Register { from.uri() } else { &request.uri }.clone();
        let contact = self.contact(transport).with_user(from.uri().user().unwrap_or_default());
        request.default_header("Max-Forwards", 70);
        request.set_header("From", from.with_parameter("tag", &tag.to_string()));
        request.default_header("To", NameAddr::from(to));
        request.default_header("Call-ID", format_args!("{:032x}", self.random.random::<u128>()));
        request.set_header("CSeq", format_args!("1 {method}"));
        if method.refreshes_target() || method == Method::Register {
            request.default_header("Contact", NameAddr::from(contact));
        }
        tag
    }

    /// Acts on a final response, other than a 2xx to an initial INVITE.
    pub(super) fn conclude(&mut self, now: Instant, mut outgoing: Outgoing, response: Response) {
        if outgoing.corrections < MAX_CORRECTIONS
            && self.correct(&mut outgoing, &response).is_some()
        {
            outgoing.corrections += 1;
            let (sequence, method) = (self.next_sequence(&outgoing), outgoing.request.method);
            outgoing.request.set_header("CSeq", format_args!("{sequence} {method}"));
            return self.start_client(now, outgoing);
        }
        if response.status() == 503 && self.fail_over(&mut outgoing, &response) {
            return self.start_client(now, outgoing);
        }
        // A 503 says more than silence does, or than the 482 of a server with two addresses.
        let says_nothing = response.is_local() || response.status() == 482;
        let response = outgoing.refusal.filter(|_| says_nothing).map_or(response, |first| *first);
        let request = &outgoing.request;
        match outgoing.usage {
            // If a PRACK fails, the peer ends its INVITE.
            Usage::Unobserved | Usage::Prack(_) => {}
            Usage::Standalone(request) => {
                self.events.push_back(Event::Response { request, session: None, response });
            }
            Usage::Invite(session) => self.handle_rejected(session, response),
            Usage::Modify(session) => self.handle_modify_response(now, session, request, response),
            Usage::InSession(session, id) => {
                self.handle_session_response(now, session, Some(id), response)
            }
            Usage::Check(session) => self.handle_check_response(now, session, request, response),
            Usage::Bye(session) => self.remove_session(session),
            Usage::Subscribe(id) => self.handle_subscribe_response(now, id, request, response),
            Usage::Notify(id) => self.handle_notify_response(now, id, response),
            Usage::Register(id) => self.handle_register_response(now, id, request, response),
        }
    }

    /// Changes the request as the response asks, if that can be done.
    fn correct(&mut self, outgoing: &mut Outgoing, response: &Response) -> Option<()> {
        let request = &mut outgoing.request;
        match response.status() {
            401 | 407 => {
                let credentials = outgoing.target.credentials.as_ref()?;
                outgoing.challenges.learn(response)?;
                outgoing.challenges.answer(request, credentials, self.random.random());
            }
            422 => {
                let least = response.seconds("Min-SE")?;
                request.seconds("Session-Expires").filter(|asked| *asked < least)?;
                let asked = request.header("Session-Expires")?;
                let parameters = asked.find(';').map_or("", |start| &asked[start..]).to_owned();
                request
                    .set_header("Session-Expires", format_args!("{}{parameters}", least.as_secs()));
                request.set_header("Min-SE", least.as_secs());
            }
            423 => {
                let least = response.seconds("Min-Expires")?;
                request.expires().filter(|asked| !asked.is_zero() && *asked < least)?;
                request.set_header("Expires", least.as_secs());
            }
            // A later request has overtaken it (RFC 3261 12.2.2).
            500 if response.header("Retry-After").is_none() => {
                let (Usage::Modify(id) | Usage::InSession(id, _)) = outgoing.usage else {
                    return None;
                };
                let session = self.sessions.get(&id).filter(|session| session.is_established())?;
                (request.sequence() < session.dialog.local_sequence).then_some(())?;
            }
            _ => return None,
        }
        if !matches!(response.status(), 401 | 407) {
            // Sent again, they would be a replay.
            outgoing.challenges.forget(request);
        }
        Some(())
    }

    fn next_sequence(&mut self, outgoing: &Outgoing) -> u32 {
        let counter = match outgoing.usage {
            Usage::Invite(id)
            | Usage::Modify(id)
            | Usage::InSession(id, _)
            | Usage::Check(id)
            | Usage::Prack(id)
            | Usage::Bye(id) => {
                self.sessions.get_mut(&id).map(|session| &mut session.dialog.local_sequence)
            }
            Usage::Subscribe(id) | Usage::Notify(id) => self
                .subscriptions
                .get_mut(&id)
                .map(|subscription| &mut subscription.dialog.local_sequence),
            Usage::Register(id) => self.registrations.get_mut(&id).map(|kept| &mut kept.sequence),
            Usage::Unobserved | Usage::Standalone(_) => None,
        };
        counter.map_or(outgoing.request.sequence() + 1, |counter| {
            *counter += 1;
            *counter
        })
    }
}
