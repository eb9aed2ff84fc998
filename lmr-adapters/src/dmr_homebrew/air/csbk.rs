//! Control signalling blocks.

use crc::{CRC_16_GSM, Crc};
use nom::{
    IResult, Parser,
    number::complete::{be_u8, be_u16, be_u24},
};

use crate::{Destination, RadioId, Talkgroup, fec::set_bits};

const CALL_ALERT: u8 = 0x1F;
const ACKNOWLEDGEMENT: u8 = 0x20;
const EMERGENCY_ALARM: u8 = 0x27;
const PREAMBLE: u8 = 0x3D;

const LAST_BLOCK: u8 = 0x80;
const STANDARD_FEATURES: u8 = 0;
/// Alerts and alarms are Motorola's. In other feature sets their opcodes mean other things.
const MOTOROLA_FEATURES: u8 = 0x10;
const PREAMBLE_GROUP: u8 = 0x40;
/// CCITT's polynomial from zero, inverted.
const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_GSM);
const CRC_MASK: u16 = 0xA5A5;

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
            Self::Other => [0; 4],
        };
        let mut block = [0; 12];
        block[..4].copy_from_slice(&[LAST_BLOCK | opcode, features, options, remaining]);
        set_bits(&mut block, 32, 24, to.into());
        set_bits(&mut block, 56, 24, from.0.into());
        let crc = CRC.checksum(&block[..10]) ^ CRC_MASK;
        block[10..].copy_from_slice(&crc.to_be_bytes());
        block
    }

    /// Its source and its target.
    pub fn addresses(&self) -> (RadioId, Destination) {
        match *self {
            Self::Preamble { from, to, .. } => (from, to),
            Self::CallAlert { from, to } | Self::Acknowledgement { from, to } => {
                (from, Destination::Radio(to))
            }
            Self::EmergencyAlarm { from, to } => (from, Destination::Talkgroup(to)),
            Self::Other => (RadioId(0), Destination::Everyone),
        }
    }

    /// The preamble that comes `remaining` blocks before this one.
    pub fn preamble(&self, remaining: u8) -> Self {
        let (from, to) = self.addresses();
        Self::Preamble { from, to, remaining }
    }
}
