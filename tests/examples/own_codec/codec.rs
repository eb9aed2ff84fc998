//! A made-up codec: each sample is one unsigned byte, and a frame holds 30 ms at 8 kHz.

use std::time::Duration;

use lmr_adapters::{Codec, SetupError};

const SILENCE: [u8; 240] = [0x80; 240];

/// Declares the codec, or finds it if that has been done.
pub fn declare() -> Result<Codec, SetupError> {
    let description = Codec::describe("unsigned-8", 8_000, Duration::from_millis(30), &SILENCE);
    // A real codec would make its state here, and move it into each closure.
    description.declare(|| Box::new(encode), || Box::new(decode))
}

fn encode(pcm: &[i16], frame: &mut [u8]) {
    for (byte, sample) in frame.iter_mut().zip(pcm) {
        *byte = sample.to_be_bytes()[0] ^ 0x80;
    }
}

/// A lost frame is played as silence.
fn decode(frame: Option<&[u8]>, pcm: &mut [i16]) {
    for (sample, byte) in pcm.iter_mut().zip(frame.unwrap_or(&SILENCE)) {
        *sample = i16::from_be_bytes([byte ^ 0x80, 0]);
    }
}
