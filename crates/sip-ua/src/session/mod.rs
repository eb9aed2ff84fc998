//! INVITE sessions (RFC 3261 13 to 15), with a file for each action.
//!
//! ```text
//! our INVITE  -> Calling    -+                  +-> ByeAwaitingAck -+
//!                            +-> Established ---+                   +-> ByeSent
//! peer INVITE -> Proceeding -+       (2xx)      +-------------------+
//! ```
//!
//! A session is removed when its INVITE fails or is cancelled, when the peer sends BYE, and when
//! our BYE has its final response.
//!
//! | File | Action |
//! |---|---|
//! | `connect` | Our initial INVITE |
//! | `accept` | The peer's INVITE, re-INVITE and UPDATE |
//! | `provisional` | Reliable provisional responses and PRACK |
//! | `modify` | Our re-INVITE, UPDATE and other requests in a session |
//! | `timer` | Session timers |
//! | `check` | Asking whether the peer still has the session |
//! | `close` | CANCEL and BYE |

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
use tracing::debug;

use crate::{
    Content, Endpoint, IncomingId, SessionId,
    endpoint::{ClientId, Dialog, Owner},
};

/// One call, with its dialog and the state of offer and answer.
#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) dialog: Dialog,
    state: State,
    /// Whether we sent the initial INVITE.
    caller: bool,
    /// Our last session description, which refreshes repeat.
    local_sdp: Option<Bytes>,
    /// The peer's last session description, to tell a refresh from a change.
    remote_sdp: Option<Bytes>,
    timer: Option<timer::SessionTimer>,
    /// False once the peer has shown that it lacks UPDATE.
    peer_takes_update: bool,
    /// The peer's INVITE or UPDATE that has no final response yet.
    unanswered: Option<IncomingId>,
    unacknowledged: Option<Unacknowledged>,
    /// Our reliable provisional responses, if the peer has required them.
    reliable: Option<Box<provisional::Reliable>>,
    early_dialogs: provisional::EarlyDialogs,
    /// Our re-INVITEs and UPDATEs, which go one at a time.
    modifications: VecDeque<modify::Modification>,
    /// Whether the first of `modifications` has been sent.
    modifying: bool,
    /// When the latest request of an open check was sent.
    checked_at: Option<Instant>,
    /// The peer has answered a request with 481, and we are waiting to see if its BYE follows.
    got_481: bool,
}

/// The first two states have the names of the INVITE transaction's states in RFC 3261 17.
#[derive(Debug)]
enum State {
    /// Our INVITE has no final response yet. This is its present transaction.
    Calling(Option<ClientId>),
    /// The peer's INVITE has no final response yet.
    Proceeding,
    /// A 2xx has been sent or received, so the dialog is confirmed.
    Established,
    /// We have hung up, but may not send this BYE before the ACK of our 2xx has come (RFC 3261 15).
    ByeAwaitingAck(Content),
    /// Our BYE has no final response yet.
    ByeSent,
}

/// A 2xx of ours that waits for its ACK.
#[derive(Debug, Clone, Copy)]
struct Unacknowledged {
    invite: IncomingId,
    /// Whether it answers the initial INVITE, and not a re-INVITE.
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
            got_481: false,
        }
    }

    pub(crate) fn is_established(&self) -> bool {
        matches!(self.state, State::Established)
    }

    /// Whether the application knows that it is over.
    fn is_over(&self) -> bool {
        matches!(self.state, State::ByeAwaitingAck(_) | State::ByeSent)
    }

    /// Takes the Contact, SDP and Allow from the peer's message in a successful INVITE or UPDATE.
    /// Returns whether it has SDP.
    fn update_from_peer(&mut self, message: &Content) -> bool {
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
        debug!(
            session = id.0,
            call_id = session.dialog.call_id(),
            caller = session.caller,
            "session created"
        );
        self.dialogs.insert(session.dialog.tag, Owner::Session(id));
        self.sessions.insert(id, Box::new(session));
        id
    }
}
