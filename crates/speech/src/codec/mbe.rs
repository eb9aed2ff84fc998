//! IMBE and AMBE+2 in software.

use blip25_vocoder::vocoder::{self, Rate, Transcoder};
use lmr_adapters::{Codec, Frame};

use super::{AmrWbCodec, Coded, Coding, Decode, Encode};

/// `None` for a codec that the library does not have.
fn rate(codec: Codec) -> Option<Rate> {
    let rates =
        [(Codec::AmbePlus2, Rate::HalfRate3600x2450), (Codec::Imbe, Rate::FullRate4400x4400)];
    rates.into_iter().find(|(listed, _)| *listed == codec).map(|(_, rate)| rate)
}

pub(super) fn new_encoder(coding: Coding, _: AmrWbCodec) -> Option<Box<dyn Encode>> {
    Some(Box::new(Vocoder::new(coding.frame_codec()?)?))
}

pub(super) fn new_decoder(coding: Coding, _: AmrWbCodec) -> Option<Box<dyn Decode>> {
    Some(Box::new(Vocoder::new(coding.frame_codec()?)?))
}

/// One direction of one stream.
struct Vocoder {
    codec: Codec,
    state: vocoder::Vocoder,
}

impl Vocoder {
    fn new(codec: Codec) -> Option<Self> {
        Some(Self { codec, state: vocoder::Vocoder::new(rate(codec)?) })
    }
}

impl Encode for Vocoder {
    fn encode(&mut self, pcm: &[i16]) -> Option<Coded> {
        Some(Coded::Frame(Frame::new(self.codec, self.state.encode_pcm(pcm).ok()?)))
    }
}

impl Decode for Vocoder {
    fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        let pcm = match frame.data_of(self.codec) {
            Some(bits) => self.state.decode_bits(bits),
            None => self.state.decode_bits(&self.state.rate().erasure_frame()),
        };
        pcm.unwrap_or_else(|_| vec![0; self.codec.frame_samples()])
    }
}

/// Converts the parameters of IMBE into those of AMBE+2 or back, with no PCM and no delay.
pub(crate) struct Converter {
    to: Codec,
    /// The library converts only frames with FEC, so one step adds or strips that of IMBE.
    steps: Box<[Transcoder; 2]>,
}

impl Converter {
    /// `None` unless one codec is IMBE and the other AMBE+2.
    pub(crate) fn new(from: Codec, to: Codec) -> Option<Self> {
        let via = Rate::FullRate7200x4400;
        let steps =
            [Transcoder::new(rate(from)?, via).ok()?, Transcoder::new(via, rate(to)?).ok()?];
        (from != to).then(|| Self { to, steps: Box::new(steps) })
    }

    pub(crate) fn convert(&mut self, frame: &Coded) -> Coded {
        let Coded::Frame(frame) = frame else { return Coded::Missing };
        let [first, second] = &mut *self.steps;
        let bits =
            frame.data().and_then(|bits| second.transcode(&first.transcode(bits).ok()?).ok());
        bits.map_or(Coded::Missing, |bits| Frame::new(self.to, bits).into())
    }
}
