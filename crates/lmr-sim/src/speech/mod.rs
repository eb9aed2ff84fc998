//! Speech to say, and a measure of whether it was heard.

mod likeness;

use iwf_speech::codec::{Coded, Coding, Decoder, Downsampler, Encoder, payload};
use lmr_adapters::{Codec, Frame};
use mcptt_core::media::SpeechCodec;

pub use self::likeness::{ALIKE, likeness};

/// The sample rate at which speech is compared.
const NARROWBAND: u32 = 8_000;
/// The clips end on a multiple of 20 ms, which is this many samples at 16 kHz.
const CLIP_STEP: usize = 320;

/// A few seconds of speech, synthesised with espeak-ng. Each starts with its first syllable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clip {
    /// "Engine seven, this is dispatch. Smoke at the north harbour."
    Dispatcher,
    /// "Dispatch, engine seven. We are four minutes away."
    Engine,
    /// "Harbour patrol here. The east pier is clear."
    Harbour,
}

impl Clip {
    /// At 16 kHz, in whole frames.
    pub fn wide(self) -> Vec<i16> {
        let wav: &[u8] = match self {
            Self::Dispatcher => include_bytes!("dispatcher.wav"),
            Self::Engine => include_bytes!("engine.wav"),
            Self::Harbour => include_bytes!("harbour.wav"),
        };
        let reader = hound::WavReader::new(wav).expect("the clips are WAV files");
        let mut pcm: Vec<i16> = reader.into_samples().flatten().collect();
        pcm.resize(pcm.len().next_multiple_of(CLIP_STEP), 0);
        pcm
    }

    /// At 8 kHz, in whole frames.
    pub fn narrow(self) -> Vec<i16> {
        narrowed(&self.wide())
    }
}

/// Speech at 16 kHz, brought to 8 kHz.
pub fn narrowed(wide: &[i16]) -> Vec<i16> {
    Downsampler::default().process(wide)
}

/// What a radio sends for `pcm`, which is at the codec's sample rate. `None` if this build lacks
/// the codec.
pub fn to_frames(codec: Codec, pcm: &[i16]) -> Option<Vec<Frame>> {
    let coding = Coding::from(codec);
    let (mut encoder, samples) = (Encoder::new(coding)?, coding.samples());
    let mut pcm = pcm.to_vec();
    pcm.resize(pcm.len().next_multiple_of(samples) + coding.delay_frames() * samples, 0);
    Some(pcm.chunks(samples).map(|pcm| encoder.encode(pcm).to_frame(codec)).collect())
}

/// What a radio plays for `frames`, at their codec's sample rate. `None` if this build lacks that
/// codec.
pub fn from_frames(frames: &[Frame]) -> Option<Vec<i16>> {
    let mut decoder = Decoder::new(frames.first().map_or(Codec::Pcm, Frame::codec).into())?;
    Some(frames.iter().flat_map(|frame| decoder.decode(&Coded::from(frame.clone()))).collect())
}

/// The RTP payloads, a frame in each, for speech at 16 kHz. `None` if this build lacks the codec.
pub fn to_payloads(codec: SpeechCodec, wide: &[i16]) -> Option<Vec<Vec<u8>>> {
    let coding = Coding::from(codec);
    let mut encoder = Encoder::new(coding)?;
    let pcm = if coding.sample_rate() == NARROWBAND { narrowed(wide) } else { wide.to_vec() };
    let frames = pcm.chunks_exact(coding.samples());
    frames.map(|pcm| payload::pack(codec, &[encoder.encode(pcm)])).collect()
}

/// What a client plays for RTP payloads, at 8 kHz. One that cannot be read counts as a lost
/// frame. `None` if this build lacks the codec.
pub fn from_payloads(codec: SpeechCodec, payloads: &[Vec<u8>]) -> Option<Vec<i16>> {
    let coding = Coding::from(codec);
    let mut decoder = Decoder::new(coding)?;
    let unpack = |bytes: &Vec<u8>| payload::unpack(codec, bytes).unwrap_or(vec![Coded::Missing]);
    let pcm: Vec<_> = payloads.iter().flat_map(unpack).flat_map(|f| decoder.decode(&f)).collect();
    Some(if coding.sample_rate() == NARROWBAND { pcm } else { narrowed(&pcm) })
}
