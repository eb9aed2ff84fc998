//! Floor control messages as RTCP APP packets (TS 24.380 8.1).
//!
//! A packet has the name MCPT, and its subtype says which message it is. The fields follow in any
//! order, each with an ID and a length, and padded to four octets.

use std::str::FromStr;

use bytes::{BufMut, Bytes};
use nom::{
    IResult, Parser,
    bytes::complete::take,
    combinator::verify,
    number::complete::{be_u8, be_u16},
};

use super::{Body, DenyCause, Granted, Indicator, Message, Request, RevokeCause, Taken};

const VERSION_2: u8 = 0x80;
const ACK_REQUIRED: u8 = 0x10;
const RTCP_APP: u8 = 204;
const NAME: &[u8; 4] = b"MCPT";

/// Field IDs (table 8.2.3.1-2).
mod id {
    pub(super) const PRIORITY: u8 = 0;
    pub(super) const DURATION: u8 = 1;
    pub(super) const REJECT_CAUSE: u8 = 2;
    pub(super) const QUEUE_INFO: u8 = 3;
    pub(super) const GRANTED_PARTY: u8 = 4;
    pub(super) const PERMISSION: u8 = 5;
    pub(super) const USER: u8 = 6;
    pub(super) const SEQUENCE: u8 = 8;
    pub(super) const SOURCE: u8 = 10;
    pub(super) const TRACK_INFO: u8 = 11;
    pub(super) const MESSAGE_TYPE: u8 = 12;
    pub(super) const INDICATOR: u8 = 13;
    pub(super) const SSRC: u8 = 14;
    pub(super) const FUNCTIONAL_ALIAS: u8 = 17;
    /// From here on, the length takes two octets.
    pub(super) const FIRST_LONG: u8 = 192;
}

/// A datagram that is not a run of RTCP packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("not an RTCP packet")]
#[non_exhaustive]
pub struct PacketError;

/// A floor control message on the wire.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// The SSRC of the packet's header.
    pub ssrc: u32,
    /// The message.
    pub message: Message,
}

impl Packet {
    /// Reads every floor message of a datagram. Other RTCP packets, unknown messages and unknown
    /// or malformed fields are skipped (8.1.3, 8.1.4).
    pub fn parse(datagram: &[u8]) -> Result<Vec<Self>, PacketError> {
        let mut packets = Vec::new();
        let mut rest = datagram;
        loop {
            let (after, (first, kind, content)) = rtcp(rest).map_err(|_| PacketError)?;
            if kind == RTCP_APP {
                packets.extend(Self::from_app(first & 0x1F, content));
            }
            if after.is_empty() {
                return Ok(packets);
            }
            rest = after;
        }
    }

    fn from_app(subtype: u8, content: &[u8]) -> Option<Self> {
        let (ssrc, named) = content.split_first_chunk()?;
        let fields = Fields(named.strip_prefix(NAME)?);
        let message = Message {
            body: fields.body(subtype & !ACK_REQUIRED)?,
            ack_required: subtype & ACK_REQUIRED != 0,
            indicator: fields.number(id::INDICATOR).map(Indicator),
            track_info: fields.get(id::TRACK_INFO).map(Bytes::copy_from_slice),
        };
        Some(Self { ssrc: u32::from_be_bytes(*ssrc), message })
    }

    /// The packet as one datagram.
    pub fn encode(&self) -> Bytes {
        let Message { body, ack_required, indicator, track_info } = &self.message;
        let ack = if *ack_required { ACK_REQUIRED } else { 0 };
        let mut out = Writer(vec![VERSION_2 | ack | body.subtype(), RTCP_APP, 0, 0]);
        out.0.put_u32(self.ssrc);
        out.0.put_slice(NAME);
        out.body(body);
        out.field(id::TRACK_INFO, track_info.as_deref());
        out.number(id::INDICATOR, indicator.map(|indicator| indicator.0));
        if let Body::Taken(taken) = body {
            out.ssrc(taken.ssrc);
        }
        // The length is in words of four octets, less one.
        let words = (out.0.len() / 4 - 1) as u16;
        out.0[2..4].copy_from_slice(&words.to_be_bytes());
        out.0.into()
    }
}

