//! What must hold in every run, with a file for each invariant.

mod agreement;
mod alarms;
mod answers;
mod floor;
mod left_alone;
mod leftovers;
mod members;
mod membership;
mod patches;
mod reach;

use std::{fmt, time::Duration};

use mcptt_core::{
    McpttId,
    system::{CallStatus, Participation},
};

pub(super) use self::{
    alarms::Alarms,
    answers::{OpenRequests, Request},
    floor::Talkers,
    patches::Patches,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Invariant {
    OneFloorHolder,
    OnlyMembersHear,
    OneCallOnATalkgroup,
    EveryRequestAnswered,
    Agreement,
    AllGone,
    Membership,
    LeftAlone,
    RadiosReached,
    KeyUpHeard,
    AlarmReachedSomeone,
    AlarmAcknowledged,
}

impl Invariant {
    /// Whether it is about what must come to happen, or be mended. The others are about safety.
    pub(super) fn is_liveness(self) -> bool {
        self >= Self::Membership
    }
}

fn joined(call: &CallStatus) -> impl Iterator<Item = &McpttId> {
    let joined = call.participants.iter().filter(|(_, state)| *state == Participation::Joined);
    joined.map(|(user, _)| user)
}

fn has_joined(call: &CallStatus, user: &McpttId) -> bool {
    joined(call).any(|joined| joined == user)
}

/// Has joined or is about to. A radio that is being alerted has its talkgroup already.
pub(super) fn is_in(call: &CallStatus, user: &McpttId) -> bool {
    call.participants.iter().any(|(id, state)| {
        id == user && matches!(state, Participation::Joined | Participation::Connecting)
    })
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Violation {
    pub invariant: Invariant,
    pub what: String,
    pub time: Duration,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {:.3} s: {}", self.invariant, self.time.as_secs_f64(), self.what)
    }
}
