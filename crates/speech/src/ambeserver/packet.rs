//! The packets of a DVSI AMBE-3000 chip, one to a datagram.

use lmr_adapters::{Codec, Frame};
use nom::{
    IResult, Parser,
    bytes::complete::tag,
    combinator::all_consuming,
    multi::length_data,
    number::complete::{be_u16, u8},
    sequence::preceded,
};

use crate::codec::Coded;

/// The samples in a speech packet: 20 ms at 8 kHz, whatever the rate.
const SAMPLES: usize = 160;

const START: u8 = 0x61;
const CONTROL: u8 = 0x00;
const CHANNEL: u8 = 0x01;
const SPEECH: u8 = 0x02;

const SPEECH_DATA: u8 = 0x00;
const CHANNEL_DATA: u8 = 0x01;
const ENCODER_MODE: u8 = 0x05;
const DECODER_MODE: u8 = 0x06;
const RATE_WORDS: u8 = 0x0A;
const INIT: u8 = 0x0B;
const PARITY: u8 = 0x2F;
const COMPAND: u8 = 0x32;
const RESET: u8 = 0x33;
const READY: u8 = 0x39;
const PARITY_MODE: u8 = 0x3F;

/// 2450 bit/s of speech and 1150 of FEC.
const DMR_RATE: [u16; 6] = [0x0431, 0x0754, 0x2400, 0x0000, 0x0000, 0x6F48];
/// 4400 bit/s and no FEC. Only the P25 model of the chip has it.
const IMBE_RATE: [u16; 6] = [0x0558, 0x086B, 0x0000, 0x0000, 0x0000, 0x0158];

/// A codec that a chip can be set to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChipRate {
    AmbePlus2,
    Imbe,
}

impl ChipRate {
    pub(crate) const ALL: [Self; 2] = [Self::AmbePlus2, Self::Imbe];

    /// `None` if no chip can code `codec`.
    pub(crate) fn of(codec: Codec) -> Option<Self> {
        Self::ALL.into_iter().find(|rate| rate.codec() == codec)
    }

    pub(crate) fn codec(self) -> Codec {
        match self {
            Self::AmbePlus2 => Codec::AmbePlus2,
            Self::Imbe => Codec::Imbe,
        }
    }
}

/// A command that sets the chip up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Control {
    Reset,
    /// For a chip that ignores packets with no parity field.
    ResetWithParity,
    ParityOff,
    /// No noise suppression, tone detection, discontinuous transmission or echo control.
    PlainEncoder,
    /// No frame is to be repeated, or replaced by a tone or comfort noise.
    PlainDecoder,
    /// Samples are 16-bit linear, not A-law or µ-law.
    CompandingOff,
    Rate(ChipRate),
    /// Clears the state of the encoder and the decoder.
    Init,
}

impl Control {
    /// The settings that a reset takes from the chip's pins, which differ from board to board.
    pub(crate) const MODES: [Self; 3] =
        [Self::PlainEncoder, Self::PlainDecoder, Self::CompandingOff];

    pub(crate) fn encode(self) -> Vec<u8> {
        let with_parity = |fields: &[u8]| {
            let mut packet = packet(CONTROL, &[fields, &[PARITY, 0]].concat());
            let last = packet.len() - 1;
            packet[last] = packet[1..].iter().fold(0, |parity, byte| parity ^ byte);
            packet
        };
        match self {
            Self::Reset => packet(CONTROL, &[RESET]),
            Self::ResetWithParity => with_parity(&[RESET]),
            Self::ParityOff => with_parity(&[PARITY_MODE, 0]),
            Self::PlainEncoder => packet(CONTROL, &[ENCODER_MODE, 0, 0]),
            Self::PlainDecoder => packet(CONTROL, &[DECODER_MODE, 0, 0]),
            Self::CompandingOff => packet(CONTROL, &[COMPAND, 0]),
            Self::Rate(rate) => {
                let words = match rate {
                    ChipRate::AmbePlus2 => DMR_RATE,
                    ChipRate::Imbe => IMBE_RATE,
                };
                packet(
                    CONTROL,
                    &[&[RATE_WORDS], words.map(u16::to_be_bytes).as_flattened()].concat(),
                )
            }
            Self::Init => packet(CONTROL, &[INIT, 0x03]),
        }
    }

