//! The two implementations, against each other and against hostile input.

use std::{env, f32::consts::PI, process::Command};

use lmr_sim::speech::{Clip, likeness, narrowed};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::{AmrWbCodec::*, *};

fn require_system() {
    assert_eq!((System.load_error(), Auto.in_use(), Rust.in_use()), (None, "system", "rust"));
}

fn encode(codec: AmrWbCodec, pcm: &[i16], mode: impl Fn(usize) -> u8) -> Vec<AmrFrame> {
    let mut encoder = Encoder::new(codec);
    let encode = |(n, pcm)| {
        encoder.set_mode(mode(n));
        encoder.encode_frame(pcm).filter(|frame| frame.mode() == Some(mode(n))).unwrap()
    };
    pcm.chunks_exact(SAMPLES).enumerate().map(encode).collect()
}

fn decode(codec: AmrWbCodec, frames: &[AmrFrame]) -> Vec<i16> {
    let mut decoder = Decoder::new(codec);
    frames.iter().flat_map(|frame| decoder.decode_frame(frame)).collect()
}

fn score(said: &[i16], heard: &[i16]) -> f32 {
    likeness(&narrowed(said), &narrowed(heard))
}

fn peak(pcm: &[i16]) -> u32 {
    pcm.iter().map(|sample| sample.unsigned_abs().into()).max().unwrap()
}

#[test]
fn speech_goes_on_through_changes_of_mode() {
    let said = Clip::Engine.wide();
    for codec in [Auto, Rust] {
        let frames = encode(codec, &said, |n| [2, 4, 1, 8, 2][n / 25 % 5]);
        assert!(score(&said, &decode(codec, &frames)) > 0.9, "{codec:?}");
    }
}

#[test]
#[ignore = "needs vo-amrwbenc and opencore-amrwb"]
fn each_decodes_what_the_other_encodes() {
    require_system();
    let said = Clip::Dispatcher.wide();
    for mode in 0..=8 {
        let scores = [System, Rust].map(|encoder| {
            let frames = encode(encoder, &said, |_| mode);
            let (system, rust) = (decode(System, &frames), decode(Rust, &frames));
            // TS 26.173 gives 14 bits, and only opencore-amrwb clears the other two.
            assert!(system.iter().zip(&rust).all(|(a, b)| *a == b & !3), "{encoder:?} {mode}");
            score(&said, &system)
        });
        assert!(scores[0] > 0.88 && scores[0] > scores[1] - 0.01, "mode {mode}: {scores:?}");
    }
}

/// Wherever the first fault comes, the second after it sounds as it would from Rust alone.
#[test]
#[ignore = "needs vo-amrwbenc, opencore-amrwb and codec2-examples"]
fn loss_and_damage_are_concealed_as_well_as_by_rust() {
    require_system();
    let file = hound::WavReader::open("/usr/share/codec2/raw/speech_orig_16k.wav").unwrap();
    let said: Vec<i16> = file.into_samples::<i16>().map(|sample| sample.unwrap() / 4).collect();
    let (sent, mut rng) = (encode(System, &said, |_| 2), SmallRng::seed_from_u64(1));
    for first in (30..sent.len() - 50).step_by(13) {
        let mut frames = sent[first - 30..first + 50].to_vec();
        for (n, AmrFrame(frame)) in frames[30..].iter_mut().enumerate() {
            match (n == 0 || rng.random_bool(0.05), rng.random()) {
                (true, true) => *frame = AmrPayloadFrame::speech_lost(),
                (true, false) => {
                    frame.quality_ok = false;
                    rng.fill(&mut frame.data[..]);
                }
                (false, _) => {}
            }
        }
        let [system, rust] =
            [System, Rust].map(|codec| decode(codec, &frames).split_off(30 * SAMPLES));
        let (alike, peaks) = (score(&rust, &system), [peak(&system), peak(&rust)]);
        assert!(alike > 0.97 && peaks[0] < peaks[1] * 5 / 4, "at {first}: {alike}, {peaks:?}");
    }
}

#[test]
fn a_long_gap_fades_to_silence() {
    for codec in [Auto, Rust] {
        let mut frames = encode(codec, &Clip::Engine.wide()[..10 * SAMPLES], |_| 2);
        frames.resize(35, AmrFrame(AmrPayloadFrame::speech_lost()));
        let heard = decode(codec, &frames);
        let (speech, gap) = (peak(&heard[..10 * SAMPLES]), peak(&heard[25 * SAMPLES..]));
        assert!(gap < speech / 100, "{codec:?}: {gap} after {speech}");
    }
}

/// Frames of every type and of the wrong lengths, and the tones that overflow vo-amrwbenc.
#[test]
fn hostile_frames_and_sounds_give_whole_frames() {
    let mut rng = SmallRng::seed_from_u64(1);
    for round in 0..40 {
        let (mut encoder, mut decoder) = (Encoder::new(Auto), Decoder::new(Auto));
        // Rust takes over at a faulty frame, so those come late in half of the rounds.
        for n in 0..40 {
            let is_faulty = (round % 2 == 0 || n > 35) && rng.random_bool(0.3);
            let kind = AmrFrameType::from_index(AmrVariant::WideBand, rng.random_range(0..16));
            let is_whole = |kind: &_| {
                matches!(kind, AmrFrameType::Speech(_) | AmrFrameType::Sid(_)) || decoder.in_pause
            };
            let Some(frame_type) = kind.ok().filter(|kind| is_faulty || is_whole(kind)) else {
                continue;
            };
            let len =
                if is_faulty { rng.random_range(0..100) } else { frame_type.bits().div_ceil(8) };
            let data = (0..len).map(|_| rng.random()).collect();
            let frame =
                AmrPayloadFrame { frame_type, quality_ok: !is_faulty || rng.random(), data };
            assert_eq!(decoder.decode_frame(&AmrFrame(frame)).len(), SAMPLES);
        }
        let step = rng.random_range(0.0..PI);
        let tone: Vec<_> =
            (0..6 * SAMPLES).map(|n| (40_000.0 * (step * n as f32).sin()) as i16).collect();
        for (pcm, mode) in tone.chunks(SAMPLES).zip([2, 3, 4, 2, 8, 1]) {
            encoder.set_mode(mode);
            assert_eq!(encoder.encode_frame(pcm).unwrap().mode(), Some(mode));
        }
    }
}

#[test]
#[ignore = "needs vo-amrwbenc, opencore-amrwb and valgrind"]
fn hostile_input_keeps_the_c_code_within_its_memory() {
    require_system();
    let mut encoder = system::Encoder::new(System.libraries().unwrap()).unwrap();
    let takes = |&mode: &u8| {
        encoder.encode(AmrMode::new(AmrVariant::WideBand, mode).unwrap(), &[0; SAMPLES]).is_some()
    };
    assert_eq!(Vec::from_iter((0..=8).filter(takes)), [2, 3, 4]);

    let output = Command::new("valgrind")
        .args(["-q", "--error-exitcode=9", "--leak-check=full", "--errors-for-leak-kinds=definite"])
        .arg(env::current_exe().unwrap())
        .arg("hostile_frames_and_sounds_give_whole_frames")
        .output()
        .expect("valgrind runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(String::from_utf8_lossy(&output.stdout).contains(" 1 passed"));
}
