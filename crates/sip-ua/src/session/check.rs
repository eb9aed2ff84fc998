//! Asking the peer whether it still has a session, which it does not after a restart.

use std::time::{Duration, Instant};

use crate::{
    Content, Endpoint, Event, Method, Request, Response, SessionEnd, SessionId, endpoint::Usage,
    timers::Timer,
};

/// A stream does not retransmit, and loses what was written just before its peer crashed. A check
/// is therefore sent again on one this often, which is T2.
const REPEAT_ON_STREAMS: Duration = Duration::from_secs(4);

impl Endpoint {
    /// Finds out whether the peer still has an established session. [`Event::Checked`] follows if
    /// it does. The session ends as [`SessionEnd::Lost`] if the peer does not know it, or has not
    /// answered after `timeout`. Checks that overlap have one outcome, by the earliest deadline.
    ///
    /// Returns false, and does nothing, if the session is not established.
    pub fn check_session(&mut self, now: Instant, session: SessionId, timeout: Duration) -> bool {
        let id = session;
        let Some(session) = self.sessions.get(&id).filter(|session| session.is_established())
        else {
            return false;
        };
        let just_asked = session.checked_at.is_some_and(|sent| now < sent + self.settings.t1);
        let earlier = self.timers.deadline(&Timer::CheckExpiry(id));
        let deadline = earlier.map_or(now + timeout, |earlier| earlier.min(now + timeout));
        self.timers.set(Timer::CheckExpiry(id), deadline);
        if !just_asked {
            self.send_check(now, id);
        }
        true
    }

    /// An UPDATE without a body cannot collide with an offer (RFC 3311 5.2), so it need not wait
    /// for one. It is preferred because some peers answer OPTIONS without looking for the dialog.
    pub(crate) fn send_check(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.checked_at = Some(now);
        let method = if session.peer_takes_update { Method::Update } else { Method::Options };
        let mut outgoing = session.dialog.outgoing(method, Content::new(), Usage::Check(id));
        // Without this field, an UPDATE would switch the session timer off (RFC 4028 7.4).
        if let (Method::Update, Some(agreement)) = (method, session.timer) {
            agreement.ask_again(&mut outgoing.request);
        }
        self.add_capabilities(&mut outgoing.request);
        if outgoing.target.path.hop.transport.is_stream() {
            self.timers.set(Timer::CheckRepeat(id), now + REPEAT_ON_STREAMS);
        }
        self.start_client(now, outgoing);
    }

    /// Gives a BYE that a 481 may have overtaken its time to arrive. Returns whether it does.
    pub(super) fn await_crossing_bye(&mut self, now: Instant, id: SessionId) -> bool {
        let session = self.sessions.get_mut(&id).filter(|session| session.is_established());
        let (Some(wait), Some(session)) = (self.settings.crossing_bye_wait, session) else {
            return false;
        };
        session.is_forgotten = true;
        self.timers.stop(&Timer::CheckRepeat(id));
        let expiry = self.timers.deadline(&Timer::CheckExpiry(id));
        self.timers.set(Timer::CheckExpiry(id), expiry.into_iter().fold(now + wait, Instant::min));
        true
    }

    pub(crate) fn expire_check(&mut self, now: Instant, id: SessionId) {
        let is_forgotten = self.sessions.get(&id).is_some_and(|session| session.is_forgotten);
        let cause = SessionEnd::Lost(Response::local(if is_forgotten { 481 } else { 408 }));
        self.abort_session_at_once(now, id, cause);
    }

    pub(crate) fn handle_check_response(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        response: Response,
    ) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.is_established())
        else {
            return;
        };
        match (request.method, response.status()) {
            // A connection that fails may work again before the deadline.
            _ if response.is_local() => return,
            _ if response.ends_dialog() => {
                return self.abort_session(now, id, SessionEnd::Lost(response));
            }
            (Method::Update, 405 | 501) => {
                session.peer_takes_update = false;
                if session.checked_at.is_some() {
                    self.send_check(now, id);
                }
                return;
            }
            (Method::Update, 200..300) => {
                session.dialog.refresh_target(&response);
                self.adopt_session_timer(now, id, request, &response);
            }
            _ => {}
        }
        let session = self.sessions.get_mut(&id).filter(|session| !session.is_forgotten);
        if session.and_then(|session| session.checked_at.take()).is_some() {
            self.timers.stop(&Timer::CheckRepeat(id));
            self.timers.stop(&Timer::CheckExpiry(id));
            self.events.push_back(Event::Checked { session: id });
        }
    }
}
