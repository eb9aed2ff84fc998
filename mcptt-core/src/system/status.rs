//! What an operator can see of a system.

use std::{collections::BTreeMap, time::Instant};

use super::{Entry, Role, System};
use crate::{CallId, Domain, GroupId, McpttId, Urgency, flow::Refusal, location::Position};

/// A call at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallStatus {
    /// Its number in this system.
    pub id: CallId,
    /// What this system is to it.
    pub role: Role,
    /// The system that hosts it.
    pub host: Domain,
    /// Its group, once that is known.
    pub group: Option<GroupId>,
    /// Who started it, as far as this system knows.
    pub initiator: Option<McpttId>,
    /// How urgent it is now.
    pub urgency: Urgency,
    /// Everyone, at the host. Elsewhere, the system's own users.
    pub participants: Vec<(McpttId, Participation)>,
    /// Who has the floor.
    pub talker: Option<McpttId>,
    /// Why its initiator was refused. Elsewhere than at the host, the latest refusal of any leg.
    pub refusal: Option<Refusal>,
}

/// Where a user stands in a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Participation {
    /// A request or an invitation is unanswered.
    Connecting,
    /// In the call.
    Joined,
    /// On the way to another system.
    Migrating,
    /// Has left, or was removed.
    Left,
    /// Refused, or did not answer.
    Absent,
}

impl Participation {
    /// As one word.
    pub fn label(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Joined => "joined",
            Self::Migrating => "migrating",
            Self::Left => "left",
            Self::Absent => "absent",
        }
    }
}

/// What is known of a user homed in a system.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct UserStatus {
    /// Whether the user can be called.
    pub available: bool,
    /// In lower case.
    pub attributes: BTreeMap<String, String>,
    /// Unless it is unknown or stale.
    pub position: Option<Position>,
    /// The user's ID in the system that they have migrated to.
    pub migrated_to: Option<McpttId>,
}

/// The part of a [`CallStatus`] that only the call knows.
#[derive(Debug, Default)]
pub(super) struct CallSummary {
    pub initiator: Option<McpttId>,
    pub urgency: Urgency,
    pub participants: Vec<(McpttId, Participation)>,
    pub talker: Option<McpttId>,
    pub refusal: Option<Refusal>,
}

impl Entry {
    pub(super) fn status(&self, id: CallId) -> CallStatus {
        let call = self.kind.call();
        let CallSummary { initiator, urgency, participants, talker, refusal } = call.summary();
        let (role, host, group) = (call.role(), self.host.clone(), call.group().cloned());
        CallStatus { id, role, host, group, initiator, urgency, participants, talker, refusal }
    }
}

impl System {
    /// Every call, oldest first.
    pub fn calls(&self) -> impl Iterator<Item = CallStatus> {
        self.calls.iter().map(|(&id, entry)| entry.status(id))
    }

    /// The size of each table that calls and alerts fill, for tests that look for leaks.
    #[doc(hidden)]
    pub fn inventory(&self) -> Vec<(&'static str, usize)> {
        vec![
            ("calls", self.calls.len()),
            ("groups", self.groups.len() + self.originating.len()),
            ("legs", self.cx.legs.len()),
            ("selections", self.cx.selections.len()),
            ("alerts", self.cx.alerts.len() + self.cx.missed_cancellations.len()),
            ("calls handed over", self.cx.handed_over.len()),
            ("watches", self.watch_count()),
            ("undelivered updates", self.cx.undelivered_updates.len()),
        ]
    }

    /// Each own group that follows criteria, with them and with who is known to match, for tests.
    #[doc(hidden)]
    pub fn selections(&self) -> impl Iterator<Item = (&GroupId, String, Vec<McpttId>)> {
        self.cx.selections.iter().map(|(group, selection)| {
            (group, selection.criteria.to_string(), selection.matches().cloned().collect())
        })
    }

    /// One call.
    pub fn call(&self, id: CallId) -> Option<CallStatus> {
        self.calls.get(&id).map(|entry| entry.status(id))
    }

    /// A user of whom the system has had any news.
    pub fn user(&self, now: Instant, user: &McpttId) -> Option<UserStatus> {
        self.cx.directory.facts(user).map(|facts| UserStatus {
            available: facts.available,
            attributes: facts.attributes.clone(),
            position: self.position(now, user),
            migrated_to: facts.migrated_to.clone(),
        })
    }

    /// The users homed here whom `criteria` would call now. Partners are not asked.
    pub fn preview(
        &self,
        now: Instant,
        criteria: &str,
        caller: Option<&McpttId>,
    ) -> Result<Vec<McpttId>, Refusal> {
        let criteria =
            self.cx.resolve(criteria, caller.and_then(|user| self.position(now, user)))?;
        Ok(self.cx.directory.matching(now, &criteria))
    }
}
