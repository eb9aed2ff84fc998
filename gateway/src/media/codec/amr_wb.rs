//! AMR-WB (TS 26.190).

use codec_core::{
    codecs::amr::{
        AmrCodec, AmrFrameType, AmrMode, AmrPayloadFrame, AmrVariant,
        wb::enc::encoder::{Rate, WbEncoder},
    },
    types::{CodecConfig, CodedFrame, VariableRateCodec},
};

use super::WIDE;

const DEFAULT_MODE: u8 = 2;

/// Speech, a silence descriptor, or the mark of a frame that is not there.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct AmrFrame(pub(super) AmrPayloadFrame);

impl AmrFrame {
    /// The mode, if the frame is speech.
    pub(crate) fn mode(&self) -> Option<u8> {
        match self.0.frame_type {
            AmrFrameType::Speech(mode) => Some(mode.index()),
            _ => None,
        }
    }
}

pub(crate) struct Encoder {
    state: WbEncoder,
    mode: u8,
}

impl Default for Encoder {
    fn default() -> Self {
        Self { state: WbEncoder::new(), mode: DEFAULT_MODE }
    }
}

impl Encoder {
    pub(super) fn set_mode(&mut self, mode: u8) {
        self.mode = mode;
    }

    pub(super) fn encode(&mut self, pcm: &[i16]) -> Option<AmrFrame> {
        let frame_type = AmrFrameType::Speech(AmrMode::new(AmrVariant::WideBand, self.mode).ok()?);
        let data = self.state.encode_frame(pcm.try_into().ok()?, Rate::from_index(self.mode)?);
        Some(AmrFrame(AmrPayloadFrame { frame_type, quality_ok: true, data }))
    }
}

pub(crate) struct Decoder {
    codec: AmrCodec,
    mode: u8,
    /// After a silence descriptor, missing frames are comfort noise, not loss (TS 26.193).
    in_pause: bool,
}

impl Default for Decoder {
    fn default() -> Self {
        let codec = AmrCodec::new(&CodecConfig::amr_wb()).expect("the default is valid");
        Self { codec, mode: DEFAULT_MODE, in_pause: false }
    }
}

impl Decoder {
    pub(super) fn decode(&mut self, AmrFrame(frame): &AmrFrame) -> Vec<i16> {
        let coded = match frame.frame_type {
            AmrFrameType::Speech(mode) => {
                (self.mode, self.in_pause) = (mode.index(), false);
                CodedFrame::speech(self.mode, frame.data.clone())
            }
            AmrFrameType::Sid(_) => {
                self.in_pause = true;
                CodedFrame::comfort_noise(frame.data.clone())
            }
            AmrFrameType::NoData | AmrFrameType::SpeechLost => return self.conceal(),
        };
        self.run(CodedFrame { quality_ok: frame.quality_ok, ..coded })
    }

    pub(super) fn conceal(&mut self) -> Vec<i16> {
        self.run(if self.in_pause { CodedFrame::no_data() } else { CodedFrame::lost() })
    }

    fn run(&mut self, frame: CodedFrame) -> Vec<i16> {
        let frame = CodedFrame { mode: self.mode, ..frame };
        self.codec.decode_frame(&frame).unwrap_or_else(|_| vec![0; WIDE])
    }
}
