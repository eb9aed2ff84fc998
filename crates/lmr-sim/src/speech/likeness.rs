//! How alike two recordings sound, in the manner of STOI: the correlation of their loudness in
//! third-octave bands over short stretches. It ignores level, and allows one delay for the whole.

use std::f32::consts::TAU;

/// Speech that came through a vocoder scores above this, and other speech far below.
pub const ALIKE: f32 = 0.75;

const RATE: f32 = 8_000.0;
/// From 250 Hz to 3.2 kHz.
const BANDS: i32 = 12;
const LOWEST_BAND: f32 = 250.0;
const BAND_Q: f32 = 4.3;
/// Loudness is taken every 5 ms, over 25 ms, and compared over 400 ms.
const STEP: usize = 40;
const WINDOW: usize = 5;
const STRETCH: usize = 80;
/// A stretch 30 dB below the loudest is a pause, and is left out.
const PAUSE: f32 = 0.03;

/// From about 0 for unrelated sounds to 1 for the same. Both are at 8 kHz. What is missing from
/// `heard` counts against it; what it has before and after does not.
pub fn likeness(said: &[i16], heard: &[i16]) -> f32 {
    let (said, heard) = (bands(said), bands(heard));
    let (said_total, heard_total) = (total(&said), total(&heard));
    let (len, stretch) = (said_total.len(), STRETCH.min(said_total.len()).max(1));
    let padded = |band: &[f32]| [&vec![0.0; len], band, &vec![0.0; len]].concat();

    // First find the delay at which the two fit best, over all bands together.
    let fit = |window: &[f32]| correlation(&said_total, window);
    let fits: Vec<_> = padded(&heard_total).windows(len.max(1)).map(fit).collect();
    let delay = (0..fits.len()).max_by(|&a, &b| fits[a].total_cmp(&fits[b])).unwrap_or(0);

    // Then compare each band over each stretch in which something was said.
    let levels: Vec<f32> = said_total.windows(stretch).map(|part| part.iter().sum()).collect();
    let loudest = levels.iter().copied().fold(0.0, f32::max);
    let spoken = (0..levels.len()).step_by(8).filter(|&start| levels[start] > loudest * PAUSE);
    let mut scores = Vec::new();
    for (said, heard) in said.iter().zip(&heard) {
        let heard = &padded(heard)[delay..];
        let score = |start| correlation(&said[start..][..stretch], &heard[start..][..stretch]);
        scores.extend(spoken.clone().map(score));
    }
    scores.iter().sum::<f32>() / scores.len().max(1) as f32
}

fn bands(pcm: &[i16]) -> Vec<Vec<f32>> {
    (0..BANDS).map(|band| loudness(pcm, LOWEST_BAND * 2f32.powf(band as f32 / 3.0))).collect()
}

/// The loudness over time behind a two-pole band-pass filter.
fn loudness(pcm: &[i16], hertz: f32) -> Vec<f32> {
    let (sin, cos) = (TAU * hertz / RATE).sin_cos();
    let alpha = sin / (2.0 * BAND_Q);
    let (b, a1, a2) =
        (alpha / (1.0 + alpha), -2.0 * cos / (1.0 + alpha), (1.0 - alpha) / (1.0 + alpha));
    let (mut z1, mut z2) = (0.0, 0.0);
    let mut power = |&sample: &i16| {
        let x = f32::from(sample);
        let y = b * x + z1;
        (z1, z2) = (z2 - a1 * y, -b * x - a2 * y);
        y * y
    };
    let steps: Vec<f32> = pcm.chunks(STEP).map(|step| step.iter().map(&mut power).sum()).collect();
    steps.windows(WINDOW).map(|window| window.iter().sum::<f32>().sqrt()).collect()
}

fn total(bands: &[Vec<f32>]) -> Vec<f32> {
    (0..bands[0].len()).map(|step| bands.iter().map(|band| band[step]).sum()).collect()
}

/// Pearson's, and 0 if either is constant.
fn correlation(a: &[f32], b: &[f32]) -> f32 {
    let mean = |values: &[f32]| values.iter().sum::<f32>() / values.len() as f32;
    let (mean_a, mean_b) = (mean(a), mean(b));
    let (mut ab, mut aa, mut bb) = (0.0, 0.0, 0.0);
    for (a, b) in a.iter().zip(b) {
        let (a, b) = (a - mean_a, b - mean_b);
        (ab, aa, bb) = (ab + a * b, aa + a * a, bb + b * b);
    }
    if aa > 0.0 && bb > 0.0 { ab / (aa.sqrt() * bb.sqrt()) } else { 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::speech::Clip;

    #[test]
    fn level_and_delay_do_not_matter() {
        let said = Clip::Engine.narrow();
        let heard: Vec<_> = [0; 3_217].iter().chain(&said).map(|sample| sample / 8).collect();
        assert!(likeness(&said, &heard) > 0.98);
    }

    #[test]
    fn sound_that_is_not_the_speech_is_not_alike() {
        let said = Clip::Engine.narrow();
        let backwards = said.iter().rev().copied().collect();
        let half = said[..said.len() / 2].to_vec();
        for heard in [Clip::Harbour.narrow(), backwards, half, vec![0; 8_000], Vec::new()] {
            let score = likeness(&said, &heard);
            assert!(score < ALIKE - 0.1, "{score}");
        }
    }
}
