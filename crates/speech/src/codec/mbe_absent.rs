//! Without `soft-vocoder`, no software vocoder can be made.

use lmr_adapters::{Codec, Frame};

use super::Coded;

pub enum Vocoder {}

impl Vocoder {
    pub(super) fn new(_: Codec) -> Option<Self> {
        None
    }

    pub(super) fn encode(&mut self, _: &[i16]) -> Option<Frame> {
        match *self {}
    }

    pub(super) fn decode(&mut self, _: Option<&[u8]>) -> Vec<i16> {
        match *self {}
    }
}

pub enum Converter {}

impl Converter {
    pub fn new(_: Codec, _: Codec) -> Option<Self> {
        None
    }

    pub fn convert(&mut self, _: &Coded) -> Coded {
        match *self {}
    }
}
