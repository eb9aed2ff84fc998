//! Finds DTMF key presses in 8 kHz audio.
//!
//! A key is one of four row tones together with one of four column tones. The audio is cut into
//! blocks, and Goertzel's algorithm measures the eight tones in each. A key is pressed when several
//! blocks in a row hold its two tones and little else.

use std::f32::consts::TAU;

const ROWS: [f32; 4] = [697.0, 770.0, 852.0, 941.0];
const COLUMNS: [f32; 4] = [1209.0, 1336.0, 1477.0, 1633.0];
const KEYS: &[u8; 16] = b"123A456B789C*0#D";
const SAMPLE_RATE: f32 = 8000.0;

/// The samples in a block: 12.75 ms. It is the shortest block that tells the row tones apart, and a
/// short block tolerates a tone that is off frequency.
const BLOCK: usize = 102;
/// A press must fill this many blocks in a row, and so must a release. A tone of 51 ms always does,
/// however it lies across the blocks.
const BLOCKS_TO_CHANGE: u8 = 3;
/// The amplitude of the weakest tone that counts: 42 dB below full scale.
const MIN_AMPLITUDE: f32 = 260.0;
/// The largest ratio between the energies of the two tones: 9 dB. FM pre-emphasis alone causes 5
/// dB.
const MAX_TWIST: f32 = 8.0;
/// The share of a block's energy that the two tones must hold. Speech spreads its energy wider.
const MIN_PURITY: f32 = 0.7;

/// The key that an ASCII byte names.
pub(super) fn key(byte: u8) -> Option<char> {
    Some(byte.to_ascii_uppercase()).filter(|byte| KEYS.contains(byte)).map(char::from)
}

/// The two frequencies of a key, in hertz.
pub fn frequencies(key: char) -> Option<[f32; 2]> {
    let at = KEYS.iter().position(|known| char::from(*known) == key)?;
    Some([ROWS[at / 4], COLUMNS[at % 4]])
}

/// The DTMF detector of one transmission.
#[derive(Debug, Default)]
pub(super) struct Detector {
    block: Vec<f32>,
    pressed: Option<char>,
    /// What the last blocks held, and how many of them.
    run: (Option<char>, u8),
}

impl Detector {
    /// Takes one frame. Returns a key once for each press, however long.
    pub(super) fn push(&mut self, frame: &[u8]) -> Option<char> {
        let mut press = None;
        for sample in frame.as_chunks().0 {
            self.block.push(i16::from_le_bytes(*sample).into());
            if self.block.len() < BLOCK {
                continue;
            }
            let heard = classify(&self.block);
            self.block.clear();
            self.run = (heard, if self.run.0 == heard { self.run.1.saturating_add(1) } else { 1 });
            if self.run.1 == BLOCKS_TO_CHANGE && self.pressed != heard {
                self.pressed = heard;
                press = press.or(heard);
            }
        }
        press
    }

    pub(super) fn pressed(&self) -> Option<char> {
        self.pressed
    }
}

/// The key whose tones fill `block`, if any.
fn classify(block: &[f32]) -> Option<char> {
    // A DC offset must not count as energy outside the tones.
    let mean = block.iter().sum::<f32>() / BLOCK as f32;
    let total: f32 = block.iter().map(|sample| (sample - mean).powi(2)).sum();
    let floor = MIN_AMPLITUDE.powi(2) / 2.0 * BLOCK as f32;
    if total < 2.0 * floor {
        return None;
    }
    let strongest = |tones: [f32; 4]| {
        let energies = tones.map(|tone| energy(block, mean, tone));
        energies.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1))
    };
    let ((row, low), (column, high)) = (strongest(ROWS)?, strongest(COLUMNS)?);
    let weaker = low.min(high);
    (weaker >= floor && low.max(high) <= MAX_TWIST * weaker && low + high >= MIN_PURITY * total)
        .then(|| char::from(KEYS[row * 4 + column]))
}

/// The energy of `block` at one frequency, by Goertzel's algorithm.
fn energy(block: &[f32], mean: f32, frequency: f32) -> f32 {
    let factor = 2.0 * (TAU * frequency / SAMPLE_RATE).cos();
    let (a, b) =
        block.iter().fold((0.0, 0.0), |(a, b), sample| (sample - mean + factor * a - b, a));
    (a * a + b * b - factor * a * b) * 2.0 / BLOCK as f32
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    fn sound(tones: &[(f32, f32)], ms: usize) -> Vec<f32> {
        let wave = |at: usize, (hertz, level): &(f32, f32)| {
            level * (TAU * hertz * at as f32 / SAMPLE_RATE).sin()
        };
        (0..ms * 8).map(|at| tones.iter().map(|tone| wave(at, tone)).sum()).collect()
    }

    fn detect(audio: impl IntoIterator<Item = f32>) -> String {
        let bytes: Vec<u8> = audio.into_iter().flat_map(|s| (s as i16).to_le_bytes()).collect();
        let mut detector = Detector::default();
        bytes.chunks(320).filter_map(|frame| detector.push(frame)).collect()
    }

    #[test]
    fn every_key_is_found_once_off_pitch_tilted_and_in_noise() {
        let (dialled, mut rng) = ("123A456B789C*0#DD11", StdRng::seed_from_u64(1));
        for (pitch, low, high) in
            [(1.0, 4e3, 4e3), (1.01, 4e3, 4e3), (0.99, 4e3, 4e3), (1.0, 2e3, 4e3), (1.0, 4e3, 2e3)]
        {
            let audio = dialled.chars().flat_map(|key| {
                let [row, column] = frequencies(key).unwrap();
                [sound(&[(row * pitch, low), (column * pitch, high)], 52), sound(&[], 52)].concat()
            });
            let noisy = audio.map(|sample| sample + rng.random_range(-500.0..500.0));
            assert_eq!(detect(noisy), dialled, "pitch {pitch}, levels {low} and {high}");
        }
    }

    #[test]
    fn a_long_press_with_a_dropout_is_one_press() {
        let five = sound(&[(770.0, 5e3), (1336.0, 5e3)], 700);
        assert_eq!(detect([&five[..], &sound(&[], 15), &five].concat()), "5");
    }

    #[test]
    fn other_sounds_are_not_keys() {
        let vowel: Vec<_> = (1..20).map(|harmonic| (110.0 * harmonic as f32, 1e3)).collect();
        assert_eq!(detect(sound(&vowel, 500)), "");
        assert_eq!(detect(sound(&[(770.0, 8e3)], 500)), "");
        assert_eq!(detect(sound(&[(770.0, 5e3), (1336.0, 5e3)], 20)), "");
    }
}
