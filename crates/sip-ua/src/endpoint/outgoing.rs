//! A request of ours, from its first attempt to its outcome.
//!
//! One request may take several transactions: it is sent again with credentials after a 401 or 407,
//! with a longer interval after a 422 or 423, and to another hop after a 503. Only the last
//! response reaches whoever asked for it.

use std::time::Instant;

use rand::Rng;
use tracing::debug;

use super::{Endpoint, Tag};
use crate::{
    Event, Method, NameAddr, RegistrationId, Request, RequestId, Response, SessionId,
    SubscriptionId, Target, Transport, digest::Challenges,
};

/// How often a request is sent again after 401, 407, 422 or 423, or for being out of order.
const MAX_RETRIES: u8 = 6;

/// Who waits for the outcome of a request.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Usage {
    /// Nobody does, as for a CANCEL.
    Unobserved,
    /// The application, for a request outside any dialog.
    Standalone(RequestId),
    /// An initial INVITE.
    Invite(SessionId),
    /// A re-INVITE or UPDATE.
    Modify(SessionId),
    /// An INFO, MESSAGE or OPTIONS that the application sent in a session.
    InSession(SessionId, RequestId),
    /// An UPDATE or OPTIONS that asks whether the peer still has the session.
    Check(SessionId),
    Prack(SessionId),
    Bye(SessionId),
    Subscribe(SubscriptionId),
    Notify(SubscriptionId),
    Register(RegistrationId),
}

/// A request, with what has to be kept from one of its transactions to the next.
#[derive(Debug, Clone)]
pub(crate) struct Outgoing {
    /// Complete but for its Via.
    pub(crate) request: Request,
    pub(crate) target: Target,
    pub(crate) usage: Usage,
    /// How often it has been amended and sent again to the present hop.
    retries: u8,
    challenges: Challenges,
    /// The 503 of an earlier hop.
    refusal: Option<Box<Response>>,
}

impl Outgoing {
    pub(crate) fn new(request: Request, target: Target, usage: Usage) -> Self {
        let (retries, challenges, refusal) = Default::default();
        Self { request, target, usage, retries, challenges, refusal }
    }

    /// Prepares it for another hop, after `failure` at the last. That hop will have nonces of its
    /// own.
    pub(super) fn reset_for_next_hop(&mut self, failure: &Response) {
        self.retries = 0;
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
    pub(super) fn handle_final_response(
        &mut self,
        now: Instant,
        mut outgoing: Outgoing,
        response: Response,
    ) {
        if outgoing.retries < MAX_RETRIES && self.amend(&mut outgoing, &response).is_some() {
            outgoing.retries += 1;
            debug!(
                call_id = outgoing.request.call_id(),
                status = response.status(),
                "request amended for another attempt"
            );
            let (sequence, method) = (self.next_sequence(&outgoing), outgoing.request.method);
            outgoing.request.set_header("CSeq", format_args!("{sequence} {method}"));
            return self.start_client(now, outgoing);
        }
        if response.status() == 503 && self.fail_over(&mut outgoing, &response) {
            return self.start_client(now, outgoing);
        }
        // An earlier hop's 503 is reported in place of a timeout or a transport error at the last
        // hop. It also replaces a 482, which a server with two addresses sends when both get the
        // request.
        let is_uninformative = response.is_local() || response.status() == 482;
        let response =
            outgoing.refusal.filter(|_| is_uninformative).map_or(response, |first| *first);
        let request = &outgoing.request;
        match outgoing.usage {
            // A failed PRACK needs no action here, because the peer then fails the INVITE.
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

    /// Amends the request as the response asks. `None` if another attempt would not help.
    fn amend(&mut self, outgoing: &mut Outgoing, response: &Response) -> Option<()> {
        let request = &mut outgoing.request;
        match response.status() {
            401 | 407 => {
                let credentials = outgoing.target.credentials.as_ref()?;
                outgoing.challenges.learn(response)?;
                outgoing.challenges.answer(request, credentials, self.random.random());
            }
            // The session interval is too small (RFC 4028).
            422 => {
                let least = response.seconds("Min-SE")?;
                request.seconds("Session-Expires").filter(|asked| *asked < least)?;
                let asked = request.header("Session-Expires")?;
                let parameters = asked.find(';').map_or("", |start| &asked[start..]).to_owned();
                request
                    .set_header("Session-Expires", format_args!("{}{parameters}", least.as_secs()));
                request.set_header("Min-SE", least.as_secs());
            }
            // The registration or subscription is too brief.
            423 => {
                let least = response.seconds("Min-Expires")?;
                request.expires().filter(|asked| !asked.is_zero() && *asked < least)?;
                request.set_header("Expires", least.as_secs());
            }
            // A later request of ours has overtaken it, so it needs a new CSeq (RFC 3261 12.2.2).
            500 if response.header("Retry-After").is_none() => {
                let (Usage::Modify(id) | Usage::InSession(id, _)) = outgoing.usage else {
                    return None;
                };
                let session = self.sessions.get(&id).filter(|session| session.is_established())?;
                if request.sequence() >= session.dialog.local_sequence {
                    return None;
                }
            }
            _ => return None,
        }
        if !matches!(response.status(), 401 | 407) {
            // The server would take the same digest answers for a replay.
            outgoing.challenges.forget(request);
        }
        Some(())
    }

    /// The CSeq number for another attempt, from the counter of its dialog or registration if it
    /// has one.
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
