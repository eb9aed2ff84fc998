//! Control signalling blocks (CSBKs): single bursts that alert, check or answer a radio.
//!
//! A block has an opcode, a feature set ID, two bytes of arguments, two addresses and a CRC.

use crc::{CRC_16_GSM, Crc};
use nom::{
    IResult, Parser,
    number::complete::{be_u8, be_u16, be_u24},
};

use crate::{Destination, RadioId, Talkgroup, common::fec::set_bits};

const CALL_REQUEST: u8 = 0x04;
const CALL_ANSWER: u8 = 0x05;
const CALL_ALERT: u8 = 0x1F;
const ACKNOWLEDGEMENT: u8 = 0x20;
const RADIO_CHECK: u8 = 0x24;
const REFUSAL: u8 = 0x26;
const EMERGENCY_ALARM: u8 = 0x27;
const PREAMBLE: u8 = 0x3D;

const LAST_BLOCK: u8 = 0x80;
const STANDARD_FEATURES: u8 = 0;
/// Alerts, checks and alarms are Motorola's. In other feature sets their opcodes mean other things.
const MOTOROLA_FEATURES: u8 = 0x10;
const PREAMBLE_GROUP: u8 = 0x40;
/// In the fourth byte of a radio check.
const CHECK_ANSWER: u8 = 0x80;
/// In the fourth byte of the answer to a call request.
const PROCEED: u8 = 0x20;
/// The CCITT polynomial, with an initial value of zero and an inverted result.
const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_GSM);
const CRC_MASK: u16 = 0xA5A5;

/// The control blocks that the gateway reads or sends. `from` is the radio that sends the block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Csbk {
    /// Wakes radios that save their battery. `remaining` blocks follow it.
    Preamble {
        from: RadioId,
        to: Destination,
        remaining: u8,
    },
    CallAlert {
        from: RadioId,
        to: RadioId,
    },
    /// Vendors disagree on the order of its addresses.
    Acknowledgement {
        from: RadioId,
        to: RadioId,
    },
    EmergencyAlarm {
        from: RadioId,
        to: Talkgroup,
    },
    RadioCheck {
        from: RadioId,
        to: RadioId,
    },
    RadioCheckAnswer {
        from: RadioId,
        to: RadioId,
    },
    /// `UU_V_Req` of TS 102 361-2: a radio asks before it makes a private call.
    CallRequest {
        from: RadioId,
        to: RadioId,
    },
    /// `UU_Ans_Rsp`. The gateway's own says "proceed".
    CallAnswer {
        from: RadioId,
        to: RadioId,
    },
    /// `NACK_Rsp`: a radio does not have the service that it was asked for.
    Refusal {
        from: RadioId,
        to: RadioId,
    },
    /// Valid, but nothing that the gateway reads.
    Other,
}

impl Csbk {
    /// `None` if the checksum is wrong.
    pub fn parse(block: &[u8; 12]) -> Option<Self> {
        let fields: IResult<_, _, ()> =
            (be_u8, be_u8, be_u8, be_u8, be_u24, be_u24, be_u16).parse(&block[..]);
        let (_, (opcode, features, options, remaining, to, from, crc)) = fields.ok()?;
        let from = RadioId(from);
        (crc == CRC.checksum(&block[..10]) ^ CRC_MASK).then(|| match (opcode & 0x3F, features) {
            (PREAMBLE, _) => {
                let to = Destination::from_dmr(options & PREAMBLE_GROUP == 0, to);
                Self::Preamble { from, to, remaining }
            }
            (CALL_ALERT, MOTOROLA_FEATURES) => Self::CallAlert { from, to: RadioId(to) },
            (ACKNOWLEDGEMENT, MOTOROLA_FEATURES | STANDARD_FEATURES) => {
                Self::Acknowledgement { from, to: RadioId(to) }
            }
            (EMERGENCY_ALARM, MOTOROLA_FEATURES) => {
                Self::EmergencyAlarm { from, to: Talkgroup(to) }
            }
            // A check and its answer both have the asking radio first.
            (RADIO_CHECK, MOTOROLA_FEATURES) if remaining & CHECK_ANSWER == 0 => {
                Self::RadioCheck { from: RadioId(to), to: from }
            }
            (RADIO_CHECK, MOTOROLA_FEATURES) => Self::RadioCheckAnswer { from, to: RadioId(to) },
            (CALL_REQUEST, STANDARD_FEATURES) => Self::CallRequest { from, to: RadioId(to) },
            (CALL_ANSWER, STANDARD_FEATURES) => Self::CallAnswer { from, to: RadioId(to) },
            (REFUSAL, STANDARD_FEATURES | MOTOROLA_FEATURES) => {
                Self::Refusal { from: RadioId(to), to: from }
            }
            _ => Self::Other,
        })
    }

