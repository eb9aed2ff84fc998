//! Puts the packets of a stream in order.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::dmr_homebrew::packet::Dmrd;

/// How long a packet waits for one that should have come before it.
const PATIENCE: Duration = Duration::from_millis(130);

pub(super) struct Reorder {
    /// The sequence number that is due, counted on past 255.
    next: u64,
    waiting: BTreeMap<u64, (Instant, Dmrd)>,
}

impl Reorder {
    pub(super) fn new(first: u8) -> Self {
        Self { next: first.into(), waiting: BTreeMap::new() }
    }

    /// By how many packets `dmrd` runs ahead of all that have come. `None` if its turn is past.
    pub(super) fn lead(&self, dmrd: &Dmrd) -> Option<u32> {
        let expected = self.waiting.last_key_value().map_or(self.next, |(place, _)| place + 1);
        Some(self.place(dmrd)?.saturating_sub(expected) as u32)
    }

    fn place(&self, dmrd: &Dmrd) -> Option<u64> {
        let ahead = dmrd.sequence.wrapping_sub(self.next as u8);
        (ahead < 128).then_some(self.next + u64::from(ahead))
    }

    /// Returns false for a packet that was seen before or given up.
    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd) -> bool {
        let Some(place) = self.place(&dmrd) else { return false };
        let fresh = !self.waiting.contains_key(&place);
        if fresh {
            self.waiting.insert(place, (now + PATIENCE, dmrd));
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