/// The first octet, the packet type, and what follows the length.
fn rtcp(input: &[u8]) -> IResult<&[u8], (u8, u8, &[u8])> {
    let first = verify(be_u8, |first| first & 0xC0 == VERSION_2);
    let (input, (first, kind, words)) = (first, be_u8, be_u16).parse(input)?;
    let (input, content) = take(usize::from(words) * 4)(input)?;
    Ok((input, (first, kind, content)))
}

fn field(input: &[u8]) -> IResult<&[u8], (u8, &[u8])> {
    let (rest, id) = be_u8(input)?;
    let (rest, length) =
        if id < id::FIRST_LONG { be_u8.map(u16::from).parse(rest)? } else { be_u16(rest)? };
    let (rest, value) = take(length)(rest)?;
    let used = input.len() - rest.len();
    let (rest, _padding) = take(used.next_multiple_of(4) - used)(rest)?;
    Ok((rest, (id, value)))
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn get(&self, wanted: u8) -> Option<&[u8]> {
        nom::combinator::iterator(self.0, field)
            .find(|(id, _)| *id == wanted)
            .map(|(_, value)| value)
    }

    fn octets<const N: usize>(&self, id: u8) -> Option<[u8; N]> {
        self.get(id)?.first_chunk().copied()
    }

    fn octet(&self, id: u8) -> Option<u8> {
        self.octets(id).map(u8::from_be_bytes)
    }

    fn number(&self, id: u8) -> Option<u16> {
        self.octets(id).map(u16::from_be_bytes)
    }

    fn uri<T: FromStr>(&self, id: u8) -> Option<T> {
        // Some peers count their padding in the length.
        str::from_utf8(self.get(id)?).ok()?.trim_end_matches('\0').parse().ok()
    }

    fn body(&self, subtype: u8) -> Option<Body> {
        let ssrc = || self.octets(id::SSRC).map(u32::from_be_bytes);
        let cause = || self.number(id::REJECT_CAUSE);
        Some(match subtype {
            0 => Body::Request(Request {
                priority: self.octet(id::PRIORITY),
                user: self.uri(id::USER),
                functional_alias: self.uri(id::FUNCTIONAL_ALIAS),
            }),
            1 => Body::Granted(Granted {
                duration: self.number(id::DURATION),
                priority: self.octet(id::PRIORITY),
                ssrc: ssrc(),
            }),
            2 => Body::Taken(Taken {
                user: self.uri(id::GRANTED_PARTY),
                functional_alias: self.uri(id::FUNCTIONAL_ALIAS),
                may_request: self.number(id::PERMISSION).map(|permission| permission != 0),
                sequence: self.number(id::SEQUENCE),
                ssrc: ssrc(),
            }),
            3 => Body::Deny(cause().map_or(DenyCause::OTHER, DenyCause)),
            4 => Body::Release(self.uri(id::USER)),
            5 => Body::Idle(self.number(id::SEQUENCE)),
            6 => Body::Revoke(cause().map_or(RevokeCause::OTHER, RevokeCause)),
            8 => Body::QueuePositionRequest(self.uri(id::USER)),
            9 => {
                let [position, priority] = self.octets(id::QUEUE_INFO).unwrap_or([u8::MAX, 0]);
                Body::QueuePositionInfo { position, priority }
            }
            10 => Body::Ack {
                source: self.number(id::SOURCE).unwrap_or_default(),
                message_type: self.octet(id::MESSAGE_TYPE)?,
            },
            _ => return None,
        })
    }
}

struct Writer(Vec<u8>);

