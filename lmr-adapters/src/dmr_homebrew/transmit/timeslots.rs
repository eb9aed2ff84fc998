//! Who has each timeslot of each site.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use crate::{
    ChannelId, Destination, Priority, RadioId,
    common::tables::Recent,
    dmr_homebrew::{
        RepeaterId, Slot, Slots,
        network::{MAX_REMEMBERED_STREAMS, Network},
        receive::Receiver,
        writer::StreamWriter,
    },
};

/// A way to the radios that carries one thing at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Lane {
    pub site: RepeaterId,
    pub slot: Slot,
    /// On a site without timeslots, each channel has a lane of its own.
    own: Option<ChannelId>,
}

impl Lane {
    /// The lane at `site` for what belongs on `slot`. Signals have no `channel`.
    pub(super) fn new(
        network: &Network,
        site: RepeaterId,
        slot: Slot,
        channel: Option<ChannelId>,
    ) -> Option<Self> {
        Some(match network.link.sites.get(site)?.slots {
            Some(slots) => Self { site, slot: slots.carry(slot)?, own: None },
            None => Self { site, slot: Slot::One, own: channel },
        })
    }

    /// The lane at `site` for a signal to `radio`: the slot on which it was heard, or the only one.
    pub(super) fn to_radio(
        now: Instant,
        network: &Network,
        site: RepeaterId,
        radio: RadioId,
    ) -> Option<Self> {
        let slot = network.slot_of(now, radio);
        Self::new(network, site, slot, None).or(Self::new(network, site, slot.other(), None))
    }
}

/// One transmission's stream on one lane.
pub(super) struct Carrier {
    pub channel: ChannelId,
    pub priority: Priority,
    pub stage: Stage,
    pub writer: StreamWriter,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Talking,
    /// The talker has stopped, and the last frames are leaving.
    Draining,
    /// Silence fills the last superframe. Anyone may cut that short.
    Padding,
}

/// What stands between a newcomer and a lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstacle {
    Radio,
    Speech(Stage),
}

pub(super) struct Timeslots {
    carriers: BTreeMap<Lane, Carrier>,
    /// The lanes whose repeaters are still sending speech that has left here, with its priority.
    playing_out: Recent<Lane, Priority>,
    displaced: Vec<ChannelId>,
}

impl Timeslots {
    pub(super) fn new(repeater_delay: Duration) -> Self {
        let playing_out = Recent::new(repeater_delay, MAX_REMEMBERED_STREAMS);
        Self { carriers: BTreeMap::new(), playing_out, displaced: Vec::new() }
    }

    pub(super) fn carrier(&mut self, lane: Lane, channel: ChannelId) -> Option<&mut Carrier> {
        self.carriers.get_mut(&lane).filter(|carrier| carrier.channel == channel)
    }

    /// The stream of ours that has `lane`.
    pub(super) fn writer(&self, lane: Lane) -> Option<&StreamWriter> {
        self.carriers.get(&lane).map(|carrier| &carrier.writer)
    }

    pub(super) fn is_sending(&self, site: RepeaterId, source: RadioId, to: Destination) -> bool {
        let from_site = self.carriers.range(Lane { site, slot: Slot::One, own: None }..);
        from_site.take_while(|(lane, _)| lane.site == site).any(
            |(_, Carrier { stage, writer, .. })| {
                (*stage, writer.call.source, writer.call.destination)
                    == (Stage::Talking, source, to)
            },
        )
    }

    pub(super) fn lose_site(&mut self, site: RepeaterId) {
        self.carriers.retain(|lane, _| lane.site != site);
    }

    pub(super) fn terminate_all(&mut self, now: Instant, network: &mut Network) {
        while let Some((lane, mut carrier)) = self.carriers.pop_first() {
            network.send(now, lane.site, carrier.writer.terminator());
        }
    }

    /// A channel whose speech was cut off on some lane.
    pub(super) fn poll_displaced(&mut self) -> Option<ChannelId> {
        self.displaced.pop()
    }
}

/// Everything that sending needs, at one instant.
pub(super) struct Air<'a> {
    pub now: Instant,
    pub network: &'a mut Network,
    pub receiver: &'a Receiver,
    pub timeslots: &'a mut Timeslots,
}

impl Air<'_> {
    /// The first to come keeps a lane against all but a higher priority.
    ///
    /// A radio cannot be stopped from here. What outranks it is sent all the same, for the sake of
    /// repeaters that give the network precedence.
    pub(super) fn obstacle(&self, lane: Lane, priority: Priority) -> Option<Obstacle> {
        let has_slots = self.network.link.sites.get(lane.site)?.slots.is_some();
        if has_slots && self.receiver.occupant(lane.site, lane.slot) >= Some(priority) {
            return Some(Obstacle::Radio);
        }
        let carrier = self.timeslots.carriers.get(&lane)?;
        let keeps = carrier.stage != Stage::Padding && carrier.priority >= priority;
        keeps.then_some(Obstacle::Speech(carrier.stage))
    }

    /// Notes that a talker's words, as against padding, have just been sent on `lane`.
    pub(super) fn note_speech(&mut self, lane: Lane, priority: Priority) {
        self.timeslots.playing_out.insert(self.now, lane, priority);
    }

    /// Whether a lane is free but for the last words that its repeater has yet to send.
    ///
    /// A duplex MMDVM repeater empties its queue at each header, so only a higher priority sends one.
    /// A simplex hotspot plays all that it has queued, whatever follows.
    pub(super) fn is_playing_out(&self, lane: Lane, priority: Priority) -> bool {
        let site = self.network.link.sites.get(lane.site);
        let is_duplex = site.is_some_and(|it| it.slots != Some(Slots::Simplex));
        let ours = self.timeslots.playing_out.get(self.now, &lane).copied();
        let radios = self.receiver.still_repeated(self.now, lane.site, lane.slot);
        is_duplex && ours.max(radios) >= Some(priority) && self.obstacle(lane, priority).is_none()
    }

    /// Takes a lane from whoever has it.
    pub(super) fn clear(&mut self, lane: Lane) {
        let cut = self.terminate(lane).filter(|carrier| carrier.stage == Stage::Talking);
        self.timeslots.displaced.extend(cut.map(|carrier| carrier.channel));
    }

    /// Takes a lane and sends the header.
    pub(super) fn seize(&mut self, lane: Lane, mut carrier: Carrier) {
        self.clear(lane);
        self.network.send(self.now, lane.site, carrier.writer.header());
        self.timeslots.carriers.insert(lane, carrier);
    }

    pub(super) fn terminate(&mut self, lane: Lane) -> Option<Carrier> {
        let mut carrier = self.timeslots.carriers.remove(&lane)?;
        self.network.send(self.now, lane.site, carrier.writer.terminator());
        Some(carrier)
    }
}