    pub fn encode(&self) -> [u8; 12] {
        let (from, to) = self.addresses();
        let (private, to) = to.to_dmr();
        let [opcode, features, options, remaining] = match *self {
            Self::Preamble { remaining, .. } => {
                [PREAMBLE, STANDARD_FEATURES, if private { 0 } else { PREAMBLE_GROUP }, remaining]
            }
            Self::CallAlert { .. } => [CALL_ALERT, MOTOROLA_FEATURES, 0, 0],
            Self::Acknowledgement { .. } => [ACKNOWLEDGEMENT, MOTOROLA_FEATURES, 0, 0],
            Self::EmergencyAlarm { .. } => [EMERGENCY_ALARM, MOTOROLA_FEATURES, 0, 0],
            Self::RadioCheck { .. } => [RADIO_CHECK, MOTOROLA_FEATURES, 0, 0],
            Self::RadioCheckAnswer { .. } => [RADIO_CHECK, MOTOROLA_FEATURES, 0, CHECK_ANSWER],
            Self::CallRequest { .. } => [CALL_REQUEST, STANDARD_FEATURES, 0, 0],
            Self::CallAnswer { .. } => [CALL_ANSWER, STANDARD_FEATURES, 0, PROCEED],
            Self::Refusal { .. } => [REFUSAL, STANDARD_FEATURES, 0, 0],
            Self::Other => [0; 4],
        };
        let mut block = [0; 12];
        block[..4].copy_from_slice(&[LAST_BLOCK | opcode, features, options, remaining]);
        let source_first = matches!(self, Self::RadioCheck { .. } | Self::Refusal { .. });
        let (first, second) = if source_first { (from.0, to) } else { (to, from.0) };
        set_bits(&mut block, 32, 24, first.into());
        set_bits(&mut block, 56, 24, second.into());
        let crc = CRC.checksum(&block[..10]) ^ CRC_MASK;
        block[10..].copy_from_slice(&crc.to_be_bytes());
        block
    }

    /// Its source and its target.
    pub fn addresses(&self) -> (RadioId, Destination) {
        match *self {
            Self::Preamble { from, to, .. } => (from, to),
            Self::CallAlert { from, to }
            | Self::Acknowledgement { from, to }
            | Self::RadioCheck { from, to }
            | Self::RadioCheckAnswer { from, to }
            | Self::CallRequest { from, to }
            | Self::CallAnswer { from, to }
            | Self::Refusal { from, to } => (from, Destination::Radio(to)),
            Self::EmergencyAlarm { from, to } => (from, Destination::Talkgroup(to)),
            Self::Other => (RadioId(0), Destination::Everyone),
        }
    }

    /// Whether it answers a request. An answer needs no preambles, since the radio that asked is
    /// awake, and it is sent first, since that radio does not wait long.
    pub fn is_answer(&self) -> bool {
        matches!(
            self,
            Self::Acknowledgement { .. }
                | Self::RadioCheckAnswer { .. }
                | Self::CallAnswer { .. }
                | Self::Refusal { .. }
        )
    }

    /// The preamble that comes `remaining` blocks before this one.
    pub fn preamble(&self, remaining: u8) -> Self {
        let (from, to) = self.addresses();
        Self::Preamble { from, to, remaining }
    }
}
