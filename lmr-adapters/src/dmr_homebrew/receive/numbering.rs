//! Gives the packets of one transmission one stream ID and consecutive sequence numbers.
//!
//! A repeater plays bursts by their place in the superframe, and reads neither number. So a bridge
//! that never counts, or that changes the stream ID in mid-speech, works with repeaters, and has to
//! work here. The packets of any other sender pass unchanged.

use std::time::Instant;

use super::{Addresses, MAX_SILENCE, STREAM_MEMORY};
use crate::{
    common::tables::Recent,
    dmr_homebrew::{
        RepeaterId, Slot,
        air::DataType,
        network::MAX_REMEMBERED_STREAMS,
        packet::{BurstKind, Dmrd},
    },
};

/// The latest packet of each radio and destination, for each site and timeslot.
pub(super) struct Numbering(Recent<(RepeaterId, Slot, Addresses), Last>);

/// The latest packet under some addresses.
#[derive(Clone, Copy)]
struct Last {
    at: Instant,
    kind: BurstKind,
    /// Its stream ID and sequence number as the site sent them.
    sent: (u32, u8),
    /// Its stream ID and sequence number after renumbering.
    given: (u32, u8),
}

impl Numbering {
    pub(super) fn new() -> Self {
        Self(Recent::new(STREAM_MEMORY, MAX_REMEMBERED_STREAMS))
    }

    /// Returns `dmrd` with the numbers that it should have had.
    ///
    /// `has_ended` says that a transmission with this packet's stream ID has ended lately.
    pub(super) fn apply(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: Dmrd,
        has_ended: bool,
    ) -> Dmrd {
        let key = (site, dmrd.slot, (dmrd.source, dmrd.destination));
        let (last, sent) = (self.0.get(now, &key), (dmrd.stream, dmrd.sequence));
        if has_ended && last.is_some_and(|last| last.sent.0 != dmrd.stream) {
            // What is left of an earlier transmission must not become part of this one.
            return dmrd;
        }
        let given = last.and_then(|last| last.continued_by(now, &dmrd)).unwrap_or(sent);
        self.0.insert(now, key, Last { at: now, kind: dmrd.kind, sent, given });
        Dmrd { stream: given.0, sequence: given.1, ..dmrd }
    }
}

impl Last {
    /// The numbers that `dmrd` has if it goes on with the same transmission.
    fn continued_by(&self, now: Instant, dmrd: &Dmrd) -> Option<(u32, u8)> {
        let has_paused = now >= self.at + MAX_SILENCE;
        let by_place = distance(self.kind, dmrd.kind, has_paused)?;
        let by_number = dmrd.sequence.wrapping_sub(self.sent.1);
        let step = match dmrd.stream == self.sent.0 {
            true if by_number != 0 => by_number,
            // The sender does not count, so the place in the superframe gives the order.
            true => by_place,
            // A new stream ID is a new transmission after a pause, but not in mid-speech.
            false if has_paused => return None,
            false => by_place,
        };
        Some((self.given.0, self.given.1.wrapping_add(step)))
    }
}

/// How many packets later `next` comes than `last` in one transmission, modulo 256. `None` if it
/// cannot be in the same one.
fn distance(last: BurstKind, next: BurstKind, has_paused: bool) -> Option<u8> {
    use BurstKind::{Data, Voice};
    match (last, next) {
        (Data(DataType::TERMINATOR), _) => None,
        (_, Data(DataType::TERMINATOR)) => Some(1),
        // A repeated header keeps the number of the first.
        (Data(_), Data(_)) => Some(0),
        (Data(_), Voice(index)) => Some(index + 1),
        (Voice(_), Data(_)) => None,
        (Voice(last), Voice(next)) => match (next + 6 - last) % 6 {
            // Without a pause there was no time for three bursts to get lost. So this burst is not
            // four or five places ahead: it is late by two or one.
            ahead @ 4.. if !has_paused => Some(ahead.wrapping_sub(6)),
            ahead => Some(ahead),
        },
    }
}
