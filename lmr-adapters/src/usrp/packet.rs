//! The datagrams of the USRP protocol.
//!
//! The header has 32 bytes: `USRP`, and then 32-bit fields, of which only the sequence number, the
//! push-to-talk flag and the type are used. The payload follows.

use nom::{
    IResult, Parser,
    bytes::complete::{tag, take, take_till},
    number::complete::{be_u8, be_u24, be_u32, le_u32},
};

use super::dtmf;
use crate::RadioId;

const VOICE: u32 = 0;
const DTMF: u32 = 1;
const TEXT: u32 = 2;
const PING: u32 = 3;
const TLV: u32 = 4;

/// 120 ms of samples.
const MAX_VOICE_LEN: usize = 1920;
/// The tag of DVSwitch's talker information, in a text packet.
const SET_INFO: u8 = 8;
/// Its repeater ID, talkgroup, timeslot and colour code, of which an analog channel has none.
const DMR_FIELDS: [u8; 9] = [0; 9];
/// DVSwitch's clients read 36 bytes of the name, with its closing zero.
pub(super) const MAX_NAME_LEN: usize = 35;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    pub sequence: u32,
    pub body: Body<'a>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Body<'a> {
    /// Samples as in [`Codec::Pcm`](crate::Codec), and usually one frame of them.
    Voice(&'a [u8]),
    /// The end of a transmission: a voice packet with the push-to-talk flag cleared.
    Unkey,
    Dtmf(char),
    /// Several DTMF keys in one packet, in ASCII.
    DialString(&'a [u8]),
    /// Who is about to talk. Radio 0 stands for none.
    Talker {
        radio: RadioId,
        name: &'a [u8],
    },
    /// A ping, a command or other text.
    Information,
    /// Compressed audio, or a type that is not known.
    Unsupported,
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let header: IResult<_, _, ()> =
            (tag("USRP"), be_u32, take(4u8), be_u32, take(4u8), le_u32, take(8u8)).parse(datagram);
        let (payload, (_, sequence, _memory, keyup, _talkgroup, kind, _)) = header.ok()?;
        // Senders disagree on the byte order of the type. All types are small numbers, so the
        // smaller reading is the right one.
        let body = match (kind.min(kind.swap_bytes()), payload.len()) {
            (VOICE, _) if keyup == 0 => Body::Unkey,
            (VOICE, 0) => Body::Information,
            (VOICE, len @ ..=MAX_VOICE_LEN) if len % 2 == 0 => Body::Voice(payload),
            (VOICE, _) => return None,
            (DTMF, _) => match dial_string(payload)? {
                [key] => Body::Dtmf(dtmf::key(*key)?),
                keys => Body::DialString(keys),
            },
            (TEXT, _) => talker(payload).unwrap_or(Body::Information),
            (PING | TLV, _) => Body::Information,
            _ => Body::Unsupported,
        };
        Some(Self { sequence, body })
    }

    pub fn encode(&self) -> Vec<u8> {
        let (keyup, kind, payload): (u32, u32, &[u8]) = match self.body {
            Body::Voice(samples) => (1, VOICE, samples),
            Body::Unkey => (0, VOICE, &[]),
            Body::Dtmf(key) => (0, DTMF, &[key as u8]),
            Body::DialString(keys) => (0, DTMF, keys),
            // It is not padded to the size of a frame, so that no receiver can play it as one.
            Body::Talker { radio, name } => {
                let value = [&radio.0.to_be_bytes()[1..], &DMR_FIELDS, name, &[0]].concat();
                (0, TEXT, &[&[SET_INFO, value.len() as u8], &value[..]].concat())
            }
            Body::Information => (0, PING, &[]),
            Body::Unsupported => (0, u32::MAX, &[]),
        };
        let (sequence, keyup, kind) =
            (self.sequence.to_be_bytes(), keyup.to_be_bytes(), kind.to_le_bytes());
        [&b"USRP"[..], &sequence, &[0; 4], &keyup, &[0; 4], &kind, &[0; 8], payload].concat()
    }
}

/// The keys, less any padding. DVSwitch's clients also send words in this type of packet, and the
/// letters A to D in those are not keys.
fn dial_string(payload: &[u8]) -> Option<&[u8]> {
    let keys = payload.split(|byte| *byte == 0).next()?.trim_ascii();
    (!keys.is_empty() && keys.iter().all(|key| dtmf::key(*key).is_some())).then_some(keys)
}

fn talker(payload: &[u8]) -> Option<Body<'_>> {
    let name = take_till(|byte| byte == 0);
    let fields: IResult<_, _, ()> =
        (tag(&[SET_INFO][..]), be_u8, be_u24, take(DMR_FIELDS.len()), name).parse(payload);
    let (_, (_, _length, radio, _, name)) = fields.ok()?;
    Some(Body::Talker { radio: RadioId(radio), name })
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
    fn voice_is_keyed_and_has_whole_samples() {
        let datagram = Packet { sequence: 1, body: Body::Voice(&[7; 320]) }.encode();
        assert_eq!((datagram.len(), &datagram[12..16]), (352, &[0, 0, 0, 1][..]));
        assert_eq!(Packet::parse(&datagram[..351]), None);
    }
}
