//! Decides which stream a burst belongs to, and whether the gateway should hear of it.
//!
//! A stream ID is only a hint. Other addresses always mean another transmission, and under the same
//! addresses `history` tells a new one from what is left of the last, and `numbering` joins what goes on
//! under another ID. A stream that is discarded is still read, and is taken up if it turns out to be
//! an emergency.

mod history;
mod numbering;
mod reorder;
mod stream;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_common::Timers;

use self::{
    history::Finished,
    numbering::Numbering,
    stream::{Provenance, Stream},
};
use super::{
    RepeaterId, Slot,
    air::{Csbk, DataType, LinkControl},
    network::{MAX_REMEMBERED_STREAMS, Network},
    packet::{BurstKind, Dmrd},
    reasons,
    settings::Settings,
};
use crate::{
    Destination, KeyDownCause, Priority, RadioId, StreamId, Talkgroup,
    common::{notice::Reason, tables::Recent},
};

const MAX_STREAMS: usize = 2048;
/// A site with timeslots has two, and perhaps some whose terminator was lost.
const MAX_STREAMS_PER_REPEATER: usize = 8;
/// How long the packets of a stream that is over, or ignored, are known as such.
const MEMORY: Duration = Duration::from_secs(5);
/// Two sites that hear one signal report it within this time.
const SIGNAL_SPREAD: Duration = Duration::from_secs(1);
/// Three bursts missed: reason enough to think a stream over when another wants its place.
const PAUSE: Duration = Duration::from_millis(200);

/// A duplex repeater sends three headers before it repeats a radio, and waits for its timeslot.
const REPEAT_DELAY: Duration = Duration::from_millis(240);

/// What all the packets of one transmission from one site have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Key {
    site: RepeaterId,
    slot: Slot,
    stream: u32,
    addresses: Addresses,
}

type Addresses = (RadioId, Destination);

impl Key {
    fn new(site: RepeaterId, dmrd: &Dmrd) -> Self {
        let addresses = (dmrd.source, dmrd.destination);
        Self { site, slot: dmrd.slot, stream: dmrd.stream, addresses }
    }

    /// The lowest key that `site` can have.
    fn first(site: RepeaterId) -> Self {
        let addresses = (RadioId(0), Destination::Talkgroup(Talkgroup(0)));
        Self { site, slot: Slot::One, stream: 0, addresses }
    }
}

pub(super) struct Receiver {
    streams: BTreeMap<Key, Stream>,
    deadlines: Timers<Key>,
    next_id: u64,
    numbering: Numbering,
    /// By stream ID and addresses, since a copy may come by way of another site.
    finished: Recent<(u32, Addresses), Finished>,
    /// Emergencies that have ended lately, and whose terminator may still be repeated.
    emergencies: Recent<Addresses>,
    /// The slots on which a radio has just ended, with its priority.
    repeating: Recent<(RepeaterId, Slot), Priority>,
    /// Streams that have been counted as dropped and take up no slot.
    ignored: Recent<Key>,
    signals: Recent<Csbk, (RepeaterId, u32)>,
}

impl Receiver {
    pub(super) fn new(settings: &Settings) -> Self {
        let repeat_delay = REPEAT_DELAY.min(settings.repeater_delay);
        Self {
            streams: BTreeMap::new(),
            deadlines: Timers::default(),
            next_id: 0,
            numbering: Numbering::new(),
            finished: Recent::new(MEMORY, MAX_REMEMBERED_STREAMS),
            emergencies: Recent::new(MEMORY, MAX_REMEMBERED_STREAMS),
            repeating: Recent::new(repeat_delay, MAX_REMEMBERED_STREAMS),
            ignored: Recent::new(MEMORY, MAX_REMEMBERED_STREAMS),
            signals: Recent::new(SIGNAL_SPREAD, MAX_REMEMBERED_STREAMS),
        }
    }

    /// The priority of the radio that is talking on a slot, whether or not it is listened to.
    pub(super) fn occupant(&self, site: RepeaterId, slot: Slot) -> Option<Priority> {
        self.at(site)
            .filter(|(key, stream)| key.slot == slot && stream.provenance != Provenance::Echo)
            .map(|(_, stream)| stream.priority())
            .max()
    }

