//! A table of deadlines, for state machines that own many timers and report only the earliest.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

/// A set of timers, with at most one deadline for each key.
///
/// It reads no clock. Its owner reports [`Self::next_deadline`] to its driver, and when that time
/// has come calls [`Self::pop_due`] until it gives `None`. Equal deadlines expire in the order of
/// their keys, so a simulation runs the same way every time.
#[derive(Debug, Clone)]
pub struct Timers<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Ord + Clone> Timers<K> {
    /// Starts or restarts the timer `key`.
    pub fn set(&mut self, key: K, deadline: Instant) {
        match self.by_key.insert(key.clone(), deadline) {
            Some(old) if old == deadline => return,
            Some(old) => _ = self.by_time.remove(&(old, key.clone())),
            None => {}
        }
        self.by_time.insert((deadline, key));
    }

    /// Starts the timer `key`, or stops it if there is no deadline.
    pub fn update(&mut self, key: K, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => self.set(key, deadline),
            None => self.stop(&key),
        }
    }

    /// Starts the timer `key`, unless it is due by `deadline` anyway.
    pub fn set_no_later_than(&mut self, key: K, deadline: Instant) {
        if self.by_key.get(&key).is_none_or(|&due| due > deadline) {
            self.set(key, deadline);
        }
    }

    /// Stops the timer `key`, if it runs.
    pub fn stop(&mut self, key: &K) {
        if let Some((key, deadline)) = self.by_key.remove_entry(key) {
            self.by_time.remove(&(deadline, key));
        }
    }

    /// Whether the timer `key` runs.
    pub fn is_running(&self, key: &K) -> bool {
        self.by_key.contains_key(key)
    }

    /// When the timer `key` is due, if it runs.
    pub fn deadline(&self, key: &K) -> Option<Instant> {
        self.by_key.get(key).copied()
    }

    /// The earliest deadline.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|(deadline, _)| *deadline)
    }

    /// Takes the earliest timer that is due at `now`.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        if self.next_deadline()? > now {
            return None;
        }
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_restarted_timer_expires_once_and_a_stopped_one_never() {
        let start = Instant::now();
        let at = |s| start + Duration::from_secs(s);
        let mut timers = Timers::default();
        timers.set('a', at(1));
        timers.set('b', at(2));
        timers.set('c', at(2));
        timers.set('a', at(3));
        timers.stop(&'c');
        assert_eq!(timers.pop_due(at(1)), None);
        assert_eq!(timers.pop_due(at(9)), Some('b'));
        assert_eq!(timers.pop_due(at(9)), Some('a'));
        assert_eq!(timers.next_deadline(), None);
    }
}
