//! Turns the bursts that sites send into transmissions: a key-up, frames and a key-down.
//!
//! Each burst carries a stream ID, but that alone does not identify a transmission. Some senders
//! reuse an ID for the next transmission, and some change it in mid-speech. So a burst passes these
//! steps:
//!
//! 1. [`numbering`] restores one stream ID and consecutive sequence numbers where the sender has
//!    not kept them.
//! 2. The burst's site, timeslot, stream ID and addresses make its [`StreamKey`]. If a [`Stream`]
//!    has that key, the burst goes to it.
//! 3. Otherwise [`admission`] opens a stream, unless [`history`] shows that the burst is a copy or
//!    a late packet of a transmission that has ended.
//! 4. The stream puts its packets in order, decodes them, and emits the events.
//!
//! A stream that the gateway should not hear, such as an echo or an encrypted one, is *discarded*.
//! It is still decoded, because it occupies its timeslot and because it may turn out to be an
//! emergency, which [`emergency`] then reports.

mod admission;
mod emergency;
mod history;
mod numbering;
mod reorder;
mod stream;

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use tracing::debug;

use self::{
    history::Finished,
    numbering::Numbering,
    stream::{Provenance, Stream},
};
use super::{
    RepeaterId, Slot,
    air::Csbk,
    network::{MAX_REMEMBERED_STREAMS, Network},
    packet::Dmrd,
    reasons,
    settings::Settings,
};
use crate::{
    Destination, KeyDownCause, Priority, RadioId, Talkgroup,
    common::{notice::Reason, tables::Recent},
};

/// How long a stream that has ended or is ignored is remembered, so that its late packets are
/// recognised.
const STREAM_MEMORY: Duration = Duration::from_secs(5);
/// Two sites that hear one signal report it within this time.
const SIGNAL_SPREAD: Duration = Duration::from_secs(1);
/// The time of three bursts, and some jitter. A stream that has been silent for this long is taken
/// to be over as soon as another stream needs its place.
const MAX_SILENCE: Duration = Duration::from_millis(200);

/// How far a duplex repeater's transmitter runs behind a radio that it repeats. It first sends
/// three headers, and waits for its timeslot.
const REPEAT_DELAY: Duration = Duration::from_millis(240);

/// What all the packets of one transmission from one site have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct StreamKey {
    site: RepeaterId,
    slot: Slot,
    stream: u32,
    addresses: Addresses,
}

type Addresses = (RadioId, Destination);

