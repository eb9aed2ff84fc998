//! Finds the pauses in which a backlog is caught up.

use std::time::Duration;

/// A mean magnitude below this is quiet, whatever came before: about -54 dBFS.
const FLOOR: f32 = 64.0;
/// A frame is also quiet if it is 22 dB below the recent peak level.
const QUIET_RATIO: f32 = 0.08;
/// The recent peak level decays by this factor in each `DECAY_TIME`, which is 1 dB in about 5 s.
const DECAY: f32 = 0.9995;
const DECAY_TIME: Duration = Duration::from_millis(20);
/// A shorter silence is the closure of a consonant, and no pause.
const MIN_PAUSE: Duration = Duration::from_millis(60);
/// Only what a pause has beyond this may be cut out, so that the talker's rhythm stays.
const KEPT_PAUSE: Duration = Duration::from_millis(800);

/// Follows the level of one talk burst, a frame at a time.
#[derive(Debug)]
pub(super) struct Pauses {
    frame_duration: Duration,
    decay_per_frame: f32,
    loudest: f32,
    /// How long the talker has been quiet.
    quiet_for: Duration,
}

impl Pauses {
    pub(super) fn new(frame_duration: Duration) -> Self {
        let decay_per_frame = DECAY.powf(frame_duration.div_duration_f32(DECAY_TIME));
        Self { frame_duration, decay_per_frame, loudest: 0.0, quiet_for: Duration::ZERO }
    }

    /// Measures a decoded frame.
    pub(super) fn hear(&mut self, pcm: &[i16]) {
        let sum: u32 = pcm.iter().map(|sample| u32::from(sample.unsigned_abs())).sum();
        let level = sum as f32 / pcm.len().max(1) as f32;
        self.loudest = level.max(self.loudest * self.decay_per_frame);
        self.note(level < FLOOR.max(self.loudest * QUIET_RATIO));
    }

    /// Whether there has been any sound at all.
    pub(super) fn has_heard(&self) -> bool {
        self.loudest > 0.0
    }

    /// Counts a frame that is known to be quiet or not, such as one that is passed on undecoded.
    pub(super) fn note(&mut self, quiet: bool) {
        self.quiet_for = if quiet { self.quiet_for + self.frame_duration } else { Duration::ZERO };
    }

    /// How long to wait before the next frame. In a pause, a backlog plays at four times the speed.
    pub(super) fn interval(&self, behind: bool) -> Duration {
        let speed = if behind && self.quiet_for >= MIN_PAUSE { 4 } else { 1 };
        self.frame_duration / speed
    }

    /// Whether the last frame lies so deep in a pause that it may be left out.
    pub(super) fn is_spare(&self) -> bool {
        self.quiet_for > KEPT_PAUSE
    }
}
