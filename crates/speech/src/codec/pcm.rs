//! The coder file of PCM. There is nothing to code, so its work is to conceal a lost frame: it
//! repeats the last pitch period, and fades it out.

use std::ops::RangeInclusive;

use super::{AmrWbCodec, Coded, Coding, Decode, Encode};

/// The samples in a frame: 20 ms at 8 kHz.
pub(super) const SAMPLES: usize = 160;

/// Pitch periods in samples, from 200 Hz down to 67 Hz. A higher voice matches at a multiple.
const PERIODS: RangeInclusive<usize> = 40..=120;
const HISTORY: usize = 2 * SAMPLES;
/// Beyond 60 ms a repeated period is a buzz, not speech.
const FADE: usize = 3 * SAMPLES;
/// After a loss, real speech is faded in over this many samples, to avoid a click.
const BLEND: usize = 32;

pub(super) fn new_encoder(_: Coding, _: AmrWbCodec) -> Option<Box<dyn Encode>> {
    Some(Box::new(Encoder))
}

pub(super) fn new_decoder(_: Coding, _: AmrWbCodec) -> Option<Box<dyn Decode>> {
    Some(Box::<Concealer>::default())
}

struct Encoder;

impl Encode for Encoder {
    fn encode(&mut self, pcm: &[i16]) -> Option<Coded> {
        (pcm.len() == SAMPLES).then(|| Coded::Pcm(pcm.to_vec()))
    }
}

struct Concealer {
    /// The last two frames that were received.
    history: Vec<i16>,
    period: usize,
    /// Samples made up since the last real one.
    concealed: usize,
}

impl Default for Concealer {
    fn default() -> Self {
        Self { history: vec![0; HISTORY], period: *PERIODS.start(), concealed: 0 }
    }
}

impl Decode for Concealer {
    fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        if let Coded::Pcm(pcm) = frame { self.pass(pcm) } else { self.conceal() }
    }
}

impl Concealer {
    fn pass(&mut self, pcm: &[i16]) -> Vec<i16> {
        let mut pcm = pcm.to_vec();
        if self.concealed > 0 {
            for (n, sample) in pcm.iter_mut().take(BLEND).enumerate() {
                let real = n as f32 / BLEND as f32;
                *sample = (f32::from(*sample) * real + self.next_concealed_sample() * (1.0 - real))
                    as i16;
            }
            self.concealed = 0;
        }
        self.history.extend_from_slice(&pcm);
        self.history.drain(..pcm.len());
        pcm
    }

    fn conceal(&mut self) -> Vec<i16> {
        if self.concealed == 0 {
            self.period = self.pitch_period();
        }
        (0..SAMPLES).map(|_| self.next_concealed_sample() as i16).collect()
    }

    fn next_concealed_sample(&mut self) -> f32 {
        let sample = self.history[HISTORY - self.period + self.concealed % self.period];
        let level = FADE.saturating_sub(self.concealed) as f32 / FADE as f32;
        self.concealed += 1;
        f32::from(sample) * level
    }

    /// The lag at which the last frame differs least from what came before.
    fn pitch_period(&self) -> usize {
        let difference = |lag: &usize| -> u32 {
            let pairs = self.history[SAMPLES..].iter().zip(&self.history[SAMPLES - lag..]);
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
        let saw: Vec<i16> = (0..3 * SAMPLES).map(|n| (n % 57) as i16 * 200 - 5600).collect();
        let mut concealer = Concealer::default();
        concealer.pass(&saw[..SAMPLES]);
        concealer.pass(&saw[SAMPLES..2 * SAMPLES]);
        for (made, real) in concealer.conceal().iter().zip(&saw[2 * SAMPLES..]) {
            assert!(made.abs_diff(*real) <= real.unsigned_abs() / 3 + 1, "{made} for {real}");
        }
        concealer.conceal();
        concealer.conceal();
        assert_eq!(concealer.conceal(), [0; SAMPLES]);
    }
}
