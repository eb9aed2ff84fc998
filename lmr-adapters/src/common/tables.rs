//! A bounded table whose entries expire, and a helper for deadlines.

use std::{
    collections::HashMap,
    hash::Hash,
    mem,
    time::{Duration, Instant},
};

/// A table that needs no timer. An entry is gone after `lifetime`, and at `limit` entries the older
/// half is forgotten.
///
/// It keeps two generations. Entries go into `young`. When that is full, or a lifetime old, it
/// takes the place of `old`, whose entries are dropped all at once.
#[derive(Debug)]
pub(crate) struct Recent<K, V = ()> {
    lifetime: Duration,
    limit: usize,
    young: HashMap<K, (Instant, V)>,
    old: HashMap<K, (Instant, V)>,
    young_since: Option<Instant>,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub(crate) fn new(lifetime: Duration, limit: usize) -> Self {
        Self { lifetime, limit, young: HashMap::new(), old: HashMap::new(), young_since: None }
    }

    /// Starts the lifetime of `key` anew, and returns the value that it still had.
    pub(crate) fn insert(&mut self, now: Instant, key: K, value: V) -> Option<V> {
        let previous = self.remove(now, &key);
        let since = *self.young_since.get_or_insert(now);
        if self.young.len() >= self.limit / 2 || now >= since + self.lifetime {
            self.old = mem::take(&mut self.young);
            self.young_since = Some(now);
        }
        self.young.insert(key, (now + self.lifetime, value));
        previous
    }

    pub(crate) fn get(&self, now: Instant, key: &K) -> Option<&V> {
        let (expiry, value) = self.young.get(key).or_else(|| self.old.get(key))?;
        (now < *expiry).then_some(value)
    }

    pub(crate) fn get_mut(&mut self, now: Instant, key: &K) -> Option<&mut V> {
        let (expiry, value) = self.young.get_mut(key).or_else(|| self.old.get_mut(key))?;
        (now < *expiry).then_some(value)
    }

    pub(crate) fn remove(&mut self, now: Instant, key: &K) -> Option<V> {
        let (expiry, value) = self.young.remove(key).or_else(|| self.old.remove(key))?;
        (now < expiry).then_some(value)
    }
}

/// The earliest of some deadlines.
pub(crate) fn earliest<const N: usize>(deadlines: [Option<Instant>; N]) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_keeps_the_newest_within_its_limit_and_lifetime() {
        let (now, lifetime) = (Instant::now(), Duration::from_secs(5));
        let mut recent = Recent::new(lifetime, 100);
        for key in 0..1000 {
            recent.insert(now, key, ());
        }
        let kept: Vec<_> = (0..1000).filter(|key| recent.get(now, key).is_some()).collect();
        assert_eq!(kept, (900..1000).collect::<Vec<_>>());
        assert_eq!(recent.get(now + lifetime, &999), None);
    }
}
