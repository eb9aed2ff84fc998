//! The codec table: all that the speech path knows about each codec. The crate's documentation says
//! how to add one.

use std::{mem::discriminant, sync::LazyLock, time::Duration};

use lmr_adapters::Codec;
use mcptt_core::media::SpeechCodec;

use super::{AmrWbCodec, Decode, Encode, TICKS_PER_SECOND, amr_wb, declared, mbe, pcm};

/// One row for each codec. A codec that an adapter declares gets its row from [`Coding::declared`].
static TABLE: LazyLock<[Coding; 4]> = LazyLock::new(|| {
    [
        Coding {
            rtp: &[(SpeechCodec::Pcmu, Packing::MuLaw), (SpeechCodec::Pcma, Packing::ALaw)],
            new_encoder: pcm::new_encoder,
            new_decoder: pcm::new_decoder,
            ..Coding::declared(Codec::Pcm)
        },
        Coding {
            name: "AMR-WB",
            sample_rate: 16_000,
            samples: amr_wb::SAMPLES,
            delay_frames: 1,
            radio: None,
            needs_vocoder: false,
            rtp: &[(SpeechCodec::AMR_WB, Packing::AmrWb)],
            new_encoder: amr_wb::new_encoder,
            new_decoder: amr_wb::new_decoder,
        },
        Coding {
            delay_frames: 3,
            needs_vocoder: true,
            rtp: &[(SpeechCodec::AmbePlus2, Packing::WholeFrames(Codec::AmbePlus2))],
            new_encoder: mbe::new_encoder,
            new_decoder: mbe::new_decoder,
            ..Coding::declared(Codec::AmbePlus2)
        },
        Coding {
            delay_frames: 3,
            needs_vocoder: true,
            rtp: &[(SpeechCodec::Imbe, Packing::WholeFrames(Codec::Imbe))],
            new_encoder: mbe::new_encoder,
            new_decoder: mbe::new_decoder,
            ..Coding::declared(Codec::Imbe)
        },
    ]
});

/// Stands for an RTP format that has no row. It has no coder and no packing, so its speech is
/// dropped and counted, and never played as something else.
const UNKNOWN: Coding = Coding {
    name: "unknown",
    sample_rate: 8_000,
    samples: pcm::SAMPLES,
    delay_frames: 0,
    radio: None,
    needs_vocoder: false,
    rtp: &[],
    new_encoder: |_, _| None,
    new_decoder: |_, _| None,
};

/// A codec, as a row of the codec table. Get it `from` an adapter's [`Codec`] or from the
/// [`SpeechCodec`] of a SIP leg.
///
/// Two ends with the same `Coding` can exchange frames without a decoder, even if they pack them
/// differently. So both laws of G.711 are packings of PCM, and one row serves both packings of AMR-WB.
#[derive(Debug, Clone, Copy)]
pub struct Coding {
    name: &'static str,
    /// 8000 or 16000.
    sample_rate: u32,
    /// The samples in one frame.
    samples: usize,
    delay_frames: usize,
    /// What adapters call it, if radios use it.
    radio: Option<Codec>,
    needs_vocoder: bool,
    /// The RTP formats that carry it. Each has its SDP name and clock rate in [`SpeechCodec`].
    rtp: &'static [(SpeechCodec, Packing)],
    /// These give `None` if this build lacks the coder.
    pub(super) new_encoder: fn(Coding, AmrWbCodec) -> Option<Box<dyn Encode>>,
    pub(super) new_decoder: fn(Coding, AmrWbCodec) -> Option<Box<dyn Decode>>,
}

/// How frames lie in an RTP payload.
#[derive(Debug, Clone, Copy)]
pub(super) enum Packing {
    /// One octet of G.711 µ-law for each sample (RFC 3551).
    MuLaw,
    /// The same in A-law.
    ALaw,
    /// RFC 4867, bandwidth-efficient or octet-aligned.
    AmrWb,
    /// Frames of one size, back to back with no header.
    WholeFrames(Codec),
}

impl Coding {
    /// The row that follows from what `lmr-adapters` says about `codec`, with the adapter's coders.
    fn declared(codec: Codec) -> Self {
        Self {
            name: codec.name(),
            sample_rate: codec.sample_rate(),
            samples: codec.frame_samples(),
            delay_frames: codec.delay_frames(),
            radio: Some(codec),
            needs_vocoder: false,
            rtp: &[],
            new_encoder: declared::new_encoder,
            new_decoder: declared::new_decoder,
        }
    }

    /// Its name, for logs and messages.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The samples in a second of the PCM that its encoder takes and its decoder gives.
    pub fn sample_rate(&self) -> u32 {
        self.sample_rate
    }

    /// The samples in one frame.
    pub fn samples(&self) -> usize {
        self.samples
    }

    /// How much speech one frame holds.
    pub fn frame_duration(&self) -> Duration {
        Duration::from_micros(self.samples as u64 * 1_000_000 / u64::from(self.sample_rate))
    }

    /// The frames of silence that push the last speech through an encoder.
    pub fn delay_frames(&self) -> usize {
        self.delay_frames
    }

    /// Whether the `vocoder` key of an LMR system chooses its coder. Any other codec has its own.
    pub fn needs_vocoder(&self) -> bool {
        self.needs_vocoder
    }

    /// The length of one frame on a call's timeline.
    pub(crate) fn frame_ticks(&self) -> usize {
        self.samples * (TICKS_PER_SECOND / self.sample_rate) as usize
    }

    /// Whether its frames are plain samples, which can be cut anywhere.
    pub(crate) fn is_pcm(&self) -> bool {
        self.radio == Some(Codec::Pcm)
    }

    /// The codec of its frames, if they are held as [`Coded::Frame`](super::Coded::Frame).
    pub(crate) fn frame_codec(&self) -> Option<Codec> {
        self.radio.filter(|_| !self.is_pcm())
    }

    /// The RTP formats that carry it.
    pub(crate) fn rtp_formats(&self) -> impl Iterator<Item = SpeechCodec> {
        self.rtp.iter().map(|(format, _)| *format)
    }

    /// Parameters such as the AMR-WB mode set do not make another format.
    fn packing(&self, format: SpeechCodec) -> Option<Packing> {
        let listed = self.rtp.iter().find(|(it, _)| discriminant(it) == discriminant(&format));
        listed.map(|(_, packing)| *packing)
    }
}

impl PartialEq for Coding {
    fn eq(&self, other: &Self) -> bool {
        // An adapter may give its codec the name of one that only SIP legs use.
        self.radio == other.radio && self.name == other.name
    }
}

impl Eq for Coding {}

impl From<Codec> for Coding {
    fn from(codec: Codec) -> Self {
        let listed = TABLE.iter().find(|row| row.radio == Some(codec));
        listed.copied().unwrap_or_else(|| Self::declared(codec))
    }
}

impl From<SpeechCodec> for Coding {
    fn from(format: SpeechCodec) -> Self {
        *TABLE.iter().find(|row| row.packing(format).is_some()).unwrap_or(&UNKNOWN)
    }
}

impl Packing {
    /// `None` if no row lists `format`.
    pub(super) fn of(format: SpeechCodec) -> Option<Self> {
        TABLE.iter().find_map(|row| row.packing(format))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_format_that_sdp_can_name_has_one_row_and_fits_the_timeline() {
        for format in SpeechCodec::ALL.iter().copied() {
            let rows = TABLE.iter().filter(|row| row.packing(format).is_some()).count();
            assert_eq!(rows, 1, "{format:?}");
            assert!(TICKS_PER_SECOND.is_multiple_of(format.clock_rate()), "{format:?}");
        }
    }
}
