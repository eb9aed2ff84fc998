//! Who has each timeslot of each site, and who may take it.
//!
//! A timeslot carries one stream at a time. Whoever has it keeps it against all but a higher
//! priority.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use tracing::debug;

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

/// One timeslot at one site.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Timeslot {
    pub site: RepeaterId,
    pub slot: Slot,
    /// An OpenBridge server carries any number of streams at once. There, this field gives each
    /// channel a timeslot of its own.
    own: Option<ChannelId>,
}

impl Timeslot {
    /// The timeslot that `site` uses for traffic which belongs on `slot`, if it has one. Signals
    /// have no `channel`.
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

    /// The timeslot at `site` for a signal to `radio`: that on which it was heard, or the site's
    /// only one.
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

/// The stream that one transmission sends on one timeslot.
pub(super) struct OutboundStream {
    pub channel: ChannelId,
    pub priority: Priority,
    pub stage: Stage,
    pub writer: StreamWriter,
}

/// How near to its end an outbound stream is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Talking,
    /// The talker has stopped, and the last frames are leaving.
    Draining,
    /// Silence fills the last superframe. Anyone may cut that short.
    Padding,
}

/// What keeps new traffic off a timeslot: a radio that is talking, or speech of the gateway's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstacle {
    Radio,
    Speech(Stage),
}

/// The timeslots on which the gateway is sending speech.
pub(super) struct Timeslots {
    outbound: BTreeMap<Timeslot, OutboundStream>,
    /// The timeslots whose repeaters are still sending speech that has left here, with its
    /// priority.
    playing_out: Recent<Timeslot, Priority>,
    displaced: Vec<ChannelId>,
}

impl Timeslots {
    pub(super) fn new(repeater_delay: Duration) -> Self {
        let playing_out = Recent::new(repeater_delay, MAX_REMEMBERED_STREAMS);
        Self { outbound: BTreeMap::new(), playing_out, displaced: Vec::new() }
    }

    /// The stream of `channel` on a timeslot, unless something else has taken that.
    pub(super) fn outbound(
        &mut self,
        timeslot: Timeslot,
        channel: ChannelId,
    ) -> Option<&mut OutboundStream> {
        self.outbound.get_mut(&timeslot).filter(|outbound| outbound.channel == channel)
    }

    /// The writer of whichever stream of ours has a timeslot.
    pub(super) fn writer(&self, timeslot: Timeslot) -> Option<&StreamWriter> {
        self.outbound.get(&timeslot).map(|outbound| &outbound.writer)
    }

    /// Whether a talker's speech is going to `site` under these addresses.
    pub(super) fn is_sending(&self, site: RepeaterId, source: RadioId, to: Destination) -> bool {
        let first = Timeslot { site, slot: Slot::One, own: None };
        let mut at_site = self.outbound.range(first..).take_while(|(it, _)| it.site == site);
        at_site.any(|(_, outbound)| {
            let call = outbound.writer.call;
            outbound.stage == Stage::Talking && call.source == source && call.destination == to
        })
    }

    pub(super) fn lose_site(&mut self, site: RepeaterId) {
        self.outbound.retain(|timeslot, _| timeslot.site != site);
    }

    pub(super) fn terminate_all(&mut self, now: Instant, network: &mut Network) {
        while let Some((timeslot, mut outbound)) = self.outbound.pop_first() {
            network.send(now, timeslot.site, outbound.writer.terminator());
        }
    }

    /// A channel whose speech was cut off on some timeslot.
    pub(super) fn poll_displaced(&mut self) -> Option<ChannelId> {
        self.displaced.pop()
    }
}

/// Everything that sending needs, borrowed for one instant.
pub(super) struct SendContext<'a> {
    pub now: Instant,
    pub network: &'a mut Network,
    pub receiver: &'a Receiver,
    pub timeslots: &'a mut Timeslots,
}

impl SendContext<'_> {
    /// What keeps traffic of this `priority` off a timeslot, if anything does.
    ///
    /// A radio cannot be stopped from here. Traffic that outranks it is sent all the same, because
    /// some repeaters give the network precedence.
    pub(super) fn obstacle(&self, timeslot: Timeslot, priority: Priority) -> Option<Obstacle> {
        let has_slots = self.network.link.sites.get(timeslot.site)?.slots.is_some();
        if has_slots && self.receiver.occupant(timeslot.site, timeslot.slot) >= Some(priority) {
            return Some(Obstacle::Radio);
        }
        let outbound = self.timeslots.outbound.get(&timeslot)?;
        let keeps = outbound.stage != Stage::Padding && outbound.priority >= priority;
        keeps.then_some(Obstacle::Speech(outbound.stage))
    }

    /// Notes that a talker's words, and not padding, have just been sent on a timeslot.
    pub(super) fn note_speech(&mut self, timeslot: Timeslot, priority: Priority) {
        self.timeslots.playing_out.insert(self.now, timeslot, priority);
    }

    /// Whether a timeslot is free but for the last words that its repeater has yet to send.
    ///
    /// A duplex MMDVM repeater empties its queue at each header, which cuts those words off. Only a
    /// higher priority may do that. A simplex hotspot plays all that it has queued, whatever
    /// follows.
    pub(super) fn is_playing_out(&self, timeslot: Timeslot, priority: Priority) -> bool {
        let site = self.network.link.sites.get(timeslot.site);
        let is_duplex = site.is_some_and(|it| it.slots != Some(Slots::Simplex));
        let ours = self.timeslots.playing_out.get(self.now, &timeslot).copied();
        let radios = self.receiver.still_repeated(self.now, timeslot.site, timeslot.slot);
        is_duplex
            && ours.max(radios) >= Some(priority)
            && self.obstacle(timeslot, priority).is_none()
    }

    /// Ends the stream of ours that has a timeslot. If its talker had not finished, it is
    /// displaced.
    pub(super) fn clear(&mut self, timeslot: Timeslot) {
        let cut = self.terminate(timeslot).filter(|outbound| outbound.stage == Stage::Talking);
        self.timeslots.displaced.extend(cut.map(|outbound| outbound.channel));
    }

    /// Takes a timeslot and sends the voice header.
    pub(super) fn seize(&mut self, timeslot: Timeslot, mut outbound: OutboundStream) {
        self.clear(timeslot);
        debug!(
            channel = outbound.channel.0,
            repeater = timeslot.site.0,
            slot = ?timeslot.slot,
            stream_id = outbound.writer.stream,
            "voice header sent"
        );
        self.network.send(self.now, timeslot.site, outbound.writer.header());
        self.timeslots.outbound.insert(timeslot, outbound);
    }

    /// Sends the terminator of the stream that has a timeslot, and frees it.
    pub(super) fn terminate(&mut self, timeslot: Timeslot) -> Option<OutboundStream> {
        let mut outbound = self.timeslots.outbound.remove(&timeslot)?;
        debug!(
            channel = outbound.channel.0,
            repeater = timeslot.site.0,
            slot = ?timeslot.slot,
            stage = ?outbound.stage,
            "terminator sent"
        );
        self.network.send(self.now, timeslot.site, outbound.writer.terminator());
        Some(outbound)
    }
}
