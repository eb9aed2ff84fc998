//! The flows that end a call, or one participant's part in it.

use super::User;
use crate::GroupId;

/// Why a call or a leg ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReleaseReason {
    /// A user asked for it.
    UserRequested,
    /// Nobody talked for the hang time.
    HangTime,
    /// The call lasted as long as a call may.
    MaxDuration,
    /// The last participant left.
    LastParticipant,
    /// Only one participant is left.
    SecondLastParticipant,
    /// The initiator left.
    InitiatorLeft,
    /// Fewer participants are left than the policy asks for.
    TooFewParticipants,
    /// An authorised user removed the participant.
    Removed,
    /// The participant no longer meets the criteria, or is no longer affiliated.
    NoLongerEligible,
    /// The participant is migrating to another system (TS 23.280 10.16.7).
    Migration,
    /// A more urgent call needs the radio or the talkgroup.
    Displaced,
    /// The invitation was not answered in time.
    NoAnswer,
    /// Signalling with the other party failed.
    ConnectionLost,
    /// The node is stopping.
    Shutdown,
    /// An operator ended it, or changed the configuration that it needs.
    Operator,
    /// The other side gave no reason.
    Unspecified,
}

impl ReleaseReason {
    const ALL: [Self; 16] = [
        Self::UserRequested,
        Self::HangTime,
        Self::MaxDuration,
        Self::LastParticipant,
        Self::SecondLastParticipant,
        Self::InitiatorLeft,
        Self::TooFewParticipants,
        Self::Removed,
        Self::NoLongerEligible,
        Self::Migration,
        Self::Displaced,
        Self::NoAnswer,
        Self::ConnectionLost,
        Self::Shutdown,
        Self::Operator,
        Self::Unspecified,
    ];

    /// The reason as one word, for logs, metrics and the wire.
    pub fn label(self) -> &'static str {
        match self {
            Self::UserRequested => "user_requested",
            Self::HangTime => "hang_time",
            Self::MaxDuration => "max_duration",
            Self::LastParticipant => "last_participant",
            Self::SecondLastParticipant => "second_last_participant",
            Self::InitiatorLeft => "initiator_left",
            Self::TooFewParticipants => "too_few_participants",
            Self::Removed => "removed",
            Self::NoLongerEligible => "no_longer_eligible",
            Self::Migration => "migration",
            Self::Displaced => "displaced",
            Self::NoAnswer => "no_answer",
            Self::ConnectionLost => "connection_lost",
            Self::Shutdown => "shutdown",
            Self::Operator => "operator",
            Self::Unspecified => "unspecified",
        }
    }

    /// Whether a participant whose leg ends for this reason did not choose that.
    pub(crate) fn is_involuntary(self) -> bool {
        matches!(
            self,
            Self::Displaced
                | Self::NoAnswer
                | Self::ConnectionLost
                | Self::Shutdown
                | Self::Operator
        )
    }

    /// The reason with this [`label`](Self::label).
    pub fn from_label(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| reason.label() == label)
    }
}

/// Ad hoc group call release request (TS 23.283 10.17.2.4).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReleaseRequest {
    /// The user who releases the call. There is none when the server does (TS 23.379 10.6.2.2.15).
    pub user: Option<User>,
    /// The MCPTT ad hoc group ID. An initiator who gives up before the response has none.
    pub group: Option<GroupId>,
    /// Why.
    pub reason: ReleaseReason,
}

impl ReleaseRequest {
    /// A request to release the call of `group`.
    pub fn new(user: Option<User>, group: Option<GroupId>, reason: ReleaseReason) -> Self {
        Self { user, group, reason }
    }
}

/// Ad hoc group call leave request (TS 23.379 10.19.2.13). The leg says who leaves which call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeaveRequest {
    /// Why.
    pub reason: ReleaseReason,
}

impl LeaveRequest {
    /// A request to end one leg.
    pub fn new(reason: ReleaseReason) -> Self {
        Self { reason }
    }
}

/// Ad hoc group call release response (TS 23.283 10.17.2.5).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReleaseResponse {
    /// The participant whose leg has ended. There is none when a partner system responds for all
    /// the members of its group (TS 23.379 10.6.2.2.17).
    pub user: Option<User>,
    /// The group ID. A leg that ends before its response may have none.
    pub group: Option<GroupId>,
}

impl ReleaseResponse {
    /// The response for `user`.
    pub fn new(user: Option<User>, group: Option<GroupId>) -> Self {
        Self { user, group }
    }
}
