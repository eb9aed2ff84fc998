//! Puts the packets of a stream in the order of their sequence numbers.
//!
//! A packet waits only if there is a gap before it, so a clean network adds no delay.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::dmr_homebrew::packet::Dmrd;

/// How long a packet waits for one that should have come before it: two bursts, and some jitter.
const REORDER_WAIT: Duration = Duration::from_millis(130);

pub(super) struct Reorder {
    /// The sequence number that is due, extended so that it does not wrap at 256.
    next: u64,
    /// By extended sequence number, each with the time at which it stops waiting.
    waiting: BTreeMap<u64, (Instant, Dmrd)>,
}

impl Reorder {
    pub(super) fn new(first: u8) -> Self {
        Self { next: first.into(), waiting: BTreeMap::new() }
    }

    /// How many packets would be missing between the newest that has come and `dmrd`. `None` if
    /// `dmrd` is older than the packet that is due.
    pub(super) fn lead(&self, dmrd: &Dmrd) -> Option<u32> {
        let expected = self.waiting.last_key_value().map_or(self.next, |(place, _)| place + 1);
        Some(self.place(dmrd)?.saturating_sub(expected) as u32)
    }

    /// The extended sequence number. Half of the 8-bit range counts as ahead, and half as past.
    fn place(&self, dmrd: &Dmrd) -> Option<u64> {
        let ahead = dmrd.sequence.wrapping_sub(self.next as u8);
        (ahead < 128).then_some(self.next + u64::from(ahead))
    }

    /// Queues a packet. Returns false if it is a copy, or comes after it was taken as lost.
    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd) -> bool {
        let Some(place) = self.place(&dmrd) else { return false };
        let fresh = !self.waiting.contains_key(&place);
        if fresh {
            self.waiting.insert(place, (now + REORDER_WAIT, dmrd));
        }
        fresh
    }

    /// The next packet, and how many are missing before it. With no `now`, it does not wait.
    pub(super) fn pop(&mut self, now: Option<Instant>) -> Option<(u64, Dmrd)> {
        let first = self.waiting.first_entry()?;
        let missing = first.key() - self.next;
        if missing > 0 && now.is_some_and(|now| now < first.get().0) {
            return None;
        }
        self.next += missing + 1;
        Some((missing, first.remove().1))
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.waiting.first_key_value().map(|(_, (deadline, _))| *deadline)
    }
}
