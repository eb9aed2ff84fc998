//! Calls in which each side says the same human speech, and the scoring of what the other heard.

use std::{
    io,
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use iwf_tests::{
    ENGINE, pause, radio,
    sim::{
        Tap,
        repeater::Talk,
        speech::{narrowed, to_frames},
        station::Station,
    },
};
use lmr_adapters::{Codec, Frame};
use mcptt_core::flow::Participants;
use tokio::task::spawn_blocking;

use crate::{
    listener::{self, Listener},
    setup::{CITY_TALKGROUP, Setup},
};

/// From Debian's `codec2-examples`: 11 s, several speakers, 16 kHz.
const CLIP: &str = "/usr/share/codec2/raw/speech_orig_16k.wav";
/// For the tail of a burst, and a repeat of whatever frees the floor.
const TURN_MILLISECONDS: u64 = 1500;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Radio {
    Dmr,
    Analog,
}

#[derive(Debug, Clone, Copy)]
pub struct Score {
    pub stoi: f64,
    /// Of the same recording, played backwards.
    pub control: f64,
}

/// The recordings of one radio's calls. A call that failed leaves empty ones.
#[derive(Debug, Default)]
pub struct Recordings {
    pub to_radio: Vec<PathBuf>,
    pub from_radio: Vec<PathBuf>,
    pub failures: Vec<String>,
}

pub struct Speech {
    wide: Vec<i16>,
    narrow: Vec<i16>,
    frames: Vec<Frame>,
    folder: PathBuf,
}

impl Speech {
    /// Fails now, not at the end, if the clip or pystoi is missing.
    pub fn new(folder: &Path) -> Self {
        let file = hound::WavReader::open(CLIP).expect("codec2-examples is installed");
        // A radio user starts to speak as they press the button.
        let samples = file.into_samples::<i16>().map(Result::unwrap);
        let mut wide: Vec<_> = samples.skip_while(|sample| sample.unsigned_abs() < 1000).collect();
        wide.truncate(wide.len() / 320 * 320);
        let narrow = narrowed(&wide);
        let frames = to_frames(Codec::AmbePlus2, &narrow).unwrap();
        let speech = Self { wide, narrow, frames, folder: folder.to_owned() };
        let said = speech.write("said", &speech.narrow);
        assert!(speech.score(&[said])[0].stoi > 0.99, "the clip is not like itself");
        speech
    }

    pub async fn converse(&self, setup: &Setup, far_end: Radio, end: Instant) -> Recordings {
        let mut recordings = Recordings::default();
        while Instant::now() < end {
            let [to, from] = self.call(setup, far_end).await.unwrap_or_else(|error| {
                recordings.failures.push(error.to_string());
                Default::default()
            });
            let n = recordings.to_radio.len() + 1;
            recordings.to_radio.push(self.write(&format!("to-{far_end:?}-{n}"), &to));
            recordings.from_radio.push(self.write(&format!("from-{far_end:?}-{n}"), &from));
            // A lost BYE is repeated after 0.5 s and 1.5 s. Until then the radio is busy.
            pause(2000).await;
        }
        recordings
    }

    async fn call(&self, setup: &Setup, far_end: Radio) -> io::Result<[Vec<i16>; 2]> {
        let (name, invitee, site) = match far_end {
            Radio::Dmr => ("ana", radio(ENGINE), &setup.city.1),
            Radio::Analog => ("ben", radio("marine"), &setup.marine.1),
        };
        let (mut settings, (tap, phone)) = (setup.system.client_settings(name), Listener::new());
        settings.received = tap;
        let client = Station::start(settings, Tap::default()).await?;
        let call = client.call(client.request(Participants::List(vec![invitee]))).await?;

        site.take().await;
        client.talk(call.leg, &self.wide).await?;
        pause(TURN_MILLISECONDS).await;
        let to_radio = site.take().await;
        match far_end {
            Radio::Dmr => {
                setup.city.0.talk(&Talk::group(ENGINE, CITY_TALKGROUP), &self.frames).await?
            }
            Radio::Analog => setup.marine.0.talk(&self.narrow).await?,
        }
        pause(TURN_MILLISECONDS).await;
        let format = match client.has_heard(call.leg) {
            true => Some(client.heard(call.leg).await?),
            false => None,
        };
        let from_radio = phone.take().await;
        client.release(&call);
        client.sign_off().await;

        let (repeater, channel) = (setup.city.0.local_addr(), setup.marine.0.local_addr());
        let decode = move || {
            let to_radio = match far_end {
                Radio::Dmr => listener::at_repeater(&to_radio, repeater),
                Radio::Analog => listener::at_channel(&to_radio, channel),
            };
            let from_radio = format.map(|like| listener::at_client(&from_radio, like));
            [to_radio, from_radio.unwrap_or_default()]
        };
        Ok(spawn_blocking(decode).await?)
    }

    pub fn score(&self, recordings: &[PathBuf]) -> Vec<Score> {
        let output = Command::new("python3")
            .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("soak/score.py"))
            .arg(self.folder.join("said.wav"))
            .args(recordings)
            .env("OPENBLAS_NUM_THREADS", "1")
            .output()
            .expect("python3 is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let score = |line: &str| {
            let (stoi, control) = line.split_once(' ').unwrap();
            Score { stoi: stoi.parse().unwrap(), control: control.parse().unwrap() }
        };
        String::from_utf8(output.stdout).unwrap().lines().map(score).collect()
    }

    fn write(&self, name: &str, samples: &[i16]) -> PathBuf {
        let format = hound::WavSpec {
            channels: 1,
            sample_rate: 8000,
            bits_per_sample: 16,
            sample_format: hound::SampleFormat::Int,
        };
        let path = self.folder.join(name.to_lowercase()).with_extension("wav");
        let mut file = hound::WavWriter::create(&path, format).unwrap();
        for &sample in samples {
            file.write_sample(sample).unwrap();
        }
        file.finalize().unwrap();
        path
    }
}
