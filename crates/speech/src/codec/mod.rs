//! Speech codecs in software.
//!
//! [`Coding`] is a row of the codec table: it says how long a codec's frames are, and makes its
//! [`Encoder`] and [`Decoder`]. A frame of any codec is a [`Coded`], and [`payload`] puts frames
//! into RTP payloads. Each codec has a coder file that implements the traits `Encode` and `Decode`.

mod amr_wb;
mod declared;
mod gain;
#[cfg_attr(not(feature = "soft-vocoder"), path = "mbe_absent.rs")]
mod mbe;
pub mod payload;
mod pcm;
#[cfg(test)]
mod properties;
mod reframe;
mod resample;
mod table;

use lmr_adapters::{Codec, Frame};

pub use self::{
    amr_wb::{AmrFrame, AmrWbCodec},
    resample::Downsampler,
    table::Coding,
};
pub(crate) use self::{gain::Gain, mbe::Converter, reframe::Reframer, resample::Upsampler};

/// The samples in a frame of PCM. For any other codec, ask [`Coding::samples`].
#[cfg(test)]
pub(crate) const NARROW: usize = pcm::SAMPLES;

/// A tick is the unit of a call's timeline: one sample at the highest rate that any codec has.
pub(crate) const TICKS_PER_SECOND: u32 = 16_000;
/// PCM is at 8 kHz.
pub(crate) const TICKS_PER_PCM_SAMPLE: usize = 2;

/// One frame of any codec.
#[derive(Debug, Clone, PartialEq)]
pub enum Coded {
    /// Samples at 8 kHz. The last frame of a G.711 packet may be short.
    Pcm(Vec<i16>),
    /// A frame of AMR-WB, whose size depends on its mode.
    AmrWb(AmrFrame),
    /// A frame of any codec whose frames all have one size. Only its coder looks inside.
    Frame(Frame),
    /// Lost, late, or left out by a sender in a pause.
    Missing,
}

impl Coded {
    /// Its length on the timeline. A missing frame does not say how long it was, and counts as 0.
    pub(crate) fn ticks(&self) -> usize {
        match self {
            Self::Pcm(pcm) => TICKS_PER_PCM_SAMPLE * pcm.len(),
            Self::AmrWb(_) => amr_wb::SAMPLES,
            Self::Frame(frame) => Coding::from(frame.codec()).frame_ticks(),
            Self::Missing => 0,
        }
    }

    /// The mode, if it is AMR-WB speech.
    pub(crate) fn mode(&self) -> Option<u8> {
        if let Self::AmrWb(frame) = self { frame.mode() } else { None }
    }

    /// False for the comfort noise of AMR-WB, and for its marks of a frame that is not there.
    pub(crate) fn is_speech(&self) -> bool {
        !matches!(self, Self::AmrWb(frame) if frame.mode().is_none())
    }

    /// Whether it is the NO_DATA of AMR-WB.
    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::AmrWb(frame) if frame.is_no_data())
    }

    /// Its bytes, if it is a frame of `codec`.
    pub(crate) fn data_of(&self, codec: Codec) -> Option<&[u8]> {
        match self {
            Self::Frame(frame) if frame.codec() == codec => frame.data(),
            Self::Frame(_) | Self::Pcm(_) | Self::AmrWb(_) | Self::Missing => None,
        }
    }

    /// The frame as an adapter of `codec` takes it. A frame of another codec becomes a lost one.
    pub fn to_frame(&self, codec: Codec) -> Frame {
        match self {
            Self::Pcm(pcm) if codec == Codec::Pcm => {
                Frame::new(codec, pcm.iter().flat_map(|s| s.to_le_bytes()).collect::<Vec<_>>())
            }
            Self::Frame(frame) if frame.codec() == codec => frame.clone(),
            Self::Pcm(_) | Self::Frame(_) | Self::AmrWb(_) | Self::Missing => Frame::lost(codec),
        }
    }
}

impl From<Frame> for Coded {
    fn from(frame: Frame) -> Self {
        match frame.data() {
            None => Self::Missing,
            Some(data) if frame.codec() == Codec::Pcm => {
                Self::Pcm(data.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect())
            }
            Some(_) => Self::Frame(frame),
        }
    }
}

/// The decoder of a coder file. It holds the state of one stream.
trait Decode: Send {
    /// Gives one frame of samples. A frame that is missing or of another codec is concealed.
    fn decode(&mut self, frame: &Coded) -> Vec<i16>;
}

/// The encoder of a coder file. It holds the state of one stream.
trait Encode: Send {
    /// Takes one frame of samples, and gives `None` for any other number.
    fn encode(&mut self, pcm: &[i16]) -> Option<Coded>;

    /// Chooses the bit rate of the next frames, in a codec that has several.
    fn set_mode(&mut self, _mode: u8) {}
}

/// Turns the frames of one stream into PCM.
pub struct Decoder(Box<dyn Decode>);

impl Decoder {
    /// `None` if this build lacks the codec.
    pub fn new(coding: Coding) -> Option<Self> {
        Self::with(coding, AmrWbCodec::Auto)
    }

    pub(crate) fn with(coding: Coding, amr_wb: AmrWbCodec) -> Option<Self> {
        (coding.new_decoder)(coding, amr_wb).map(Self)
    }

    /// Gives [`Coding::samples`] samples. A frame that is missing or of another codec is concealed.
    pub fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        self.0.decode(frame)
    }
}

/// Turns the PCM of one stream into frames.
pub struct Encoder(Box<dyn Encode>);

impl Encoder {
    /// `None` if this build lacks the codec. AMR-WB starts in mode 2.
    pub fn new(coding: Coding) -> Option<Self> {
        Self::with(coding, AmrWbCodec::Auto)
    }

    pub(crate) fn with(coding: Coding, amr_wb: AmrWbCodec) -> Option<Self> {
        (coding.new_encoder)(coding, amr_wb).map(Self)
    }

    /// Chooses the AMR-WB mode of the next frames. Other codecs have none.
    pub(crate) fn set_mode(&mut self, mode: u8) {
        self.0.set_mode(mode);
    }

    /// Takes [`Coding::samples`] samples. Any other number makes a missing frame.
    pub fn encode(&mut self, pcm: &[i16]) -> Coded {
        self.0.encode(pcm).unwrap_or(Coded::Missing)
    }
}
