//! Participants without a floor control stream, such as the caller of a private call who offers none.
//!
//! They can neither ask for the floor nor release it, and cannot be told to stop. So their speech
//! takes an idle floor, and a short pause in it gives the floor back.

use std::time::{Duration, Instant};

use super::{Arbiter, FloorRequest, Timer};
use crate::LegId;

/// A gap this long between reports of speech ends a talk burst. T1 is meant for a lost Floor Release,
/// and would swallow the first seconds of every reply. Reports come a few times a second.
const PAUSE: Duration = Duration::from_millis(450);
/// How long the floor is left idle after a burst that outlasted T2, unless someone else takes it.
const RETRY_AFTER: Duration = Duration::from_secs(5);

impl Arbiter {
    /// Whether the holder has no floor control stream.
    pub(super) fn is_held_without_control(&self) -> bool {
        let member = self.holder().and_then(|(leg, _)| self.members.get(&leg));
        member.is_some_and(|member| member.negotiated.is_none())
    }

    /// Whether the holder has sent without a pause since it outlasted T2. That may be nothing but
    /// silence, so the floor goes to anyone who asks for it.
    pub(super) fn is_held_past_t2(&self) -> bool {
        self.holder().is_some_and(|(leg, _)| self.past_t2.contains(&leg))
    }

    pub(super) fn handle_uncontrolled_speech(&mut self, now: Instant, leg: LegId) {
        let Some(member) = self.members.get(&leg).filter(|member| member.may_talk()) else {
            return;
        };
        self.timers.set(Timer::Pause(leg), now + PAUSE);
        if self.timers.is_running(&Timer::RetryAfter(leg)) {
            // The call is not silent, although the floor is idle.
            self.restart_hang_time(now);
        } else if self.holder.is_none() {
            self.take(now, FloorRequest::new(leg, member, 0));
        }
    }

    /// The holder has outlasted T2. It is not shut out for good, since it may never stop sending.
    pub(super) fn note_uncontrolled_t2(&mut self, now: Instant) {
        let Some((leg, _)) = self.holder() else { return };
        tracing::debug!(call = %self.call, %leg, "a talker without floor control has outlasted T2");
        self.past_t2.insert(leg);
        self.timers.set(Timer::RetryAfter(leg), now + RETRY_AFTER);
    }

    /// Someone has been granted the floor, so whoever outlasted T2 may answer them.
    pub(super) fn end_retry_after(&mut self) {
        for &leg in &self.past_t2 {
            self.timers.stop(&Timer::RetryAfter(leg));
        }
    }

    /// The speech on `leg` has paused, or the leg has gone or has gained a floor control stream.
    pub(super) fn forget_uncontrolled_burst(&mut self, leg: LegId) {
        self.past_t2.remove(&leg);
        self.timers.stop(&Timer::RetryAfter(leg));
        self.timers.stop(&Timer::Pause(leg));
    }
}