    /// Whether `datagram` says that this was done; `None` if it answers something else.
    pub(crate) fn outcome(self, datagram: &[u8]) -> Option<bool> {
        match (self, split(datagram)?) {
            (Self::Reset | Self::ResetWithParity, (CONTROL, [READY, ..])) => Some(true),
            (Self::ParityOff, (CONTROL, [PARITY_MODE, status, ..]))
            | (Self::PlainEncoder, (CONTROL, [ENCODER_MODE, status, ..]))
            | (Self::PlainDecoder, (CONTROL, [DECODER_MODE, status, ..]))
            | (Self::CompandingOff, (CONTROL, [COMPAND, status, ..]))
            | (Self::Rate(_), (CONTROL, [RATE_WORDS, status, ..]))
            | (Self::Init, (CONTROL, [INIT, status, ..])) => Some(*status == 0),
            _ => None,
        }
    }
}

/// Whether the answer to a reset shows that the chip starts with parity on.
pub(crate) fn has_parity(ready: &[u8]) -> bool {
    matches!(split(ready), Some((CONTROL, [READY, PARITY, _])))
}

/// The request to encode PCM or to decode anything else. A missing frame is decoded as silence.
pub(crate) fn request(codec: Codec, frame: &Coded) -> Vec<u8> {
    let bits = match frame {
        Coded::Pcm(pcm) => {
            let samples = pcm.iter().flat_map(|sample| sample.to_be_bytes());
            let fields: Vec<_> =
                [SPEECH_DATA, pcm.len() as u8].into_iter().chain(samples).collect();
            return packet(SPEECH, &fields);
        }
        Coded::Frame(_) | Coded::AmrWb(_) | Coded::Missing => frame.data_of(codec),
    };
    let bits = bits.unwrap_or(codec.silence());
    packet(CHANNEL, &[&[CHANNEL_DATA, 8 * bits.len() as u8], bits].concat())
}

/// The frame in an answer. Fields after it are ignored.
pub(crate) fn answer(codec: Codec, datagram: &[u8]) -> Option<Coded> {
    match split(datagram)? {
        (SPEECH, [SPEECH_DATA, count, samples @ ..]) if usize::from(*count) == SAMPLES => {
            let samples = samples.as_chunks().0.get(..SAMPLES)?;
            Some(Coded::Pcm(samples.iter().copied().map(i16::from_be_bytes).collect()))
        }
        (CHANNEL, [CHANNEL_DATA, count, bits @ ..])
            if usize::from(*count) == 8 * codec.frame_len() =>
        {
            Some(Frame::new(codec, bits.get(..codec.frame_len())?.to_vec()).into())
        }
        _ => None,
    }
}

fn packet(kind: u8, fields: &[u8]) -> Vec<u8> {
    let [high, low] = (fields.len() as u16).to_be_bytes();
    [&[START, high, low, kind], fields].concat()
}

/// The type and the fields.
fn split(datagram: &[u8]) -> Option<(u8, &[u8])> {
    let length = be_u16.map(|fields| usize::from(fields) + 1);
    let body = length_data(length).and_then((u8, nom::combinator::rest));
    let parsed: IResult<_, _> = all_consuming(preceded(tag(&[START][..]), body)).parse(datagram);
    parsed.ok().map(|(_, packet)| packet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_those_that_other_clients_send() {
        let rate = b"\x61\x00\x0D\x00\x0A\x04\x31\x07\x54\x24\x00\x00\x00\x00\x00\x6F\x48";
        assert_eq!(Control::Rate(ChipRate::AmbePlus2).encode(), rate);
        assert_eq!(Control::Reset.encode(), b"\x61\x00\x01\x00\x33");
        assert_eq!(Control::Init.encode(), b"\x61\x00\x02\x00\x0B\x03");
        let modes: [&[u8]; 3] = [
            b"\x61\x00\x03\x00\x05\x00\x00",
            b"\x61\x00\x03\x00\x06\x00\x00",
            b"\x61\x00\x02\x00\x32\x00",
        ];
        assert_eq!(Control::MODES.map(Control::encode), modes);
        let encode = request(Codec::AmbePlus2, &Coded::Pcm(vec![0x0102; SAMPLES]));
        assert_eq!((&encode[..8], encode.len()), (&b"\x61\x01\x42\x02\x00\xA0\x01\x02"[..], 326));
        let decode = request(Codec::AmbePlus2, &Coded::Missing);
        assert_eq!(decode, [b"\x61\x00\x0B\x01\x01\x48", Codec::AmbePlus2.silence()].concat());
    }

    #[test]
    fn an_answer_of_the_wrong_length_or_rate_is_refused() {
        let frame = request(Codec::AmbePlus2, &Coded::Missing);
        assert!(answer(Codec::AmbePlus2, &frame).is_some());
        assert_eq!(answer(Codec::Imbe, &frame), None);
        for len in 0..frame.len() {
            assert_eq!(answer(Codec::AmbePlus2, &frame[..len]), None);
        }
    }
}
