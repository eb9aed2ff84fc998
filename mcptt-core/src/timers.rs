//! A table of deadlines, for state machines that own many timers and report only the earliest.
//!
//! The table itself is shared with the project's other crates, and changes with them. This module
//! is its stable interface for programs that use this crate.

use std::time::Instant;

/// At most one deadline for each key. Equal deadlines expire in the order of their keys.
#[derive(Debug, Clone)]
pub struct Timers<K>(iwf_common::Timers<K>);

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self(iwf_common::Timers::default())
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Starts or restarts the timer `key`.
    pub fn set(&mut self, key: K, deadline: Instant) {
        self.0.set(key, deadline);
    }

    /// Starts the timer `key`, or stops it if there is no deadline.
    pub fn update(&mut self, key: K, deadline: Option<Instant>) {
        self.0.update(key, deadline);
    }

    /// Starts the timer `key`, unless it is due by `deadline` anyway.
    pub fn set_no_later_than(&mut self, key: K, deadline: Instant) {
        self.0.set_no_later_than(key, deadline);
    }

    /// Stops the timer `key`, if it runs.
    pub fn stop(&mut self, key: &K) {
        self.0.stop(key);
    }

    /// Whether the timer `key` runs.
    pub fn is_running(&self, key: &K) -> bool {
        self.0.is_running(key)
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.0.next_deadline()
    }

    /// Takes the earliest timer that is due at `now`.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.0.pop_due(now)
    }
}
