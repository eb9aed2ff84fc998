//! The codec of `rvoip-codec-core`, which is always there.

use codec_core::{
    codecs::amr::{
        AmrCodec, AmrFrameType, AmrMode, AmrPayloadFrame,
        wb::enc::encoder::{Rate, WbEncoder},
    },
    types::{CodecConfig, CodedFrame, VariableRateCodec},
};

use super::{DEFAULT_MODE, SAMPLES};

pub(super) struct Encoder(WbEncoder);

impl Default for Encoder {
    fn default() -> Self {
        Self(WbEncoder::new())
    }
}

impl Encoder {
    pub(super) fn encode(&mut self, mode: AmrMode, pcm: &[i16; SAMPLES]) -> Option<Vec<u8>> {
        Some(self.0.encode_frame(pcm, Rate::from_index(mode.index())?))
    }
}

pub(super) struct Decoder {
    codec: AmrCodec,
    /// The mode of the last speech frame. Other frames have none, but the library asks for one.
    mode: u8,
}

impl Default for Decoder {
    fn default() -> Self {
        let codec = AmrCodec::new(&CodecConfig::amr_wb()).expect("the default is valid");
        Self { codec, mode: DEFAULT_MODE }
    }
}

impl Decoder {
    pub(super) fn decode(&mut self, frame: &AmrPayloadFrame) -> Vec<i16> {
        let AmrPayloadFrame { frame_type, quality_ok, ref data } = *frame;
        let frame = match frame_type {
            AmrFrameType::Speech(mode) => {
                self.mode = mode.index();
                CodedFrame { quality_ok, ..CodedFrame::speech(self.mode, data.clone()) }
            }
            AmrFrameType::Sid(_) => {
                CodedFrame { quality_ok, ..CodedFrame::comfort_noise(data.clone()) }
            }
            AmrFrameType::NoData => CodedFrame::no_data(),
            AmrFrameType::SpeechLost => CodedFrame::lost(),
        };
        let frame = CodedFrame { mode: self.mode, ..frame };
        self.codec.decode_frame(&frame).unwrap_or_else(|_| vec![0; SAMPLES])
    }
}
