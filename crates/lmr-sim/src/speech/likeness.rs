//! How much of what was said is in a recording.
//!
//! Both are reduced to their loudness in third-octave bands over time, as in STOI. Then:
//!
//! 1. [`align`] finds where each part of the speech lies in the recording. A jitter buffer that runs
//!    dry, as it does when the machine holds a process up, inserts a gap and plays the rest later.
//!    Nothing is lost by that, so the delay may grow. It may never shrink, and the gap may hold
//!    nothing but concealment and silence. So missing, repeated and reordered speech stays misaligned.
//! 2. [`correlations`] compares the two in stretches of 400 ms. The score is their mean, less a
//!    little for each gap.
//! 3. A mean hides a short fault. So one garbled stretch, or one syllable that [`worst_syllable`]
//!    does not find, sets the score by itself.

use std::f32::consts::TAU;

/// Speech that came through a vocoder scores above this. Other speech, and speech that lacks a
/// syllable, score below it.
pub const ALIKE: f32 = 0.75;

const RATE: f32 = 8_000.0;
/// From 250 Hz to 3.2 kHz.
const BANDS: usize = 12;
const LOWEST_BAND: f32 = 250.0;
const BAND_Q: f32 = 4.3;
/// Loudness is taken every 40 samples, which is 5 ms. The lengths below count such steps.
const STEP: usize = 40;
/// Each loudness is that of 25 ms.
const WINDOW: usize = 5;

/// A gap begins between two frames of 20 ms.
const FRAME: usize = 4;
/// The speech may reach 500 ms beyond each end of the recording. That part counts as lost.
const MARGIN: usize = 100;
/// A gap lasts at most 1 s.
const MAX_GAP: usize = 200;
/// A decoder fills the first 100 ms of a gap with a fading copy of the last sound.
const CONCEALMENT: usize = 20;
/// After that a gap is below this part of the speech level.
const QUIET: f32 = 0.15;
/// How much better the speech must fit for a gap to be assumed. Undisturbed speech then has none.
const GAP_PENALTY: f32 = 0.5;
/// Each gap lowers the score as much as 30 ms of lost speech would, so that choppy speech fails.
const GAP_AS_LOSS: f32 = 6.0;
/// So does the sound in it, three times over, so that a repeated word cannot pass for concealment.
const SOUND_AS_LOSS: f32 = 3.0;

/// Correlation is taken over 400 ms.
const STRETCH: usize = 80;
/// A stretch 30 dB below the loudest is a pause, and is left out.
const PAUSE: f32 = 0.03;
/// A stretch of speech whose correlation is below this is garbled.
const GARBLED: f32 = 0.55;

/// The vowel of a short syllable lasts 80 ms.
const SYLLABLE: usize = 16;
/// It has at least this part of the speech level. A vocoder may lose what is fainter.
const VOICED: f32 = 0.4;
/// A speech decoder takes a syllable to recover from a gap, and plays that up to 10 dB too low.
const WEAKENED: f32 = 0.3;
/// A syllable that matches worse than this is lost.
const LOST: f32 = 0.3;

/// The loudness in each band at one step.
type Spectrum = [f32; BANDS];

/// From about 0 for unrelated sounds to 1 for the same. Both are at 8 kHz.
///
/// Level and delay do not matter, nor what `heard` has before and after the speech, and a few gaps
/// in it matter little. If a syllable is missing or a stretch is garbled, the score is below [`ALIKE`].
/// It knows loudness and not words: one word in place of another with the same rhythm can pass.
pub fn likeness(said: &[i16], heard: &[i16]) -> f32 {
    let (said, heard) = (normalised(spectra(said)), normalised(spectra(heard)));
    if said.is_empty() {
        return 0.0;
    }
    // With the margins, the speech may begin before the recording or end after it.
    let silence = |steps| vec![[0.0; BANDS]; steps];
    let after = silence(MARGIN + said.len().saturating_sub(heard.len()));
    let heard = [silence(MARGIN), heard, after].concat();
    let delays = align(&said, &heard);
    let aligned = Vec::from_iter((0..said.len()).map(|step| heard[step + delays[step / FRAME]]));
    // What came before and after the speech had a part in the first level.
    let aligned = normalised(aligned);
    let (mut mean, worst_stretch) = correlations(&said, &aligned);
    let worst_syllable = worst_syllable(&said, &aligned);
    let gaps = cost_of_gaps(&heard, &delays);
    if mean >= ALIKE {
        mean *= 1.0 - (gaps / said.len() as f32).min(1.0);
    } else if gaps > 0.0 {
        // Any speech can be made to fit a little, piece by piece. Gaps that do no more than that
        // are not real, so one delay must serve for the whole.
        mean = mean.min(correlations(&said, &heard[delays[delays.len() / 2]..]).0);
    }
    if worst_stretch < GARBLED {
        mean = mean.min(worst_stretch);
    }
    if worst_syllable < LOST {
        mean = mean.min(worst_syllable);
    }
    mean
}

