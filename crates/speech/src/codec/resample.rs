//! Conversion between 8 kHz and 16 kHz, through a Blackman-windowed low-pass filter.

use std::{array, f32::consts::PI, sync::LazyLock};

/// Speech is filtered in blocks of at most this many samples at 8 kHz, which fit on the stack.
/// Frames of any length give the same result.
const BLOCK: usize = 160;

const TAPS: usize = 64;
const CUTOFF: f32 = 3_700.0 / 16_000.0;

/// 63 symmetric taps, after one that is zero.
static FILTER: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    array::from_fn(|n| {
        let t = n as f32 - (TAPS / 2) as f32;
        let sinc = if t == 0.0 { 2.0 * CUTOFF } else { (2.0 * PI * CUTOFF * t).sin() / (PI * t) };
        let angle = 2.0 * PI * n as f32 / TAPS as f32;
        sinc * (0.42 - 0.5 * angle.cos() + 0.08 * (2.0 * angle).cos())
    })
});

/// The even taps, and the odd.
static PHASES: LazyLock<[[f32; TAPS / 2]; 2]> =
    LazyLock::new(|| [0, 1].map(|phase| array::from_fn(|n| FILTER[2 * n + phase])));

/// Adds the filtered `samples` to `sums`. Going tap by tap, not sum by sum, lets the compiler
/// vectorise it.
fn convolve(taps: &[f32; TAPS / 2], samples: &[f32], sums: &mut [f32]) {
    for (taps, n) in taps.as_chunks::<4>().0.iter().zip((0..).step_by(4)) {
        let [a, b, c, d] = [0, 1, 2, 3].map(|tap| &samples[n + tap..][..sums.len()]);
        for (at, sum) in sums.iter_mut().enumerate() {
            *sum += taps[0] * a[at] + taps[1] * b[at] + taps[2] * c[at] + taps[3] * d[at];
        }
    }
}

/// From 8 kHz to 16 kHz, 2 ms late.
#[derive(Debug)]
pub(crate) struct Upsampler(Vec<f32>);

impl Default for Upsampler {
    fn default() -> Self {
        Self(vec![0.0; TAPS / 2 - 1])
    }
}

impl Upsampler {
    pub(crate) fn process(&mut self, pcm: &[i16]) -> Vec<i16> {
        let ([even, odd], mut out) = (&*PHASES, Vec::with_capacity(2 * pcm.len()));
        for pcm in pcm.chunks(BLOCK) {
            // Every other sample of the input is a zero, which halves the level.
            self.0.extend(pcm.iter().map(|&sample| 2.0 * f32::from(sample)));
            let (mut first, mut second) = ([0.0; BLOCK], [0.0; BLOCK]);
            convolve(odd, &self.0, &mut first[..pcm.len()]);
            convolve(even, &self.0, &mut second[..pcm.len()]);
            out.extend(
                first.iter().zip(second).take(pcm.len()).flat_map(|(&a, b)| [a as i16, b as i16]),
            );
            self.0.drain(..pcm.len());
        }
        out
    }
}

/// From 16 kHz to 8 kHz, 2 ms late.
#[derive(Debug)]
pub struct Downsampler(Vec<f32>);

impl Default for Downsampler {
    fn default() -> Self {
        Self(vec![0.0; TAPS - 1])
    }
}

impl Downsampler {
    /// Takes the next samples of a stream, in pieces of any length.
    pub fn process(&mut self, pcm: &[i16]) -> Vec<i16> {
        let mut out = Vec::with_capacity(pcm.len().div_ceil(2));
        for pcm in pcm.chunks(2 * BLOCK) {
            self.0.extend(pcm.iter().copied().map(f32::from));
            let pairs = self.0.as_chunks::<2>().0;
            let sums = &mut [0.0; BLOCK][..pairs.len() + 1 - TAPS / 2];
            for (phase, taps) in PHASES.iter().enumerate() {
                let mut samples = [0.0; BLOCK + TAPS / 2];
                for (sample, pair) in samples.iter_mut().zip(pairs) {
                    *sample = pair[phase];
                }
                convolve(taps, &samples, sums);
            }
            out.extend(sums.iter().map(|&sum| sum as i16));
            self.0.drain(..2 * sums.len());
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tone(hertz: f32, rate: f32, delay: usize) -> Vec<i16> {
        let at = |n: usize| (n as f32 - delay as f32) / rate;
        (0..960).map(|n| (10_000.0 * (2.0 * PI * hertz * at(n)).sin()) as i16).collect()
    }

    fn worst_error(got: &[i16], wanted: &[i16]) -> u16 {
        got.iter().zip(wanted).skip(TAPS).map(|(a, b)| a.abs_diff(*b)).max().unwrap()
    }

    #[test]
    fn the_speech_band_passes_across_frame_boundaries() {
        for hertz in [300.0, 1_000.0, 3_000.0] {
            let (mut up, mut down) = (Upsampler::default(), Downsampler::default());
            let (narrow, wide) = (tone(hertz, 8e3, 0), tone(hertz, 16e3, 0));
            let raised: Vec<_> = narrow.chunks(160).flat_map(|pcm| up.process(pcm)).collect();
            let lowered: Vec<_> = wide.chunks(320).flat_map(|pcm| down.process(pcm)).collect();
            assert_eq!((raised.len(), lowered.len()), (1920, 480));
            let delayed = tone(hertz, 16e3, 31);
            assert!(worst_error(&raised, &delayed) < 30, "{hertz} Hz up");
            let delayed: Vec<_> = delayed.into_iter().step_by(2).collect();
            assert!(worst_error(&lowered, &delayed) < 30, "{hertz} Hz down");
        }
    }

    #[test]
    fn pieces_of_any_length_give_the_same_result() {
        let pcm = tone(1_000.0, 16e3, 0);
        for len in [1, 7, 161, 321] {
            let (mut up, mut down) = (Upsampler::default(), Downsampler::default());
            let raised: Vec<_> = pcm.chunks(len).flat_map(|pcm| up.process(pcm)).collect();
            let lowered: Vec<_> = pcm.chunks(len).flat_map(|pcm| down.process(pcm)).collect();
            assert_eq!(raised, Upsampler::default().process(&pcm));
            assert_eq!(lowered, Downsampler::default().process(&pcm));
        }
    }

    #[test]
    fn what_would_alias_is_removed() {
        let lowered = Downsampler::default().process(&tone(5_000.0, 16e3, 0));
        assert!(worst_error(&lowered, &[0; 480]) < 10);
    }
}
