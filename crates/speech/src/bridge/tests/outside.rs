//! Checks against programs and recordings that this project did not make.

use std::{fs, path::Path, process};

use super::*;

const HUMAN: &str = "/usr/share/codec2/raw/speech_orig_16k.wav";
const AMR_WB_FILE: &[u8] = b"#!AMR-WB\n";

fn run(program: &str, arguments: &[&str], directory: &Path) -> Vec<u8> {
    let output = process::Command::new(program).args(arguments).current_dir(directory).output();
    let output = output.unwrap_or_else(|error| panic!("{program}: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Converts `input` from the format that the options `from` name into that of `to`.
fn ffmpeg(from: &str, input: &[u8], to: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("input"), input).unwrap();
    let arguments = format!("-v error {from} -i input {to} -");
    run("ffmpeg", &Vec::from_iter(arguments.split(' ')), directory.path())
}

fn bytes(pcm: &[i16]) -> Vec<u8> {
    pcm.iter().flat_map(|sample| sample.to_le_bytes()).collect()
}

fn samples(bytes: &[u8]) -> Vec<i16> {
    bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect()
}

/// STOI at 8 kHz, at the one delay that scores best.
fn stoi(said: &[i16], heard: &[i16]) -> f32 {
    const SCRIPT: &str = "
import numpy, pystoi
said, heard = (numpy.fromfile(name, '<i2').astype(float) for name in ('said', 'heard'))
heard = numpy.pad(heard, (0, len(said)))
print(max(pystoi.stoi(said, heard[d:][:len(said)], 8000) for d in range(0, 640, 32)))";
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("said"), bytes(said)).unwrap();
    fs::write(directory.path().join("heard"), bytes(heard)).unwrap();
    String::from_utf8(run("python3", &["-c", SCRIPT], directory.path()))
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_decodes_what_a_leg_is_sent() {
    let legs = [leg(1, amr(true, None)), leg(2, PCMU), leg(3, SpeechCodec::Pcma)];
    let script = Script::new(legs).plan(0, [route(Source::Radio(stream(ANALOG)), &[1, 2, 3], &[])]);
    let outcome =
        script.radio(ANALOG, &to_frames(Codec::Pcm, &Clip::Engine.narrow()).unwrap(), 0).run();
    // Without its first octet, an octet-aligned payload is a frame of a file (RFC 4867 5.3).
    let files = [
        (1, "-f amr", AMR_WB_FILE, 1),
        (2, "-f mulaw -ar 8000", b"", 0),
        (3, "-f alaw -ar 8000", b"", 0),
    ];
    for (id, format, header, skip) in files {
        let mut file = header.to_vec();
        for packet in outcome.packets(id).iter() {
            file.extend(&packet.payload[skip..]);
        }
        assert_heard(Clip::Engine, &samples(&ffmpeg(format, &file, "-f s16le -ar 8000")), 0.92);
    }
}

#[test]
#[ignore = "needs ffmpeg with libvo_amrwbenc"]
fn radios_hear_what_ffmpeg_encodes() {
    let formats = [
        (
            amr(true, None),
            "-c:a libvo_amrwbenc -b:a 23850 -f amr",
            AMR_WB_FILE.len(),
            61,
            &[0xF0][..],
        ),
        (PCMU, "-f mulaw -ar 8000", 0, NARROW, &[]),
        (SpeechCodec::Pcma, "-f alaw -ar 8000", 0, NARROW, &[]),
    ];
    for (codec, format, header, frame_len, prefix) in formats {
        let file = ffmpeg("-f s16le -ar 16000", &bytes(&Clip::Engine.wide()), format);
        let payloads = file[header..].chunks(frame_len).map(|frame| [prefix, frame].concat());
        let script = Script::new([leg(1, codec)]).plan(0, [route(from_leg(1), &[], &[ANALOG])]);
        let outcome = script.rtp(1, &packetise(codec, 0, 20, payloads)).run();
        assert_heard(Clip::Engine, &outcome.transmission(ANALOG).pcm(), 0.92);
    }
}

#[test]
#[ignore = "needs codec2-examples and pystoi"]
fn human_speech_stays_intelligible() {
    let wide: Vec<i16> = hound::WavReader::open(HUMAN).unwrap().into_samples().flatten().collect();
    let (said, codec) = (narrowed(&wide), amr(false, None));
    let systems =
        [(ANALOG, Codec::Pcm, 0.92), (DMR, Codec::AmbePlus2, 0.85), (P25, Codec::Imbe, 0.85)];
    for (lmr, lmr_codec, least) in &systems[..if cfg!(feature = "soft-vocoder") { 3 } else { 1 }] {
        let down = |packets: &[Rtp]| {
            let script = Script::new([leg(1, codec)]).plan(0, [route(from_leg(1), &[], &[*lmr])]);
            stoi(&said, &script.rtp(1, packets).run().transmission(*lmr).pcm())
        };
        let mut packets = talk(codec, &wide, 0, 1);
        let clean = down(&packets);
        to_radios::mistreat(&mut packets, 1);
        let rough = down(&packets);
        let script =
            Script::new([leg(1, codec)]).plan(400, [route(Source::Radio(stream(*lmr)), &[1], &[])]);
        let outcome = script.radio(*lmr, &to_frames(*lmr_codec, &said).unwrap(), 400).run();
        let up = stoi(&said, &listen(codec, &outcome.packets(1)));
        println!(
            "{lmr_codec:?}: to radios {clean:.3}, with loss and jitter {rough:.3}, from radios {up:.3}"
        );
        assert!(clean >= *least && up >= *least && rough >= 0.78);
    }
    assert!(stoi(&said, &Vec::from_iter(said.iter().rev().copied())) < 0.5);
}

/// The same prompts, coded by others in two codecs, can agree only if both are decoded rightly.
#[cfg(feature = "soft-vocoder")]
#[test]
#[ignore = "needs the shared data"]
fn recorded_ambe_and_imbe_prompts_decode_to_the_same_speech() {
    let default = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared");
    let voice =
        std::env::var_os("IWF_SHARED_DIR").map_or_else(default, Into::into).join("data/voice");
    let decode = |name: &str, codec: Codec, first: usize| {
        let file = fs::read(voice.join(name)).unwrap();
        let frames = file.chunks(codec.frame_len()).map(|bits| Frame::new(codec, bits.to_vec()));
        from_frames(&Vec::from_iter(frames.skip(first).take(300))).unwrap()
    };
    let ambe = decode("en_US.ambe", Codec::AmbePlus2, 0);
    let [same, other] =
        [0, 1_500].map(|first| likeness(&ambe, &decode("en_US.imbe", Codec::Imbe, first)));
    assert!(same > ALIKE && other < ALIKE - 0.2, "{same} {other}");
}
