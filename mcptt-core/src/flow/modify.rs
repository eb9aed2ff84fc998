//! The flows that change a running call.

use super::{CallType, Refusal, User};
use crate::{GroupId, McpttId};

/// What is to change.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Modification {
    /// The participants (TS 23.379 10.19.2.11).
    Participants {
        /// Whom to invite.
        add: Vec<McpttId>,
        /// Whom to remove.
        remove: Vec<McpttId>,
    },
    /// The criteria (TS 23.379 10.19.2.20).
    Criteria(String),
    /// The call type: an upgrade, or with [`CallType::Normal`] its cancellation.
    CallType(CallType),
}

/// Modify ad hoc group call participants request, and its like.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModifyRequest {
    /// Who asks.
    pub requester: User,
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// What is to change.
    pub modification: Modification,
    /// With an upgrade: the requester also wants the floor (TS 24.379 6.4).
    pub implicit_floor_request: bool,
}

impl ModifyRequest {
    /// A request for `modification`.
    pub fn new(requester: User, group: GroupId, modification: Modification) -> Self {
        Self { requester, group, modification, implicit_floor_request: false }
    }
}

/// The elements of a response that only success has.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Modified {
    /// The users who are not allowed to be added, if the success is partial.
    pub not_allowed: Vec<McpttId>,
    /// The newly determined pre-configured group.
    pub preconfigured_group: Option<GroupId>,
    /// An extension: the call is an emergency, but nobody else is known to have been shown that.
    pub unconfirmed: bool,
}

/// Modify ad hoc group call participants or criteria response (TS 23.379 10.19.2.12, 10.19.2.21).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModifyResponse {
    /// Who asked.
    pub requester: User,
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The result.
    pub result: Result<Modified, Refusal>,
}

impl ModifyResponse {
    /// The response to `request`.
    pub fn to(request: &ModifyRequest, result: Result<Modified, Refusal>) -> Self {
        Self { requester: request.requester.clone(), group: request.group.clone(), result }
    }
}
