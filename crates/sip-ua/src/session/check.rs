//! Asking the peer whether it still has a session. A peer that has restarted does not.

use std::time::{Duration, Instant};

use tracing::debug;

use crate::{
    Content, Endpoint, Event, Method, Request, Response, SessionEnd, SessionId, endpoint::Usage,
    timers::Timer,
};

/// How often a check is sent again over TCP or TLS: every T2. Those transports have no
/// retransmission, but lose what was written just before the peer crashed.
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
        // A check that was sent within the last T1 serves for this one too.
        let just_asked = session.checked_at.is_some_and(|sent| now < sent + self.settings.t1);
        self.timers.set_no_later_than(Timer::CheckExpiry(id), now + timeout);
        if !just_asked {
            self.send_check(now, id);
        }
        true
    }

    /// Sends an UPDATE without a body, or OPTIONS if the peer lacks UPDATE.
    ///
    /// Such an UPDATE cannot collide with an offer (RFC 3311 5.2), so it need not wait for one. It
    /// is preferred because some peers answer OPTIONS without looking for the dialog.
    pub(crate) fn send_check(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.checked_at = Some(now);
        let method = if session.peer_takes_update { Method::Update } else { Method::Options };
        let mut outgoing = session.dialog.outgoing(method, Content::new(), Usage::Check(id));
        // Without this field, an UPDATE would switch the session timer off (RFC 4028 7.4).
        if let (Method::Update, Some(timer)) = (method, session.timer) {
            timer.add_to(&mut outgoing.request);
        }
        self.add_capabilities(&mut outgoing.request);
        if outgoing.target.path.hop.transport.is_stream() {
            self.timers.set(Timer::CheckRepeat(id), now + REPEAT_ON_STREAMS);
        }
        self.start_client(now, outgoing);
    }

    /// Keeps a session for `crossing_bye_wait` after a 481, in case that has overtaken the peer's
    /// BYE. Returns false if the session is to end at once.
    pub(super) fn await_crossing_bye(&mut self, now: Instant, id: SessionId) -> bool {
        let session = self.sessions.get_mut(&id).filter(|session| session.is_established());
        let (Some(wait), Some(session)) = (self.settings.crossing_bye_wait, session) else {
            return false;
        };
        session.got_481 = true;
        debug!(session = id.0, ?wait, "481 received: waiting for a BYE that may have crossed it");
        self.timers.stop(&Timer::CheckRepeat(id));
        self.timers.set_no_later_than(Timer::CheckExpiry(id), now + wait);
        true
    }

    pub(crate) fn expire_check(&mut self, now: Instant, id: SessionId) {
        let got_481 = self.sessions.get(&id).is_some_and(|session| session.got_481);
        let cause = SessionEnd::Lost(Response::local(if got_481 { 481 } else { 408 }));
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
            // A transport error or a timeout decides nothing. The peer may be back before the
            // deadline.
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
            // Any other response, even a failure, shows that the peer has the dialog.
            _ => {}
        }
        let session = self.sessions.get_mut(&id).filter(|session| !session.got_481);
        if session.and_then(|session| session.checked_at.take()).is_some() {
            self.timers.stop(&Timer::CheckRepeat(id));
            self.timers.stop(&Timer::CheckExpiry(id));
            debug!(session = id.0, "peer still has the session");
            self.events.push_back(Event::Checked { session: id });
        }
    }
}
