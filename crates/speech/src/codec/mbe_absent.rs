//! Takes the place of `mbe.rs` in a build without `soft-vocoder`, where no software vocoder can be
//! made.

use lmr_adapters::Codec;

use super::{AmrWbCodec, Coded, Coding, Decode, Encode};

pub(super) fn new_encoder(_: Coding, _: AmrWbCodec) -> Option<Box<dyn Encode>> {
    None
}

pub(super) fn new_decoder(_: Coding, _: AmrWbCodec) -> Option<Box<dyn Decode>> {
    None
}

pub(crate) enum Converter {}

impl Converter {
    pub(crate) fn new(_: Codec, _: Codec) -> Option<Self> {
        None
    }

    pub(crate) fn convert(&mut self, _: &Coded) -> Coded {
        match *self {}
    }
}
