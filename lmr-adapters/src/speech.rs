//! Coded speech. Adapters carry it and never look inside.
//!
//! Each [`Codec`] has a [`CodecDescription`]. Three are built in, and an adapter can add its own
//! with [`Codec::describe`].

use std::{ops::RangeInclusive, sync::OnceLock, time::Duration};

use bytes::Bytes;

use crate::SetupError;

/// The rates between which the gateway can resample, in hertz.
const SAMPLE_RATES: [u32; 2] = [8_000, 16_000];
const FRAME_DURATIONS: RangeInclusive<Duration> =
    Duration::from_millis(5)..=Duration::from_millis(120);
/// One sample at 8 kHz. A frame holds a whole number of them, so that it can be resampled.
const SAMPLE_PERIOD: Duration = Duration::from_micros(125);
const MAX_DELAY_FRAMES: usize = 16;

const PCM: CodecDescription = Codec::describe("PCM", 8_000, Duration::from_millis(20), &[0; 320]);
const AMBE_PLUS_2: CodecDescription = Codec::describe(
    "AMBE+2",
    8_000,
    Duration::from_millis(20),
    b"\xB9\xE8\x81\x52\x61\x73\x00\x2A\x6B",
);
const IMBE: CodecDescription = Codec::describe(
    "IMBE",
    8_000,
    Duration::from_millis(20),
    b"\x04\x0C\xFD\x7B\xFB\x7D\xF2\x7B\x3D\x9E\x45",
);
/// Stands for a hidden variant that was named by hand. It has no coder, so it carries no speech.
const UNDECLARED: CodecDescription =
    Codec::describe("undeclared", 8_000, Duration::from_millis(20), &[0]);

static DECLARED: Declared = Declared::new();

/// How the speech of an LMR system is coded: in a built-in codec, or in one that an adapter has
/// [declared](Self::describe).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Codec {
    /// 160 signed 16-bit little-endian samples at 8 kHz.
    Pcm,
    /// The 9-byte AMBE+2 air frame of DMR, with its FEC.
    AmbePlus2,
    /// The 11-byte IMBE frame of P25, without FEC.
    Imbe,
    // These stand for the slots of `DECLARED`. A variant that held the description itself would
    // break programs that cast a `Codec` to an integer.
    #[doc(hidden)]
    Declared0 = 64,
    #[doc(hidden)]
    Declared1,
    #[doc(hidden)]
    Declared2,
    #[doc(hidden)]
    Declared3,
    #[doc(hidden)]
    Declared4,
    #[doc(hidden)]
    Declared5,
    #[doc(hidden)]
    Declared6,
    #[doc(hidden)]
    Declared7,
}

/// Encodes one stream, a frame at each call. It is given [`Codec::frame_samples`] samples, and
/// fills the [`Codec::frame_len`] bytes, which start as zeros.
pub type FrameEncoder = Box<dyn FnMut(&[i16], &mut [u8]) + Send>;

/// Decodes one stream, a frame at each call. It is given [`Codec::frame_len`] bytes, or `None` for
/// a lost frame that it should conceal. It fills the [`Codec::frame_samples`] samples, which start
/// as silence. The bytes come from the network, so no value of them may make it panic.
pub type FrameDecoder = Box<dyn FnMut(Option<&[u8]>, &mut [i16]) + Send>;