/// For each frame of `said`, the delay in steps at which it lies in `heard`, which is the longer.
///
/// This is a Viterbi search whose state is the delay. From one frame to the next the delay stays,
/// or else it grows by a gap.
fn align(said: &[Spectrum], heard: &[Spectrum]) -> Vec<usize> {
    let is_quiet: Vec<bool> = heard.iter().map(|step| level(step) < QUIET).collect();
    // With the square root, the consonants count beside the vowels.
    let compress = |steps: &[Spectrum]| Vec::from_iter(steps.iter().map(|it| it.map(f32::sqrt)));
    let (said_shapes, heard_shapes) = (compress(said), compress(heard));

    let delays = heard.len() - said.len() + 1;
    // For each delay, the cost of the best alignment so far that ends with it.
    let mut costs = vec![0.0_f32; delays];
    // For each frame and delay, the delay that the frame before had in that alignment.
    let mut origins = Vec::new();
    for start in (0..said.len()).step_by(FRAME) {
        let (before, mut origin) = (costs.clone(), Vec::from_iter(0..delays));
        // Only a delay that fits better than its neighbours can be the true one.
        let is_candidate = |&delay: &usize| {
            before[delay] < before[delay - 1] && before[delay] <= before[delay + 1]
        };
        for from in (1..delays - 1).filter(is_candidate) {
            let cost = before[from] + GAP_PENALTY;
            for to in from + 1..delays.min(from + MAX_GAP + 1) {
                // A loudness reaches WINDOW steps ahead, into the speech that follows the gap.
                if to > from + CONCEALMENT + WINDOW && !is_quiet[start + to - WINDOW - 1] {
                    break;
                }
                if cost < costs[to] {
                    (costs[to], origin[to]) = (cost, from);
                }
            }
        }
        for (cost, shape) in costs.iter_mut().zip(&heard_shapes[start..]) {
            *cost += distance(&said_shapes[start], shape);
        }
        origins.push(origin);
    }

    let mut delay = (0..delays).min_by(|&a, &b| costs[a].total_cmp(&costs[b])).unwrap_or(0);
    let mut path = vec![0; origins.len()];
    for (frame, origin) in origins.iter().enumerate().rev() {
        path[frame] = delay;
        delay = origin[delay];
    }
    path
}

/// For how many steps of lost speech the gaps count.
fn cost_of_gaps(heard: &[Spectrum], delays: &[usize]) -> f32 {
    let mut cost = 0.0;
    for frame in 1..delays.len() {
        let gap = &heard[frame * FRAME..][delays[frame - 1]..delays[frame]];
        if !gap.is_empty() {
            cost += GAP_AS_LOSS + SOUND_AS_LOSS * gap.iter().map(level).sum::<f32>();
        }
    }
    cost
}

/// The correlation of the loudness, averaged over the bands. Gives its mean over all stretches that
/// are not pauses, and its least value in a stretch that is mostly speech.
fn correlations(said: &[Spectrum], heard: &[Spectrum]) -> (f32, f32) {
    let stretch = STRETCH.min(said.len());
    let levels = levels_over(said, stretch);
    let loudest = levels.iter().copied().fold(0.0, f32::max);
    let bands = |steps: &[Spectrum]| -> [Vec<f32>; BANDS] {
        std::array::from_fn(|band| steps.iter().map(|step| step[band]).collect())
    };
    let (said, heard) = (bands(said), bands(heard));
    let (mut scores, mut worst) = (Vec::new(), 1.0_f32);
    for start in (0..levels.len()).step_by(8).filter(|&start| levels[start] > loudest * PAUSE) {
        let in_band = |band: usize| {
            correlation(&said[band][start..][..stretch], &heard[band][start..][..stretch])
        };
        let score = (0..BANDS).map(in_band).sum::<f32>() / BANDS as f32;
        scores.push(score);
        if levels[start] >= VOICED {
            worst = worst.min(score);
        }
    }
    (scores.iter().sum::<f32>() / scores.len().max(1) as f32, worst)
}