    /// The priority of a radio that has ended, if its repeater may still be sending its last words.
    pub(super) fn still_repeated(
        &self,
        now: Instant,
        site: RepeaterId,
        slot: Slot,
    ) -> Option<Priority> {
        self.repeating.get(now, &(site, slot)).copied()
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
        let earlier = self.finished.get(now, &(dmrd.stream, (dmrd.source, dmrd.destination)));
        let dmrd = self.numbering.apply(now, site, dmrd, earlier.is_some());
        let key = Key::new(site, &dmrd);
        let packets = match self.streams.get_mut(&key) {
            Some(stream) => match stream.successor(now, dmrd) {
                Some(packets) => {
                    self.end(now, key, KeyDownCause::TimedOut, network);
                    packets
                }
                None => {
                    stream.push(now, dmrd, &mut network.out);
                    return self.advance(now, key, network);
                }
            },
            None => self.beginning(now, key, dmrd, network),
        };
        let Some(first) = packets.first() else { return };
        if let Err(reason) = self.admit(now, site, first, is_ours, network) {
            return self.ignore(now, site, &dmrd, reason, network);
        }
        for dmrd in packets {
            if let Some(stream) = self.streams.get_mut(&key) {
                stream.push(now, dmrd, &mut network.out);
            }
            self.advance(now, key, network);
        }
    }