impl Codec {
    /// Begins the description of an adapter's own codec. [`CodecDescription::declare`] completes
    /// it.
    ///
    /// `sample_rate` is 8000 or 16000. `frame_duration` is from 5 to 120 ms, in steps of 125 µs.
    /// `silence` is a frame that decodes to silence, and every frame has its length.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// use lmr_adapters::{Capabilities, Codec};
    ///
    /// // The upper byte of each sample, in frames of 30 ms.
    /// let description = Codec::describe("linear-8", 8_000, Duration::from_millis(30), &[0; 240]);
    /// let codec = description.declare(
    ///     || {
    ///         Box::new(|pcm, frame| {
    ///             for (byte, sample) in frame.iter_mut().zip(pcm) {
    ///                 *byte = sample.to_be_bytes()[0];
    ///             }
    ///         })
    ///     },
    ///     || {
    ///         Box::new(|frame, pcm| {
    ///             for (sample, &byte) in pcm.iter_mut().zip(frame.unwrap_or_default()) {
    ///                 *sample = i16::from_be_bytes([byte, 0]);
    ///             }
    ///         })
    ///     },
    /// )?;
    /// assert_eq!(Capabilities::new(codec).codec.frame_samples(), 240);
    /// # Ok::<(), lmr_adapters::SetupError>(())
    /// ```
    pub const fn describe(
        name: &'static str,
        sample_rate: u32,
        frame_duration: Duration,
        silence: &'static [u8],
    ) -> CodecDescription {
        let frame_samples = (frame_duration.as_micros() * sample_rate as u128 / 1_000_000) as usize;
        CodecDescription {
            name,
            sample_rate,
            frame_duration,
            frame_samples,
            silence,
            delay_frames: 0,
            coders: None,
        }
    }

    fn description(self) -> &'static CodecDescription {
        match self {
            Self::Pcm => &PCM,
            Self::AmbePlus2 => &AMBE_PLUS_2,
            Self::Imbe => &IMBE,
            Self::Declared0
            | Self::Declared1
            | Self::Declared2
            | Self::Declared3
            | Self::Declared4
            | Self::Declared5
            | Self::Declared6
            | Self::Declared7 => DECLARED.slots[self as usize - Self::Declared0 as usize]
                .get()
                .unwrap_or(&UNDECLARED),
        }
    }

    /// Its name, for logs and messages.
    pub fn name(self) -> &'static str {
        self.description().name
    }

    /// The samples in a second of the speech that it codes.
    pub fn sample_rate(self) -> u32 {
        self.description().sample_rate
    }

    /// How much speech one frame holds.
    pub fn frame_duration(self) -> Duration {
        self.description().frame_duration
    }

    /// The samples that one frame holds.
    pub fn frame_samples(self) -> usize {
        self.description().frame_samples
    }

    /// The size of one frame in bytes.
    pub fn frame_len(self) -> usize {
        self.silence().len()
    }

    /// A frame that decodes to silence.
    pub fn silence(self) -> &'static [u8] {
        self.description().silence
    }

    /// What was declared with [`CodecDescription::delay_frames`]. It is 0 for a built-in codec,
    /// whose coders are the gateway's.
    pub fn delay_frames(self) -> usize {
        self.description().delay_frames
    }

    /// An encoder for a new stream, if an adapter declared this codec.
    pub fn new_encoder(self) -> Option<FrameEncoder> {
        Some((self.description().coders?.new_encoder)())
    }

    /// A decoder for a new stream, if an adapter declared this codec.
    pub fn new_decoder(self) -> Option<FrameDecoder> {
        Some((self.description().coders?.new_decoder)())
    }
}

/// What the gateway needs to know of a codec. [`Codec::describe`] makes one.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct CodecDescription {
    name: &'static str,
    sample_rate: u32,
    frame_duration: Duration,
    frame_samples: usize,
    silence: &'static [u8],
    delay_frames: usize,
    coders: Option<Coders>,
}

#[derive(Debug, Clone, Copy)]
struct Coders {
    new_encoder: fn() -> FrameEncoder,
    new_decoder: fn() -> FrameDecoder,
}

impl CodecDescription {
    /// Says that the encoder looks this many frames ahead, 16 at most. The gateway gives it as many
    /// frames of silence after a talk burst, so that the last word comes out. Default: 0.
    pub const fn delay_frames(self, delay_frames: usize) -> Self {
        Self { delay_frames, ..self }
    }

    /// Makes the codec known for as long as the program runs. The gateway calls the two functions
    /// for each talk burst that it has to convert, on the threads that carry all speech, so a coder
    /// must not block.
    ///
    /// Call this from the adapter's `configure`. The name identifies the codec: declaring it again
    /// gives the same [`Codec`], with the coders of the first time.
    ///
    /// # Errors
    /// If the description is out of range, if its name belongs to a different codec, or if eight
    /// codecs have been declared.
    pub fn declare(
        self,
        new_encoder: fn() -> FrameEncoder,
        new_decoder: fn() -> FrameDecoder,
    ) -> Result<Codec, SetupError> {
        let description = Self { coders: Some(Coders { new_encoder, new_decoder }), ..self };
        DECLARED.insert(description).map_err(|mistake| {
            SetupError::new("kind", format!("cannot use the codec \"{}\": {mistake}", self.name))
        })
    }

