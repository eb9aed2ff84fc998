//! Coded speech. Adapters carry it and never look inside.

use std::time::Duration;

use bytes::Bytes;

/// How the speech of an LMR system is coded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// 160 signed 16-bit little-endian samples at 8 kHz.
    Pcm,
    /// The 9-byte AMBE+2 air frame of DMR, with its FEC.
    AmbePlus2,
    /// The 11-byte IMBE frame of P25, without FEC.
    Imbe,
}

impl Codec {
    /// How much speech one frame holds.
    pub fn frame_duration(self) -> Duration {
        Duration::from_millis(20)
    }

    /// The size of one frame in bytes.
    pub fn frame_len(self) -> usize {
        self.silence().len()
    }

    /// A frame that decodes to silence.
    pub fn silence(self) -> &'static [u8] {
        match self {
            Self::Pcm => &[0; 320],
            Self::AmbePlus2 => b"\xB9\xE8\x81\x52\x61\x73\x00\x2A\x6B",
            Self::Imbe => b"\x04\x0C\xFD\x7B\xFB\x7D\xF2\x7B\x3D\x9E\x45",
        }
    }
}

/// One frame of speech, or the place of one that was lost.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    codec: Codec,
    data: Option<Bytes>,
}

impl Frame {
    /// A frame of `codec`. Data of the wrong size make a lost frame.
    pub fn new(codec: Codec, data: impl Into<Bytes>) -> Self {
        let data = Some(data.into()).filter(|data| data.len() == codec.frame_len());
        Self { codec, data }
    }

    /// The place of a frame that did not arrive.
    pub fn lost(codec: Codec) -> Self {
        Self { codec, data: None }
    }

    /// How the frame is coded.
    pub fn codec(&self) -> Codec {
        self.codec
    }

    /// Exactly [`Codec::frame_len`] bytes, or `None` if the frame was lost.
    pub fn data(&self) -> Option<&[u8]> {
        self.data.as_deref()
    }
}
