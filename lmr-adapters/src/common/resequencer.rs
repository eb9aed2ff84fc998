//! Undoes the reordering that jitter causes among packets that are 20 ms apart.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// How long a packet waits for those that should have come before it: the time of three packets.
const REORDER_WAIT: Duration = Duration::from_millis(60);
/// A sequence number further than this from the last one means that the sender has restarted its
/// count.
const MAX_SEQUENCE_GAP: u16 = 25;

/// A reordering buffer. After each [`Self::push`], and at [`Self::poll_timeout`], drain
/// [`Self::pop`].
///
/// Only a packet that follows a gap ever waits. Nothing is dropped: a copy, or a packet that comes
/// after its gap was skipped, passes at once for the caller to judge.
#[derive(Debug)]
pub(crate) struct Resequencer<T> {
    /// The newest sequence number that has passed.
    last: Option<u16>,
    /// The packets that are ahead of `last`, in order, each with the time at which it stops
    /// waiting.
    held: VecDeque<(u16, Instant, T)>,
    ready: VecDeque<T>,
}

impl<T> Default for Resequencer<T> {
    fn default() -> Self {
        Self { last: None, held: VecDeque::new(), ready: VecDeque::new() }
    }
}

impl<T> Resequencer<T> {
    pub(crate) fn push(&mut self, now: Instant, sequence: u16, packet: T) {
        match self.last {
            // A copy or a late packet.
            Some(last) if last.wrapping_sub(sequence) <= MAX_SEQUENCE_GAP => {
                self.ready.push_back(packet)
            }
            Some(last) if sequence.wrapping_sub(last) <= MAX_SEQUENCE_GAP => {
                let ahead = |sequence: u16| sequence.wrapping_sub(last);
                let at = self.held.partition_point(|held| ahead(held.0) <= ahead(sequence));
                self.held.insert(at, (sequence, now + REORDER_WAIT, packet));
            }
            // The first packet, or the first of a new count. The old count's gaps will never be
            // filled.
            _ => {
                self.give_up();
                self.last = Some(sequence);
                self.ready.push_back(packet);
            }
        }
    }

    /// The next packet that need wait no longer.
    pub(crate) fn pop(&mut self, now: Instant) -> Option<T> {
        if let Some(packet) = self.ready.pop_front() {
            return Some(packet);
        }
        let follows = self.held.front()?.0.wrapping_sub(self.last?) <= 1;
        // A gap is skipped when its time is up, or when the buffer is full.
        if !follows && self.held.len() <= MAX_SEQUENCE_GAP.into() && now < self.poll_timeout()? {
            return None;
        }
        let (sequence, _, packet) = self.held.pop_front()?;
        self.last = Some(sequence);
        Some(packet)
    }

    /// Stops waiting for missing packets, so that [`Self::pop`] returns all that are held.
    pub(crate) fn give_up(&mut self) {
        for (sequence, _, packet) in self.held.drain(..) {
            self.last = Some(sequence);
            self.ready.push_back(packet);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.held.iter().map(|(_, deadline, _)| *deadline).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives each packet that passes, with the millisecond at which it does.
    fn passing(arrivals: &[(u64, u16)]) -> Vec<(u64, u16)> {
        let (mut order, start, mut passed) = (Resequencer::default(), Instant::now(), Vec::new());
        for ms in 0..200 {
            let now = start + Duration::from_millis(ms);
            for &(_, sequence) in arrivals.iter().filter(|(at, _)| *at == ms) {
                order.push(now, sequence, sequence);
            }
            passed.extend(std::iter::from_fn(|| order.pop(now)).map(|sequence| (ms, sequence)));
        }
        passed
    }

    #[test]
    fn only_what_follows_a_gap_waits_and_not_for_long() {
        assert_eq!(
            passing(&[(0, 65_534), (10, 1), (20, 0), (30, 65_535), (40, 3), (50, 4), (110, 2)]),
            [(0, 65_534), (30, 65_535), (30, 0), (30, 1), (100, 3), (100, 4), (110, 2)]
        );
    }

    #[test]
    fn a_sender_that_starts_again_or_floods_is_not_waited_for() {
        assert_eq!(passing(&[(0, 500), (10, 502), (20, 0)]), [(0, 500), (20, 502), (20, 0)]);
        let flood: Vec<_> = [(0, 1)].into_iter().chain([(1, 3); 26]).collect();
        assert_eq!(passing(&flood), flood);
    }
}
