//! Tells the copies and stragglers of a transmission from the next one under its stream ID.
//!
//! An MMDVM repeater that withheld a header goes on under the radio's previous stream ID, and some
//! servers give every transmission the same one. So the packets themselves have to be compared.

use std::{
    collections::{BTreeSet, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    mem,
    time::{Duration, Instant},
};

use super::PAUSE;
use crate::dmr_homebrew::{
    RepeaterId,
    air::DataType,
    packet::{BurstKind, Dmrd},
};

/// Four minutes of speech.
const MAX_PACKETS: usize = 4096;
/// Headers and the first bursts may be overtaken by the packet that opens a stream.
const MAX_OVERTAKEN: u8 = 6;
/// Fewer bursts than a stream can hold back while it waits for a link control.
const MAX_RUN: usize = 64;
/// A run survives the loss of two packets in a row.
const MAX_STEP: u8 = 3;
/// The network delays no copy of a header for longer than this after the end of its transmission.
const COPY_DELAY: Duration = Duration::from_secs(1);

/// The packets of one transmission.
pub(super) struct History {
    seen: HashSet<u64>,
    /// The sequence numbers that were given up, and may still come.
    missed: BTreeSet<u8>,
}

impl History {
    pub(super) fn new(first: u8) -> Self {
        let mut history = Self { seen: HashSet::new(), missed: BTreeSet::new() };
        history.miss(MAX_OVERTAKEN.into(), first);
        history
    }

    pub(super) fn record(&mut self, dmrd: &Dmrd) {
        self.missed.remove(&dmrd.sequence);
        if self.seen.len() < MAX_PACKETS {
            self.seen.insert(digest(dmrd));
        }
    }

    /// Notes that the `count` packets before number `next` did not come.
    pub(super) fn miss(&mut self, count: u64, next: u8) {
        self.missed.extend((1..=count).map(|back| next.wrapping_sub(back as u8)));
    }

    /// Whether `dmrd` is a copy of one of its packets, or fills one of its gaps.
    pub(super) fn explains(&self, dmrd: &Dmrd) -> bool {
        self.missed.contains(&dmrd.sequence) || self.seen.contains(&digest(dmrd))
    }
}

fn digest(dmrd: &Dmrd) -> u64 {
    let mut hasher = DefaultHasher::new();
    (dmrd.sequence, dmrd.burst.0).hash(&mut hasher);
    hasher.finish()
}

/// Consecutive packets that were set aside, and may yet prove to begin a transmission.
#[derive(Default)]
pub(super) struct Run {
    packets: Vec<Dmrd>,
    /// When the first and the last of them came.
    times: Option<(Instant, Instant)>,
}

impl Run {
    /// Starts over if `dmrd` does not follow the last packet.
    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd) {
        let recent = self.times.filter(|(_, last)| now < *last + PAUSE);
        let step = self.packets.last().map(|last| dmrd.sequence.wrapping_sub(last.sequence));
        match (recent, step) {
            (Some(_), Some(0)) => _ = self.packets.pop(),
            (Some((first, _)), Some(1..=MAX_STEP)) => self.times = Some((first, now)),
            _ => *self = Self { packets: Vec::new(), times: Some((now, now)) },
        }
        if self.packets.len() == MAX_RUN {
            self.packets.remove(0);
        }
        self.packets.push(dmrd);
    }

    /// When its header came, if it has one and speech has followed.
    pub(super) fn header_time(&self) -> Option<Instant> {
        let kinds = (self.packets.first()?.kind, self.packets.last()?.kind);
        let whole = matches!(kinds, (BurstKind::Data(DataType::VOICE_HEADER), BurstKind::Voice(_)));
        self.times.filter(|_| whole).map(|(first, _)| first)
    }

    pub(super) fn take(&mut self) -> Vec<Dmrd> {
        mem::take(self).packets
    }
}

/// A transmission that ended with a terminator.
pub(super) struct Finished {
    site: RepeaterId,
    ended: Instant,
    history: History,
    run: Run,
}

impl Finished {
    pub(super) fn new(now: Instant, site: RepeaterId, history: History) -> Self {
        Self { site, ended: now, history, run: Run::default() }
    }

    /// Takes a later packet with the same stream ID and addresses. Returns the packets of a new
    /// transmission as soon as they prove to be one.
    pub(super) fn push(&mut self, now: Instant, site: RepeaterId, dmrd: Dmrd) -> Option<Vec<Dmrd>> {
        self.run.push(now, dmrd);
        let keyed_again = site == self.site
            && self.run.header_time().is_some_and(|time| time >= self.ended + COPY_DELAY);
        (keyed_again || !self.history.explains(&dmrd)).then(|| self.run.take())
    }
}
