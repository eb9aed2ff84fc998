//! A hosted call that a client or a peer has made an emergency, until somebody has been shown that.
//!
//! The host accepts an upgrade at once, and only the answers of the others show whether it has
//! reached anyone. A radio's own emergency is followed by its interworking instead.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mcptt_core::{CallId, McpttId, timers::Timers};

/// The update has been sent four times by then.
const PATIENCE: Duration = Duration::from_secs(7);

#[derive(Debug, Default)]
pub(super) struct Upgrades {
    declarers: BTreeMap<CallId, McpttId>,
    timers: Timers<CallId>,
}

impl Upgrades {
    pub(super) fn note_declared(&mut self, now: Instant, call: CallId, by: &McpttId) {
        self.declarers.insert(call, by.clone());
        self.timers.set_no_later_than(call, now + PATIENCE);
    }

    /// Gives the user whose emergency nobody had been shown.
    pub(super) fn forget(&mut self, call: CallId) -> Option<McpttId> {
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
