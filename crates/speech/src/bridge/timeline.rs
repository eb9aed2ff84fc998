//! One timeline for a call, onto which the timestamps of every talker are laid.
//!
//! All legs are sent the same timestamps, so a node that gets copies on several can match them.

use std::time::Instant;

use mcptt_core::media::SpeechCodec;

use super::{
    context::{BurstId, Context},
    leg::Packet,
};
use crate::codec::{self, Coding};

const TICKS_PER_SECOND: i64 = codec::TICKS_PER_SECOND as i64;
const TICKS_PER_MILLISECOND: i64 = TICKS_PER_SECOND / 1000;
/// A timestamp that is off by more than this is a jump, not jitter.
const MAX_STEP: i64 = TICKS_PER_SECOND / 2;

/// A place on the timeline, in ticks. A tick is one sample at 16 kHz.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(pub i64);

impl Position {
    pub(super) fn timestamp(self, codec: SpeechCodec) -> u32 {
        (self.0 / ticks_per_unit(codec)) as u32
    }
}

fn ticks_per_unit(codec: SpeechCodec) -> i64 {
    TICKS_PER_SECOND / i64::from(codec.clock_rate())
}

/// Turns the time of day into a place on the timeline.
#[derive(Debug)]
pub(super) struct Clock {
    origin: Instant,
    /// The random place of `origin`, since RTP timestamps should start at random (RFC 3550).
    base: i64,
    /// The end of all speech so far. Playing a backlog quickly puts it ahead of real time.
    reached: Position,
}

impl Clock {
    pub(super) fn new(origin: Instant, base: u32) -> Self {
        Self { origin, base: base.into(), reached: Position::default() }
    }

    fn read(&self, now: Instant) -> i64 {
        let elapsed = now.saturating_duration_since(self.origin).as_millis() as i64;
        self.base + elapsed * TICKS_PER_SECOND / 1000
    }

    /// Where speech that starts at `now` goes.
    pub(super) fn start(&self, now: Instant) -> Position {
        self.reached.max(Position(self.read(now)))
    }

    pub(super) fn reach(&mut self, end: Position) {
        self.reached = self.reached.max(end);
    }
}

/// Where a packet goes on the timeline.
#[derive(Debug, Clone, Copy)]
pub(super) struct Placement {
    pub position: Position,
    /// It stays the same while the talker's sequence numbers are continuous, and so can be relayed
    /// with one offset.
    pub run: BurstId,
    /// The packet starts a new stream, and gets the marker bit.
    pub first: bool,
}

/// Lays the packets of one route on the timeline.
#[derive(Debug, Default)]
pub(super) struct Timeline {
    newest: Option<Newest>,
    /// Sequence numbers that were skipped, less the packets that came out of order.
    missing: u64,
}

#[derive(Debug)]
struct Newest {
    packet: Packet,
    place: Placement,
    end: i64,
}

impl Timeline {
    /// Places a packet of `codec` that holds `ticks` of speech.
    pub(super) fn place(
        &mut self,
        packet: &Packet,
        codec: SpeechCodec,
        ticks: usize,
        cx: &mut Context,
    ) -> Placement {
        let place = match &self.newest {
            None => Placement {
                position: cx.clock.start(packet.arrival),
                run: cx.new_burst(),
                first: true,
            },
            Some(Newest { packet: last, place, end }) => {
                let units = packet.timestamp.wrapping_sub(last.timestamp).cast_signed();
                let step = i64::from(units) * ticks_per_unit(codec);
                let count = packet.sequence.wrapping_sub(last.sequence).cast_signed();
                let elapsed = cx.clock.read(packet.arrival) - cx.clock.read(last.arrival);
                let same_leg = packet.leg == last.leg;
                let restarted = same_leg && count > 0 && step <= 0;
                let is_plausible =
                    (-MAX_STEP..=elapsed.max(end - place.position.0) + MAX_STEP).contains(&step);
                // The timestamp cannot be related to the last one, so the packet is placed by its
                // time of arrival, a whole number of frames after the last.
                if packet.ssrc != last.ssrc
                    || packet.codec != last.codec
                    || restarted
                    || !is_plausible
                {
                    let gap = (cx.clock.read(packet.arrival) - end).max(0);
                    let frame_ticks = Coding::from(codec).frame_ticks() as i64;
                    let position = Position(end + gap - gap % frame_ticks);
                    Placement { position, run: cx.new_burst(), first: true }
                } else {
                    let position = Position(place.position.0 + step);
                    // The sequence number must move the same way as the timestamp, and by no more
                    // than one for each millisecond, since no packet is shorter.
                    let follows = same_leg
                        && (1..=step.abs() / TICKS_PER_MILLISECOND)
                            .contains(&(i64::from(count) * step.signum()));
                    let run = if follows { place.run } else { cx.new_burst() };
                    // A reordered packet fills a gap that was counted as missing, and is not the
                    // newest.
                    if step < 0 {
                        self.missing = self.missing.saturating_sub(1);
                        return Placement { position, run, first: false };
                    }
                    self.missing += if follows { u64::from(count.unsigned_abs()) - 1 } else { 0 };
                    Placement { position, run, first: false }
                }
            }
        };
        let end = place.position.0 + ticks as i64;
        cx.clock.reach(Position(end));
        self.newest = Some(Newest { packet: packet.clone(), place, end });
        place
    }

    pub(super) fn has_missing(&self) -> bool {
        self.missing > 0
    }

    /// The packets that have not come since this was last asked.
    pub(super) fn take_missing(&mut self) -> u64 {
        std::mem::take(&mut self.missing)
    }
}
