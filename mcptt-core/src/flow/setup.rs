//! The flows that set a call up.

use super::{Refusal, User};
use crate::{GroupId, McpttId, Urgency, location::Position, media::MediaParameters};

/// The broadcast, imminent peril and emergency indicators, of which a request has at most one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallType {
    /// No indicator.
    #[default]
    Normal,
    /// Only the initiator talks.
    Broadcast,
    /// Imminent peril.
    ImminentPeril,
    /// Emergency.
    Emergency,
}

impl CallType {
    /// How a call of this type ranks.
    pub fn urgency(self) -> Urgency {
        match self {
            Self::Normal | Self::Broadcast => Urgency::Normal,
            Self::ImminentPeril => Urgency::ImminentPeril,
            Self::Emergency => Urgency::Emergency,
        }
    }
}

/// The optional elements that pass from the initiator's request into each invitation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallOptions {
    /// The indicator.
    pub call_type: CallType,
    /// Location information: where the calling party is.
    pub location: Option<Position>,
    /// Requested priority: the application priority level of the call.
    pub requested_priority: Option<u32>,
}

/// Whom the initiator wants in the call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Participants {
    /// These users.
    List(Vec<McpttId>),
    /// Those of this ad hoc group, whose call the initiator wants to rejoin.
    Group(GroupId),
}

/// Ad hoc group call request, from the initiator (TS 23.379 10.19.2.1).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdHocGroupCallRequest {
    /// The calling party.
    pub caller: User,
    /// Whom to invite.
    pub participants: Participants,
    /// The SDP offer, which holds the implicit floor request.
    pub sdp_offer: MediaParameters,
    /// The other elements.
    pub options: CallOptions,
}

impl AdHocGroupCallRequest {
    /// A request with no optional element.
    pub fn new(caller: User, participants: Participants, sdp_offer: MediaParameters) -> Self {
        Self { caller, participants, sdp_offer, options: CallOptions::default() }
    }
}

/// IWF ad hoc group call request (TS 23.283 10.17.2.2). A partner system or a client is invited
/// with the same elements.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IwfAdHocGroupCallRequest {
    /// The calling party.
    pub caller: User,
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The group whose configuration, keys included, the call borrows.
    pub preconfigured_group: Option<GroupId>,
    /// The participant being invited.
    pub invitee: Option<McpttId>,
    /// The SDP offer, which holds the implicit floor request.
    pub sdp_offer: MediaParameters,
    /// The other elements.
    pub options: CallOptions,
}

impl IwfAdHocGroupCallRequest {
    /// A request with no optional element.
    pub fn new(caller: User, group: GroupId, sdp_offer: MediaParameters) -> Self {
        let options = CallOptions::default();
        Self { caller, group, preconfigured_group: None, invitee: None, sdp_offer, options }
    }
}

/// Ad hoc group call response (TS 23.283 10.17.2.3).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdHocGroupCallResponse {
    /// The calling party.
    pub caller: User,
    /// The MCPTT ad hoc group ID. A request that is refused before it gets one has none.
    pub group: Option<GroupId>,
    /// Success, with the SDP answer, or failure.
    pub result: Result<MediaParameters, Refusal>,
}

impl AdHocGroupCallResponse {
    /// The response to a request of `caller`.
    pub fn new(
        caller: User,
        group: Option<GroupId>,
        result: Result<MediaParameters, Refusal>,
    ) -> Self {
        Self { caller, group, result }
    }

    /// The response to an invitation.
    pub fn to(
        request: &IwfAdHocGroupCallRequest,
        result: Result<MediaParameters, Refusal>,
    ) -> Self {
        Self::new(request.caller.clone(), Some(request.group.clone()), result)
    }
}

/// Ad hoc group call notify (TS 23.283 10.17.3.5 step 6).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdHocGroupCallNotify {
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// Users who have joined.
    pub joined: Vec<McpttId>,
    /// Users who have left.
    pub left: Vec<McpttId>,
    /// Users who refused their invitation, or did not acknowledge it in time.
    pub not_acknowledged: Vec<McpttId>,
}

impl AdHocGroupCallNotify {
    /// A notify that names nobody.
    pub fn new(group: GroupId) -> Self {
        Self { group, joined: Vec::new(), left: Vec::new(), not_acknowledged: Vec::new() }
    }
}
