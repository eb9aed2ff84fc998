//! Decides which stream a burst belongs to, and whether the gateway should hear of it.

mod reorder;
mod stream;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use self::stream::Stream;
use super::{
    RepeaterId, Slot,
    air::{Csbk, DataType},
    network::{MAX_REMEMBERED_STREAMS, Network},
    packet::{BurstKind, Dmrd},
};
use crate::{
    Destination, DropCause, KeyDownCause, Priority, RadioId, StreamId,
    tables::{Deadlines, Recent},
};

const MAX_STREAMS: usize = 2048;
/// A site with timeslots has two, and perhaps some whose terminator was lost.
const MAX_STREAMS_PER_REPEATER: usize = 8;
/// How long the packets of a stream that is over, or ignored, are known as such.
const MEMORY: Duration = Duration::from_secs(5);
/// Two sites that hear one signal report it within this time.
const SIGNAL_SPREAD: Duration = Duration::from_secs(1);

/// A site and the stream ID that it chose.
type Key = (RepeaterId, u32);

pub(super) struct Receiver {
    streams: BTreeMap<Key, Stream>,
    deadlines: Deadlines<Key>,
    next_id: u64,
    /// Streams that ended with a terminator.
    finished: Recent<(u32, RadioId)>,
    /// Streams that have been counted as dropped and take up no slot.
    ignored: Recent<Key>,
    signals: Recent<Csbk, Key>,
}

impl Receiver {
    pub(super) fn new() -> Self {
        Self {
            streams: BTreeMap::new(),
            deadlines: Deadlines::default(),
            next_id: 0,
            finished: Recent::new(MEMORY, MAX_REMEMBERED_STREAMS),
            ignored: Recent::new(MEMORY, MAX_REMEMBERED_STREAMS),
            signals: Recent::new(SIGNAL_SPREAD, MAX_REMEMBERED_STREAMS),
        }
    }

    /// The priority of the radio that is talking on a slot, whether or not it is listened to.
    pub(super) fn occupant(&self, site: RepeaterId, slot: Slot) -> Option<Priority> {
        let streams = self.at(site).map(|(_, stream)| stream);
        streams.filter(|stream| stream.slot == slot).map(Stream::priority).max()
    }

    /// `is_ours` says whether the gateway is transmitting to `site` under this burst's addresses.
    pub(super) fn handle_speech(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: Dmrd,
        is_ours: impl FnOnce() -> bool,
        network: &mut Network,
    ) {
        let key = (site, dmrd.stream);
        if !self.streams.contains_key(&key) {
            if dmrd.kind == BurstKind::Data(DataType::TERMINATOR) {
                return; // repeaters repeat it through their hang time
            }
            if let Err(cause) = self.admit(now, site, &dmrd, is_ours, network) {
                return self.ignore(now, site, &dmrd, cause, network);
            }
        }
        if let Some(stream) = self.streams.get_mut(&key) {
            stream.push(now, dmrd, &mut network.out);
        }
        self.advance(now, key, network);
    }

    /// Data show where a radio is. They neither take a slot nor disturb speech.
    pub(super) fn handle_data(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, (site, dmrd.stream), ()).is_none() {
            network.hear(now, dmrd.source, site, dmrd.slot);
            network.out.dropped(DropCause::Data);
        }
    }

    /// Counts the first packet of a stream that goes no further.
    pub(super) fn ignore(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        cause: DropCause,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, (site, dmrd.stream), ()).is_none() {
            network.out.dropped(cause);
        }
    }

    /// Tells a second report of one signal from a radio that sends its signal again.
    pub(super) fn is_copy(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        csbk: Csbk,
    ) -> bool {
        let first = self.signals.get(now, &csbk);
        let is_copy = first.is_some_and(|first| first.0 != site || first.1 == dmrd.stream);
        if !is_copy {
            self.signals.insert(now, csbk, (site, dmrd.stream));
        }
        is_copy
    }

    pub(super) fn lose_site(&mut self, now: Instant, site: RepeaterId, network: &mut Network) {
        for key in self.at(site).map(|(key, _)| *key).collect::<Vec<_>>() {
            self.end(now, key, KeyDownCause::LinkLost, network);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, network: &mut Network) {
        while let Some(key) = self.deadlines.pop_due(now) {
            self.advance(now, key, network);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    fn at(&self, site: RepeaterId) -> impl Iterator<Item = (&Key, &Stream)> {
        self.streams.range((site, 0)..=(site, u32::MAX))
    }

    /// Opens a stream for a burst that belongs to none.
    fn admit(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        is_ours: impl FnOnce() -> bool,
        network: &mut Network,
    ) -> Result<(), DropCause> {
        let slots = network.link.sites.get(site).and_then(|site| site.slots);
        let finished = self.finished.get(now, &(dmrd.stream, dmrd.source)).is_some();
        if finished || self.ignored.get(now, &(site, dmrd.stream)).is_some() {
            return Err(DropCause::Duplicate);
        }
        if self.streams.len() >= MAX_STREAMS
            || (slots.is_some() && self.at(site).count() >= MAX_STREAMS_PER_REPEATER)
        {
            return Err(DropCause::Overload);
        }
        let original = self.streams.iter().find_map(|((other, _), stream)| {
            (*other != site && stream.is_original_of(now, dmrd)).then_some(stream.id)
        });
        // A bridge may give our stream a new ID, but it keeps the addresses.
        if original.is_none() && is_ours() {
            return Err(DropCause::Echo);
        }
        let served = match (dmrd.destination, slots) {
            (Destination::Talkgroup(talkgroup), Some(slots)) => {
                slots.carry(network.settings.slot_of(talkgroup)) == Some(dmrd.slot)
            }
            _ => true,
        };
        self.next_id += 1;
        let mut stream = Stream::new(now, StreamId(self.next_id), dmrd);
        network.add_origin(now, original.unwrap_or(stream.id), site);
        if original.is_some() {
            stream.discard(DropCause::Duplicate, &mut network.out);
        } else {
            network.hear(now, dmrd.source, site, dmrd.slot);
            if !served {
                stream.discard(DropCause::NotServed, &mut network.out);
            }
        }
        // Whoever was on its slot or talkgroup may have left without a terminator.
        for (key, earlier) in &mut self.streams {
            let same_slot = slots.is_some() && key.0 == site && earlier.slot == dmrd.slot;
            if same_slot || stream.competes_with(earlier) {
                stream.challenge(earlier);
                self.deadlines.set(*key, Some(earlier.poll_timeout(&network.settings)));
            }
        }
        self.streams.insert((site, dmrd.stream), stream);
        Ok(())
    }

    fn advance(&mut self, now: Instant, key: Key, network: &mut Network) {
        let Some(stream) = self.streams.get_mut(&key) else { return };
        match stream.advance(now, &network.settings, &mut network.out) {
            Some(cause) => self.end(now, key, cause, network),
            None => self.deadlines.set(key, Some(stream.poll_timeout(&network.settings))),
        }
    }

    /// A stream that only fell silent may come back, as a new transmission.
    fn end(&mut self, now: Instant, key: Key, cause: KeyDownCause, network: &mut Network) {
        let Some(stream) = self.streams.remove(&key) else { return };
        self.deadlines.set(key, None);
        if cause == KeyDownCause::Ended {
            self.finished.insert(now, (key.1, stream.source()), ());
        }
        stream.end(cause, &mut network.out);
    }
}
