//! The RTP payload of the ISSI: a control byte, a header for each block, and then the blocks.
//!
//! The first block is the [`PacketType`], which is the floor control. It may be followed by a
//! [`PttWord`] that names the talker, a [`HeaderWord`], and [`Voice`] frames.

use bytes::BufMut;
use nom::{
    IResult, Parser,
    bytes::complete::take,
    combinator::{all_consuming, map_opt, rest, verify},
    multi::count,
    number::complete::{be_u16, be_u24, be_u32, u8 as byte},
};

use super::names::SystemId;
use crate::Talkgroup;

const IMBE: u8 = 0;
const PACKET_TYPE: u8 = 1;
const HEADER_WORD: u8 = 5;
const PTT_WORD: u8 = 11;
/// This block starts as a PTT word does. The remainder names the console's position and its source
/// of speech.
const CONSOLE_PTT_WORD: u8 = 15;

/// The algorithm ID of speech that is not encrypted.
const CLEAR: u8 = 0x80;
/// The frame types of a superframe, in order.
const SUPERFRAME: [u8; 18] = [
    0xC2, 0xC3, 0xC4, 0xC5, 0xC6, 0xC7, 0xC8, 0xC9, 0x6A, 0xCB, 0xCC, 0x6D, 0x6E, 0x6F, 0x70, 0x71,
    0x72, 0x73,
];
pub const SUPERFRAME_LEN: usize = SUPERFRAME.len();
/// The frame whose part of the encryption sync starts with the algorithm ID.
const ALGORITHM_FRAME: u8 = 0x70;

/// The payload of one RTP packet.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Payload {
    pub signal: bool,
    pub blocks: Vec<Block>,
    /// The packet announced blocks that were not all there. Those are left out.
    pub truncated: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    /// The E bit.
    pub extended: bool,
    pub time_offset: u16,
    pub body: Body,
}

/// The content of a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body {
    PacketType(PacketType),
    Ptt(PttWord),
    Header(HeaderWord),
    Voice(Voice),
    /// A block of this type, which is not read in full or does not fit its layout.
    Other(u8, Vec<u8>),
}

/// What a packet is for. The order is that of the codes on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Request,
    Grant,
    Progress,
    End,
    Start,
    Mute,
    Unmute,
    Wait,
    Deny,
    Heartbeat,
    HeartbeatQuery,
}

impl Kind {
    fn from_code(code: u8) -> Option<Self> {
        use Kind::*;
        let kinds = [
            Request,
            Grant,
            Progress,
            End,
            Start,
            Mute,
            Unmute,
            Wait,
            Deny,
            Heartbeat,
            HeartbeatQuery,
        ];
        kinds.get(usize::from(code)).copied()
    }
}

/// The first block of every packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketType {
    /// The M bit: the spurt is muted.
    pub mute: bool,
    pub kind: Kind,
    pub service_options: u8,
    /// The transmission sequence number, which names a talk spurt. 7 bits.
    pub tsn: u8,
    /// The L bit: the talker has lost the floor.
    pub losing_audio: bool,
    /// In a heartbeat, the seconds between heartbeats.
    pub interval: u8,
}

impl PacketType {
    pub const EMERGENCY: u8 = 0x80;
    pub const PROTECTED: u8 = 0x40;
    const DEFAULT_PRIORITY: u8 = 4;

    /// A packet about the talk spurt `tsn`.
    pub fn new(kind: Kind, tsn: u8, emergency: bool) -> Self {
        let service_options = Self::DEFAULT_PRIORITY | if emergency { Self::EMERGENCY } else { 0 };
        Self { mute: false, kind, service_options, tsn, losing_audio: false, interval: 0 }
    }

    /// A heartbeat or a heartbeat query.
    pub fn heartbeat(kind: Kind, interval: u8) -> Self {
        Self { service_options: 0, interval, ..Self::new(kind, 0, false) }
    }

    pub fn is_emergency(self) -> bool {
        self.service_options & Self::EMERGENCY != 0
    }
}

/// Who talks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PttWord {
    pub system: SystemId,
    /// Zero while the RFSS does not know it.
    pub unit: u32,
    pub priority_type: u8,
    pub priority_level: u8,
}

impl PttWord {
    pub const NORMAL: u8 = 0;
    pub const PRIORITY: u8 = 1;
    pub const PREEMPTIVE: u8 = 2;

    pub fn new(system: SystemId, unit: u32) -> Self {
        Self {
            system,
            unit,
            priority_type: Self::NORMAL,
            priority_level: PacketType::DEFAULT_PRIORITY,
        }
    }
}

