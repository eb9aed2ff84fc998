//! One user's place in a hosted call.
//!
//! A member is remembered after their leg has ended. Their state then says whether they are invited
//! again, and whether they may rejoin.

use std::time::Instant;

use crate::{LegId, McpttId, flow::User, media::FloorParameters, system::backoff::Backoff};

/// Why someone belongs to the call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// The initiator of a call, or named by a user. Criteria never remove them.
    Named,
    /// Meets the criteria, or is affiliated to the pre-arranged group.
    Eligible,
    /// Not a user, but a partner's group whose members the host cannot see.
    Constituent,
}

/// Where a member stands. A member has at most one leg, and only `set_state` moves them from one
/// leg to another.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum State {
    /// The initiator, until the call is established.
    Calling(LegId),
    /// Has an invitation that is not answered yet.
    Invited(LegId),
    /// Has accepted, with these floor parameters, before the call is established.
    Accepted(LegId, Option<FloorParameters>),
    /// Is in the call, and known to the floor control server.
    Joined(LegId),
    /// Has left to migrate, and keeps a place in the call until then.
    Migrating { until: Instant, invitation: Option<LegId> },
    /// Chose to leave, and is not invited again.
    Left,
    /// Refused, did not answer, or dropped out. Their back-off says whether they are invited again.
    Absent,
    /// An authorised user has removed them. Criteria do not bring them back, nor may they rejoin.
    Removed,
}

impl State {
    pub(super) fn leg(&self) -> Option<LegId> {
        match *self {
            Self::Calling(leg)
            | Self::Invited(leg)
            | Self::Accepted(leg, _)
            | Self::Joined(leg) => Some(leg),
            Self::Migrating { invitation, .. } => invitation,
            Self::Left | Self::Absent | Self::Removed => None,
        }
    }

    /// Is in the call, or may be at any moment.
    pub(super) fn is_present(&self) -> bool {
        !matches!(self, Self::Left | Self::Absent | Self::Removed)
    }
}

/// A user who is implicitly affiliated to the call's group.
#[derive(Debug)]
pub(super) struct Member {
    pub user: User,
    pub origin: Origin,
    pub state: State,
    /// The IDs under which this user was invited before, and redirected.
    pub former_ids: Vec<McpttId>,
    /// For a member who was redirected: their ID in their primary system.
    pub primary_id: Option<McpttId>,
    /// For one who is being looked for under that ID again: the ID that they had before.
    pub visited_id: Option<McpttId>,
    /// When they last chose to leave or declined.
    pub opted_out_at: Option<Instant>,
    /// When they were last in the call, or else first invited.
    pub missing_since: Option<Instant>,
    /// How often their system has refused an invitation because it names one of that system's own
    /// users as the caller.
    pub caller_refusals: u8,
    /// They have dropped out of the call without choosing to, and have not come back yet.
    pub is_lost: bool,
    pub backoff: Backoff,
}

impl Member {
    /// Is in the call or expected in it. Someone who is only being tried again holds nothing up,
    /// keeps no call alive, and has no say in its pre-configured group.
    pub(super) fn counts(&self) -> bool {
        self.state.is_present()
            && !(matches!(self.state, State::Invited(_)) && self.backoff.is_retrying())
    }

    /// Has been invited for the first time, and has yet to answer.
    pub(super) fn is_awaited(&self) -> bool {
        matches!(self.state, State::Invited(_)) && self.counts()
    }

    /// The other IDs under which the call has known this user.
    pub(super) fn other_ids(&self) -> impl Iterator<Item = &McpttId> {
        self.former_ids.iter().chain(&self.primary_id).chain(&self.visited_id)
    }
}
