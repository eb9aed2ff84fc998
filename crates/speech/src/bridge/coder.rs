//! A decoder or an encoder as a transcoder uses it: in software, or on a vocoder chip.
//!
//! Software gives its result at once. A chip gives it some milliseconds later, so its frames are
//! submitted and its answers polled for.

use std::time::Duration;

use super::{Lease, context::Context};
use crate::{
    codec::{AmrWbCodec, Coded, Coding},
    meters::DropCause,
    plan::Vocoder,
};

/// How often a chip that owes answers is polled.
pub(super) const CHIP_POLL: Duration = Duration::from_millis(2);

/// How speech is coded at one end, and what turns it into PCM or back. Listeners with equal
/// settings share one encoder.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct CoderSettings {
    pub coding: Coding,
    /// The AMR-WB mode to encode. Other codecs ignore it.
    pub mode: u8,
    pub gain_db: f32,
    /// It counts only for a codec that [needs one](Coding::needs_vocoder).
    pub vocoder: Vocoder,
}

impl CoderSettings {
    /// In software, with no gain.
    pub(super) fn plain(coding: Coding) -> Self {
        Self { coding, mode: 0, gain_db: 0.0, vocoder: Vocoder::Software }
    }
}

/// `Software` is the codec's `Decoder` or its `Encoder`.
pub(super) enum Coder<Software> {
    Software(Software),
    Chip(Chip),
    /// This build or this LMR system has no vocoder. Frames are dropped and counted.
    Unavailable,
}

impl<Software> Coder<Software> {
    pub(super) fn new(
        settings: &CoderSettings,
        new_software: fn(Coding, AmrWbCodec) -> Option<Software>,
        cx: &Context,
    ) -> Self {
        let coding = settings.coding;
        match (coding.frame_codec().filter(|_| coding.needs_vocoder()), &settings.vocoder) {
            (Some(codec), Vocoder::AmbeServer(servers)) => Self::Chip(Chip {
                lease: cx.env.chips.lease(servers, codec),
                owed: 0,
                has_worked: false,
            }),
            (Some(_), Vocoder::None) => Self::Unavailable,
            (Some(_), Vocoder::Software) | (None, _) => {
                new_software(coding, cx.env.settings.amr_wb_codec)
                    .map_or(Self::Unavailable, Self::Software)
            }
        }
    }

    /// Whether a chip owes answers.
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self, Self::Chip(chip) if chip.owed > 0)
    }

    /// The next answer of a chip. Failures before its first success are left out, so that no
    /// transmitter is keyed for a burst that holds nothing.
    pub(super) fn poll_answer(&mut self, cx: &mut Context) -> Option<Coded> {
        let Self::Chip(chip) = self else { return None };
        while chip.owed > 0 {
            let answer = chip.lease.poll_answer()?;
            chip.owed -= 1;
            if matches!(answer, Coded::Missing) {
                cx.dropped(DropCause::NoVocoder, 1);
            } else {
                chip.has_worked = true;
            }
            if chip.has_worked {
                return Some(answer);
            }
        }
        None
    }
}

/// A vocoder chip, leased for one direction of one talk burst.
pub(super) struct Chip {
    lease: Box<dyn Lease>,
    /// The frames that it has taken and not yet answered.
    owed: usize,
    has_worked: bool,
}

impl Chip {
    pub(super) fn submit(&mut self, frame: Coded, cx: &mut Context) {
        match self.lease.submit(frame) {
            true => self.owed += 1,
            false => cx.dropped(DropCause::NoVocoder, 1),
        }
    }
}
