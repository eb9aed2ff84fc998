//! IMBE and AMBE+2 in software.

use blip25_vocoder::vocoder::{self, Rate, Transcoder};
use lmr_adapters::{Codec, Frame};

use super::{Coded, NARROW};

fn rate(codec: Codec) -> Option<Rate> {
    match codec {
        Codec::AmbePlus2 => Some(Rate::HalfRate3600x2450),
        Codec::Imbe => Some(Rate::FullRate4400x4400),
        _ => None,
    }
}

/// One direction of one stream.
pub struct Vocoder {
    codec: Codec,
    state: vocoder::Vocoder,
}

impl Vocoder {
    pub(super) fn new(codec: Codec) -> Option<Self> {
        Some(Self { codec, state: vocoder::Vocoder::new(rate(codec)?) })
    }

    pub(super) fn encode(&mut self, pcm: &[i16]) -> Option<Frame> {
        Some(Frame::new(self.codec, self.state.encode_pcm(pcm).ok()?))
    }

    pub(super) fn decode(&mut self, bits: Option<&[u8]>) -> Vec<i16> {
        let pcm = match bits {
            Some(bits) => self.state.decode_bits(bits),
            None => self.state.decode_bits(&self.state.rate().erasure_frame()),
        };
        pcm.unwrap_or_else(|_| vec![0; NARROW])
    }
}

/// Converts the parameters of IMBE into those of AMBE+2 or back, with no PCM and no delay.
pub struct Converter {
    to: Codec,
    /// The library converts only frames with FEC, so one step adds or strips that of IMBE.
    steps: Box<[Transcoder; 2]>,
}

impl Converter {
    /// `None` unless one codec is IMBE and the other AMBE+2.
    pub fn new(from: Codec, to: Codec) -> Option<Self> {
        let via = Rate::FullRate7200x4400;
        let steps =
            [Transcoder::new(rate(from)?, via).ok()?, Transcoder::new(via, rate(to)?).ok()?];
        (from != to).then(|| Self { to, steps: Box::new(steps) })
    }

    pub fn convert(&mut self, frame: &Coded) -> Coded {
        let Coded::Mbe(frame) = frame else { return Coded::Missing };
        let [first, second] = &mut *self.steps;
        let bits =
            frame.data().and_then(|bits| second.transcode(&first.transcode(bits).ok()?).ok());
        bits.map_or(Coded::Missing, |bits| Frame::new(self.to, bits).into())
    }
}
