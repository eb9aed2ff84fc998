//! Reads what is in the bursts of a stream: link control, positions and speech frames.

use std::time::Instant;

use tracing::trace;

use super::{Phase, Stream};
use crate::{
    Codec, Event, Frame,
    common::udp::Outbox,
    dmr_homebrew::{
        air::{Burst, Call, DataType, LinkControl},
        packet::BurstKind,
        reasons,
    },
};

/// A held stream with more frames than this is sending faster than real time, and is discarded.
const MAX_HELD_FRAMES: usize = 256;
/// The frames that a discarded stream keeps: the three superframes that its embedded LC may take to
/// show an emergency.
const MAX_KEPT_FRAMES: usize = 54;

impl Stream {
    /// Decodes the packets whose turn has come. With no `now`, it does not wait for missing ones.
    pub(in crate::dmr_homebrew::receive) fn read_in_order(
        &mut self,
        now: Option<Instant>,
        out: &mut Outbox,
    ) {
        while let Some((missing, dmrd)) = self.order.pop(now) {
            self.history.miss(missing, dmrd.sequence);
            match dmrd.kind {
                BurstKind::Voice(index) => self.read_voice(missing, index, &dmrd.burst, out),
                BurstKind::Data(data_type @ DataType::TERMINATOR) => {
                    self.read_data(data_type, &dmrd.burst, out);
                }
                // `push` has read the headers already.
                BurstKind::Data(_) => {}
            }
        }
    }

    /// Reads a header or a terminator.
    pub(super) fn read_data(&mut self, data_type: DataType, burst: &Burst, out: &mut Outbox) {
        let lc = (data_type != DataType::PRIVACY_HEADER).then(|| burst.lc(data_type)).flatten();
        if let Some(LinkControl::Voice(call)) = lc {
            self.apply_link_control(call, out);
        } else {
            // There is no link control to read. The burst counts only if its own slot type
            // agrees with the packet's flags.
            if burst.slot_type() != Some(data_type) {
                return out.notice(&reasons::DAMAGED, self.call);
            }
            if data_type == DataType::PRIVACY_HEADER {
                self.call.privacy = true;
                self.discard(&reasons::ENCRYPTED, out);
            }
        }
        self.terminated |= data_type == DataType::TERMINATOR;
    }

    /// Reads voice burst `index` of a superframe, which comes after `missing` lost packets.
    fn read_voice(&mut self, missing: u64, index: u8, burst: &Burst, out: &mut Outbox) {
        // Some of the missing packets may have been headers, which hold no speech. The place in the
        // superframe gives the number of lost voice bursts, modulo six.
        let skipped = u64::from((index + 6 - self.next_burst) % 6);
        let lost = missing.checked_sub(skipped).map_or(missing, |more| skipped + more / 6 * 6);
        self.next_burst = (index + 1) % 6;
        if lost > 0 {
            trace!(stream = self.id.0, bursts = lost, "voice bursts lost");
        }
        if self.lc_wait.is_some() && index > 0 {
            self.privacy_votes += burst.emb().map_or(0, |emb| if emb.privacy { 1 } else { -1 });
        }
        match self.embedded.push(index, burst) {
            Some(LinkControl::Voice(call)) => {
                // Noise can pass the 5-bit checksum. So an embedded LC counts only if it has one of
                // the stream's addresses, or if it has come twice in a row.
                let repeated = self.last_embedded.replace(call) == Some(call);
                if repeated
                    || call.source == self.call.source
                    || call.destination == self.call.destination
                {
                    self.apply_link_control(call, out);
                }
            }
            Some(LinkControl::Gps(position)) if !self.is_discarded() => {
                out.event(Event::Located(self.call.source, position))
            }
            Some(LinkControl::Gps(_) | LinkControl::Alias(..) | LinkControl::Other) | None => {}
        }
        let lost = (0..lost * 3).map(|_| Frame::lost(Codec::AmbePlus2));
        let frames = lost.chain(burst.frames());
        match &mut self.phase {
            Phase::Held(held) if held.len() >= MAX_HELD_FRAMES => {
                self.discard(&reasons::TOO_MANY_STREAMS, out)
            }
            Phase::Held(held) => held.extend(frames),
            Phase::Reported => {
                for frame in frames {
                    out.event(Event::Frame(self.id, frame));
                }
            }
            Phase::Discarded(kept) => {
                kept.extend(frames);
                kept.drain(..kept.len().saturating_sub(MAX_KEPT_FRAMES));
            }
        }
    }

    /// Takes the emergency and privacy bits from a link control. Its addresses are not used.
    fn apply_link_control(&mut self, call: Call, out: &mut Outbox) {
        self.lc_wait = None;
        if call.emergency {
            self.declare_emergency(out);
        }
        if call.privacy {
            self.call.privacy = true;
            self.discard(&reasons::ENCRYPTED, out);
        }
    }
}
