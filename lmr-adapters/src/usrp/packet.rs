//! The datagrams of the USRP protocol.

use nom::{
    IResult, Parser,
    bytes::complete::{tag, take},
    number::complete::{be_u32, le_u32},
};

use super::dtmf;
use crate::Codec;

const VOICE: u32 = 0;
const DTMF: u32 = 1;
const TEXT: u32 = 2;
const PING: u32 = 3;
const TLV: u32 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    pub sequence: u32,
    pub body: Body<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Body<'a> {
    /// One frame of [`Codec::Pcm`].
    Voice(&'a [u8]),
    Unkey,
    Dtmf(char),
    /// Talker information or a ping.
    Information,
    /// Compressed audio, or a type that is not known.
    Unsupported,
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let header: IResult<_, _, ()> =
            (tag("USRP"), be_u32, take(4u8), be_u32, take(4u8), le_u32, take(8u8)).parse(datagram);
        let (payload, (_, sequence, _memory, keyup, _talkgroup, kind, _)) = header.ok()?;
        // Senders disagree on the byte order of this one field.
        let body = match (kind.min(kind.swap_bytes()), payload) {
            (VOICE, _) if keyup == 0 => Body::Unkey,
            (VOICE, []) => Body::Information,
            (VOICE, _) if payload.len() == Codec::Pcm.frame_len() => Body::Voice(payload),
            (DTMF, [key, ..]) => Body::Dtmf(dtmf::key(*key)?),
            (VOICE | DTMF, _) => return None,
            (TEXT | PING | TLV, _) => Body::Information,
            _ => Body::Unsupported,
        };
        Some(Self { sequence, body })
    }

    pub fn encode(&self) -> Vec<u8> {
        let (keyup, kind, payload): (u32, u32, &[u8]) = match self.body {
            Body::Voice(samples) => (1, VOICE, samples),
            Body::Unkey => (0, VOICE, &[]),
            Body::Dtmf(key) => (0, DTMF, &[key as u8]),
            Body::Information => (0, PING, &[]),
            Body::Unsupported => (0, u32::MAX, &[]),
        };
        let (sequence, keyup, kind) =
            (self.sequence.to_be_bytes(), keyup.to_be_bytes(), kind.to_le_bytes());
        [&b"USRP"[..], &sequence, &[0; 4], &keyup, &[0; 4], &kind, &[0; 8], payload].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_type_is_sent_little_endian_and_read_in_either_order() {
        let packet = Packet { sequence: 0x0102, body: Body::Dtmf('#') };
        let mut datagram = packet.encode();
        assert_eq!(
            datagram,
            b"USRP\0\0\x01\x02\0\0\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0#"
        );
        assert_eq!(Packet::parse(&datagram), Some(packet));
        datagram[20..24].reverse();
        assert_eq!(Packet::parse(&datagram), Some(packet));
    }

    #[test]
    fn voice_is_keyed_and_exactly_one_frame() {
        let datagram = Packet { sequence: 1, body: Body::Voice(&[7; 320]) }.encode();
        assert_eq!((datagram.len(), &datagram[12..16]), (352, &[0, 0, 0, 1][..]));
        assert_eq!(Packet::parse(&datagram[..351]), None);
    }
}
