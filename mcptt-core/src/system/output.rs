//! What a system asks of the node around it.

use super::CallStatus;
use crate::{
    CallId, Domain, LegId, McpttId, Urgency, floor,
    flow::{Alert, Flow, Message, Refusal, ReleaseReason},
};

/// The next hop of a leg.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    /// A user homed here, of whatever kind. The node refuses for one that it does not have.
    User(McpttId),
    /// An interconnected system.
    Peer(Domain),
}

/// What this system is to a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// Its controlling function and floor arbiter.
    Host,
    /// The participating function of its own users, in a call that a peer hosts.
    Serving,
    /// The non-controlling function of a constituent group, in a call that a peer hosts.
    NonControlling,
}

/// Speech that may flow from one leg to others.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpeechPath {
    /// The talker's leg.
    pub from: LegId,
    /// The listeners' legs.
    pub to: Vec<LegId>,
    /// The SSRC that floor control announced for the talker.
    pub ssrc: Option<u32>,
}

/// What has become of an emergency alert.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlertOutcome {
    /// It has reached its first person, or the one whom it was passed on to.
    Reached,
    /// It has reached nobody so far, and is tried again. This is reported once.
    Unreached,
    /// The group's owner has refused it, or the user whom it was passed on to did not get it.
    Refused(Refusal),
}

/// Something for the node to do or to know.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Send a flow on a leg. A request, invitation or subscription opens the leg.
    Flow(LegId, Party, Flow),
    /// Send a flow that needs no leg. Report a failure to `System::handle_undelivered`, and a
    /// success to `System::handle_delivered`.
    Message(Party, Message),
    /// Send a floor control message on a leg.
    Floor(LegId, Party, floor::Message),
    /// The legs or the speech paths of a call have changed. A call that has ended has none.
    SpeechChanged(CallId),
    /// A call has begun.
    CallStarted(CallId, Role),
    /// What was left of a call as it ended. Its `CallEnded` follows.
    LastStatus(Box<CallStatus>),
    /// A call is over, and its ad hoc group has ceased to exist.
    CallEnded(CallId, ReleaseReason),
    /// Something was refused, and no response carries the refusal.
    Refused(CallId, Refusal),
    /// The outcome of an alert that `System::handle_message` accepted, with which to acknowledge it.
    /// The alert has a target if it was one to pass on.
    Alerted(Box<Alert>, AlertOutcome),
    /// The other party may have lost this leg. Find out, and end the leg if it has.
    Check(LegId),
    /// In a hosted call, this user has declared an emergency or imminent peril, or has made the call
    /// normal again. The flows that tell the others follow.
    Declared(CallId, McpttId, Urgency),
    /// `System::presence` may have a new answer for this user.
    PresenceChanged(McpttId),
    /// The request or invitation on this leg has started this call. It follows the call's
    /// `CallStarted`, and comes before any flow of the call. `System::call_of` would not always tell,
    /// since a call that fails at once has ended before its outputs are polled.
    FirstLeg(CallId, LegId),
}