/// What precedes the speech of a spurt on the air: its group, and how it is encrypted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HeaderWord {
    pub message_indicator: [u8; 9],
    pub algorithm: u8,
    pub key: u16,
    pub manufacturer: u8,
    pub group: u16,
    pub nid: u16,
    pub flags: u8,
}

impl HeaderWord {
    /// For speech in the clear, with the network access code that every receiver opens to.
    pub fn clear(group: Talkgroup) -> Self {
        let group = group.0 as u16;
        Self {
            message_indicator: [0; 9],
            algorithm: CLEAR,
            key: 0,
            manufacturer: 0,
            group,
            nid: 0xF7E0,
            flags: 0,
        }
    }
}

/// One IMBE frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Voice {
    pub frame_type: u8,
    pub imbe: [u8; 11],
    pub error_status: u16,
    /// Low-speed data or a piece of the encryption sync, by frame type.
    pub extra: Vec<u8>,
}

impl Voice {
    /// Frame number `count` of a talk spurt in the clear.
    pub fn clear(count: usize, imbe: [u8; 11]) -> Self {
        let frame_type = SUPERFRAME[count % SUPERFRAME_LEN];
        let extra: &[u8] = match frame_type {
            0x6A | 0x73 => &[0; 3],
            0x6D..=0x6F => &[0; 4],
            ALGORITHM_FRAME => &[CLEAR, 0, 0, 0],
            // The Reed-Solomon parity of that encryption sync.
            0x71 => &[0xAC, 0xB8, 0xA4, 0],
            0x72 => &[0x9B, 0xDC, 0x75, 0],
            _ => &[],
        };
        Self { frame_type, imbe, error_status: 0, extra: extra.to_vec() }
    }

    /// Its place in the superframe.
    pub fn position(&self) -> Option<usize> {
        SUPERFRAME.iter().position(|known| *known == self.frame_type)
    }
}

impl Payload {
    pub fn new(packet_type: PacketType) -> Self {
        let signal = matches!(packet_type.kind, Kind::Grant | Kind::Start | Kind::Progress);
        Self { signal, blocks: Vec::new(), truncated: false }.with(Body::PacketType(packet_type))
    }

    pub fn with(mut self, body: Body) -> Self {
        self.blocks.push(Block { extended: true, time_offset: 0, body });
        self
    }

    /// None if the block headers are not all there, or are in the compact form.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut input, (control, headers)) = block_headers(bytes).ok()?;
        let mut payload =
            Self { signal: control & 0x80 != 0, blocks: Vec::new(), truncated: false };
        for header in headers {
            let Some((block, after)) = input.split_at_checked(header as usize & 0x3FF) else {
                payload.truncated = true;
                break;
            };
            input = after;
            payload.blocks.push(Block {
                extended: header >> 31 == 1,
                time_offset: (header >> 10) as u16 & 0x3FFF,
                body: Body::parse((header >> 24) as u8 & 0x7F, block),
            });
        }
        Some(payload)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![u8::from(self.signal) << 7 | self.blocks.len() as u8];
        let mut bodies = Vec::new();
        for Block { extended, time_offset, body } in &self.blocks {
            let start = bodies.len();
            let block_type = u8::from(*extended) << 7 | body.encode(&mut bodies);
            bytes.put_u32(
                u32::from(block_type) << 24
                    | u32::from(*time_offset) << 10
                    | (bodies.len() - start) as u32,
            );
        }
        bytes.append(&mut bodies);
        bytes
    }

    /// The block that every packet starts with.
    pub fn packet_type(&self) -> Option<PacketType> {
        if let Body::PacketType(packet_type) = self.blocks.first()?.body {
            Some(packet_type)
        } else {
            None
        }
    }

    /// Who talks, be it a radio or a console. A word that names a unit goes before one that does not.
    pub fn ptt(&self) -> Option<PttWord> {
        self.bodies().filter_map(Body::ptt).min_by_key(|word| word.unit == 0)
    }

    pub fn voice(&self) -> impl Iterator<Item = &Voice> {
        self.bodies()
            .filter_map(|body| if let Body::Voice(voice) = body { Some(voice) } else { None })
    }

    /// Whether any block says that the speech is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.bodies().any(|body| match body {
            Body::PacketType(packet) => packet.service_options & PacketType::PROTECTED != 0,
            Body::Header(word) => word.algorithm != CLEAR,
            Body::Voice(voice) if voice.frame_type == ALGORITHM_FRAME => {
                voice.extra.first().is_some_and(|algorithm| *algorithm != CLEAR)
            }
            _ => false,
        })
    }

    /// Whether a block was cut off or not understood.
    pub fn has_skipped_blocks(&self) -> bool {
        let is_skipped = |body: &Body| matches!(body, Body::Other(..)) && body.ptt().is_none();
        self.truncated || self.bodies().any(is_skipped)
    }

    fn bodies(&self) -> impl Iterator<Item = &Body> {
        self.blocks.iter().map(|block| &block.body)
    }
}

