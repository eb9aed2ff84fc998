//! The flows that tell participants what has changed.

use super::{CallType, User};
use crate::{GroupId, McpttId};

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

/// Ad hoc group call pre-configured group update notify (TS 23.379 10.19.2.22).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PreconfiguredGroupUpdate {
    /// The participant who is told.
    pub participant: User,
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The newly determined pre-configured group.
    pub preconfigured_group: GroupId,
}

impl PreconfiguredGroupUpdate {
    /// The notify for one participant.
    pub fn new(participant: User, group: GroupId, preconfigured_group: GroupId) -> Self {
        Self { participant, group, preconfigured_group }
    }
}

/// A call has new criteria, which a participant must know to modify them in turn (TS 23.379
/// 10.19.3.1.6, pre-condition 2).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CriteriaUpdate {
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The criteria for determining the participants.
    pub criteria: String,
}

impl CriteriaUpdate {
    /// The news that the call of `group` follows `criteria`.
    pub fn new(group: GroupId, criteria: String) -> Self {
        Self { group, criteria }
    }
}

/// A running call has been upgraded, or its emergency or imminent peril cancelled.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallTypeUpdate {
    /// Who did it.
    pub user: User,
    /// The group of the call.
    pub group: GroupId,
    /// What the call is now.
    pub call_type: CallType,
}

impl CallTypeUpdate {
    /// The news that `user` has made the call one of `call_type`.
    pub fn new(user: User, group: GroupId, call_type: CallType) -> Self {
        Self { user, group, call_type }
    }
}

/// Ad hoc group call redirection notify (TS 23.280 10.16.7.2.1). The reason is always migration.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RedirectionNotify {
    /// The calling party.
    pub caller: McpttId,
    /// The called user's ID in their primary system.
    pub primary_id: McpttId,
    /// The called user's ID in the system that they have migrated to.
    pub partner_id: McpttId,
}

impl RedirectionNotify {
    /// The news that `primary_id` is now `partner_id`.
    pub fn new(caller: McpttId, primary_id: McpttId, partner_id: McpttId) -> Self {
        Self { caller, primary_id, partner_id }
    }
}

/// A request to be told who is in a call (TS 24.379 17.5).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Subscribe {
    /// Who asks.
    pub user: McpttId,
    /// The group of the call.
    pub group: GroupId,
}

impl Subscribe {
    /// The request of `user`.
    pub fn new(user: McpttId, group: GroupId) -> Self {
        Self { user, group }
    }
}

/// Where a member of a call stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParticipantStatus {
    /// Invited, with no answer yet.
    Invited,
    /// In the call.
    Joined,
    /// Has left.
    Left,
    /// Refused the invitation, or did not answer it.
    NotAcknowledged,
}

/// Every member of a call, for a subscriber.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Roster {
    /// The group of the call.
    pub group: GroupId,
    /// The members.
    pub users: Vec<(User, ParticipantStatus)>,
}

impl Roster {
    /// The roster of the call of `group`.
    pub fn new(group: GroupId, users: Vec<(User, ParticipantStatus)>) -> Self {
        Self { group, users }
    }
}
