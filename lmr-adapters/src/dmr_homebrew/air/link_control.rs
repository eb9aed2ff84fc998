//! Full link control: the nine bytes that say who talks to whom.

use nom::{
    IResult, Parser,
    number::complete::{be_u8, be_u24},
};

use crate::{
    Destination, Position, RadioId, Talkgroup,
    common::{
        fec::{get_bits, set_bits},
        notice::Subject,
    },
};

// Full link control opcodes.
const GROUP_VOICE: u8 = 0;
const PRIVATE_VOICE: u8 = 3;
const ALIAS_HEADER: u8 = 4;
const ALIAS_LAST_BLOCK: u8 = 7;
const GPS: u8 = 8;

const STANDARD_FEATURES: u8 = 0;
const PROTECTED: u8 = 0x80;
// Service options.
const EMERGENCY: u8 = 0x80;
const PRIVACY: u8 = 0x40;

const DEGREES_EAST: f64 = 360.0 / (1 << 25) as f64;
const DEGREES_NORTH: f64 = 180.0 / (1 << 24) as f64;
const ALL_CALL: u32 = 0xFF_FFFF;

/// A voice call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Call {
    pub source: RadioId,
    pub destination: Destination,
    pub emergency: bool,
    pub privacy: bool,
}

impl Call {
    pub fn new(source: RadioId, destination: Destination) -> Self {
        Self { source, destination, emergency: false, privacy: false }
    }
}

impl From<Call> for Subject {
    fn from(call: Call) -> Self {
        (call.source, call.destination).into()
    }
}

/// The contents of a header, of a terminator, or of one superframe's embedded signalling.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LinkControl {
    Voice(Call),
    /// Part of a talker alias: 0 for its header, then 1 to 3.
    Alias(u8, [u8; 7]),
    Gps(Position),
    /// Nothing that the gateway reads, or a GPS report without a fix.
    Other,
}

impl LinkControl {
    pub fn parse(lc: &[u8; 9]) -> Self {
        let [first, features, body @ ..] = lc;
        match (first & 0x3F, *features) {
            // Vendors put their feature set on ordinary voice calls, encrypted ones above all.
            (opcode @ (GROUP_VOICE | PRIVATE_VOICE), _) => {
                let fields: IResult<_, _, ()> = (be_u8, be_u24, be_u24).parse(&body[..]);
                let Ok((_, (options, to, from))) = fields else { return Self::Other };
                Self::Voice(Call {
                    source: RadioId(from),
                    destination: Destination::from_dmr(opcode == PRIVATE_VOICE, to),
                    emergency: options & EMERGENCY != 0,
                    privacy: options & PRIVACY != 0 || first & PROTECTED != 0,
                })
            }
            (opcode @ ALIAS_HEADER..=ALIAS_LAST_BLOCK, STANDARD_FEATURES) => {
                Self::Alias(opcode - ALIAS_HEADER, *body)
            }
            (GPS, STANDARD_FEATURES) if get_bits(body, 7, 49) != 0 => Self::Gps(Position {
                longitude: signed(body, 7, 25) * DEGREES_EAST,
                latitude: signed(body, 32, 24) * DEGREES_NORTH,
            }),
            _ => Self::Other,
        }
    }

    pub fn encode(&self) -> [u8; 9] {
        let mut lc = [0; 9];
        match self {
            Self::Voice(call) => {
                let (private, to) = call.destination.to_dmr();
                lc[0] = if private { PRIVATE_VOICE } else { GROUP_VOICE };
                lc[2] = (u8::from(call.emergency) * EMERGENCY) | (u8::from(call.privacy) * PRIVACY);
                set_bits(&mut lc, 24, 24, to.into());
                set_bits(&mut lc, 48, 24, call.source.0.into());
            }
            Self::Alias(block, text) => {
                lc[0] = ALIAS_HEADER + block;
                lc[2..].copy_from_slice(text);
            }
            Self::Gps(position) => {
                lc[0] = GPS;
                let north = (position.latitude / DEGREES_NORTH).round() as i64;
                set_bits(
                    &mut lc,
                    23,
                    25,
                    (position.longitude / DEGREES_EAST).round() as i64 as u64,
                );
                set_bits(&mut lc, 48, 24, north.min((1 << 23) - 1) as u64);
            }
            Self::Other => lc[0] = 0x3F,
        }
        lc
    }
}

impl Destination {
    pub(in crate::dmr_homebrew) fn from_dmr(private: bool, address: u32) -> Self {
        if private { Self::Radio(RadioId(address)) } else { Self::Talkgroup(Talkgroup(address)) }
    }

    /// Whether it is private, and its address.
    pub(in crate::dmr_homebrew) fn to_dmr(self) -> (bool, u32) {
        match self {
            Self::Radio(radio) => (true, radio.0),
            Self::Talkgroup(talkgroup) => (false, talkgroup.0),
            Self::Everyone => (false, ALL_CALL),
        }
    }
}

/// A two's complement field.
fn signed(bytes: &[u8], offset: usize, len: usize) -> f64 {
    ((get_bits(bytes, offset, len) << (64 - len)) as i64 >> (64 - len)) as f64
}