    fn check(&self) -> Result<(), &'static str> {
        if !SAMPLE_RATES.contains(&self.sample_rate) {
            return Err("its sample rate must be 8000 or 16000");
        }
        if !FRAME_DURATIONS.contains(&self.frame_duration)
            || !self.frame_duration.as_nanos().is_multiple_of(SAMPLE_PERIOD.as_nanos())
        {
            return Err("its frames must last from 5 to 120 ms, in steps of 125 µs");
        }
        if self.silence.is_empty() {
            return Err("its frame of silence must have the length of every frame");
        }
        if self.delay_frames > MAX_DELAY_FRAMES {
            return Err("its encoder may look 16 frames ahead at most");
        }
        if [PCM, AMBE_PLUS_2, IMBE].iter().any(|built_in| built_in.name == self.name) {
            return Err("a built-in codec has that name");
        }
        Ok(())
    }

    /// The addresses of functions cannot be compared reliably, so the coders are left out.
    fn has_same_frames(&self, other: &Self) -> bool {
        (self.sample_rate, self.frame_duration, self.silence, self.delay_frames)
            == (other.sample_rate, other.frame_duration, other.silence, other.delay_frames)
    }
}

/// The codecs that adapters have declared. A slot is written once, so reading it takes no lock.
struct Declared {
    slots: [OnceLock<CodecDescription>; Self::CODECS.len()],
}

impl Declared {
    const CODECS: [Codec; 8] = [
        Codec::Declared0,
        Codec::Declared1,
        Codec::Declared2,
        Codec::Declared3,
        Codec::Declared4,
        Codec::Declared5,
        Codec::Declared6,
        Codec::Declared7,
    ];

    const fn new() -> Self {
        Self { slots: [const { OnceLock::new() }; _] }
    }

    fn insert(&self, description: CodecDescription) -> Result<Codec, &'static str> {
        description.check()?;
        // Slots fill in order, so an earlier declaration of the name comes before any empty slot.
        for (slot, codec) in self.slots.iter().zip(Self::CODECS) {
            let held = slot.get_or_init(|| description);
            if held.name == description.name {
                let is_same = held.has_same_frames(&description);
                return is_same.then_some(codec).ok_or("a different codec has that name");
            }
        }
        Err("a program can declare eight codecs at most")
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

#[cfg(test)]
mod tests {
    use super::*;

    fn named(name: &'static str) -> CodecDescription {
        Codec::describe(name, 8_000, Duration::from_millis(30), &[0; 18])
    }

    #[test]
    fn a_name_stands_for_one_codec_and_the_table_is_bounded() {
        let declared = Declared::new();
        let codecs = ["a", "b", "c", "d", "e", "f", "g", "h"].map(|it| declared.insert(named(it)));
        assert_eq!(codecs, Declared::CODECS.map(Ok));
        assert_eq!(declared.insert(named("c")), codecs[2]);
        assert!(declared.insert(named("c").delay_frames(1)).is_err());
        assert!(declared.insert(named("i")).is_err());
    }

    #[test]
    fn a_description_that_the_gateway_could_not_follow_is_refused() {
        let of = |rate, micros| Codec::describe("a", rate, Duration::from_micros(micros), &[0]);
        let wrong = [
            of(44_100, 20_000),
            of(8_000, 0),
            of(8_000, 20_100),
            of(8_000, 121_000),
            CodecDescription { silence: &[], ..named("a") },
            named("a").delay_frames(17),
            named("IMBE"),
        ];
        for description in wrong {
            assert!(Declared::new().insert(description).is_err(), "{description:?}");
        }
        assert!(Declared::new().insert(of(16_000, 22_500)).is_ok());
    }
}
