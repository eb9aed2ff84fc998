//! Frames that come in order and are all to be played: those of a radio, or of a tone.

use std::{
    collections::VecDeque,
    f32::consts::TAU,
    time::{Duration, Instant},
};

use crate::codec::{Coded, NARROW};

/// More frames than this are a backlog, and not just the bunch that one packet brought.
const BUNCH: usize = 3;

/// A radio's frames are taken from their feed only this far ahead, so that a route which ends
/// early leaves the rest for the next.
const LOOKAHEAD: usize = 2 * BUNCH;

/// The pitch in hertz of each step of a tone, 0 for silence. A multiple of 50 Hz fills a frame with
/// whole cycles, and a vocoder can code up to 400 Hz as a voice.
pub(super) const FAILURE_TONE: &[u16] = &[400, 0, 400, 0, 400, 0, 400];
pub(super) const ALERT_TONE: &[u16] = &[400, 300, 400, 300, 400, 300];
const TONE_LEVEL: f32 = 8_000.0;
const FRAMES_PER_STEP: usize = 10;

#[derive(Debug)]
pub(super) struct Backlog {
    frames: VecDeque<(Coded, Instant)>,
    due: Instant,
    ended: bool,
}

impl Backlog {
    pub(super) fn new(now: Instant) -> Self {
        Self { frames: VecDeque::new(), due: now, ended: false }
    }

    pub(super) fn tone(now: Instant, steps: &[u16]) -> Self {
        let frames = steps.iter().flat_map(|&hertz| {
            let phase = |n| TAU * f32::from(hertz) * n as f32 / 8_000.0;
            let samples = (0..NARROW).map(|n| (TONE_LEVEL * phase(n).sin()) as i16).collect();
            std::iter::repeat_n((Coded::Pcm(samples), now), FRAMES_PER_STEP)
        });
        Self { frames: frames.collect(), due: now, ended: true }
    }

    pub(super) fn has_room(&self) -> bool {
        self.frames.len() < LOOKAHEAD
    }

    /// After a wait for this frame the beat starts anew, so the delay fits the worst jitter so far.
    pub(super) fn push(&mut self, now: Instant, frame: Coded) {
        if self.frames.is_empty() {
            self.due = self.due.max(now);
        }
        self.frames.push_back((frame, now));
    }

    pub(super) fn end(&mut self) {
        self.ended = true;
    }

    pub(super) fn is_over(&self) -> bool {
        self.ended && self.frames.is_empty()
    }

    pub(super) fn is_behind(&self) -> bool {
        self.frames.len() > BUNCH
    }

    pub(super) fn due(&self) -> Option<Instant> {
        (!self.frames.is_empty()).then_some(self.due)
    }

    /// The next frame, and when it arrived.
    pub(super) fn pop(&mut self) -> Option<(Coded, Instant)> {
        self.frames.pop_front()
    }

    pub(super) fn wait(&mut self, interval: Duration) {
        self.due += interval;
    }
}
