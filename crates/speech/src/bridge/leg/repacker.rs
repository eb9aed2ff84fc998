//! Splits or joins a talker's packets for a listener with another `ptime`. No frame is changed.

use std::collections::VecDeque;

use super::Packet;
use crate::{
    bridge::timeline::Position,
    codec::{Coded, TICKS_PER_PCM_SAMPLE},
};

/// How many of the talker's packets may be awaited out of order.
const MAX_AWAITED: usize = 32;

/// What goes into one packet for the listener.
#[derive(Debug)]
pub(super) struct Repacked {
    pub sequence: u16,
    pub marker: bool,
    pub position: Position,
    pub frames: Vec<Coded>,
}

/// The listener's sequence numbers that are left free for a packet which has not come. If it never
/// does, the listener sees the loss.
#[derive(Debug)]
struct Awaited {
    talkers_sequence: u16,
    first: u16,
    count: u16,
}

#[derive(Debug)]
pub(super) struct Repacker {
    next_sequence: u16,
    /// The talker's highest sequence number.
    newest: Option<u16>,
    awaited: VecDeque<Awaited>,
    filling: Option<Repacked>,
    ready: VecDeque<Repacked>,
}

pub(super) fn ticks(frames: &[Coded]) -> usize {
    frames.iter().map(Coded::ticks).sum()
}

impl Repacker {
    pub(super) fn new(next_sequence: u16) -> Self {
        let (newest, awaited, filling, ready) = Default::default();
        Self { next_sequence, newest, awaited, filling, ready }
    }

    /// Takes the `frames` of a `packet`, for packets of `size` ticks.
    pub(super) fn push(&mut self, packet: &Packet, at: Position, frames: &[Coded], size: usize) {
        let count = ticks(frames).div_ceil(size) as u16;
        let newest = self.newest.unwrap_or(packet.sequence.wrapping_sub(1));
        let ahead = packet.sequence.wrapping_sub(newest).cast_signed();
        // A late packet can be sent only under the numbers that were left free for it.
        if ahead <= 0 {
            let is_for_it =
                |it: &Awaited| it.talkers_sequence == packet.sequence && it.count >= count;
            let index = self.awaited.iter().position(is_for_it);
            let Some(awaited) = index.and_then(|index| self.awaited.remove(index)) else { return };
            let mut late = Self::new(awaited.first);
            late.push(packet, at, frames, size);
            late.flush();
            return self.ready.append(&mut late.ready);
        }
        self.newest = Some(packet.sequence);

        // The frames of a packet are consecutive, and only its first may begin a talk spurt.
        let end = self.filling.as_ref().map(|it| it.position.0 + ticks(&it.frames) as i64);
        if end != Some(at.0) || packet.marker {
            self.flush();
        }
        // Numbers are left free for each packet that was skipped, on the guess that it is as long
        // as this one.
        for behind in (1..ahead.unsigned_abs().min(MAX_AWAITED as u16)).rev() {
            let talkers_sequence = packet.sequence.wrapping_sub(behind);
            if self.awaited.len() == MAX_AWAITED {
                self.awaited.pop_front();
            }
            self.awaited.push_back(Awaited { talkers_sequence, first: self.next_sequence, count });
            self.next_sequence = self.next_sequence.wrapping_add(count);
        }
        self.append(packet.marker, at, frames, size);
        // Comfort noise starts a pause, so no frame will come soon to fill the packet.
        if !frames.last().is_some_and(Coded::is_speech) {
            self.flush();
        }
    }

    fn append(&mut self, mut marker: bool, mut position: Position, frames: &[Coded], size: usize) {
        let mut frames: VecDeque<_> = frames.iter().cloned().collect();
        while let Some(mut frame) = frames.pop_front() {
            let repacked = self.filling.get_or_insert_with(|| {
                let marker = std::mem::take(&mut marker);
                Repacked { sequence: 0, marker, position, frames: Vec::new() }
            });
            let room = size.saturating_sub(ticks(&repacked.frames));
            // G.711 can be cut at any sample, so its packets are filled exactly.
            if let Coded::Pcm(pcm) = &mut frame
                && (1..pcm.len()).contains(&(room / TICKS_PER_PCM_SAMPLE))
            {
                frames.push_front(Coded::Pcm(pcm.split_off(room / TICKS_PER_PCM_SAMPLE)));
            }
            position.0 += frame.ticks() as i64;
            let is_full = frame.ticks() >= room;
            repacked.frames.push(frame);
            if is_full {
                self.flush();
            }
        }
    }

    /// Whether frames wait for their packet to fill.
    pub(super) fn is_filling(&self) -> bool {
        self.filling.is_some()
    }

    /// Ends the packet that is being filled. One without data is not sent (RFC 4867 4.3.2).
    pub(super) fn flush(&mut self) {
        if let Some(repacked) =
            self.filling.take().filter(|it| !it.frames.iter().all(Coded::is_empty))
        {
            self.ready.push_back(Repacked { sequence: self.next_sequence, ..repacked });
            self.next_sequence = self.next_sequence.wrapping_add(1);
        }
    }

    pub(super) fn poll_packet(&mut self) -> Option<Repacked> {
        self.ready.pop_front()
    }
}
