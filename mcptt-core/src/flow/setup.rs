//! The flows that set a call up.

use super::{Refusal, User};
use crate::{
    Domain, FunctionalAlias, GroupId, McpttId, Urgency, location::Position, media::MediaParameters,
};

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

/// Whether the called user must accept a call before it is answered (RFC 5373).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum AnswerMode {
    /// The client answers by itself.
    Auto,
    /// The client rings until its user answers.
    Manual,
}

/// The optional elements that pass from the initiator's request into each invitation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallOptions {
    /// The indicator.
    pub call_type: CallType,
    /// Location information: where the calling party is.
    pub location: Option<Position>,
    /// Requested priority: the application priority level of the call. Higher outranks lower.
    pub requested_priority: Option<u32>,
    /// An emergency or imminent peril call is a broadcast too. Stage 2 allows one indicator, but
    /// floor control has room for both (TS 24.380 8.2.3.15), and some servers send them.
    pub also_broadcast: bool,
    /// The commencement mode that the caller of a private call asks for (TS 24.379 11.1.1).
    pub answer_mode: Option<AnswerMode>,
    /// The pre-arranged group is a chat group, whose members join by themselves (TS 24.379 10.1.2).
    pub chat: bool,
}

impl CallOptions {
    /// Whether only the initiator talks.
    pub fn is_broadcast(&self) -> bool {
        self.call_type == CallType::Broadcast || self.also_broadcast
    }
}

/// The kind of call.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionType {
    /// An ad hoc group call.
    #[default]
    AdHoc,
    /// A call on a pre-arranged group.
    Prearranged,
    /// A private call. Its group ID only names it inside one system.
    Private,
}

/// Whom the initiator wants in the call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Participants {
    /// These users, and whoever has one of these functional aliases active.
    List(Vec<McpttId>),
    /// Everyone who meets these [criteria](crate::criteria), for as long as they do.
    Criteria(String),
    /// Those of an existing ad hoc group: of a call to rejoin, or of an emergency alert.
    Group(GroupId),
    /// Those affiliated to this pre-arranged group.
    Prearranged(GroupId),
    /// This one user.
    Private(McpttId),
}

impl Participants {
    /// The kind of call that this asks for.
    pub fn session_type(&self) -> SessionType {
        match self {
            Self::List(_) | Self::Criteria(_) | Self::Group(_) => SessionType::AdHoc,
            Self::Prearranged(_) => SessionType::Prearranged,
            Self::Private(_) => SessionType::Private,
        }
    }

    /// The group, if the request names one.
    pub fn group(&self) -> Option<&GroupId> {
        match self {
            Self::Group(group) | Self::Prearranged(group) => Some(group),
            Self::List(_) | Self::Criteria(_) | Self::Private(_) => None,
        }
    }
}

/// Ad hoc group call request, from the initiator (TS 23.379 10.19.2.1).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdHocGroupCallRequest {
    /// The calling party.
    pub caller: User,
    /// Whom to invite.
    pub participants: Participants,
    /// The users who must acknowledge before speech starts.
    pub required: Vec<McpttId>,
    /// The SDP offer, which holds the implicit floor request.
    pub sdp_offer: MediaParameters,
    /// The other elements.
    pub options: CallOptions,
    /// Not an element: the peer that is to host a local user's call (TS 23.283 10.17.3.2).
    pub host: Option<Domain>,
    /// An extension: the caller has a leg of their own, so the proxy of their system does not
    /// stand for them in a pre-arranged group.
    pub individual: bool,
    /// An extension: the leg is that of the proxy. A request with neither this nor `individual` is
    /// a standard peer's, whose proxy stands for the caller if it is affiliated.
    pub by_proxy: bool,
}

impl AdHocGroupCallRequest {
    /// A request with no optional element.
    pub fn new(caller: User, participants: Participants, sdp_offer: MediaParameters) -> Self {
        let (required, options, host, individual, by_proxy) = Default::default();
        Self { caller, participants, required, sdp_offer, options, host, individual, by_proxy }
    }
}

/// Ad hoc group call request return (TS 23.379 10.19.2.2). A refusal comes as the response.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RequestReturn {
    /// The calling party.
    pub caller: McpttId,
    /// The MCPTT ad hoc group ID that the host has assigned.
    pub group: GroupId,
    /// The group whose configuration the call borrows.
    pub preconfigured_group: Option<GroupId>,
}

impl RequestReturn {
    /// A return with no optional element.
    pub fn new(caller: McpttId, group: GroupId) -> Self {
        Self { caller, group, preconfigured_group: None }
    }
}

/// IWF ad hoc group call request (TS 23.283 10.17.2.2). A partner system or a client is invited
/// with the same elements.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct IwfAdHocGroupCallRequest {
    /// The kind of call.
    pub session_type: SessionType,
    /// The calling party.
    pub caller: User,
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The group whose configuration, keys included, the call borrows.
    pub preconfigured_group: Option<GroupId>,
    /// The participant being invited, or the constituent group whose members are.
    pub invitee: Option<McpttId>,
    /// Without an `invitee`: several users, for all of whom the one leg stands.
    pub invitees: Vec<McpttId>,
    /// Not an element: the constituent group as whose member a local user is invited.
    pub constituent: Option<GroupId>,
    /// An extension for a constituent group: it differs from one call of the group to the next.
    pub call_instance: Option<u64>,
    /// The criteria by which participants are determined. Without any invitee, the one leg stands
    /// for all the users of the invited system who meet them.
    pub criteria: Option<String>,
    /// The SDP offer, which holds the implicit floor request.
    pub sdp_offer: MediaParameters,
    /// The other elements.
    pub options: CallOptions,
}

impl IwfAdHocGroupCallRequest {
    /// A request with no optional element.
    pub fn new(caller: User, group: GroupId, sdp_offer: MediaParameters) -> Self {
        let (session_type, preconfigured_group, invitee, criteria, options) = Default::default();
        Self {
            session_type,
            caller,
            group,
            preconfigured_group,
            invitee,
            invitees: Vec::new(),
            constituent: None,
            call_instance: None,
            criteria,
            sdp_offer,
            options,
        }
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
    /// From an invitee: the functional alias under which they take part.
    pub responder_alias: Option<FunctionalAlias>,
    /// From the host: the group whose configuration the call borrows.
    pub preconfigured_group: Option<GroupId>,
    /// From the host: the call went ahead without some user who had to acknowledge.
    pub required_missing: bool,
}

impl AdHocGroupCallResponse {
    /// The response to a request of `caller`.
    pub fn new(
        caller: User,
        group: Option<GroupId>,
        result: Result<MediaParameters, Refusal>,
    ) -> Self {
        let (responder_alias, preconfigured_group, required_missing) = Default::default();
        Self { caller, group, result, responder_alias, preconfigured_group, required_missing }
    }

    /// The response to an invitation.
    pub fn to(
        request: &IwfAdHocGroupCallRequest,
        result: Result<MediaParameters, Refusal>,
    ) -> Self {
        Self::new(request.caller.clone(), Some(request.group.clone()), result)
    }
}
