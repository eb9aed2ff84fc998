//! The ways in which a session ends.

use std::time::Instant;

use tracing::debug;

use super::State;
use crate::{
    Content, Endpoint, Event, Incoming, Method, Request, Response, SessionEnd, SessionId,
    endpoint::Usage, timers::Timer,
};

impl Endpoint {
    /// Ends a session in any state: with CANCEL, 480 or BYE, which carries `content` (a CANCEL only
    /// its Reason). The endpoint handles any message that crosses it, and reports nothing more of
    /// the session.
    pub fn hang_up(&mut self, now: Instant, session: SessionId, content: Content) {
        let id = session;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        debug!(session = id.0, established = session.is_established(), "hanging up");
        match session.state {
            State::Calling(transaction) => {
                self.remove_session(id);
                if let Some(transaction) = transaction {
                    self.cancel_client(now, transaction, content);
                }
            }
            State::Proceeding => self.answer(now, id, Response::new(480).with_content(content)),
            State::Established => {
                session.state = State::ByeAwaitingAck(content);
                self.stop_activity(now, id);
                self.send_bye_if_allowed(now, id);
            }
            State::ByeAwaitingAck(_) | State::ByeSent => {}
        }
    }

    /// Sends the BYE of a session that we have hung up, unless the ACK of its initial INVITE is
    /// still to come.
    pub(super) fn send_bye_if_allowed(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if let State::ByeAwaitingAck(content) = &mut session.state
            && !session.unacknowledged.is_some_and(|response| response.initial)
        {
            let bye = session.dialog.outgoing(Method::Bye, std::mem::take(content), Usage::Bye(id));
            session.state = State::ByeSent;
            self.start_client(now, bye);
        }
    }

    /// Ends an established session because of a failure, and tells the application. After a 481, it
    /// may first wait for the peer's BYE.
    pub(crate) fn abort_session(&mut self, now: Instant, id: SessionId, cause: SessionEnd) {
        let is_unknown = matches!(&cause, SessionEnd::Lost(response) if response.status() == 481);
        if !(is_unknown && self.await_crossing_bye(now, id)) {
            self.abort_session_at_once(now, id, cause);
        }
    }

    pub(super) fn abort_session_at_once(&mut self, now: Instant, id: SessionId, cause: SessionEnd) {
        if self.sessions.get(&id).is_some_and(|session| session.is_established()) {
            let reason = match &cause {
                SessionEnd::NoAck => r#"SIP;cause=408;text="No ACK""#,
                SessionEnd::Expired => r#"SIP;cause=408;text="Session timer expired""#,
                _ => r#"SIP;cause=408;text="Request in the session failed""#,
            };
            debug!(session = id.0, reason, "session aborted");
            self.hang_up(now, id, Content::new().with_header("Reason", reason));
            self.events.push_back(Event::Ended { session: id, cause });
        }
    }

    pub(super) fn receive_bye(&mut self, now: Instant, id: SessionId, bye: Incoming) {
        let Some(session) = self.sessions.get(&id) else { return };
        if matches!(session.state, State::Calling(_)) {
            // RFC 3261 15: a callee may not end an early dialog this way.
            return self.reject(now, bye.id, Response::new(481), "no such dialog");
        }
        // If our own BYE has crossed this one, the application knows already that the session is
        // over.
        let (request, reported) = (bye.id, !session.is_over());
        if reported {
            self.events.push_back(Event::Ended { session: id, cause: SessionEnd::Bye(bye) });
        }
        if self.settings.answer_bye || !reported {
            self.send_response(now, request, Response::new(200));
        }
        self.stop_activity(now, id);
        self.remove_session(id);
    }

    /// Ends a session whose initial INVITE is cancelled. A re-INVITE is not cancelled, because the
    /// application may have acted on it (RFC 6141 3.8).
    pub(crate) fn handle_cancel(&mut self, now: Instant, id: SessionId, cancel: Request) {
        if self.sessions.get(&id).is_some_and(|session| matches!(session.state, State::Proceeding))
        {
            self.answer(now, id, Response::new(487));
            self.events
                .push_back(Event::Ended { session: id, cause: SessionEnd::Cancelled(cancel) });
        }
    }

    /// Stops the session's timers, drops our waiting requests, and answers the peer's open one with
    /// 487.
    fn stop_activity(&mut self, now: Instant, id: SessionId) {
        self.stop_session_timers(id);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.modifications.clear();
        if let Some(request) = session.unanswered.take() {
            self.send_response(now, request, Response::new(487));
        }
    }

    fn stop_session_timers(&mut self, id: SessionId) {
        for timer in [
            Timer::Glare(id),
            Timer::Provisional(id),
            Timer::SessionRefresh(id),
            Timer::SessionExpiry(id),
            Timer::CheckRepeat(id),
            Timer::CheckExpiry(id),
        ] {
            self.timers.stop(&timer);
        }
    }

    pub(crate) fn remove_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.remove(&id) else { return };
        debug!(session = id.0, call_id = session.dialog.call_id(), "session removed");
        self.dialogs.remove(&session.dialog.tag);
        self.stop_session_timers(id);
        if let Some(response) = session.unacknowledged {
            self.stop_retransmitting_2xx(response.invite);
        }
    }
}
