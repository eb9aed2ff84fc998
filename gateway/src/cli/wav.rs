//! Reads the WAV file that a command is to play, and writes those that it records.

use std::{error::Error, f32::consts::PI, path::Path};

use hound::{SampleFormat, WavReader};

/// The sample rate of AMR-WB, at which the client sends.
const WIDE_RATE: u32 = 16_000;
/// Zero crossings on each side of the interpolating filter.
const LOBES: f32 = 16.0;

/// Reads a file of any usual rate and sample format, as 16 kHz mono.
pub(super) fn read(path: &Path) -> Result<Vec<i16>, Box<dyn Error>> {
    let reader = WavReader::open(path)?;
    let format = reader.spec();
    if !(4000..=384_000).contains(&format.sample_rate) {
        return Err("its sample rate is not that of speech".into());
    }
    let full_scale = 2_f32.powi(i32::from(format.bits_per_sample) - 1);
    let samples: Vec<f32> = match format.sample_format {
        SampleFormat::Float => reader.into_samples().collect::<Result<_, _>>()?,
        SampleFormat::Int => reader
            .into_samples::<i32>()
            .map(|sample| Ok(sample? as f32 / full_scale))
            .collect::<hound::Result<_>>()?,
    };
    let frames = samples.chunks(format.channels.max(1).into());
    let mono: Vec<_> = frames.map(|frame| frame.iter().sum::<f32>() / frame.len() as f32).collect();
    Ok(resample(&mono, format.sample_rate).map(|sample| (sample * 32_768.0) as i16).collect())
}

/// Converts from `rate` to [`WIDE_RATE`] by Lanczos interpolation.
fn resample(samples: &[f32], rate: u32) -> impl Iterator<Item = f32> {
    let step = f64::from(rate) / f64::from(WIDE_RATE);
    // When the rate is lowered, the filter is widened, so that it also removes what would alias.
    let stretch = step.max(1.0) as f32;
    let reach = (LOBES * stretch) as usize;
    let sinc = |x: f32| if x == 0.0 { 1.0 } else { (PI * x).sin() / (PI * x) };
    (0..(samples.len() as f64 / step) as usize).map(move |n| {
        let centre = n as f64 * step;
        let near =
            (centre as usize).saturating_sub(reach)..samples.len().min(centre as usize + reach);
        let weighted = near.map(|at| {
            let x = (at as f64 - centre) as f32 / stretch;
            samples[at] * sinc(x) * sinc(x / LOBES)
        });
        weighted.sum::<f32>() / stretch
    })
}

/// Writes 8 kHz mono.
pub(super) fn write(path: &Path, samples: &[i16]) -> hound::Result<()> {
    let format = hound::WavSpec {
        channels: 1,
        sample_rate: 8000,
        bits_per_sample: 16,
        sample_format: SampleFormat::Int,
    };
    let mut file = hound::WavWriter::create(path, format)?;
    for &sample in samples {
        file.write_sample(sample)?;
    }
    file.finalize()
}
