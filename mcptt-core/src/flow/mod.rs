//! The information flows of ad hoc group calls (TS 23.379 10.19.2, TS 23.283 10.17.2).
//!
//! # The life of a leg
//!
//! A leg starts with a request, which gets one response. A failure response ends it. At any time
//! after the request, either side may end it with a release or leave request; the side that asks
//! does not wait for the response. A leg whose signalling fails ends as if its party had left.

mod refusal;
mod release;
mod setup;

pub use refusal::{Refusal, Warning};
pub use release::{LeaveRequest, ReleaseReason, ReleaseRequest, ReleaseResponse};
pub use setup::{
    AdHocGroupCallNotify, AdHocGroupCallRequest, AdHocGroupCallResponse, CallOptions, CallType,
    IwfAdHocGroupCallRequest, Participants,
};

use crate::{FunctionalAlias, McpttId};

/// An information flow on a leg.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// From the initiator to the host.
    CallRequest(AdHocGroupCallRequest),
    /// From the host towards one invitee.
    Invitation(IwfAdHocGroupCallRequest),
    /// The response to either request.
    CallResponse(AdHocGroupCallResponse),
    /// From the host to the initiator.
    Notify(AdHocGroupCallNotify),
    /// To the host, a wish to end the call for everyone; from it, the end of the call.
    ReleaseRequest(ReleaseRequest),
    /// The response to that.
    ReleaseResponse(ReleaseResponse),
    /// One participant's end of the call.
    LeaveRequest(LeaveRequest),
    /// The response to that, with the same elements as a release response.
    LeaveResponse(ReleaseResponse),
}

impl Flow {
    /// The name of the flow in the specification, less "ad hoc group".
    pub fn name(&self) -> &'static str {
        match self {
            Self::CallRequest(_) | Self::Invitation(_) => "call request",
            Self::CallResponse(_) => "call response",
            Self::Notify(_) => "call notify",
            Self::ReleaseRequest(_) => "call release request",
            Self::ReleaseResponse(_) => "call release response",
            Self::LeaveRequest(_) => "call leave request",
            Self::LeaveResponse(_) => "call leave response",
        }
    }
}

/// The elements "MCPTT ID" and "Functional alias", which flows carry together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct User {
    /// The MCPTT ID.
    pub id: McpttId,
    /// The role in which the user acts.
    pub functional_alias: Option<FunctionalAlias>,
}

impl From<McpttId> for User {
    fn from(id: McpttId) -> Self {
        Self { id, functional_alias: None }
    }
}