impl Writer {
    fn field(&mut self, id: u8, value: Option<impl AsRef<[u8]>>) {
        let Some(value) = value.as_ref().map(AsRef::as_ref) else { return };
        // An identity always fits. A longer Track Info is left out.
        let Ok(length) = u8::try_from(value.len()) else { return };
        self.0.put_slice(&[id, length]);
        self.0.put_slice(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    fn number(&mut self, id: u8, value: Option<u16>) {
        self.field(id, value.map(u16::to_be_bytes));
    }

    fn octet(&mut self, id: u8, value: Option<u8>) {
        self.field(id, value.map(|value| [value, 0]));
    }

    fn ssrc(&mut self, ssrc: Option<u32>) {
        self.field(id::SSRC, ssrc.map(|ssrc| [&ssrc.to_be_bytes()[..], &[0, 0]].concat()));
    }

    fn body(&mut self, body: &Body) {
        match body {
            Body::Request(request) => {
                self.octet(id::PRIORITY, request.priority);
                self.field(id::USER, request.user.as_ref().map(|user| user.as_str()));
                let alias = request.functional_alias.as_ref();
                self.field(id::FUNCTIONAL_ALIAS, alias.map(|alias| alias.as_str()));
            }
            Body::Granted(granted) => {
                self.number(id::DURATION, granted.duration);
                self.ssrc(granted.ssrc);
                self.octet(id::PRIORITY, granted.priority);
            }
            Body::Taken(taken) => {
                self.field(id::GRANTED_PARTY, taken.user.as_ref().map(|user| user.as_str()));
                self.number(id::PERMISSION, taken.may_request.map(u16::from));
                self.number(id::SEQUENCE, taken.sequence);
                let alias = taken.functional_alias.as_ref();
                self.field(id::FUNCTIONAL_ALIAS, alias.map(|alias| alias.as_str()));
            }
            Body::Deny(DenyCause(cause)) | Body::Revoke(RevokeCause(cause)) => {
                self.number(id::REJECT_CAUSE, Some(*cause));
            }
            Body::Release(user) | Body::QueuePositionRequest(user) => {
                self.field(id::USER, user.as_ref().map(|user| user.as_str()));
            }
            Body::Idle(sequence) => self.number(id::SEQUENCE, *sequence),
            Body::QueuePositionInfo { position, priority } => {
                self.field(id::QUEUE_INFO, Some([*position, *priority]));
            }
            Body::Ack { source, message_type } => {
                self.number(id::SOURCE, Some(*source));
                self.octet(id::MESSAGE_TYPE, Some(*message_type));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        let words = text.split_whitespace().map(|word| u32::from_str_radix(word, 16).unwrap());
        words.flat_map(u32::to_be_bytes).collect()
    }

    const DENY: &str = "83cc0004 11223344 4d435054 02020001 0d028000";

    #[test]
    fn packets_composed_from_the_tables_are_read_and_written_alike() {
        let normal = |body| Message::new(body, Indicator::NORMAL);
        let ssrc = Some(0x0A0B_0C0D);
        let granted = Granted { duration: Some(30), priority: Some(5), ssrc };
        let granted = Message { ack_required: true, ..normal(Body::Granted(granted)) };
        let taken = Taken {
            user: "sip:4711@lmr.example".parse().ok(),
            may_request: Some(true),
            sequence: Some(1),
            ssrc,
            ..Taken::default()
        };
        for (bytes, message) in [
            (
                "80cc0004 11223344 4d435054 00020500 0d028000",
                normal(Body::Request(Request { priority: Some(5), ..Request::default() })),
            ),
            ("8acc0004 11223344 4d435054 0a020000 0c020100", granted.acknowledgement(0).unwrap()),
            ("91cc0007 11223344 4d435054 0102001e 0e060a0b 0c0d0000 00020500 0d028000", granted),
            (
                "82cc000d 11223344 4d435054 04147369 703a3437 3131406c 6d722e65 78616d70 6c650000
                 05020001 08020001 0d028000 0e060a0b 0c0d0000",
                normal(Body::Taken(taken)),
            ),
            (DENY, normal(Body::Deny(DenyCause::FLOOR_TAKEN))),
        ] {
            let packet = Packet { ssrc: 0x1122_3344, message };
            assert_eq!(packet.encode(), hex(bytes));
            assert_eq!(Packet::parse(&hex(bytes)), Ok(vec![packet]));
        }
    }

    #[test]
    fn what_is_unknown_is_skipped() {
        let receiver_report = "80c90001 11223344";
        let unknown_subtype = "8dcc0002 11223344 4d435054";
        let long_field_first = "85cc0005 11223344 4d435054 c8000201 02000000 08020007";
        let datagram = hex(&[receiver_report, unknown_subtype, long_field_first, DENY].join(" "));
        let bodies: Vec<_> =
            Packet::parse(&datagram).unwrap().into_iter().map(|p| p.message.body).collect();
        assert_eq!(bodies, [Body::Idle(Some(7)), Body::Deny(DenyCause::FLOOR_TAKEN)]);
    }

    #[test]
    fn a_truncated_packet_is_an_error() {
        let packet = hex(DENY);
        for length in 0..packet.len() {
            assert_eq!(Packet::parse(&packet[..length]), Err(PacketError), "{length} bytes");
        }
    }
}
