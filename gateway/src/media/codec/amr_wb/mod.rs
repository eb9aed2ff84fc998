//! AMR-WB (TS 26.190), by the system's C libraries or in Rust.

mod rust;
mod system;

use codec_core::codecs::amr::{AmrFrameType, AmrMode, AmrPayloadFrame, AmrVariant};

const DEFAULT_MODE: u8 = 2;
/// opencore-amrwb conceals badly. This many lost frames in a row are replaced by the last good
/// one, and only a longer gap is left to it, to be faded.
const MAX_REPEATS: u8 = 2;

/// Which implementation is wanted.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum AmrWbCodec {
    /// The system's if it is installed, and else Rust.
    #[default]
    Auto,
    /// vo-amrwbenc and opencore-amrwb, which are faster.
    System,
    Rust,
}

impl AmrWbCodec {
    /// Why the system's libraries are not in use, unless Rust was asked for.
    pub(crate) fn load_error(self) -> Option<&'static str> {
        if self == Self::Rust { None } else { system::libraries().err() }
    }

    /// The name of the implementation that is in use.
    pub(crate) fn in_use(self) -> &'static str {
        if self.libraries().is_some() { "system" } else { "rust" }
    }

    fn libraries(self) -> Option<&'static system::Libraries> {
        if self == Self::Rust { None } else { system::libraries().ok() }
    }
}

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
    state: EncoderState,
    mode: u8,
}

enum EncoderState {
    System(system::Encoder),
    Rust(Box<rust::Encoder>),
}

impl Encoder {
    pub(super) fn new(codec: AmrWbCodec) -> Self {
        let state = match codec.libraries().and_then(system::Encoder::new) {
            Some(encoder) => EncoderState::System(encoder),
            None => EncoderState::Rust(Box::default()),
        };
        Self { state, mode: DEFAULT_MODE }
    }

    pub(super) fn set_mode(&mut self, mode: u8) {
        self.mode = mode;
    }

    pub(super) fn encode(&mut self, pcm: &[i16]) -> Option<AmrFrame> {
        let mode = AmrMode::new(AmrVariant::WideBand, self.mode).ok()?;
        // The change costs about as much as a lost frame, so there is no changing back.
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

pub(crate) struct Decoder {
    state: DecoderState,
    /// After a silence descriptor, missing frames are comfort noise, not loss (TS 26.193).
    in_pause: bool,
}

enum DecoderState {
    /// `repeats` is how often the frame that it was last given may still stand for a lost one.
    System {
        decoder: system::Decoder,
        repeats: u8,
    },
    Rust(Box<rust::Decoder>),
}

impl Decoder {
    pub(super) fn new(codec: AmrWbCodec) -> Self {
        let state = match codec.libraries().and_then(system::Decoder::new) {
            Some(decoder) => DecoderState::System { decoder, repeats: 0 },
            None => DecoderState::Rust(Box::default()),
        };
        Self { state, in_pause: false }
    }

    pub(super) fn decode(&mut self, AmrFrame(frame): &AmrFrame) -> Vec<i16> {
        self.in_pause = match frame.frame_type {
            AmrFrameType::Speech(_) => false,
            AmrFrameType::Sid(_) => true,
            AmrFrameType::NoData | AmrFrameType::SpeechLost => return self.conceal(),
        };
        match &mut self.state {
            // It would ignore the Q bit, and play the damage.
            DecoderState::System { .. } if !frame.quality_ok => self.conceal(),
            DecoderState::System { decoder, repeats } => {
                *repeats = if self.in_pause { 0 } else { MAX_REPEATS };
                decoder.decode(frame.frame_type, &frame.data)
            }
            DecoderState::Rust(decoder) => {
                decoder.decode(frame.frame_type, frame.quality_ok, &frame.data)
            }
        }
    }

    pub(super) fn conceal(&mut self) -> Vec<i16> {
        let gap = if self.in_pause { AmrFrameType::NoData } else { AmrFrameType::SpeechLost };
        match &mut self.state {
            DecoderState::System { decoder, repeats } if *repeats > 0 && !self.in_pause => {
                *repeats -= 1;
                decoder.decode_again()
            }
            DecoderState::System { decoder, .. } => decoder.decode(gap, &[]),
            DecoderState::Rust(decoder) => decoder.decode(gap, true, &[]),
        }
    }
}
