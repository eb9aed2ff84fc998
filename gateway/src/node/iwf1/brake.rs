//! A brake on guessing passwords.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::{Duration, Instant},
};

use mcptt_core::McpttId;

/// An address, and the user if they are registered from there. Such a user has a bucket of their
/// own, which a neighbour's wrong password does not fill.
type Source<'a> = (IpAddr, Option<&'a McpttId>);

const BUCKETS: usize = 16_384;
/// Each wrong guess costs this long, so an address that goes on guessing gets six a minute.
const COST: Duration = Duration::from_secs(10);
/// So many guesses come free.
const BURST: u32 = 5;

/// A leaky bucket for each source. Sources share buckets, so no number of them takes more memory
/// or empties another's.
pub(super) struct Brake {
    /// When each bucket will be empty.
    buckets: Vec<Option<Instant>>,
    hasher: RandomState,
}

impl std::fmt::Debug for Brake {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Brake")
    }
}

impl Default for Brake {
    fn default() -> Self {
        Self { buckets: vec![None; BUCKETS], hasher: RandomState::new() }
    }
}

impl Brake {
    pub(super) fn holds(&self, now: Instant, source: Source<'_>) -> bool {
        self.buckets[self.bucket(source)].is_some_and(|empty| empty > now + COST * (BURST - 1))
    }

    pub(super) fn note_wrong_guess(&mut self, now: Instant, source: Source<'_>) {
        let bucket = self.bucket(source);
        self.buckets[bucket] = Some(self.buckets[bucket].unwrap_or(now).max(now) + COST);
    }

    /// One machine may have a whole IPv6 /64.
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
        let (mut brake, start) = (Brake::default(), Instant::now());
        let mut guesses = Vec::new();
        for second in 0..35_u16 {
            let (now, source) = (
                start + Duration::from_secs(second.into()),
                [0x2001, 0xdb8, 0, 0, 0, 0, 0, second].into(),
            );
            if !brake.holds(now, (source, None)) {
                brake.note_wrong_guess(now, (source, None));
                guesses.push(second);
            }
        }
        assert_eq!(guesses, [0, 1, 2, 3, 4, 10, 20, 30]);
    }
}