impl StreamKey {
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

/// The transmissions that are coming from radios.
///
/// Bursts go in through the `handle_*` methods, and events come out in the [`Network`]'s outbox.
/// Call [`Self::handle_timeout`] at [`Self::poll_timeout`]. The transmitter asks [`Self::occupant`]
/// and [`Self::still_repeated`] before it takes a timeslot.
pub(super) struct Receiver {
    streams: BTreeMap<StreamKey, Stream>,
    deadlines: Timers<StreamKey>,
    next_id: u64,
    numbering: Numbering,
    /// Transmissions that have ended with a terminator. The site is not in the key, because a copy
    /// may come by way of another site.
    finished: Recent<(u32, Addresses), Finished>,
    /// Emergencies that have ended lately, and whose terminator may still be repeated.
    emergencies: Recent<Addresses>,
    /// The timeslots on which a repeater may still be sending the end of a radio's transmission,
    /// with the priority of that.
    repeating: Recent<(RepeaterId, Slot), Priority>,
    /// Streams that have been counted as dropped. Unlike discarded ones, they are not decoded and
    /// occupy no timeslot.
    ignored: Recent<StreamKey>,
    /// The site and stream ID under which each recent control block was first reported.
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
            finished: Recent::new(STREAM_MEMORY, MAX_REMEMBERED_STREAMS),
            emergencies: Recent::new(STREAM_MEMORY, MAX_REMEMBERED_STREAMS),
            repeating: Recent::new(repeat_delay, MAX_REMEMBERED_STREAMS),
            ignored: Recent::new(STREAM_MEMORY, MAX_REMEMBERED_STREAMS),
            signals: Recent::new(SIGNAL_SPREAD, MAX_REMEMBERED_STREAMS),
        }
    }

    /// The priority of the radio that is talking on a timeslot, even if its stream is discarded.
    pub(super) fn occupant(&self, site: RepeaterId, slot: Slot) -> Option<Priority> {
        self.streams_at(site)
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

    /// Takes a header, a voice burst or a terminator.
    ///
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
        let key = StreamKey::new(site, &dmrd);
        // These are the first packets of a new transmission, if this burst shows that one has
        // begun. There can be several, since earlier ones are set aside while they might be copies.
        let packets = match self.streams.get_mut(&key) {
            Some(stream) => match stream.next_transmission(now, dmrd) {
                Some(packets) => {
                    debug!(stream = stream.id.0, "terminator lost: the radio has keyed up again");
                    self.end(now, key, KeyDownCause::TimedOut, network);
                    packets
                }
                None => {
                    stream.push(now, dmrd, &mut network.out);
                    return self.advance(now, key, network);
                }
            },
            None => self.first_packets(now, key, dmrd, network),
        };
        let Some(first) = packets.first() else { return };
        if let Err(reason) = self.open_stream(now, site, first, is_ours, network) {
            return self.ignore(now, site, &dmrd, reason, network);
        }
        for dmrd in packets {
            if let Some(stream) = self.streams.get_mut(&key) {
                stream.push(now, dmrd, &mut network.out);
            }
            self.advance(now, key, network);
        }
    }

    /// Takes a data burst. It shows where its radio is, but neither occupies a timeslot nor
    /// disturbs speech. Only the first burst of each stream is reported.
    pub(super) fn handle_data(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, StreamKey::new(site, dmrd), ()).is_none() {
            network.note_heard(now, dmrd.source, site, dmrd.slot);
            network.out.notice(&reasons::DATA, site.with((dmrd.source, dmrd.destination)));
        }
    }

    /// Drops a burst. Only the first of its stream is counted and logged.
    pub(super) fn ignore(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        reason: &'static Reason,
        network: &mut Network,
    ) {
        if self.ignored.insert(now, StreamKey::new(site, dmrd), ()).is_none() {
            network.out.notice(reason, site.with((dmrd.source, dmrd.destination)));
        }
    }

    /// Whether a control block is a second report of one that has just been handled. The same block
    /// from the same site under a new stream ID is no copy: the radio has sent it again.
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

    /// Ends every stream from a site that is gone.
    pub(super) fn lose_site(&mut self, now: Instant, site: RepeaterId, network: &mut Network) {
        for key in self.streams_at(site).map(|(key, _)| *key).collect::<Vec<_>>() {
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

    /// The streams from one site. They are adjacent, because the site comes first in the key.
    fn streams_at(&self, site: RepeaterId) -> impl Iterator<Item = (&StreamKey, &Stream)> {
        self.streams.range(StreamKey::first(site)..).take_while(move |(key, _)| key.site == site)
    }

    /// Lets a stream do what is due, and then ends it or sets its next deadline.
    fn advance(&mut self, now: Instant, key: StreamKey, network: &mut Network) {
        let Some(stream) = self.streams.get_mut(&key) else { return };
        // Decoding comes first, because an embedded LC may show the emergency that is checked next.
        stream.read_in_order(Some(now), &mut network.out);
        if stream.is_unreported_emergency() && stream.is_live(now) {
            self.report_discarded_emergency(now, key, network);
        }
        let Some(stream) = self.streams.get_mut(&key) else { return };
        match stream.advance(now, &network.settings, &mut network.out) {
            Some(cause) => self.end(now, key, cause, network),
            None => self.deadlines.set(key, stream.poll_timeout(&network.settings)),
        }
    }

    /// Ends a stream, and remembers what is needed to judge the packets that follow it.
    fn end(&mut self, now: Instant, key: StreamKey, cause: KeyDownCause, network: &mut Network) {
        let Some(stream) = self.streams.remove(&key) else { return };
        debug!(stream = stream.id.0, ?cause, "stream ended");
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
        // A stream that only fell silent is not remembered. If its packets resume, they begin a new
        // transmission and are not dropped as copies.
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
