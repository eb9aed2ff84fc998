//! The queue of a talker whose frames come in order and are all to be played: a radio, or a tone.
//! Unlike RTP, they have no timestamps, and need no jitter buffer.

use std::{
    collections::VecDeque,
    f32::consts::TAU,
    time::{Duration, Instant},
};

use lmr_adapters::Codec;

use crate::codec::Coded;

/// One packet from a radio may bring this much speech, as a DMR burst does. Only more is a backlog.
const PACKET_DURATION: Duration = Duration::from_millis(60);

/// The pitch in hertz of each step of a tone, 0 for silence. A multiple of 50 Hz fills a frame with
/// whole cycles, and a vocoder can code up to 400 Hz as a voice.
pub(super) const FAILURE_TONE: &[u16] = &[400, 0, 400, 0, 400, 0, 400];
pub(super) const ALERT_TONE: &[u16] = &[400, 300, 400, 300, 400, 300];
const TONE_LEVEL: f32 = 8_000.0;
/// Each step of a tone lasts 200 ms. Tones are PCM.
const FRAMES_PER_STEP: usize = 10;

#[derive(Debug)]
pub(super) struct Backlog {
    /// Each with the time of its arrival.
    frames: VecDeque<(Coded, Instant)>,
    /// When the first of them is to be played.
    due: Instant,
    ended: bool,
    /// [`PACKET_DURATION`] in frames.
    packet_frames: usize,
}

impl Backlog {
    pub(super) fn new(now: Instant, frame_duration: Duration) -> Self {
        let packet_frames =
            PACKET_DURATION.as_micros().div_ceil(frame_duration.as_micros()) as usize;
        Self { frames: VecDeque::new(), due: now, ended: false, packet_frames }
    }

    pub(super) fn tone(now: Instant, steps: &[u16]) -> Self {
        let frames = steps.iter().flat_map(|&hertz| {
            let phase = |n| TAU * f32::from(hertz) * n as f32 / Codec::Pcm.sample_rate() as f32;
            let sample = |n| (TONE_LEVEL * phase(n).sin()) as i16;
            let samples = (0..Codec::Pcm.frame_samples()).map(sample).collect();
            std::iter::repeat_n((Coded::Pcm(samples), now), FRAMES_PER_STEP)
        });
        Self {
            frames: frames.collect(),
            ended: true,
            ..Self::new(now, Codec::Pcm.frame_duration())
        }
    }

    /// A radio's frames are taken from their feed only two packets ahead, so that a route which
    /// ends early leaves the rest for the next.
    pub(super) fn has_room(&self) -> bool {
        // Two frames beyond a packet are the least with which `is_behind` can hold after a `pop`.
        self.frames.len() < (2 * self.packet_frames).max(self.packet_frames + 2)
    }

    /// If the queue had run empty, playing goes on from `now`. So the delay grows to the worst
    /// jitter so far, and later frames need not be waited for.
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

    /// Whether more waits than one packet could have brought.
    pub(super) fn is_behind(&self) -> bool {
        self.frames.len() > self.packet_frames
    }

    pub(super) fn due(&self) -> Option<Instant> {
        (!self.frames.is_empty()).then_some(self.due)
    }

    /// The next frame, and when it arrived.
    pub(super) fn pop(&mut self) -> Option<(Coded, Instant)> {
        self.frames.pop_front()
    }

    /// Makes the next frame due `interval` after the last.
    pub(super) fn wait(&mut self, interval: Duration) {
        self.due += interval;
    }
}
