//! Which calls need a new plan, and when.
//!
//! A plan costs time for every leg. So that filling a large call does not cost the square of its
//! size, such a call is held off for a short time after each plan, and the changes during that time
//! share the next plan.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::CallId;

/// A call with no more legs than this is planned at once after every change.
const SMALL_CALL: usize = 32;
const HOLD_OFF_PER_LEG: Duration = Duration::from_micros(100);
/// A bridge keeps the speech of a talker whom its plan does not name yet for longer than this, so
/// the hold-off clips nothing.
const MAX_HOLD_OFF: Duration = Duration::from_millis(40);

#[derive(Debug, Default)]
pub(super) struct Replanning {
    due: BTreeSet<CallId>,
    hold_offs: Timers<CallId>,
    changed_during_hold_off: BTreeSet<CallId>,
    /// The time of the latest change. A hold-off starts from it, since polling is not given the time.
    now: Option<Instant>,
}

impl Replanning {
    pub(super) fn note_change(&mut self, now: Instant, call: CallId) {
        self.now = Some(now);
        match self.hold_offs.is_running(&call) {
            true => self.changed_during_hold_off.insert(call),
            false => self.due.insert(call),
        };
    }

    /// The call has just been planned, with this many legs.
    pub(super) fn note_plan(&mut self, call: CallId, legs: usize) {
        if let Some(now) = self.now.filter(|_| legs > SMALL_CALL) {
            self.hold_offs.set(call, now + MAX_HOLD_OFF.min(HOLD_OFF_PER_LEG * legs as u32));
        }
    }

    pub(super) fn end_hold_off(&mut self, now: Instant, call: CallId) {
        self.hold_offs.stop(&call);
        if self.changed_during_hold_off.remove(&call) {
            self.note_change(now, call);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(call) = self.hold_offs.pop_due(now) {
            self.end_hold_off(now, call);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.hold_offs.next_deadline()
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
        for (call, legs) in [(small, SMALL_CALL), (large, 500)] {
            replanning.note_change(now, call);
            assert_eq!(replanning.poll_due(), Some(call));
            replanning.note_plan(call, legs);
        }
        for call in [small, large, large] {
            replanning.note_change(now, call);
        }
        assert_eq!([replanning.poll_due(), replanning.poll_due()], [Some(small), None]);
        assert_eq!(replanning.poll_timeout(), Some(now + MAX_HOLD_OFF));
        replanning.handle_timeout(now + MAX_HOLD_OFF);
        assert_eq!([replanning.poll_due(), replanning.poll_due()], [Some(large), None]);
    }
}
