//! Finds the pauses in which a backlog is caught up.

use std::time::Duration;

use crate::codec::FRAME;

/// A mean magnitude below this is quiet, whatever came before: about -54 dBFS.
const FLOOR: f32 = 64.0;
/// So is one that is 22 dB below the loudest of late.
const QUIET_RATIO: f32 = 0.08;
/// The loudest of late fades by 1 dB in about 5 s.
const FADE: f32 = 0.9995;
/// A pause, as opposed to the closure of a consonant: 60 ms.
const PAUSE_FRAMES: u32 = 3;
/// Only what a pause has beyond 800 ms may be cut out, so that the talker's rhythm stays.
const KEPT_FRAMES: u32 = 40;

#[derive(Debug, Default)]
pub(super) struct Pauses {
    loudest: f32,
    quiet_frames: u32,
}

impl Pauses {
    pub(super) fn hear(&mut self, pcm: &[i16]) {
        let sum: u32 = pcm.iter().map(|sample| u32::from(sample.unsigned_abs())).sum();
        let level = sum as f32 / pcm.len().max(1) as f32;
        self.loudest = level.max(self.loudest * FADE);
        self.note(level < FLOOR.max(self.loudest * QUIET_RATIO));
    }

    /// Whether there has been any sound at all.
    pub(super) fn has_heard(&self) -> bool {
        self.loudest > 0.0
    }

    pub(super) fn note(&mut self, quiet: bool) {
        self.quiet_frames = if quiet { self.quiet_frames.saturating_add(1) } else { 0 };
    }

    /// How long to wait before the next frame. In a pause, a backlog plays at four times the speed.
    pub(super) fn interval(&self, behind: bool) -> Duration {
        if behind && self.quiet_frames >= PAUSE_FRAMES { FRAME / 4 } else { FRAME }
    }

    /// Whether nobody would miss the last frame.
    pub(super) fn is_spare(&self) -> bool {
        self.quiet_frames > KEPT_FRAMES
    }
}
