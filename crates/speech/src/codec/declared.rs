//! The coders of a codec that an adapter has declared, which the adapter itself supplies.

use lmr_adapters::{Codec, Frame};

use super::{AmrWbCodec, Coded, Coding, Decode, Encode};

/// One of the adapter's functions, with the codec that gives the sizes of its buffers.
struct Declared<F>(Codec, F);

pub(super) fn new_encoder(coding: Coding, _: AmrWbCodec) -> Option<Box<dyn Encode>> {
    let codec = coding.frame_codec()?;
    Some(Box::new(Declared(codec, codec.new_encoder()?)))
}

pub(super) fn new_decoder(coding: Coding, _: AmrWbCodec) -> Option<Box<dyn Decode>> {
    let codec = coding.frame_codec()?;
    Some(Box::new(Declared(codec, codec.new_decoder()?)))
}

impl<F: FnMut(&[i16], &mut [u8]) + Send> Encode for Declared<F> {
    fn encode(&mut self, pcm: &[i16]) -> Option<Coded> {
        let Self(codec, encode) = self;
        if pcm.len() != codec.frame_samples() {
            return None;
        }
        let mut data = vec![0; codec.frame_len()];
        encode(pcm, &mut data);
        Some(Coded::Frame(Frame::new(*codec, data)))
    }
}

impl<F: FnMut(Option<&[u8]>, &mut [i16]) + Send> Decode for Declared<F> {
    fn decode(&mut self, frame: &Coded) -> Vec<i16> {
        let Self(codec, decode) = self;
        let mut pcm = vec![0; codec.frame_samples()];
        decode(frame.data_of(*codec), &mut pcm);
        pcm
    }
}
