//! AMR-WB (TS 26.190), by the system's C libraries or in Rust.

mod rust;
mod system;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use codec_core::codecs::amr::{AmrFrameType, AmrMode, AmrPayloadFrame, AmrVariant};

use super::{Coded, Coding, Decode, Encode};

/// The samples in a frame: 20 ms at 16 kHz.
pub(super) const SAMPLES: usize = 320;
/// 12.65 kbit/s.
const DEFAULT_MODE: u8 = 2;
/// After this many frames, two decoders are in much the same state however they started.
const CONVERGENCE_FRAMES: usize = 16;

/// Which implementation is wanted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum AmrWbCodec {
    /// The system's if it is installed, and else Rust.
    #[default]
    Auto,
    /// vo-amrwbenc and opencore-amrwb, which are faster.
    System,
    /// The built-in implementation.
    Rust,
}

impl AmrWbCodec {
    /// Why the system's libraries are not in use, unless Rust was asked for.
    pub fn load_error(self) -> Option<&'static str> {
        if self == Self::Rust { None } else { system::libraries().err() }
    }

    /// The name of the implementation that is in use.
    pub fn in_use(self) -> &'static str {
        if self.libraries().is_some() { "system" } else { "rust" }
    }

    fn libraries(self) -> Option<&'static system::Libraries> {
        if self == Self::Rust { None } else { system::libraries().ok() }
    }
}

/// Speech, a silence descriptor, or the mark of a frame that is not there.
#[derive(Debug, Clone, PartialEq)]
pub struct AmrFrame(pub(super) AmrPayloadFrame);

impl AmrFrame {
    /// The mode, if the frame is speech.
    pub(super) fn mode(&self) -> Option<u8> {
        match self.0.frame_type {
            AmrFrameType::Speech(mode) => Some(mode.index()),
            _ => None,
        }
    }

    pub(super) fn is_no_data(&self) -> bool {
        self.0.frame_type == AmrFrameType::NoData
    }
}

pub(super) fn new_encoder(_: Coding, codec: AmrWbCodec) -> Option<Box<dyn Encode>> {
    Some(Box::new(Encoder::new(codec)))
}

pub(super) fn new_decoder(_: Coding, codec: AmrWbCodec) -> Option<Box<dyn Decode>> {
    Some(Box::new(Decoder::new(codec)))
}

struct Encoder {
    state: EncoderState,
    mode: u8,
}

enum EncoderState {
    System(system::Encoder),
    Rust(Box<rust::Encoder>),
}

impl Encoder {
    fn new(codec: AmrWbCodec) -> Self {
        let state = match codec.libraries().and_then(system::Encoder::new) {
            Some(encoder) => EncoderState::System(encoder),
            None => EncoderState::Rust(Box::default()),
        };
        Self { state, mode: DEFAULT_MODE }
    }

    fn encode_frame(&mut self, pcm: &[i16]) -> Option<AmrFrame> {
        let mode = AmrMode::new(AmrVariant::WideBand, self.mode).ok()?;
        // A change of encoder sounds about as bad as a lost frame, so the Rust encoder keeps the
        // rest of the burst.
        if matches!(self.state, EncoderState::System(_)) && !system::MODES.contains(&self.mode) {
            self.state = EncoderState::Rust(Box::default());
        }
        let data = match &mut self.state {
            EncoderState::System(encoder) => encoder.encode(mode, pcm.try_into().ok()?),
            EncoderState::Rust(encoder) => encoder.encode(mode, pcm.try_into().ok()?),
        };
        AmrPayloadFrame::new(AmrFrameType::Speech(mode), true, data?).ok().map(AmrFrame)
    }
}

impl Encode for Encoder {
    fn encode(&mut self, pcm: &[i16]) -> Option<Coded> {
        self.encode_frame(pcm).map(Coded::AmrWb)
    }

    fn set_mode(&mut self, mode: u8) {
        self.mode = mode;
    }
}

struct Decoder {
    state: DecoderState,
    /// After a silence descriptor, missing frames are comfort noise, not loss (TS 26.193).
    in_pause: bool,
}

/// opencore-amrwb conceals badly and ignores the Q bit. So at the first frame that is lost or
/// damaged, the Rust decoder takes over. It first decodes the `latest` frames again, to get into
/// the same state.
enum DecoderState {
    System { decoder: system::Decoder, latest: VecDeque<AmrPayloadFrame> },
    Rust(Box<rust::Decoder>),
}

impl Decode for Decoder {
    fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        if let Coded::AmrWb(frame) = frame { self.decode_frame(frame) } else { self.conceal() }
    }
}

impl Decoder {
    fn new(codec: AmrWbCodec) -> Self {
        let state = match codec.libraries().and_then(system::Decoder::new) {
            Some(decoder) => DecoderState::System { decoder, latest: VecDeque::new() },
            None => DecoderState::Rust(Box::default()),
        };
        Self { state, in_pause: false }
    }

    fn decode_frame(&mut self, AmrFrame(frame): &AmrFrame) -> Vec<i16> {
        self.in_pause = match frame.frame_type {
            kind if frame.data.len() != kind.bits().div_ceil(8) => return self.conceal(),
            AmrFrameType::Speech(_) => false,
            AmrFrameType::Sid(_) => true,
            AmrFrameType::NoData | AmrFrameType::SpeechLost => return self.conceal(),
        };
        self.run(frame)
    }

    fn conceal(&mut self) -> Vec<i16> {
        self.run(&if self.in_pause {
            AmrPayloadFrame::no_data()
        } else {
            AmrPayloadFrame::speech_lost()
        })
    }

    fn run(&mut self, frame: &AmrPayloadFrame) -> Vec<i16> {
        let (decoder, latest) = match &mut self.state {
            DecoderState::System { decoder, latest } => (decoder, latest),
            DecoderState::Rust(decoder) => return decoder.decode(frame),
        };
        if let Some(pcm) = decoder.decode(frame) {
            // The oldest frame's buffer is used again, so that no frame allocates.
            let oldest = if latest.len() == CONVERGENCE_FRAMES { latest.pop_front() } else { None };
            let mut data = oldest.map(|oldest| oldest.data).unwrap_or_default();
            data.clone_from(&frame.data);
            latest.push_back(AmrPayloadFrame { data, ..*frame });
            return pcm;
        }
        let mut decoder = Box::<rust::Decoder>::default();
        for earlier in latest.iter() {
            decoder.decode(earlier);
        }
        self.state = DecoderState::Rust(decoder);
        self.run(frame)
    }
}
