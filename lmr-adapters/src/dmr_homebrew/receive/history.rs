//! Tells a new transmission from the copies and late packets of the last one with its stream ID.
//!
//! An MMDVM repeater that withheld a header goes on under the radio's previous stream ID, and some
//! servers give every transmission the same ID. So the packets themselves are compared. One that
//! equals a packet of the last transmission is a copy, and one that fills a gap in it is late. Any
//! other packet begins a new transmission.

use std::{
    collections::{BTreeSet, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    mem,
    time::{Duration, Instant},
};

use super::MAX_SILENCE;
use crate::dmr_homebrew::{
    RepeaterId,
    air::DataType,
    packet::{BurstKind, Dmrd},
};

/// The most packets that are remembered of one transmission: four minutes of speech.
const MAX_PACKETS: usize = 4096;
/// The packet that opens a stream may have overtaken this many headers and first bursts.
const MAX_OVERTAKEN: u8 = 6;
/// The most packets that a [`Candidate`] keeps. A new stream must be able to hold all their frames
/// while it waits for a link control.
const MAX_CANDIDATE_PACKETS: usize = 64;
/// The largest step in sequence number within a [`Candidate`]: two packets in a row may be lost.
const MAX_STEP: u8 = 3;
/// A header that comes this long after the terminator is not a copy that the network has delayed.
const COPY_DELAY: Duration = Duration::from_secs(1);

/// The packets of one transmission.
pub(super) struct History {
    /// A hash of each packet that has come.
    seen: HashSet<u64>,
    /// The sequence numbers of packets that were taken as lost, and may still come late.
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
    pub(super) fn is_copy_or_late(&self, dmrd: &Dmrd) -> bool {
        self.missed.contains(&dmrd.sequence) || self.seen.contains(&digest(dmrd))
    }
}

fn digest(dmrd: &Dmrd) -> u64 {
    let mut hasher = DefaultHasher::new();
    (dmrd.sequence, dmrd.burst.0).hash(&mut hasher);
    hasher.finish()
}

/// Consecutive packets that look like copies, but may be the start of a new transmission.
///
/// A radio's header is the same in each transmission, and so is a burst of silence. Such packets
/// are kept here until a later one decides, so that a new transmission does not lose its beginning.
#[derive(Default)]
pub(super) struct Candidate {
    packets: Vec<Dmrd>,
    /// When the first and the last of them came.
    times: Option<(Instant, Instant)>,
}

impl Candidate {
    /// Adds a packet. If it does not closely follow the last one, the earlier packets are
    /// forgotten.
    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd) {
        let recent = self.times.filter(|(_, last)| now < *last + MAX_SILENCE);
        let step = self.packets.last().map(|last| dmrd.sequence.wrapping_sub(last.sequence));
        match (recent, step) {
            // A repeat of the last packet takes its place.
            (Some(_), Some(0)) => _ = self.packets.pop(),
            (Some((first, _)), Some(1..=MAX_STEP)) => self.times = Some((first, now)),
            _ => *self = Self { packets: Vec::new(), times: Some((now, now)) },
        }
        if self.packets.len() == MAX_CANDIDATE_PACKETS {
            self.packets.remove(0);
        }
        self.packets.push(dmrd);
    }

    /// When the first packet came, if that is a header and speech has followed it.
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
    candidate: Candidate,
}

impl Finished {
    pub(super) fn new(now: Instant, site: RepeaterId, history: History) -> Self {
        Self { site, ended: now, history, candidate: Candidate::default() }
    }

    /// Takes a later packet with the same stream ID and addresses. Returns the packets of a new
    /// transmission as soon as they prove to be one.
    pub(super) fn push(&mut self, now: Instant, site: RepeaterId, dmrd: Dmrd) -> Option<Vec<Dmrd>> {
        self.candidate.push(now, dmrd);
        // A header and speech from the same site, well after the terminator, are a new transmission
        // even if every bit equals the last one.
        let keyed_again = site == self.site
            && self.candidate.header_time().is_some_and(|time| time >= self.ended + COPY_DELAY);
        (keyed_again || !self.history.is_copy_or_late(&dmrd)).then(|| self.candidate.take())
    }
}
