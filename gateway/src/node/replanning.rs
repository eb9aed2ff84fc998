//! Which calls need a new plan, and when.
//!
//! A plan costs time for every leg. So that filling a large call does not cost the square of its
//! size, such a call rests after each plan, and the changes meanwhile share the next.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::CallId;

/// A call with no more legs than this never rests.
const SMALL: usize = 32;
const REST_PER_LEG: Duration = Duration::from_micros(100);
/// Less than a bridge holds the speech of a talker whom it does not know of yet.
const LONGEST_REST: Duration = Duration::from_millis(40);

#[derive(Debug, Default)]
pub(super) struct Replanning {
    due: BTreeSet<CallId>,
    rests: Timers<CallId>,
    changed_at_rest: BTreeSet<CallId>,
    /// The time of the latest change.
    now: Option<Instant>,
}

impl Replanning {
    pub(super) fn note_change(&mut self, now: Instant, call: CallId) {
        self.now = Some(now);
        match self.rests.is_running(&call) {
            true => self.changed_at_rest.insert(call),
            false => self.due.insert(call),
        };
    }

    pub(super) fn note_plan(&mut self, call: CallId, legs: usize) {
        if let Some(now) = self.now.filter(|_| legs > SMALL) {
            self.rests.set(call, now + LONGEST_REST.min(REST_PER_LEG * legs as u32));
        }
    }

    pub(super) fn end_rest(&mut self, now: Instant, call: CallId) {
        self.rests.stop(&call);
        if self.changed_at_rest.remove(&call) {
            self.note_change(now, call);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(call) = self.rests.pop_due(now) {
            self.end_rest(now, call);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.rests.next_deadline()
    }

    pub(super) fn poll_due(&mut self) -> Option<CallId> {
        self.due.pop_first()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_call_waits_for_its_next_plan() {
        let (now, mut replanning) = (Instant::now(), Replanning::default());
        let (small, large) = (CallId(1), CallId(2));
        for (call, legs) in [(small, SMALL), (large, 500)] {
            replanning.note_change(now, call);
            assert_eq!(replanning.poll_due(), Some(call));
            replanning.note_plan(call, legs);
        }
        [small, large, large].into_iter().for_each(|call| replanning.note_change(now, call));
        assert_eq!([replanning.poll_due(), replanning.poll_due()], [Some(small), None]);
        assert_eq!(replanning.poll_timeout(), Some(now + LONGEST_REST));
        replanning.handle_timeout(now + LONGEST_REST);
        assert_eq!([replanning.poll_due(), replanning.poll_due()], [Some(large), None]);
    }
}
