//! Frames that come in order and are all to be played: those of a radio, or of a tone.

use std::{
    collections::VecDeque,
    f32::consts::TAU,
    time::{Duration, Instant},
};

use crate::media::codec::{Coded, NARROW};

/// More frames than this are a backlog, and not just the bunch that one packet brought.
const BUNCH: usize = 3;

/// Four beeps of 200 ms, each with as much silence after it. A multiple of 50 Hz fills a frame
/// with whole cycles, and a vocoder can code 400 Hz as a voice.
const TONE_HERTZ: f32 = 400.0;
const TONE_LEVEL: f32 = 8_000.0;
const TONE_BEEPS: usize = 4;
const BEEP_FRAMES: usize = 10;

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

    pub(super) fn failure_tone(now: Instant) -> Self {
        let sample = |n| (TONE_LEVEL * (TAU * TONE_HERTZ * n as f32 / 8_000.0).sin()) as i16;
        let sounds = [(0..NARROW).map(sample).collect(), vec![0; NARROW]];
        let frames = (0..(2 * TONE_BEEPS - 1) * BEEP_FRAMES)
            .map(|n| (Coded::Pcm(sounds[n / BEEP_FRAMES % 2].clone()), now));
        Self { frames: frames.collect(), due: now, ended: true }
    }

    pub(super) fn len(&self) -> usize {
        self.frames.len()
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