    /// Data show where a radio is. They neither take a slot nor disturb speech.
    pub(super) fn handle_data(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, Key::new(site, dmrd), ()).is_none() {
            network.hear(now, dmrd.source, site, dmrd.slot);
            network.out.notice(&reasons::DATA, site.with((dmrd.source, dmrd.destination)));
        }
    }

    /// Counts the first packet of a stream that goes no further.
    pub(super) fn ignore(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        reason: &'static Reason,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, Key::new(site, dmrd), ()).is_none() {
            network.out.notice(reason, site.with((dmrd.source, dmrd.destination)));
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
        self.deadlines.next_deadline()
    }

    fn at(&self, site: RepeaterId) -> impl Iterator<Item = (&Key, &Stream)> {
        self.streams.range(Key::first(site)..).take_while(move |(key, _)| key.site == site)
    }

    /// The first packets of the transmission that `dmrd` begins. None, if it is left over from one.
    fn beginning(
        &mut self,
        now: Instant,
        key: Key,
        dmrd: Dmrd,
        network: &mut Network,
    ) -> Vec<Dmrd> {
        if dmrd.kind == BurstKind::Data(DataType::TERMINATOR) {
            // Repeaters repeat it through their hang time. But one that was sending may have
            // withheld all the rest of an emergency.
            let is_news = shows_emergency(&dmrd)
                && self.emergencies.insert(now, key.addresses, ()).is_none()
                && !network.has_sent_emergency(now, key.addresses);
            return if is_news { vec![dmrd] } else { Vec::new() };
        }
        let name = (key.stream, key.addresses);
        let Some(mut finished) = self.finished.remove(now, &name) else { return vec![dmrd] };
        finished.push(now, key.site, dmrd).unwrap_or_else(|| {
            self.finished.insert(now, name, finished);
            if let BurstKind::Voice(_) = dmrd.kind {
                self.ignore(now, key.site, &dmrd, &reasons::COPY, network);
            }
            Vec::new()
        })
    }

    /// Opens a stream for a burst that belongs to none.
    fn admit(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        is_ours: impl FnOnce() -> bool,
        network: &mut Network,
    ) -> Result<(), &'static Reason> {
        let slots = network.link.sites.get(site).and_then(|site| site.slots);
        let (key, emergency) = (Key::new(site, dmrd), shows_emergency(dmrd));
        let site_full = slots.is_some() && self.at(site).count() >= MAX_STREAMS_PER_REPEATER;
        if site_full || self.streams.len() >= MAX_STREAMS {
            let yields = |(key, stream): &(&Key, &Stream)| {
                (key.site == site || !site_full) && stream.priority() == Priority::Normal
            };
            let displaced = emergency.then(|| self.streams.iter().find(yields)).flatten();
            let (&displaced, _) = displaced.ok_or(&reasons::TOO_MANY_STREAMS)?;
            self.end(now, displaced, KeyDownCause::TimedOut, network);
        }
        let original = self.streams.iter().find_map(|(other, stream)| {
            (other.site != site && stream.is_original_of(now, dmrd)).then_some((*other, stream.id))
        });
        let served = match (dmrd.destination, slots) {
            (Destination::Talkgroup(talkgroup), Some(slots)) => {
                slots.carry(network.settings.slot_of(talkgroup)) == Some(dmrd.slot)
            }
            _ => true,
        };
        self.next_id += 1;
        let mut stream = Stream::new(now, StreamId(self.next_id), dmrd);
        if let Some((original, id)) = original {
            network.add_origin(now, id, site);
            stream.provenance = Provenance::CopyOf(original);
            stream.discard(&reasons::COPY, &mut network.out);
        } else if is_ours() {
            // A bridge may give our stream a new ID, but it keeps the addresses.
            stream.provenance = Provenance::Echo;
            stream.discard(&reasons::ECHO, &mut network.out);
            self.streams.insert(key, stream);
            return Ok(());
        } else {
            network.add_origin(now, stream.id, site);
            network.hear(now, dmrd.source, site, dmrd.slot);
            if !served && !emergency {
                stream.discard(&reasons::WRONG_SLOT, &mut network.out);
            }
        }
        // Whoever had its slot, its stream ID or its talkgroup may have left without a terminator.
        for (other, earlier) in &mut self.streams {
            let same_way =
                if slots.is_some() { other.slot == key.slot } else { other.stream == key.stream };
            if (other.site == site && same_way) || stream.competes_with(earlier) {
                stream.challenge(earlier);
                self.deadlines.set(*other, earlier.poll_timeout(&network.settings));
            }
        }
        self.streams.insert(key, stream);
        Ok(())
    }

    fn advance(&mut self, now: Instant, key: Key, network: &mut Network) {
        let Some(stream) = self.streams.get_mut(&key) else { return };
        stream.read_in_order(Some(now), &mut network.out);
        if stream.is_unheard_emergency() && stream.is_live(now) {
            self.rescue(now, key, network);
        }
        let Some(stream) = self.streams.get_mut(&key) else { return };
        match stream.advance(now, &network.settings, &mut network.out) {
            Some(cause) => self.end(now, key, cause, network),
            None => self.deadlines.set(key, stream.poll_timeout(&network.settings)),
        }
    }

    /// Sees that the gateway hears of the emergency that a discarded stream shows.
    fn rescue(&mut self, now: Instant, key: Key, network: &mut Network) {
        match self.streams.get(&key).map(|stream| stream.provenance) {
            Some(Provenance::Echo) if network.has_sent_emergency(now, key.addresses) => return,
            Some(Provenance::CopyOf(original)) => {
                if let Some(original) = self.streams.get_mut(&original) {
                    return original.declare_emergency(&mut network.out);
                }
            }
            _ => {}
        }
        let Some(stream) = self.streams.get_mut(&key) else { return };
        self.next_id += 1;
        let id = StreamId(self.next_id);
        network.add_origin(now, id, key.site);
        network.hear(now, key.addresses.0, key.site, key.slot);
        stream.take_up(now, id, &mut network.out);
        // The other sites that hear the radio must not be sent its speech, nor report it again.
        for (other, copy) in &mut self.streams {
            let is_copy = matches!(copy.provenance, Provenance::CopyOf(_));
            if is_copy && other.addresses == key.addresses {
                copy.provenance = Provenance::CopyOf(key);
                network.add_origin(now, id, other.site);
            }
        }
    }

    /// A stream that only fell silent may come back, as a new transmission.
    fn end(&mut self, now: Instant, key: Key, cause: KeyDownCause, network: &mut Network) {
        let Some(stream) = self.streams.remove(&key) else { return };
        self.deadlines.stop(&key);
        let emergency = stream.priority() == Priority::Emergency;
        if emergency {
            self.emergencies.insert(now, key.addresses, ());
        }
        let has_slots = network.link.sites.get(key.site).is_some_and(|site| site.slots.is_some());
        let has_spoken = stream.has_speech && stream.provenance != Provenance::Echo;
        if has_slots && has_spoken && cause == KeyDownCause::Ended {
            self.repeating.insert(now, (key.site, key.slot), stream.priority());
        }
        let history = stream.end(cause, &mut network.out);
        if cause != KeyDownCause::Ended {
            return;
        }
        self.finished.insert(
            now,
            (key.stream, key.addresses),
            Finished::new(now, key.site, history),
        );
        if emergency {
            // It was heard to its end, so a copy that lags behind has nothing to add.
            for copy in self.streams.values_mut() {
                copy.emergency_reported |= copy.provenance == Provenance::CopyOf(key);
            }
        }
    }
}

/// Whether `dmrd` is a header or a terminator with the emergency service option.
fn shows_emergency(dmrd: &Dmrd) -> bool {
    let BurstKind::Data(data_type @ (DataType::VOICE_HEADER | DataType::TERMINATOR)) = dmrd.kind
    else {
        return false;
    };
    matches!(dmrd.burst.lc(data_type), Some(LinkControl::Voice(call)) if call.emergency)
}
