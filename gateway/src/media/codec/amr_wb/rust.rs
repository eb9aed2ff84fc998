//! The codec of `rvoip-codec-core`, which is always there.

use codec_core::{
    codecs::amr::{
        AmrCodec, AmrFrameType, AmrMode,
        wb::enc::encoder::{Rate, WbEncoder},
    },
    types::{CodecConfig, CodedFrame, VariableRateCodec},
};

use super::DEFAULT_MODE;
use crate::media::codec::WIDE;

pub(super) struct Encoder(WbEncoder);

impl Default for Encoder {
    fn default() -> Self {
        Self(WbEncoder::new())
    }
}

impl Encoder {
    pub(super) fn encode(&mut self, mode: AmrMode, pcm: &[i16; WIDE]) -> Option<Vec<u8>> {
        Some(self.0.encode_frame(pcm, Rate::from_index(mode.index())?))
    }
}

pub(super) struct Decoder {
    codec: AmrCodec,
    /// Of the last speech, since other frames have none.
    mode: u8,
}

impl Default for Decoder {
    fn default() -> Self {
        let codec = AmrCodec::new(&CodecConfig::amr_wb()).expect("the default is valid");
        Self { codec, mode: DEFAULT_MODE }
    }
}

impl Decoder {
    pub(super) fn decode(&mut self, kind: AmrFrameType, quality_ok: bool, bits: &[u8]) -> Vec<i16> {
        let frame = match kind {
            AmrFrameType::Speech(mode) => {
                self.mode = mode.index();
                CodedFrame { quality_ok, ..CodedFrame::speech(self.mode, bits.to_vec()) }
            }
            AmrFrameType::Sid(_) => {
                CodedFrame { quality_ok, ..CodedFrame::comfort_noise(bits.to_vec()) }
            }
            AmrFrameType::NoData => CodedFrame::no_data(),
            AmrFrameType::SpeechLost => CodedFrame::lost(),
        };
        let frame = CodedFrame { mode: self.mode, ..frame };
        self.codec.decode_frame(&frame).unwrap_or_else(|_| vec![0; WIDE])
    }
}
