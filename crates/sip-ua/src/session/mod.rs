//! INVITE sessions (RFC 3261 13 to 15), with a file for each action.

mod accept;
mod check;
mod close;
mod connect;
mod modify;
mod provisional;
mod timer;

use std::{collections::VecDeque, time::Instant};

use bytes::Bytes;
pub use modify::SendError;
pub(crate) use provisional::RELIABLE_PROVISIONALS;
pub use timer::Refresher;

use crate::{
    Content, Endpoint, IncomingId, SessionId,
    endpoint::{ClientId, Dialog, Owner},
};

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) dialog: Dialog,
    state: State,
    /// Whether we sent the initial INVITE.
    caller: bool,
    local_sdp: Option<Bytes>,
    remote_sdp: Option<Bytes>,
    timer: Option<timer::Agreement>,
    /// False once the peer has shown that it lacks UPDATE.
    peer_takes_update: bool,
    /// The peer's INVITE or UPDATE that has no final response yet.
    unanswered: Option<IncomingId>,
    unacknowledged: Option<Unacknowledged>,
    reliable: Option<Box<provisional::Reliable>>,
    early_dialogs: provisional::EarlyDialogs,
    /// Our re-INVITEs and UPDATEs, which go one at a time.
    modifications: VecDeque<modify::Modification>,
    /// Whether the first of `modifications` has been sent.
    modifying: bool,
    /// When the latest request of an open check was sent.
    checked_at: Option<Instant>,
    /// The peer has answered a request with 481.
    is_forgotten: bool,
}

#[derive(Debug)]
enum State {
    /// Our INVITE is open, in this transaction.
    Calling(Option<ClientId>),
    /// The peer's INVITE is open.
    Ringing,
    Established,
    /// Ended by the application, but this BYE must wait for the ACK (RFC 3261 15).
    Leaving(Content),
    /// Our BYE is open.
    Closing,
}

/// A 2xx of ours that waits for its ACK.
#[derive(Debug, Clone, Copy)]
struct Unacknowledged {
    invite: IncomingId,
    initial: bool,
    /// Whether it holds an offer, so that the ACK holds the answer.
    offers: bool,
}

impl Session {
    fn new(dialog: Dialog, state: State) -> Self {
        Self {
            dialog,
            caller: matches!(state, State::Calling(_)),
            state,
            local_sdp: None,
            remote_sdp: None,
            timer: None,
            peer_takes_update: true,
            unanswered: None,
            unacknowledged: None,
            reliable: None,
            early_dialogs: Default::default(),
            modifications: VecDeque::new(),
            modifying: false,
            checked_at: None,
            is_forgotten: false,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        matches!(self.state, State::Established)
    }

    /// Whether the application knows that it is over.
    fn is_over(&self) -> bool {
        matches!(self.state, State::Leaving(_) | State::Closing)
    }

    /// Takes note of the peer's half of a successful INVITE or UPDATE. Gives whether it has SDP.
    fn learn(&mut self, message: &Content) -> bool {
        self.dialog.refresh_target(message);
        let sdp = message.sdp();
        let has_sdp = sdp.is_some();
        self.remote_sdp = sdp.or(self.remote_sdp.take());
        if message.header("Allow").is_some() {
            self.peer_takes_update = message.lists("Allow", "UPDATE");
        }
        has_sdp
    }
}

impl Endpoint {
    fn insert_session(&mut self, session: Session) -> SessionId {
        let id = SessionId(self.next_id());
        self.dialogs.insert(session.dialog.tag, Owner::Session(id));
        self.sessions.insert(id, Box::new(session));
        id
    }
}
