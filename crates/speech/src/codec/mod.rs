//! Speech codecs in software, one 20 ms frame at a time.

mod amr_wb;
mod conceal;
mod gain;
#[cfg_attr(not(feature = "soft-vocoder"), path = "mbe_absent.rs")]
mod mbe;
pub mod payload;
#[cfg(test)]
mod properties;
mod resample;

use std::time::Duration;

use lmr_adapters::{Codec, Frame};
use mcptt_core::media::SpeechCodec;

pub use self::{
    amr_wb::{AmrFrame, AmrWbCodec},
    gain::Gain,
    mbe::Converter,
    resample::{Downsampler, Upsampler},
};

/// How much speech a frame holds.
pub const FRAME: Duration = Duration::from_millis(20);
/// Samples in a frame at 8 kHz.
pub const NARROW: usize = 160;
/// Samples in a frame at 16 kHz.
pub const WIDE: usize = 320;

/// A way of coding frames, however they are packed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    /// Samples at 8 kHz. G.711 counts as a packing of these.
    Pcm,
    AmrWb,
    /// IMBE or AMBE+2.
    Mbe(Codec),
}

impl Coding {
    /// The length of the PCM frames that its encoder takes and its decoder gives.
    pub fn samples(self) -> usize {
        if self == Self::AmrWb { WIDE } else { NARROW }
    }

    /// The frames of silence that push the last speech through an encoder.
    pub fn delay_frames(self) -> usize {
        match self {
            Self::Pcm => 0,
            Self::AmrWb => 1,
            Self::Mbe(_) => 3,
        }
    }
}

impl From<Codec> for Coding {
    fn from(codec: Codec) -> Self {
        if codec == Codec::Pcm { Self::Pcm } else { Self::Mbe(codec) }
    }
}

impl From<SpeechCodec> for Coding {
    fn from(codec: SpeechCodec) -> Self {
        match codec {
            SpeechCodec::AmrWb(_) => Self::AmrWb,
            SpeechCodec::Imbe => Self::Mbe(Codec::Imbe),
            SpeechCodec::AmbePlus2 => Self::Mbe(Codec::AmbePlus2),
            _ => Self::Pcm,
        }
    }
}

/// One frame.
#[derive(Debug, Clone, PartialEq)]
pub enum Coded {
    Pcm(Vec<i16>),
    AmrWb(AmrFrame),
    Mbe(Frame),
    /// Lost, late, or left out by a sender in a pause.
    Missing,
}

impl Coded {
    /// Its length in samples at 16 kHz.
    pub fn ticks(&self) -> usize {
        if let Self::Pcm(pcm) = self { 2 * pcm.len() } else { WIDE }
    }

    /// The mode, if it is AMR-WB speech.
    pub fn mode(&self) -> Option<u8> {
        if let Self::AmrWb(frame) = self { frame.mode() } else { None }
    }

    /// Whether it is more than comfort noise, or the mark of a frame that is not there.
    pub fn is_speech(&self) -> bool {
        !matches!(self, Self::AmrWb(frame) if frame.mode().is_none())
    }

    /// Whether it is the NO_DATA of AMR-WB.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::AmrWb(frame) if frame.is_no_data())
    }

    /// The frame as an adapter of `codec` takes it.
    pub fn to_frame(&self, codec: Codec) -> Frame {
        match self {
            Self::Pcm(pcm) => {
                Frame::new(codec, pcm.iter().flat_map(|s| s.to_le_bytes()).collect::<Vec<_>>())
            }
            Self::Mbe(frame) => frame.clone(),
            Self::AmrWb(_) | Self::Missing => Frame::lost(codec),
        }
    }
}

impl From<Frame> for Coded {
    fn from(frame: Frame) -> Self {
        match (frame.codec(), frame.data()) {
            (_, None) => Self::Missing,
            (Codec::Pcm, Some(data)) => {
                Self::Pcm(data.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect())
            }
            _ => Self::Mbe(frame),
        }
    }
}

/// Turns the frames of one stream into PCM.
pub enum Decoder {
    Pcm(conceal::Concealer),
    AmrWb(amr_wb::Decoder),
    Mbe(Box<mbe::Vocoder>),
}

impl Decoder {
    /// `None` if this build lacks the codec.
    pub fn new(coding: Coding) -> Option<Self> {
        Self::with(coding, AmrWbCodec::Auto)
    }

    pub fn with(coding: Coding, amr_wb: AmrWbCodec) -> Option<Self> {
        Some(match coding {
            Coding::Pcm => Self::Pcm(conceal::Concealer::default()),
            Coding::AmrWb => Self::AmrWb(amr_wb::Decoder::new(amr_wb)),
            Coding::Mbe(codec) => Self::Mbe(Box::new(mbe::Vocoder::new(codec)?)),
        })
    }

    /// [`Coding::samples`] samples. A frame that is missing or of another coding is concealed.
    pub fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        match (self, frame) {
            (Self::Pcm(concealer), Coded::Pcm(pcm)) => concealer.pass(pcm),
            (Self::Pcm(concealer), _) => concealer.conceal(),
            (Self::AmrWb(decoder), Coded::AmrWb(frame)) => decoder.decode(frame),
            (Self::AmrWb(decoder), _) => decoder.conceal(),
            (Self::Mbe(vocoder), Coded::Mbe(frame)) => vocoder.decode(frame.data()),
            (Self::Mbe(vocoder), _) => vocoder.decode(None),
        }
    }
}

/// Turns the PCM of one stream into frames.
pub enum Encoder {
    Pcm,
    AmrWb(amr_wb::Encoder),
    Mbe(Box<mbe::Vocoder>),
}

impl Encoder {
    /// `None` if this build lacks the codec. AMR-WB starts in mode 2.
    pub fn new(coding: Coding) -> Option<Self> {
        Self::with(coding, AmrWbCodec::Auto)
    }

    pub fn with(coding: Coding, amr_wb: AmrWbCodec) -> Option<Self> {
        Some(match coding {
            Coding::Pcm => Self::Pcm,
            Coding::AmrWb => Self::AmrWb(amr_wb::Encoder::new(amr_wb)),
            Coding::Mbe(codec) => Self::Mbe(Box::new(mbe::Vocoder::new(codec)?)),
        })
    }

    /// Chooses the AMR-WB mode of the next frames. Other codings have none.
    pub fn set_mode(&mut self, mode: u8) {
        if let Self::AmrWb(encoder) = self {
            encoder.set_mode(mode);
        }
    }

    /// Takes [`Coding::samples`] samples. Any other number makes a missing frame.
    pub fn encode(&mut self, pcm: &[i16]) -> Coded {
        let frame = match self {
            Self::Pcm => (pcm.len() == NARROW).then(|| Coded::Pcm(pcm.to_vec())),
            Self::AmrWb(encoder) => encoder.encode(pcm).map(Coded::AmrWb),
            Self::Mbe(vocoder) => vocoder.encode(pcm).map(Coded::Mbe),
        };
        frame.unwrap_or(Coded::Missing)
    }
}
