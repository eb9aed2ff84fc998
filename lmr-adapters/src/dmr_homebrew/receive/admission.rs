//! The start of a transmission: whether a burst begins one, and whether the gateway is to hear it.

use std::time::Instant;

use tracing::debug;

use super::{
    Receiver, StreamKey,
    emergency::shows_emergency,
    stream::{Provenance, Stream},
};
use crate::{
    Destination, KeyDownCause, Priority, StreamId,
    common::notice::Reason,
    dmr_homebrew::{
        RepeaterId,
        air::DataType,
        network::Network,
        packet::{BurstKind, Dmrd},
        reasons,
    },
};

/// The most streams that run at once, at all sites together.
const MAX_STREAMS: usize = 2048;
/// A repeater has two timeslots, and so two streams. The rest is room for streams whose terminator
/// was lost.
const MAX_STREAMS_PER_REPEATER: usize = 8;

impl Receiver {
    /// Takes a burst that belongs to no running stream. Returns the first packets of the
    /// transmission that it begins, or none if it is left over from an earlier one.
    pub(super) fn first_packets(
        &mut self,
        now: Instant,
        key: StreamKey,
        dmrd: Dmrd,
        network: &mut Network,
    ) -> Vec<Dmrd> {
        if dmrd.kind == BurstKind::Data(DataType::TERMINATOR) {
            // A lone terminator normally means nothing: repeaters repeat it throughout their hang
            // time. But a repeater that was sending may have withheld all the rest of an emergency.
            // So an emergency terminator counts, unless that emergency is known already or is our
            // own.
            let is_new_emergency = shows_emergency(&dmrd)
                && self.emergencies.insert(now, key.addresses, ()).is_none()
                && !network.has_sent_emergency(now, key.addresses);
            return if is_new_emergency { vec![dmrd] } else { Vec::new() };
        }
        let name = (key.stream, key.addresses);
        let Some(mut finished) = self.finished.remove(now, &name) else { return vec![dmrd] };
        if let Some(packets) = finished.push(now, key.site, dmrd) {
            debug!(
                radio = %dmrd.source,
                stream_id = key.stream,
                "stream ID reused by a new transmission"
            );
            return packets;
        }
        self.finished.insert(now, name, finished);
        if let BurstKind::Voice(_) = dmrd.kind {
            self.ignore(now, key.site, &dmrd, &reasons::COPY, network);
        }
        Vec::new()
    }

    /// Opens the stream that begins with `dmrd`, and decides whether the gateway is to hear it.
    /// Fails only if there is no room for another stream.
    pub(super) fn open_stream(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        is_ours: impl FnOnce() -> bool,
        network: &mut Network,
    ) -> Result<(), &'static Reason> {
        let slots = network.link.sites.get(site).and_then(|site| site.slots);
        let (key, emergency) = (StreamKey::new(site, dmrd), shows_emergency(dmrd));
        let site_full =
            slots.is_some() && self.streams_at(site).count() >= MAX_STREAMS_PER_REPEATER;
        if site_full || self.streams.len() >= MAX_STREAMS {
            // Only an emergency gets in now. It ends a normal stream, which must be one of the same
            // site if it is that site's limit that has been reached.
            let can_be_displaced = |(key, stream): &(&StreamKey, &Stream)| {
                (key.site == site || !site_full) && stream.priority() == Priority::Normal
            };
            let displaced = emergency.then(|| self.streams.iter().find(can_be_displaced)).flatten();
            let (&displaced, _) = displaced.ok_or(&reasons::TOO_MANY_STREAMS)?;
            debug!(radio = %displaced.addresses.0, "stream ended to make room for an emergency");
            self.end(now, displaced, KeyDownCause::TimedOut, network);
        }
        // Two repeaters may hear one radio. The stream that was reported first is the original.
        let original = self.streams.iter().find_map(|(other, stream)| {
            (other.site != site && stream.is_original_of(now, dmrd)).then_some((*other, stream.id))
        });
        // A talkgroup is served only on its own timeslot. A private call may use either.
        let served = match (dmrd.destination, slots) {
            (Destination::Talkgroup(talkgroup), Some(slots)) => {
                slots.carry(network.settings.slot_of(talkgroup)) == Some(dmrd.slot)
            }
            _ => true,
        };
        self.next_id += 1;
        let mut stream = Stream::new(now, StreamId(self.next_id), dmrd);
        debug!(
            stream = stream.id.0,
            repeater = site.0,
            slot = ?dmrd.slot,
            radio = %dmrd.source,
            destination = %dmrd.destination,
            stream_id = dmrd.stream,
            first = ?dmrd.kind,
            "stream opened"
        );
        if let Some((original, id)) = original {
            network.add_origin(now, id, site);
            stream.provenance = Provenance::CopyOf(original);
            stream.discard(&reasons::COPY, &mut network.out);
        } else if is_ours() {
            // A bridge that loops our stream back may give it a new ID, but it keeps the addresses.
            // An echo takes no timeslot, so it does not contend with other streams.
            stream.provenance = Provenance::Echo;
            stream.discard(&reasons::ECHO, &mut network.out);
            self.streams.insert(key, stream);
            return Ok(());
        } else {
            network.add_origin(now, stream.id, site);
            network.note_heard(now, dmrd.source, site, dmrd.slot);
            if !served && !emergency {
                stream.discard(&reasons::WRONG_SLOT, &mut network.out);
            }
        }
        // An earlier stream on this timeslot (on OpenBridge, with this stream ID) or to this
        // destination may have lost its terminator. The new stream waits to see whether that one
        // goes on.
        for (other, earlier) in &mut self.streams {
            let same_timeslot =
                if slots.is_some() { other.slot == key.slot } else { other.stream == key.stream };
            if (other.site == site && same_timeslot) || stream.competes_with(earlier) {
                stream.wait_for_end_of(earlier);
                self.deadlines.set(*other, earlier.poll_timeout(&network.settings));
            }
        }
        self.streams.insert(key, stream);
        Ok(())
    }
}
