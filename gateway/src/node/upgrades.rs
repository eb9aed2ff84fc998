//! A hosted call that a client or a peer has made an emergency, until somebody has been shown that.
//!
//! The host accepts an upgrade at once, and only the answers of the others show whether it has
//! reached anyone. So its response says "unconfirmed", until a gateway that asks again can be told
//! otherwise. A radio's own emergency is followed by its interworking instead.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mcptt_core::{CallId, LegId, McpttId, timers::Timers};

/// The update has been sent four times by then.
const PATIENCE: Duration = Duration::from_secs(7);
/// Longer than a gateway pauses before it asks again. A later request is about a new emergency.
const FRESH: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub(super) struct Upgrades {
    declarers: BTreeMap<CallId, McpttId>,
    /// The legs of each call that have been told "unconfirmed", and when someone was shown since.
    askers: BTreeMap<CallId, BTreeMap<LegId, Option<Instant>>>,
    timers: Timers<CallId>,
}

impl Upgrades {
    pub(super) fn note_declared(&mut self, now: Instant, call: CallId, by: &McpttId) {
        self.declarers.insert(call, by.clone());
        self.timers.set_no_later_than(call, now + PATIENCE);
    }

    pub(super) fn note_shown(&mut self, now: Instant, call: CallId) {
        self.timers.stop(&call);
        self.declarers.remove(&call);
        let askers = self.askers.get_mut(&call).into_iter().flat_map(BTreeMap::values_mut);
        askers.for_each(|shown| *shown = Some(now));
    }

    /// Whether someone has been shown the emergency since `leg` last asked.
    pub(super) fn confirm(&mut self, now: Instant, call: CallId, leg: LegId) -> bool {
        let shown = self.askers.entry(call).or_default().insert(leg, None).flatten();
        shown.is_some_and(|shown| now < shown + FRESH)
    }

    /// Gives the user whose emergency nobody had been shown.
    pub(super) fn forget(&mut self, call: CallId) -> Option<McpttId> {
        self.askers.remove(&call);
        self.timers.stop(&call);
        self.declarers.remove(&call)
    }

    /// The next call whose time is up.
    pub(super) fn poll_unreached(&mut self, now: Instant) -> Option<(CallId, McpttId)> {
        let call = self.timers.pop_due(now)?;
        Some((call, self.declarers.remove(&call)?))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }
}
