//! The calling side of an initial INVITE.

use std::time::Instant;

use tracing::debug;

use super::{RELIABLE_PROVISIONALS, Session, State};
use crate::{
    Content, Endpoint, Event, Method, Part, Request, Response, SessionEnd, SessionId, Target,
    endpoint::{ClientId, Dialog, Outgoing, Usage},
    hop::Path,
};

/// The Reason in the BYE to a second fork that answers. Without it, that fork would think that the
/// user had hung up.
const SECOND_FORK_REASON: &str = r#"SIP;cause=481;text="The INVITE has been answered already""#;

impl Endpoint {
    /// Starts a call. [`Event::Answered`] or [`Event::Ended`] follows. The request should hold an
    /// offer, because the ACK is sent without asking the application.
    pub fn invite(
        &mut self,
        now: Instant,
        mut request: Request,
        target: impl Into<Target>,
    ) -> SessionId {
        let target = target.into();
        request.method = Method::Invite;
        self.complete_initial(&mut request, target.path.hop.transport);
        self.add_capabilities(&mut request);
        if self.settings.reliable_provisionals {
            request.add_header("Supported", RELIABLE_PROVISIONALS);
        }
        if let Some(interval) = self.settings.session_expires {
            request.default_header("Session-Expires", interval.as_secs());
        }
        let dialog = Dialog::calling(&request, target.clone(), self.settings.pin_dialogs);
        let id = self.insert_session(Session {
            local_sdp: request.sdp(),
            ..Session::new(dialog, State::Calling(None))
        });
        self.start_client(now, Outgoing::new(request, target, Usage::Invite(id)));
        id
    }

    /// Records the transaction that a CANCEL would have to name. It changes with each attempt.
    pub(crate) fn note_invite_sent(&mut self, id: SessionId, transaction: ClientId) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.state = State::Calling(Some(transaction));
        }
    }

    /// Takes a provisional response, other than 100, to any INVITE.
    pub(crate) fn handle_progress(&mut self, now: Instant, invite: &Outgoing, response: Response) {
        let (Usage::Invite(session) | Usage::Modify(session)) = invite.usage else { return };
        if self.sessions.contains_key(&session)
            && self.acknowledge_progress(now, session, invite, &response)
            && let Usage::Invite(_) = invite.usage
        {
            self.events.push_back(Event::Progress { session, response });
        }
    }

    /// Takes the failure of our initial INVITE.
    pub(crate) fn handle_rejected(&mut self, session: SessionId, response: Response) {
        if self.sessions.contains_key(&session) {
            self.remove_session(session);
            self.events.push_back(Event::Ended { session, cause: SessionEnd::Rejected(response) });
        }
    }

    /// The ACK for a 2xx to any INVITE, and where it goes (RFC 3261 13.2.2.4).
    pub(crate) fn ack_for(&mut self, invite: &Outgoing, response: &Response) -> (Request, Path) {
        let sequence = invite.request.sequence();
        let Usage::Modify(id) = invite.usage else {
            let dialog = self.dialog_made_by(invite, response);
            return (dialog.request(Method::Ack, sequence), dialog.path());
        };
        // Even if the session has ended meanwhile, the 2xx to its re-INVITE must be acknowledged.
        let Some(session) = self.sessions.get_mut(&id) else {
            let mut ack = Request::new(Method::Ack, invite.request.uri.clone());
            ack.copy_headers(&invite.request, &["Route", "Max-Forwards", "From", "To", "Call-ID"]);
            return (ack.with_header("CSeq", format_args!("{sequence} ACK")), invite.target.path);
        };
        session.dialog.refresh_target(response);
        // If our re-INVITE had no offer, the 2xx has one, and the ACK must hold the answer.
        let offered = invite.request.sdp().is_none() && response.sdp().is_some();
        let answer = session.local_sdp.clone().filter(|_| offered).map(Part::sdp);
        (session.dialog.request(Method::Ack, sequence).with_parts(answer), session.dialog.path())
    }

    /// Takes a 2xx that has been acknowledged. One from a second fork gets a BYE.
    pub(crate) fn handle_accepted(
        &mut self,
        now: Instant,
        id: SessionId,
        invite: &Outgoing,
        response: Response,
    ) {
        let session = self.sessions.get_mut(&id);
        let Some(session) = session.filter(|session| matches!(session.state, State::Calling(_)))
        else {
            debug!(session = id.0, "a second fork has answered, and gets a BYE");
            let bye_content = Content::new().with_header("Reason", SECOND_FORK_REASON);
            return self.end_unwanted_dialog(now, invite, &response, bye_content);
        };
        debug!(session = id.0, "session established");
        session.state = State::Established;
        session.dialog.establish_by_response(&response);
        session.update_from_peer(&response);
        self.adopt_session_timer(now, id, &invite.request, &response);
        self.events.push_back(Event::Answered { session: id, response });
    }

    /// Sends a BYE with `bye_content` in the dialog of a 2xx that has been acknowledged.
    pub(crate) fn end_unwanted_dialog(
        &mut self,
        now: Instant,
        invite: &Outgoing,
        response: &Response,
        bye_content: Content,
    ) {
        let mut dialog = self.dialog_made_by(invite, response);
        self.start_client(now, dialog.outgoing(Method::Bye, bye_content, Usage::Unobserved));
    }

    /// The dialog that one response to `invite` makes. Each fork has its own.
    pub(super) fn dialog_made_by(&self, invite: &Outgoing, response: &Response) -> Dialog {
        let mut dialog =
            Dialog::calling(&invite.request, invite.target.clone(), self.settings.pin_dialogs);
        dialog.establish_by_response(response);
        dialog
    }
}
