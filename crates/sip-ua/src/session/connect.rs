//! The calling side of an initial INVITE.

use std::time::Instant;

use super::{RELIABLE_PROVISIONALS, Session, State};
use crate::{
    Content, Endpoint, Event, Method, Part, Request, Response, SessionEnd, SessionId, Target,
    endpoint::{ClientId, Dialog, Outgoing, Usage},
    hop::Path,
};

/// Why a second dialog of one INVITE is ended, so that it is not taken for the user hanging up.
const SURPLUS: &str = r#"SIP;cause=481;text="The INVITE has been answered already""#;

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
        let Some(session) = self.sessions.get_mut(&id) else {
            let mut ack = Request::new(Method::Ack, invite.request.uri.clone());
            ack.copy_headers(&invite.request, &["Route", "Max-Forwards", "From", "To", "Call-ID"]);
            return (ack.with_header("CSeq", format_args!("{sequence} ACK")), invite.target.path);
        };
        session.dialog.refresh_target(response);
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
            let farewell = Content::new().with_header("Reason", SURPLUS);
            return self.end_unwanted_dialog(now, invite, &response, farewell);
        };
        session.state = State::Established;
        session.dialog.establish_by_response(&response);
        session.learn(&response);
        self.adopt_session_timer(now, id, &invite.request, &response);
        self.events.push_back(Event::Answered { session: id, response });
    }

    /// Sends a BYE with `farewell` in the dialog of a 2xx that has been acknowledged.
    pub(crate) fn end_unwanted_dialog(
        &mut self,
        now: Instant,
        invite: &Outgoing,
        response: &Response,
        farewell: Content,
    ) {
        let mut dialog = self.dialog_made_by(invite, response);
        self.start_client(now, dialog.outgoing(Method::Bye, farewell, Usage::Unobserved));
    }

    pub(super) fn dialog_made_by(&self, invite: &Outgoing, response: &Response) -> Dialog {
        let mut dialog =
            Dialog::calling(&invite.request, invite.target.clone(), self.settings.pin_dialogs);
        dialog.establish_by_response(response);
        dialog
    }
}