impl Body {
    fn parse(block_type: u8, bytes: &[u8]) -> Self {
        let parsed = match block_type {
            PACKET_TYPE => all_consuming(packet_type).map(Self::PacketType).parse(bytes).ok(),
            PTT_WORD => all_consuming(ptt_word).map(Self::Ptt).parse(bytes).ok(),
            HEADER_WORD => all_consuming(header_word).map(Self::Header).parse(bytes).ok(),
            IMBE => voice.map(Self::Voice).parse(bytes).ok(),
            _ => None,
        };
        parsed.map_or_else(|| Self::Other(block_type, bytes.to_vec()), |(_, body)| body)
    }

    fn ptt(&self) -> Option<PttWord> {
        match self {
            Self::Ptt(word) => Some(*word),
            Self::Other(CONSOLE_PTT_WORD, bytes) => ptt_word(bytes).ok().map(|(_, word)| word),
            _ => None,
        }
    }

    /// Returns the block type.
    fn encode(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Self::PacketType(packet) => {
                out.put_u8(u8::from(packet.mute) << 7 | packet.kind as u8);
                out.put_u8(packet.service_options);
                out.put_u8(packet.tsn << 1 | u8::from(packet.losing_audio));
                out.put_u8(packet.interval);
                PACKET_TYPE
            }
            Self::Ptt(word) => {
                out.put_u32(word.system.wacn << 12 | u32::from(word.system.system));
                out.put_uint(word.unit.into(), 3);
                out.put_u8(word.priority_type << 4 | word.priority_level);
                PTT_WORD
            }
            Self::Header(word) => {
                out.put_slice(&word.message_indicator);
                out.put_u8(word.algorithm);
                out.put_u16(word.key);
                out.put_u8(word.manufacturer);
                out.put_u16(word.group);
                out.put_u16(word.nid);
                out.put_u8(word.flags);
                HEADER_WORD
            }
            Self::Voice(voice) => {
                out.put_u8(voice.frame_type);
                out.put_slice(&voice.imbe);
                out.put_u16(voice.error_status);
                out.put_slice(&voice.extra);
                IMBE
            }
            Self::Other(block_type, bytes) => {
                out.put_slice(bytes);
                *block_type
            }
        }
    }
}

fn block_headers(input: &[u8]) -> IResult<&[u8], (u8, Vec<u32>)> {
    let (input, control) = verify(byte, |control| control & 0x40 == 0).parse(input)?;
    count(be_u32, usize::from(control & 0x3F)).map(|headers| (control, headers)).parse(input)
}

fn packet_type(input: &[u8]) -> IResult<&[u8], PacketType> {
    map_opt((byte, byte, byte, byte), |(first, service_options, third, interval)| {
        let (mute, kind) = (first & 0x80 != 0, Kind::from_code(first & 0x7F)?);
        Some(PacketType {
            mute,
            kind,
            service_options,
            tsn: third >> 1,
            losing_audio: third & 1 != 0,
            interval,
        })
    })
    .parse(input)
}

fn ptt_word(input: &[u8]) -> IResult<&[u8], PttWord> {
    let (input, (system, unit, priority)) = (be_u32, be_u24, byte).parse(input)?;
    let system = SystemId { wacn: system >> 12, system: system as u16 & 0xFFF };
    Ok((
        input,
        PttWord { system, unit, priority_type: priority >> 4, priority_level: priority & 0xF },
    ))
}

fn header_word(input: &[u8]) -> IResult<&[u8], HeaderWord> {
    let (input, (message_indicator, algorithm, key, manufacturer, group, nid, flags)) =
        (array, byte, be_u16, byte, be_u16, be_u16, byte).parse(input)?;
    Ok((input, HeaderWord { message_indicator, algorithm, key, manufacturer, group, nid, flags }))
}

fn voice(input: &[u8]) -> IResult<&[u8], Voice> {
    let (input, (frame_type, imbe, error_status, extra)) =
        (byte, array, be_u16, rest).parse(input)?;
    Ok((input, Voice { frame_type, imbe, error_status, extra: extra.to_vec() }))
}

fn array<const N: usize>(input: &[u8]) -> IResult<&[u8], [u8; N]> {
    map_opt(take(N), |bytes: &[u8]| bytes.try_into().ok()).parse(input)
}
