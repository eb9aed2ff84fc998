//! A limit on how fast passwords can be guessed.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::{Duration, Instant},
};

use mcptt_core::McpttId;

/// An address, and the user if they are registered from there. Such a user has a bucket of their
/// own, so that wrong passwords from someone behind the same NAT or proxy do not lock them out.
type Source<'a> = (IpAddr, Option<&'a McpttId>);

const BUCKETS: usize = 16_384;
/// A bucket leaks one wrong password in this time, which allows six guesses a minute.
const COST: Duration = Duration::from_secs(10);
/// How many wrong passwords a bucket holds before its source is blocked.
const BURST: u32 = 5;

/// A leaky bucket for each source. Sources are hashed onto a fixed number of buckets. A flood from
/// many addresses therefore takes no more memory, and cannot evict the count of any one of them.
pub(super) struct PasswordThrottle {
    /// When each bucket will be empty.
    buckets: Vec<Option<Instant>>,
    hasher: RandomState,
}

impl std::fmt::Debug for PasswordThrottle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PasswordThrottle")
    }
}

impl Default for PasswordThrottle {
    fn default() -> Self {
        Self { buckets: vec![None; BUCKETS], hasher: RandomState::new() }
    }
}

impl PasswordThrottle {
    /// Whether the bucket of `source` has no room for another wrong password.
    pub(super) fn is_blocked(&self, now: Instant, source: Source<'_>) -> bool {
        self.buckets[self.bucket(source)].is_some_and(|empty| empty > now + COST * (BURST - 1))
    }

    pub(super) fn note_wrong_password(&mut self, now: Instant, source: Source<'_>) {
        let bucket = self.bucket(source);
        self.buckets[bucket] = Some(self.buckets[bucket].unwrap_or(now).max(now) + COST);
    }

    /// One machine may have a whole IPv6 /64, so that counts as one address.
    fn bucket(&self, source: Source<'_>) -> usize {
        let network = match source.0.to_canonical() {
            IpAddr::V4(address) => (4, address.to_bits().into()),
            IpAddr::V6(address) => (6, address.to_bits() >> 64),
        };
        self.hasher.hash_one((network, source.1)) as usize % BUCKETS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_guesses_are_free_and_then_one_in_ten_seconds() {
        let (mut throttle, start) = (PasswordThrottle::default(), Instant::now());
        let mut guesses = Vec::new();
        for second in 0..35_u16 {
            let (now, source) = (
                start + Duration::from_secs(second.into()),
                [0x2001, 0xdb8, 0, 0, 0, 0, 0, second].into(),
            );
            if !throttle.is_blocked(now, (source, None)) {
                throttle.note_wrong_password(now, (source, None));
                guesses.push(second);
            }
        }
        assert_eq!(guesses, [0, 1, 2, 3, 4, 10, 20, 30]);
    }
}
