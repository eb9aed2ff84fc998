//! Our requests in an established session.
//!
//! Only one offer may be open at a time, so re-INVITEs, UPDATEs and session refreshes wait in one
//! queue. After glare, the first of them is tried again following a random pause (RFC 3261 14.1).
//! Other requests are sent at once.

use std::time::{Duration, Instant};

use rand::Rng;
use tracing::debug;

use super::Session;
use crate::{
    Content, Endpoint, Event, Method, Part, Request, RequestId, Response, SessionEnd, SessionId,
    endpoint::Usage, timers::Timer,
};

const MAX_QUEUED_MODIFICATIONS: usize = 16;
const MAX_RETRIES: u8 = 5;
/// The longest Retry-After of a 500 that still means "an offer is open" (RFC 3261 14.2).
const MAX_RETRY_AFTER: Duration = Duration::from_secs(10);

/// Why a request was not sent in a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The session is not yet answered, or is over.
    #[error("the session is not established")]
    NotEstablished,
    /// Too many re-INVITEs and UPDATEs wait for their turn.
    #[error("too many requests are waiting")]
    Backlog,
    /// The method is none of INVITE, UPDATE, INFO, MESSAGE and OPTIONS.
    #[error("the method cannot be sent in a session")]
    Method,
}

/// A re-INVITE or UPDATE of ours that is waiting or open.
#[derive(Debug)]
pub(super) struct Modification {
    /// None for a session refresh, whose method and body are chosen when it is sent.
    id: Option<RequestId>,
    method: Method,
    content: Content,
    retries: u8,
}

impl Session {
    /// Whether a request of ours is open with which an offer from the peer would collide.
    pub(super) fn has_open_offer(&self) -> bool {
        let offers =
            |first: &Modification| first.method == Method::Invite || !first.content.body.is_empty();
        self.modifying && self.modifications.front().is_some_and(offers)
    }
}

impl Endpoint {
    /// Sends a re-INVITE, UPDATE, INFO, MESSAGE or OPTIONS; [`Event::Response`] follows. The first
    /// two wait until no other offer is open, and are tried again after a 491.
    pub fn request_in_session(
        &mut self,
        now: Instant,
        session: SessionId,
        method: Method,
        content: Content,
    ) -> Result<RequestId, SendError> {
        let (id, request) = (session, RequestId(self.next_id()));
        let session = self.sessions.get_mut(&id).filter(|session| session.is_established());
        let session = session.ok_or(SendError::NotEstablished)?;
        match method {
            Method::Invite | Method::Update => {
                if session.modifications.len() >= MAX_QUEUED_MODIFICATIONS {
                    return Err(SendError::Backlog);
                }
                session.modifications.push_back(Modification {
                    id: Some(request),
                    method,
                    content,
                    retries: 0,
                });
                self.send_next_modification(now, id);
            }
            Method::Info | Method::Message | Method::Options => {
                let outgoing =
                    session.dialog.outgoing(method, content, Usage::InSession(id, request));
                self.start_client(now, outgoing);
            }
            _ => return Err(SendError::Method),
        }
        Ok(request)
    }

    /// Queues a session refresh, unless one is queued already.
    pub(crate) fn refresh_session(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if session.modifications.iter().all(|waiting| waiting.id.is_some()) {
            let refresh = Modification {
                id: None,
                method: Method::Update,
                content: Content::new(),
                retries: 0,
            };
            session.modifications.push_back(refresh);
            self.send_next_modification(now, id);
        }
    }

    /// Sends the first queued request, unless an INVITE or UPDATE is open in either direction or
    /// the pause after glare is running. It is called whenever one of those ends.
    pub(crate) fn send_next_modification(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.is_established())
        else {
            return;
        };
        let busy =
            session.modifying || session.unanswered.is_some() || session.unacknowledged.is_some();
        if busy || self.timers.deadline(&Timer::Glare(id)).is_some() {
            return;
        }
        let Some(next) = session.modifications.front_mut() else { return };
        // Without UPDATE, a refresh is a re-INVITE that repeats our last session description.
        if next.id.is_none() && !session.peer_takes_update {
            next.method = Method::Invite;
            next.content = Content::new().with_parts(session.local_sdp.clone().map(Part::sdp));
        }
        session.modifying = true;
        let mut outgoing =
            session.dialog.outgoing(next.method, next.content.clone(), Usage::Modify(id));
        if let Some(timer) = session.timer {
            timer.add_to(&mut outgoing.request);
        }
        self.add_capabilities(&mut outgoing.request);
        self.start_client(now, outgoing);
    }

    /// Takes the final response to our re-INVITE or UPDATE.
    pub(crate) fn handle_modify_response(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        response: Response,
    ) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.modifying) else {
            return;
        };
        session.modifying = false;
        let Some(mut sent) = session.modifications.pop_front() else { return };
        let refresh = sent.id.is_none();
        let pause = match response.status() {
            // The owner of the Call-ID waits 2.1 to 4 s and the other side up to 2 s, so that they
            // do not collide again (RFC 3261 14.1).
            491 => {
                let range = if session.caller { 210..=400 } else { 0..=200 };
                Some(Duration::from_millis(10 * self.random.random_range(range)))
            }
            500 => response.seconds("Retry-After").filter(|pause| *pause <= MAX_RETRY_AFTER),
            405 | 501 if refresh && sent.method == Method::Update => {
                session.peer_takes_update = false;
                Some(Duration::ZERO)
            }
            _ => None,
        };
        if let Some(pause) = pause.filter(|_| sent.retries < MAX_RETRIES) {
            sent.retries += 1;
            debug!(
                session = id.0,
                status = response.status(),
                ?pause,
                "request will be tried again"
            );
            session.modifications.push_front(sent);
            return self.timers.set(Timer::Glare(id), now + pause);
        }
        if response.is_success() {
            let before = session.remote_sdp.clone();
            session.update_from_peer(&response);
            session.local_sdp = request.sdp().or(session.local_sdp.take());
            // The application gets no response to a refresh, so a change in it needs an event.
            if refresh
                && session.remote_sdp != before
                && let Some(sdp) = session.remote_sdp.clone()
            {
                self.events.push_back(Event::RemoteDescription { session: id, sdp });
            }
            self.adopt_session_timer(now, id, request, &response);
        } else if refresh {
            self.retry_refresh(now, id);
        }
        self.handle_session_response(now, id, sent.id, response);
        self.send_next_modification(now, id);
    }

    /// Reports the response to the application's `request`, and ends the session if the response
    /// shows that the dialog is gone.
    pub(crate) fn handle_session_response(
        &mut self,
        now: Instant,
        id: SessionId,
        request: Option<RequestId>,
        response: Response,
    ) {
        if !self.sessions.get(&id).is_some_and(|session| session.is_established()) {
            return;
        }
        let lost = response.ends_dialog().then(|| SessionEnd::Lost(response.clone()));
        if let Some(request) = request {
            self.events.push_back(Event::Response { request, session: Some(id), response });
        }
        if let Some(cause) = lost {
            self.abort_session(now, id, cause);
        }
    }
}
