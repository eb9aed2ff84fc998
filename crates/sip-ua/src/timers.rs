//! Every deadline of an endpoint, in one table.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use crate::{
    IncomingId, RegistrationId, SessionId, SubscriptionId,
    endpoint::{ClientId, Slot},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Timer {
    Client(ClientId, Slot),
    Server(IncomingId, Slot),
    /// The pause after a 491 (RFC 3261 14.1).
    Glare(SessionId),
    /// The repetition of a reliable provisional response (RFC 3262 3).
    Provisional(SessionId),
    SessionRefresh(SessionId),
    SessionExpiry(SessionId),
    /// The peer has had its time to say that it still has the session.
    CheckExpiry(SessionId),
    CheckRepeat(SessionId),
    SubscriptionRefresh(SubscriptionId),
    SubscriptionExpiry(SubscriptionId),
    Registration(RegistrationId),
}

/// At most one deadline for each timer. Equal deadlines expire in a fixed order.
#[derive(Debug, Default)]
pub(crate) struct Timers {
    by_timer: HashMap<Timer, Instant>,
    by_time: BTreeSet<(Instant, Timer)>,
}

impl Timers {
    pub(crate) fn set(&mut self, timer: Timer, deadline: Instant) {
        if let Some(earlier) = self.by_timer.insert(timer, deadline) {
            self.by_time.remove(&(earlier, timer));
        }
        self.by_time.insert((deadline, timer));
    }

    pub(crate) fn stop(&mut self, timer: Timer) {
        if let Some(deadline) = self.by_timer.remove(&timer) {
            self.by_time.remove(&(deadline, timer));
        }
    }

    pub(crate) fn deadline(&self, timer: Timer) -> Option<Instant> {
        self.by_timer.get(&timer).copied()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(deadline, _)| *deadline)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        let &(_, timer) = self.by_time.first().filter(|(deadline, _)| *deadline <= now)?;
        self.stop(timer);
        Some(timer)
    }
}
