//! The information flows of ad hoc group calls (TS 23.379 10.19.2, TS 23.283 10.17.2). Pre-arranged
//! group calls and private calls have the same elements, and use the same types.
//!
//! # The start and the end of a leg
//!
//! A leg starts with a request, which gets one response. A failure response ends it. At any time
//! after the request, either side may end it with a release or leave request; the side that asks
//! does not wait for the response. A leg whose signalling fails ends as if its party had left.
//!
//! A subscription is a leg too. What needs no leg is a [`Message`].

mod message;
mod modify;
mod notify;
pub(crate) mod patterns;
mod refusal;
mod release;
mod setup;

pub use message::{Alert, AlertReceipt, GetUserlist, InProgress, Message, Userlist};
pub use modify::{Modification, Modified, ModifyRequest, ModifyResponse};
pub use notify::{
    AdHocGroupCallNotify, CallTypeUpdate, CriteriaUpdate, ParticipantStatus,
    PreconfiguredGroupUpdate, RedirectionNotify, Roster, Subscribe,
};
pub use refusal::{Refusal, Warning};
pub use release::{LeaveRequest, ReleaseReason, ReleaseRequest, ReleaseResponse};
pub use setup::{
    AdHocGroupCallRequest, AdHocGroupCallResponse, AnswerMode, CallOptions, CallType,
    IwfAdHocGroupCallRequest, Participants, RequestReturn, SessionType,
};

use crate::{FunctionalAlias, McpttId, media::FloorParameters};

/// An information flow on a leg.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// From the initiator to the host.
    CallRequest(AdHocGroupCallRequest),
    /// From the host towards one invitee.
    Invitation(IwfAdHocGroupCallRequest),
    /// From the host to the initiator, once the request is authorised.
    RequestReturn(RequestReturn),
    /// The response to either request.
    CallResponse(AdHocGroupCallResponse),
    /// From the host to the initiator.
    Notify(AdHocGroupCallNotify),
    /// From a participant to the host.
    ModifyRequest(ModifyRequest),
    /// The response to that.
    ModifyResponse(ModifyResponse),
    /// From the host to each participant.
    PreconfiguredGroupUpdate(PreconfiguredGroupUpdate),
    /// From the host to each participant.
    CallTypeUpdate(CallTypeUpdate),
    /// To the host, in place of the response to an invitation; from the host, to the initiator.
    Redirection(RedirectionNotify),
    /// To the host: opens a leg on which the participants are reported.
    Subscribe(Subscribe),
    /// The response to that.
    SubscribeResponse(Result<(), Refusal>),
    /// From the host to a subscriber.
    Roster(Roster),
    /// To the host, a request to end the call for everyone; from it, the end of the call.
    ReleaseRequest(ReleaseRequest),
    /// The response to that.
    ReleaseResponse(ReleaseResponse),
    /// One participant's end of the call.
    LeaveRequest(LeaveRequest),
    /// The response to that, with the same elements as a release response.
    LeaveResponse(ReleaseResponse),
    /// From the host to each participant.
    CriteriaUpdate(CriteriaUpdate),
    /// From an invitee, and from the host of a private call to its caller: the user is being alerted.
    Ringing,
    /// Not sent between systems: a later offer or answer has given the leg a floor control stream
    /// with these parameters, or has taken it away.
    FloorControl(Option<FloorParameters>),
}

impl Flow {
    /// The name of the flow in the specification, less "ad hoc group".
    pub fn name(&self) -> &'static str {
        match self {
            Self::CallRequest(_) | Self::Invitation(_) => "call request",
            Self::CallResponse(_) => "call response",
            Self::RequestReturn(_) => "call request return",
            Self::Ringing => "ringing",
            Self::FloorControl(_) => "floor control renegotiation",
            Self::Notify(_) => "call notify",
            Self::ModifyRequest(_) => "modify request",
            Self::ModifyResponse(_) => "modify response",
            Self::PreconfiguredGroupUpdate(_) => "pre-configured group update notify",
            Self::CallTypeUpdate(_) => "call type update",
            Self::CriteriaUpdate(_) => "criteria update notify",
            Self::Redirection(_) => "call redirection notify",
            Self::Subscribe(_) => "subscribe",
            Self::SubscribeResponse(_) => "subscribe response",
            Self::Roster(_) => "participants notify",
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