/// The match of the syllable that matches worst: 1 for the same sound, and 0 for silence or for a
/// sound in other bands.
fn worst_syllable(said: &[Spectrum], heard: &[Spectrum]) -> f32 {
    let products = |a: &[Spectrum], b: &[Spectrum]| -> Vec<f32> {
        let product = |(a, b): (&Spectrum, &Spectrum)| a.iter().zip(b).map(|(a, b)| a * b).sum();
        a.iter().zip(b).map(product).collect()
    };
    let products = [products(said, said), products(heard, heard), products(said, heard)];
    let mut worst = 1.0_f32;
    for (start, &level) in levels_over(said, SYLLABLE).iter().enumerate() {
        if level < VOICED {
            continue;
        }
        let [said, heard, both] =
            products.each_ref().map(|steps| steps[start..][..SYLLABLE].iter().sum::<f32>());
        // The part of the heard energy that has the shape of the syllable.
        let shape = if heard > 0.0 { both * both / (said * heard) } else { 0.0 };
        let presence = (heard / said).sqrt() / WEAKENED;

        worst = worst.min(shape).min(presence);
    }
    worst
}

fn spectra(pcm: &[i16]) -> Vec<Spectrum> {
    let bands: [Vec<f32>; BANDS] =
        std::array::from_fn(|band| loudness(pcm, LOWEST_BAND * 2f32.powf(band as f32 / 3.0)));
    (0..bands[0].len()).map(|step| std::array::from_fn(|band| bands[band][step])).collect()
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

/// Scaled so that the speech level is 1. That is the mean level with each step weighted by its own,
/// which pauses do not lower.
fn normalised(steps: Vec<Spectrum>) -> Vec<Spectrum> {
    let levels = || steps.iter().map(level);
    let (sum, squares) = (levels().sum::<f32>(), levels().map(|it| it * it).sum::<f32>());
    let gain = if squares > 0.0 { sum / squares } else { 1.0 };
    steps.iter().map(|step| step.map(|band| band * gain)).collect()
}

fn level(step: &Spectrum) -> f32 {
    step.iter().sum()
}

/// The mean level of each run of `length` steps.
fn levels_over(steps: &[Spectrum], length: usize) -> Vec<f32> {
    let levels = Vec::from_iter(steps.iter().map(level));
    levels.windows(length).map(|run| run.iter().sum::<f32>() / length as f32).collect()
}

/// The square of the Euclidean distance.
fn distance(a: &Spectrum, b: &Spectrum) -> f32 {
    // Tests run this a million times unoptimised, where iterators are slow, beside real-time speech.
    let (mut sum, mut band) = (0.0, 0);
    while band < BANDS {
        sum += (a[band] - b[band]) * (a[band] - b[band]);
        band += 1;
    }
    sum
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

    const MS: usize = 8;

    /// The 1.8 s of each clip that the wire tests use.
    fn clips() -> [Vec<i16>; 3] {
        [Clip::Dispatcher, Clip::Engine, Clip::Harbour]
            .map(|clip| clip.narrow()[..1800 * MS].to_vec())
    }

    /// `pcm` with `new` in place of the stretch between these two milliseconds.
    fn spliced(pcm: &[i16], from: usize, to: usize, new: &[i16]) -> Vec<i16> {
        [&pcm[..from * MS], new, &pcm[to * MS..]].concat()
    }

    /// `pcm` with a gap as a decoder fills it: the last 10 ms fade out, and silence follows.
    fn with_gap(pcm: &[i16], at: usize, milliseconds: usize) -> Vec<i16> {
        let repeated = pcm[(at - 10) * MS..at * MS].iter().cycle().take(milliseconds * MS);
        let fade = |(n, &sample)| f32::from(sample) * (1.0 - n as f32 / (60 * MS) as f32).max(0.0);
        spliced(pcm, at, at, &Vec::from_iter(repeated.enumerate().map(|it| fade(it) as i16)))
    }

    /// The millisecond at which the loudest 200 ms between 400 ms and 1.4 s begin.
    fn loudest_word(pcm: &[i16]) -> usize {
        let loudness = |&at: &usize| -> u32 {
            pcm[at * MS..][..200 * MS].iter().map(|&it| u32::from(it.unsigned_abs())).sum()
        };
        (400..=1200).step_by(20).max_by_key(loudness).unwrap()
    }

    #[track_caller]
    fn assert_unlike(what: &str, said: &[i16], heard: &[i16]) {
        let score = likeness(said, heard);
        assert!(score < ALIKE - 0.05, "{what}: {score}");
    }

    #[test]
    fn level_and_delay_do_not_matter() {
        let said = Clip::Engine.narrow();
        let heard: Vec<_> = [0; 3_217].iter().chain(&said).map(|sample| sample / 8).collect();
        assert!(likeness(&said, &heard) > 0.98);
    }

    #[test]
    fn gaps_that_lose_nothing_matter_little() {
        for said in clips() {
            for gaps in [&[(100, 100)][..], &[(900, 480)], &[(1500, 40), (700, 300), (260, 120)]] {
                let heard = gaps.iter().fold(said.clone(), |pcm, gap| with_gap(&pcm, gap.0, gap.1));
                let score = likeness(&said, &heard);
                assert!(score > 0.8, "{gaps:?}: {score}");
            }
        }
    }

    #[test]
    fn a_missing_first_or_last_syllable_fails() {
        for said in clips() {
            assert_unlike("cut", &said, &said[160 * MS..]);
            assert_unlike("silenced", &said, &spliced(&said, 0, 160, &[0; 160 * MS]));
            let word = loudest_word(&said) + 200;
            assert_unlike("ended early", &said[..word * MS], &said[..(word - 160) * MS]);
        }
    }

    #[test]
    fn a_missing_stretch_fails_even_beside_a_gap() {
        for said in clips() {
            let at = loudest_word(&said);
            let cut = spliced(&said, at, at + 160, &[]);
            assert_unlike("cut", &said, &cut);
            for gap in [160, 400] {
                assert_unlike("concealed", &said, &with_gap(&cut, at, gap));
            }
        }
    }

    #[test]
    fn reordered_repeated_or_choppy_speech_fails() {
        for said in clips() {
            let at = loudest_word(&said);
            let [word, next] = [at, at + 200].map(|at| &said[at * MS..][..200 * MS]);
            assert_unlike("swapped", &said, &spliced(&said, at, at + 400, &[next, word].concat()));
            assert_unlike("repeated", &said, &spliced(&said, at, at, word));
            let doubled = Vec::from_iter(said.chunks(20 * MS).flat_map(|frame| frame.repeat(2)));
            assert_unlike("each frame twice", &said, &doubled);
            let choppy = (1..15).rev().fold(said.clone(), |pcm, n| with_gap(&pcm, n * 120, 60));
            assert_unlike("choppy", &said, &choppy);
        }
    }

    #[test]
    fn garbled_speech_fails() {
        for said in clips() {
            // This mirrors the spectrum, and keeps the loudness of every moment.
            let mirror = |(n, &sample): (usize, &i16)| sample.saturating_mul([1, -1][n % 2]);
            let mirrored = Vec::from_iter(said.iter().enumerate().map(mirror));
            assert_unlike("all of it", &said, &mirrored);
            let at = loudest_word(&said);
            let noise = Vec::from_iter((0..240 * MS).map(|n| (n.pow(3) % 8_191) as i16 - 4_095));
            assert_unlike("noise for a word", &said, &spliced(&said, at, at + 240, &noise));
            let other = &Clip::Engine.narrow()[2_300 * MS..][..600 * MS];
            assert_unlike("other words", &said, &spliced(&said, at, at + 600, other));
        }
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
        assert_unlike("nothing was said", &[], &said);
    }

    #[test]
    fn gaps_do_not_make_other_speech_fit() {
        let clips = clips();
        for (said, heard) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            let score = likeness(&clips[said], &clips[heard]);
            assert!(score < 0.4, "{said} as {heard}: {score}");
        }
    }
}
