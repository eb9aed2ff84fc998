//! Loss concealment for PCM: the last pitch period, repeated and faded.

use std::ops::RangeInclusive;

use super::NARROW;

/// Pitch periods in samples, from 200 Hz down to 67 Hz. A higher voice matches at a multiple.
const PERIODS: RangeInclusive<usize> = 40..=120;
const HISTORY: usize = 2 * NARROW;
/// Beyond 60 ms a repeated period is a buzz, not speech.
const FADE: usize = 3 * NARROW;
/// Real samples come back over this many, to avoid a click.
const BLEND: usize = 32;

pub struct Concealer {
    history: Vec<i16>,
    period: usize,
    /// Samples made up since the last real one.
    invented: usize,
}

impl Default for Concealer {
    fn default() -> Self {
        Self { history: vec![0; HISTORY], period: *PERIODS.start(), invented: 0 }
    }
}

impl Concealer {
    pub(super) fn pass(&mut self, pcm: &[i16]) -> Vec<i16> {
        let mut pcm = pcm.to_vec();
        if self.invented > 0 {
            for (n, sample) in pcm.iter_mut().take(BLEND).enumerate() {
                let real = n as f32 / BLEND as f32;
                *sample = (f32::from(*sample) * real + self.invent() * (1.0 - real)) as i16;
            }
            self.invented = 0;
        }
        self.history.extend_from_slice(&pcm);
        self.history.drain(..pcm.len());
        pcm
    }

    pub(super) fn conceal(&mut self) -> Vec<i16> {
        if self.invented == 0 {
            self.period = self.pitch_period();
        }
        (0..NARROW).map(|_| self.invent() as i16).collect()
    }

    fn invent(&mut self) -> f32 {
        let sample = self.history[HISTORY - self.period + self.invented % self.period];
        let level = FADE.saturating_sub(self.invented) as f32 / FADE as f32;
        self.invented += 1;
        f32::from(sample) * level
    }

    /// The lag at which the last frame differs least from what came before.
    fn pitch_period(&self) -> usize {
        let difference = |lag: &usize| -> u32 {
            let pairs = self.history[NARROW..].iter().zip(&self.history[NARROW - lag..]);
            pairs.map(|(a, b)| u32::from(a.abs_diff(*b))).sum()
        };
        PERIODS.min_by_key(difference).unwrap_or(self.period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_continues_the_waveform_and_then_falls_silent() {
        let saw: Vec<i16> = (0..3 * NARROW).map(|n| (n % 57) as i16 * 200 - 5600).collect();
        let mut concealer = Concealer::default();
        concealer.pass(&saw[..NARROW]);
        concealer.pass(&saw[NARROW..2 * NARROW]);
        for (made, real) in concealer.conceal().iter().zip(&saw[2 * NARROW..]) {
            assert!(made.abs_diff(*real) <= real.unsigned_abs() / 3 + 1, "{made} for {real}");
        }
        concealer.conceal();
        concealer.conceal();
        assert_eq!(concealer.conceal(), [0; NARROW]);
    }
}
