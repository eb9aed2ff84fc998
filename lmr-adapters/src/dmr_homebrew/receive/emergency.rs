//! Emergencies in streams that have been discarded.
//!
//! An emergency must get through, even if it is on the wrong timeslot, looks like an echo or a copy,
//! is encrypted, or begins after `max_transmission`.

use std::time::Instant;

use tracing::debug;

use super::{Receiver, StreamKey, stream::Provenance};
use crate::{
    StreamId,
    dmr_homebrew::{
        air::{DataType, LinkControl},
        network::Network,
        packet::{BurstKind, Dmrd},
    },
};

impl Receiver {
    /// Makes sure that the gateway hears of the emergency that a discarded stream shows.
    pub(super) fn report_discarded_emergency(
        &mut self,
        now: Instant,
        key: StreamKey,
        network: &mut Network,
    ) {
        match self.streams.get(&key).map(|stream| stream.provenance) {
            // This is our own emergency, coming back.
            Some(Provenance::Echo) if network.has_sent_emergency(now, key.addresses) => return,
            Some(Provenance::CopyOf(original)) => {
                // The gateway has this speech from another site, which may have missed the
                // emergency bit.
                if let Some(original) = self.streams.get_mut(&original) {
                    return original.declare_emergency(&mut network.out);
                }
            }
            Some(Provenance::Echo | Provenance::Radio) | None => {}
        }
        let Some(stream) = self.streams.get_mut(&key) else { return };
        // The gateway may have had a key-down for the old ID, and a `StreamId` is never reused.
        self.next_id += 1;
        let id = StreamId(self.next_id);
        debug!(stream = id.0, was = stream.id.0, "discarded stream is an emergency");
        network.add_origin(now, id, key.site);
        network.note_heard(now, key.addresses.0, key.site, key.slot);
        stream.report_after_all(now, id, &mut network.out);
        // The other sites that hear the radio must not be sent its speech, nor report it again.
        for (other, copy) in &mut self.streams {
            let is_copy = matches!(copy.provenance, Provenance::CopyOf(_));
            if is_copy && other.addresses == key.addresses {
                copy.provenance = Provenance::CopyOf(key);
                network.add_origin(now, id, other.site);
            }
        }
    }
}

/// Whether `dmrd` is a header or a terminator with the emergency service option.
pub(super) fn shows_emergency(dmrd: &Dmrd) -> bool {
    let BurstKind::Data(data_type @ (DataType::VOICE_HEADER | DataType::TERMINATOR)) = dmrd.kind
    else {
        return false;
    };
    matches!(dmrd.burst.lc(data_type), Some(LinkControl::Voice(call)) if call.emergency)
}
