//! The jitter buffer of one talk burst. It has a slot for each frame time, and plays one in each
//! turn.
//!
//! A frame that has not arrived by its turn is concealed, but its slot stays at the front. If the
//! frame then comes, it is played, and the delay has grown by just what was needed. If only later
//! frames come, the slot is skipped and the delay is as before. The delay shrinks only in pauses
//! and between bursts.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::timeline::Position;
use crate::{
    codec::{Coded, Coding, TICKS_PER_PCM_SAMPLE},
    meters::DropCause,
};

/// The most lateness that is planned for.
const MAX_JITTER: Duration = Duration::from_millis(200);
/// Speech that waits this much longer than jitter requires is a backlog.
const SURPLUS: Duration = Duration::from_millis(200);
/// After this long without a frame, the burst is over. A sender in DTX is heard every 160 ms.
const MAX_CONCEALMENT: Duration = Duration::from_millis(500);

#[derive(Debug)]
struct Slot {
    frame: Coded,
    /// When it arrived, plus its offset in the packet.
    arrival: Instant,
}

#[derive(Debug)]
pub(super) struct JitterBuffer {
    slots: VecDeque<Option<Slot>>,
    capacity: usize,
    frame_duration: Duration,
    frame_ticks: i64,
    /// The place of the first slot on the timeline.
    front: Position,
    /// When the frame of the first slot would arrive if it were as quick as the quickest so far.
    expected: Instant,
    /// When the next turn is.
    due: Instant,
    started: bool,
    /// Turns concealed since the last frame played or skipped.
    concealed_turns: u32,
    /// How much later than `expected` any packet has been.
    jitter: Duration,
}

impl JitterBuffer {
    /// A buffer for a burst that starts at `front`, arrives at `arrival`, and is first played at
    /// `due`.
    pub(super) fn new(
        coding: Coding,
        front: Position,
        arrival: Instant,
        due: Instant,
        capacity: usize,
    ) -> Self {
        Self {
            slots: VecDeque::new(),
            capacity,
            frame_duration: coding.frame_duration(),
            frame_ticks: coding.frame_ticks() as i64,
            front,
            expected: arrival,
            due,
            started: false,
            concealed_turns: 0,
            jitter: Duration::ZERO,
        }
    }

    /// Takes the frames of one packet, which begins at `position`. The error is that of the first
    /// frame that found no slot.
    pub(super) fn insert(
        &mut self,
        arrival: Instant,
        position: Position,
        frames: Vec<Coded>,
    ) -> Result<(), DropCause> {
        // Until playing starts, a packet from before the first one moves the start of the burst
        // back.
        while !self.started && position < self.front {
            self.slots.push_front(None);
            self.front.0 -= self.frame_ticks;
            self.expected = self.expected.checked_sub(self.frame_duration).unwrap_or(self.expected);
        }
        let offset = position.0 - self.front.0;
        let turns = self.frame_duration * (offset / self.frame_ticks).unsigned_abs() as u32;
        let lateness = match offset < 0 {
            true => (arrival + turns).saturating_duration_since(self.expected),
            false => arrival.saturating_duration_since(self.expected + turns),
        };
        self.jitter = self.jitter.max(lateness).min(MAX_JITTER);

        let mut result = Ok(());
        for (n, frame) in (0..).zip(frames) {
            let (offset, arrival) =
                (offset + i64::from(n) * self.frame_ticks, arrival + self.frame_duration * n);
            result = result.and(match frame {
                Coded::Pcm(pcm) => self.write_samples(offset, arrival, &pcm),
                // Adding half a frame rounds a timestamp that is slightly off to the nearest slot.
                frame => self
                    .slot(offset + self.frame_ticks / 2)
                    .map(|slot| *slot = Some(Slot { frame, arrival })),
            });
        }
        result
    }

    /// G.711 may come in packets of any length, so a frame of it can lie across two slots.
    fn write_samples(
        &mut self,
        offset: i64,
        arrival: Instant,
        pcm: &[i16],
    ) -> Result<(), DropCause> {
        let frame_ticks = self.frame_ticks;
        let samples = frame_ticks as usize / TICKS_PER_PCM_SAMPLE;
        let start = offset.rem_euclid(frame_ticks) as usize / TICKS_PER_PCM_SAMPLE;
        let (head, tail) = pcm.split_at(pcm.len().min(samples - start));
        let mut write = |offset, start: usize, part: &[i16]| {
            let empty = || Slot { frame: Coded::Pcm(vec![0; samples]), arrival };
            if let Coded::Pcm(pcm) = &mut self.slot(offset)?.get_or_insert_with(empty).frame {
                pcm[start..][..part.len()].copy_from_slice(part);
            }
            Ok(())
        };
        let result = write(offset, start, head);
        if tail.is_empty() { result } else { result.and(write(offset + frame_ticks, 0, tail)) }
    }

    fn slot(&mut self, offset: i64) -> Result<&mut Option<Slot>, DropCause> {
        let index =
            usize::try_from(offset.div_euclid(self.frame_ticks)).map_err(|_| DropCause::Late)?;
        if index >= self.capacity {
            return Err(DropCause::Overflow);
        }
        if index >= self.slots.len() {
            self.slots.resize_with(index + 1, || None);
        }
        Ok(&mut self.slots[index])
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// The frame for this turn and when it arrived, or `None` if it is to be concealed.
    pub(super) fn pop(&mut self) -> Option<(Coded, Instant)> {
        self.started = true;
        // A later frame has come, and the first slot is still empty. Each turn that was concealed
        // can stand for one such slot.
        while self.concealed_turns > 0 && matches!(self.slots.front(), Some(None)) {
            // Skipping would leave less delay than the jitter seen so far, and the next frames
            // would be late too. So the delay is allowed to grow.
            if self.due < self.expected + self.frame_duration + self.jitter {
                self.concealed_turns = 0;
            } else {
                self.concealed_turns -= 1;
                self.advance();
            }
        }
        let Some(slot) = self.slots.front_mut().and_then(Option::take) else {
            self.concealed_turns += 1;
            return None;
        };
        (self.concealed_turns, self.expected) = (0, self.expected.min(slot.arrival));
        self.advance();
        Some((slot.frame, slot.arrival))
    }

    fn advance(&mut self) {
        self.slots.pop_front();
        self.front.0 += self.frame_ticks;
        self.expected += self.frame_duration;
    }

    /// Makes the next turn due `interval` after the last.
    pub(super) fn wait(&mut self, interval: Duration) {
        self.due += interval;
    }

    /// Whether so much speech waits that pauses should be played faster.
    pub(super) fn is_behind(&self) -> bool {
        self.due > self.expected + self.jitter + SURPLUS
            && self.frame_duration * self.slots.len() as u32 > SURPLUS
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_empty() && self.frame_duration * self.concealed_turns >= MAX_CONCEALMENT
    }

    /// The greatest lateness of any packet in this burst.
    pub(super) fn jitter(&self) -> Duration {
        self.jitter
    }
}
