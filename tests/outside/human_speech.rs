//! Human speech crosses the running gateway, and pystoi scores it.

use std::{path::Path, process::Command};

use iwf_tests::{
    sim::{
        Tap, repeater,
        rfss::{self, Rfss, RfssSettings},
        speech::{narrowed, to_frames},
    },
    *,
};
use lmr_adapters::Codec;

use crate::output;

/// From Debian's `codec2-examples`: 11 s, several speakers, 16 kHz.
const CLIP: &str = "/usr/share/codec2/raw/speech_orig_16k.wav";
/// The first word, which a late grant would cut.
const START: usize = 8000;

fn clip() -> Vec<i16> {
    let samples = hound::WavReader::open(CLIP)
        .expect("codec2-examples is installed")
        .into_samples()
        .map(Result::unwrap);
    // A radio user starts to speak as they press the button.
    let mut speech: Vec<i16> =
        samples.skip_while(|sample: &i16| sample.unsigned_abs() < 1000).collect();
    speech.truncate(speech.len() / 320 * 320);
    speech
}

fn stoi(rig: &Rig, said: &[i16], heard: &[i16]) -> f32 {
    let format = hound::WavSpec {
        channels: 1,
        sample_rate: 8000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let files = [("said.wav", said), ("heard.wav", heard)].map(|(name, samples)| {
        let mut file = hound::WavWriter::create(rig.folder().join(name), format).unwrap();
        for &sample in samples {
            file.write_sample(sample).unwrap();
        }
        rig.folder().join(name)
    });
    output(
        Command::new("python3")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("stoi.py"))
            .args(files),
    )
    .trim()
    .parse()
    .unwrap()
}

#[tokio::test]
#[ignore = "needs codec2-examples and pystoi"]
async fn it_stays_intelligible_each_way_with_a_grant_that_is_400_ms_late() {
    let rig = Rig::new().await;
    let listen = rig.address();
    let site = Rfss::start(RfssSettings::new(listen, [7001]), Tap::default()).await.unwrap();
    let setup = Rig::with_peer(&p25_table(listen, &[&site])).await;
    within("registration", site.registered()).await;
    let legs =
        [setup.invite(ENGINE).await, setup.invite("p25-7").await, setup.invite("marine").await];
    let (wide, mut heard) = (clip(), Vec::new());
    let said = narrowed(&wide);

    setup.say("sip:ana@mc.example", &legs, &wide).await;
    heard.push(("to DMR", 0.85, within("speech", setup.repeater.next_burst()).await));
    heard.push((
        "to P25",
        0.87,
        played(&within("speech", site.next_transmission()).await.unwrap().frames),
    ));
    heard.push(("to analog", 0.92, within("speech", setup.analog.next_burst()).await));
    let (talk, frames) =
        (repeater::Talk::group(ENGINE, 9001), to_frames(Codec::AmbePlus2, &said).unwrap());
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(400));
    heard.push(("from DMR", 0.85, (&setup.mc, legs[0]).next_burst().await));
    let (talk, frames) = (rfss::Talk::group(7, 7001), to_frames(Codec::Imbe, &said).unwrap());
    _ = tokio::join!(site.talk(&talk, &frames), setup.arbitrate(400));
    heard.push(("from P25", 0.87, (&setup.mc, legs[1]).next_burst().await));
    _ = tokio::join!(setup.analog.talk(&said), setup.arbitrate(400));
    heard.push(("from analog", 0.92, (&setup.mc, legs[2]).next_burst().await));

    for (path, least, heard) in &heard {
        let (whole, start) = (stoi(&rig, &said, heard), stoi(&rig, &said[..START], heard));
        println!("STOI {path}: {whole:.3}; first second {start:.3}");
        assert!(whole >= *least && start >= 0.8, "{path}");
    }
    let (_, _, from_dmr) = &heard[3];
    let (clipped, reversed) = (
        stoi(&rig, &said[..START], &from_dmr[3200..]),
        stoi(&rig, &said, &from_dmr.iter().rev().copied().collect::<Vec<_>>()),
    );
    println!(
        "controls: first second without its first 400 ms {clipped:.3}; played backwards {reversed:.3}"
    );
    assert!(clipped < 0.6 && reversed < 0.6);
}
