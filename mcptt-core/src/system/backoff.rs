//! How long to wait before trying someone again.

use std::time::{Duration, Instant};

use crate::flow::Refusal;

/// The longest pause for someone who is busy or out of reach. With the time for an invitation, it
/// brings them back within 10 s of being reachable again.
const LONGEST: Duration = Duration::from_secs(8);
/// The longest pause for someone who did not answer, since each attempt rings them or takes airtime.
const LONGEST_UNANSWERED: Duration = Duration::from_secs(16);

/// One second, doubled for each of `failures`, and never more than `longest`.
pub(super) fn pause(failures: u32, longest: Duration) -> Duration {
    Duration::from_secs(1 << failures.min(16)).min(longest)
}

/// When to invite again someone who should be in a call and is not.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Backoff {
    /// Failures since they were last in the call for a while.
    failures: u32,
    joined_at: Option<Instant>,
    due: Option<Instant>,
}

impl Backoff {
    pub(super) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Whether an invitation now would be a repeated one.
    pub(super) fn is_retrying(&self) -> bool {
        self.failures > 0 && self.joined_at.is_none()
    }

    pub(super) fn note_invitation(&mut self) {
        self.due = None;
    }

    pub(super) fn note_joining(&mut self, now: Instant) {
        (self.joined_at, self.due) = (Some(now), None);
    }

    /// An invitation has failed. A refusal that is not temporary ends the attempts.
    pub(super) fn note_refusal(&mut self, now: Instant, refusal: &Refusal) {
        let unanswered = refusal.status() == 408
            || refusal.warning().text == Refusal::NotAcknowledged.warning().text;
        self.schedule(now, if unanswered { LONGEST_UNANSWERED } else { LONGEST });
        self.due.take_if(|_| !refusal.is_temporary());
    }

    /// They have dropped out of the call, and did not choose to.
    pub(super) fn note_loss(&mut self, now: Instant) {
        self.schedule(now, LONGEST);
    }

    /// The obstacle has gone, so an attempt that is planned need not wait.
    pub(super) fn retry_now(&mut self, now: Instant) {
        self.due = self.due.map(|due| due.min(now));
    }

    fn schedule(&mut self, now: Instant, longest: Duration) {
        // A leg that ends as soon as it has begun counts as one more failure.
        if self.joined_at.take().is_some_and(|joined| now >= joined + LONGEST) {
            self.failures = 0;
        }
        self.due = Some(now + pause(self.failures, longest));
        self.failures = self.failures.saturating_add(1);
    }
}
