//! Conversion between 8 kHz and 16 kHz, through a Blackman-windowed low-pass filter.

use std::{array, f32::consts::PI, sync::LazyLock};

const TAPS: usize = 64;
const CUTOFF: f32 = 3_700.0 / 16_000.0;
/// Sums are kept apart in this many lanes, so that the compiler may vectorise them.
const LANES: usize = 8;

/// 63 symmetric taps, after one that is zero.
static FILTER: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    array::from_fn(|n| {
        let t = n as f32 - (TAPS / 2) as f32;
        let sinc = if t == 0.0 { 2.0 * CUTOFF } else { (2.0 * PI * CUTOFF * t).sin() / (PI * t) };
        let angle = 2.0 * PI * n as f32 / TAPS as f32;
        sinc * (0.42 - 0.5 * angle.cos() + 0.08 * (2.0 * angle).cos())
    })
});

/// The taps that meet real samples, for the first and the second output of each input.
static PHASES: LazyLock<[[f32; TAPS / 2]; 2]> =
    LazyLock::new(|| [1, 0].map(|phase| array::from_fn(|n| 2.0 * FILTER[2 * n + phase])));

fn convolve(taps: &[f32], samples: &[f32]) -> i16 {
    let mut sums = [0.0; LANES];
    for (taps, samples) in taps.as_chunks::<LANES>().0.iter().zip(samples.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            sums[lane] += taps[lane] * samples[lane];
        }
    }
    sums.iter().sum::<f32>() as i16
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
        self.0.extend(pcm.iter().copied().map(f32::from));
        let [first, second] = &*PHASES;
        let windows = self.0.windows(TAPS / 2);
        let out = windows.flat_map(|window| [convolve(first, window), convolve(second, window)]);
        let out = out.collect();
        self.0.drain(..pcm.len());
        out
    }
}

/// From 16 kHz to 8 kHz, 2 ms late.
#[derive(Debug)]
pub(crate) struct Downsampler(Vec<f32>);

impl Default for Downsampler {
    fn default() -> Self {
        Self(vec![0.0; TAPS - 1])
    }
}

impl Downsampler {
    pub(crate) fn process(&mut self, pcm: &[i16]) -> Vec<i16> {
        self.0.extend(pcm.iter().copied().map(f32::from));
        let filter = &*FILTER;
        let out: Vec<_> = self.0.windows(TAPS).step_by(2).map(|w| convolve(filter, w)).collect();
        self.0.drain(..2 * out.len());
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
    fn what_would_alias_is_removed() {
        let lowered = Downsampler::default().process(&tone(5_000.0, 16e3, 0));
        assert!(worst_error(&lowered, &[0; 480]) < 10);
    }
}
