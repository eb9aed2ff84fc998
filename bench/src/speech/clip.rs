//! The human speech that every talker says.

use std::{collections::HashMap, path::Path, process::Command};

use anyhow::{Context, Result};
use iwf_gateway::sim::speech::narrowed;

use super::format::Format;
use crate::process::output;

/// 11 s, several speakers, 16 kHz.
const FILE: &str = "/usr/share/codec2/raw/speech_orig_16k.wav";
/// Talkers start at this many places, a second apart, so that their pauses do not coincide.
const STARTS: usize = 8;

/// It repeats for as long as it is said.
pub(super) struct Clip {
    narrow: Vec<i16>,
    payloads: HashMap<Format, Vec<Vec<u8>>>,
}

impl Clip {
    pub(super) fn load() -> Result<Self> {
        let file = hound::WavReader::open(FILE).context("codec2-examples is not installed")?;
        let mut wide: Vec<i16> = file.into_samples().collect::<Result<_, _>>()?;
        wide.truncate(wide.len() / 320 * 320);
        let formats = [Format::Pcmu, Format::AmrWb, Format::Analog].into_iter();
        let payloads = formats.map(|format| Ok((format, format.encode(&wide)?)));
        Ok(Self { payloads: payloads.collect::<Result<_>>()?, narrow: narrowed(&wide) })
    }

    pub(super) fn frames(&self) -> usize {
        self.narrow.len() / 160
    }

    /// The frame at which the talker of this call starts.
    pub(super) fn start(call: usize) -> usize {
        call / 2 % STARTS * 50
    }

    pub(super) fn payload(&self, format: Format, frame: usize) -> &[u8] {
        &self.payloads[&format][frame % self.frames()]
    }

    /// At 8 kHz.
    pub(super) fn said(&self, start: usize, frames: usize) -> Vec<i16> {
        self.narrow.iter().cycle().skip(160 * start).take(160 * frames).copied().collect()
    }
}

/// By pystoi. Both are at 8 kHz, and `heard` lags by no more than the codecs and filters do.
pub(super) fn stoi(said: &[i16], heard: &[i16]) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    let files = ["said.wav", "heard.wav"].map(|name| folder.path().join(name));
    write(&files[0], said)?;
    write(&files[1], heard)?;
    // .ci/run installs pystoi there.
    let python = Some(crate::root().join("target/venv/bin/python3")).filter(|path| path.exists());
    let mut script = Command::new(python.unwrap_or("python3".into()));
    script
        .arg(crate::root().join("tests/stoi.py"))
        .args(files)
        .arg("12")
        .env("OMP_NUM_THREADS", "1");
    Ok(output(&mut script)?.parse()?)
}

fn write(file: &Path, pcm: &[i16]) -> Result<()> {
    let sample_format = hound::SampleFormat::Int;
    let format =
        hound::WavSpec { channels: 1, sample_rate: 8000, bits_per_sample: 16, sample_format };
    let mut writer = hound::WavWriter::create(file, format)?;
    for &sample in pcm {
        writer.write_sample(sample)?;
    }
    Ok(writer.finalize()?)
}
