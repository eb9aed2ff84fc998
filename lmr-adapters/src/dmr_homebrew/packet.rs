//! The datagrams of the Homebrew protocol.
//!
//! Each begins with an ASCII tag, and its numbers are big-endian. `DMRD` carries one burst. The
//! other tags log a repeater in (`RPTL`, `RPTK`, `RPTC`, `RPTO`) and keep it alive (`RPTPING`).
//! OpenBridge has only `DMRD`, followed by an HMAC.

use hmac::{Hmac, Mac};
use nom::{
    IResult, Parser,
    branch::alt,
    bytes::complete::{tag, take, take_while_m_n},
    combinator::{all_consuming, map_opt, map_res, opt, rest, value},
    number::complete::{be_u8, be_u24, be_u32},
    sequence::preceded,
};
use sha1::Sha1;
use sha2::{Digest, Sha256};

use super::{
    RepeaterId, Slot, Slots,
    air::{Burst, DataType},
};
use crate::{Destination, Position, RadioId};

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

/// `DMRD` without the signal quality that may follow it.
const DMRD_LEN: usize = 53;
/// The most bytes that may follow a `DMRD`: the signal quality, and the call's UUID from
/// DMRGateway.
const MAX_DMRD_TRAILER: usize = 18;
const MAC_LEN: usize = 20;
/// The lengths of an OpenBridge datagram, without and with the signal quality.
pub(super) const SIGNED_LENS: [usize; 2] = [DMRD_LEN + MAC_LEN, DMRD_LEN + 2 + MAC_LEN];

/// One datagram. Each variant gives its tag on the wire.
#[derive(Debug, Clone, PartialEq)]
pub enum Packet {
    /// `DMRD`
    Data(RepeaterId, Dmrd),
    /// `RPTL`
    Login(RepeaterId),
    /// `RPTK`, with a [`login_hash`].
    Key(RepeaterId, [u8; 32]),
    /// `RPTC`
    Config(RepeaterId, Config),
    /// `RPTO`
    Options(RepeaterId, String),
    /// `RPTG`
    Moved(RepeaterId, Option<Position>),
    /// `RPTPING`
    Ping(RepeaterId),
    /// `RPTCL`
    Logout(RepeaterId),
    /// `RPTACK`, with the salt after a login and the ID otherwise.
    Ack(u32),
    /// `RPTACK` alone, as an XLX reflector sends it.
    BareAck,
    /// `MSTNAK`. Here and in the next two, some masters leave out the ID, which then reads as 0.
    Nak(RepeaterId),
    /// `MSTPONG`
    Pong(RepeaterId),
    /// `MSTCL`
    Closing(RepeaterId),
    /// `RPTSBKN`, or the `DMRA` and `DMRG` that repeat what the embedded LC says.
    Ignored,
}

/// One burst and its addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dmrd {
    /// Counts the packets of a stream, and wraps at 256.
    pub sequence: u8,
    pub source: RadioId,
    pub destination: Destination,
    pub slot: Slot,
    pub kind: BurstKind,
    /// The stream ID. It should be random for each transmission, but some senders reuse it.
    pub stream: u32,
    pub burst: Burst,
}

/// What a burst holds, according to the packet's flags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BurstKind {
    /// With its place in the superframe: 0 for A to 5 for F.
    Voice(u8),
    Data(DataType),
}

/// What a repeater says about itself, as far as it matters here.
#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub callsign: String,
    pub colour_code: u8,
    pub position: Option<Position>,
    pub slots: Slots,
}

/// What a peer says that it receives and transmits on, in hertz.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Frequencies {
    pub rx: u32,
    pub tx: u32,
}

/// The answer to a master's challenge.
pub fn login_hash(salt: u32, password: &str) -> [u8; 32] {
    Sha256::new().chain_update(salt.to_be_bytes()).chain_update(password).finalize().into()
}

impl Packet {
    /// `None` if the datagram is not Homebrew, or has the wrong length for its tag.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        // `RPTCL` and `RPTC` differ only in length, so each choice must use up the datagram.
        fn message<'a, T>(
            name: &'static str,
            body: impl Parser<&'a [u8], Output = T, Error = ()>,
        ) -> impl Parser<&'a [u8], Output = T, Error = ()> {
            all_consuming(preceded(tag(name), body))
        }
        let trailer = take_while_m_n(0, MAX_DMRD_TRAILER, |_| true);
        // Masters differ in what follows the tag of an answer, so the ID is optional there.
        let any_id = || (opt(id), rest).map(|(id, _)| id.unwrap_or(RepeaterId(0)));
        let parsed = alt((
            message("DMRD", (dmrd, trailer)).map(|((id, dmrd), _)| Self::Data(id, dmrd)),
            message("RPTPING", (id, rest)).map(|(id, _)| Self::Ping(id)),
            message("MSTPONG", any_id()).map(Self::Pong),
            message("RPTL", id).map(Self::Login),
            message("RPTK", (id, array)).map(|(id, hash)| Self::Key(id, hash)),
            message("RPTC", (id, config)).map(|(id, config)| Self::Config(id, config)),
            message("RPTO", (id, rest)).map(|(id, options)| Self::Options(id, text(options))),
            message("RPTG", (id, position)).map(|(id, position)| Self::Moved(id, position)),
            message("RPTCL", id).map(Self::Logout),
            message("RPTACK", (opt(be_u32), rest))
                .map(|(value, _)| value.map_or(Self::BareAck, Self::Ack)),
            message("MSTNAK", any_id()).map(Self::Nak),
            message("MSTCL", any_id()).map(Self::Closing),
            value(Self::Ignored, alt((tag("DMRA"), tag("DMRG"), tag("RPTSBKN")))),
        ))
        .parse(datagram);
        parsed.ok().map(|(_, packet)| packet)
    }

    pub fn encode(&self) -> Vec<u8> {
        let message =
            |name: &str, id: u32, body: &[u8]| [name.as_bytes(), &id.to_be_bytes(), body].concat();
        match self {
            Self::Data(id, dmrd) => dmrd.encode(*id),
            Self::Login(id) => message("RPTL", id.0, &[]),
            Self::Key(id, hash) => message("RPTK", id.0, hash),
            Self::Config(id, config) => config.encode(*id, Frequencies::default()),
            Self::Options(id, options) => message("RPTO", id.0, options.as_bytes()),
            Self::Moved(id, position) => message("RPTG", id.0, position_text(*position).as_bytes()),
            Self::Ping(id) => message("RPTPING", id.0, &[]),
            Self::Logout(id) => message("RPTCL", id.0, &[]),
            Self::Ack(salt_or_id) => message("RPTACK", *salt_or_id, &[]),
            Self::BareAck => b"RPTACK".to_vec(),
            Self::Nak(id) => message("MSTNAK", id.0, &[]),
            Self::Pong(id) => message("MSTPONG", id.0, &[]),
            Self::Closing(id) => message("MSTCL", id.0, &[]),
            Self::Ignored => message("RPTSBKN", 0, &[]),
        }
    }
}

impl Dmrd {
    fn encode(&self, repeater: RepeaterId) -> Vec<u8> {
        let (private, destination) = self.destination.to_dmr();
        let kind = match self.kind {
            BurstKind::Voice(0) => 0x10,
            BurstKind::Voice(index) => index,
            BurstKind::Data(data_type) => 0x20 | data_type.0,
        };
        let flags = u8::from(self.slot == Slot::Two) << 7 | u8::from(private) << 6 | kind;
        let fields: [&[u8]; 9] = [
            b"DMRD",
            &[self.sequence],
            &self.source.0.to_be_bytes()[1..],
            &destination.to_be_bytes()[1..],
            &repeater.0.to_be_bytes(),
            &[flags],
            &self.stream.to_be_bytes(),
            &self.burst.0,
            &[0, 0], // bit error rate and signal strength
        ];
        fields.concat()
    }

    /// The OpenBridge form, which ends in a MAC.
    pub fn sign(&self, network: RepeaterId, password: &str) -> Vec<u8> {
        let mut datagram = self.encode(network);
        datagram.truncate(DMRD_LEN);
        datagram.extend(mac(password, &datagram).finalize().into_bytes());
        datagram
    }
}

/// The `DMRD` within an OpenBridge datagram, if its MAC is right.
pub fn verify<'a>(datagram: &'a [u8], password: &str) -> Option<&'a [u8]> {
    let len = SIGNED_LENS.into_iter().find(|len| *len == datagram.len())?;
    let (dmrd, signature) = datagram.split_at(len - MAC_LEN);
    mac(password, dmrd).verify_slice(signature).ok().map(|()| dmrd)
}

fn mac(password: &str, dmrd: &[u8]) -> Hmac<Sha1> {
    let mac = Hmac::<Sha1>::new_from_slice(password.as_bytes());
    mac.expect("HMAC takes a key of any length").chain_update(dmrd)
}

impl Config {
    /// The `RPTC` datagram.
    pub(super) fn encode(&self, id: RepeaterId, Frequencies { rx, tx }: Frequencies) -> Vec<u8> {
        let Self { callsign, colour_code, .. } = self;
        let position = position_text(self.position);
        let slots = match self.slots {
            Slots::Only(Slot::One) => 1,
            Slots::Only(Slot::Two) => 2,
            Slots::Both => 3,
            Slots::Simplex => 4,
        };
        // There is no transmitter, so power and height are zero.
        let (zero, blank, about) = (0, "", "MCPTT gateway");
        let software = concat!("iwf ", env!("CARGO_PKG_VERSION"));
        let text = format!(
            "{callsign:8.8}{rx:09}{tx:09}{zero:02}{colour_code:02}{position}{zero:03}\
             {blank:20}{about:19}{slots}{blank:124}{software:40}{software:40}"
        );
        [b"RPTC", &id.0.to_be_bytes(), text.as_bytes()].concat()
    }
}

fn position_text(position: Option<Position>) -> String {
    let (north, east) = position.map_or((0.0, 0.0), |at| (at.latitude, at.longitude));
    format!("{north:08.4}{east:09.4}")
}

fn id(input: &[u8]) -> Parsed<'_, RepeaterId> {
    be_u32.map(RepeaterId).parse(input)
}

fn array<const N: usize>(input: &[u8]) -> Parsed<'_, [u8; N]> {
    map_res(take(N), <[u8; N]>::try_from).parse(input)
}

fn dmrd(input: &[u8]) -> Parsed<'_, (RepeaterId, Dmrd)> {
    let fields = (be_u8, be_u24, be_u24, id, be_u8, be_u32, array);
    map_opt(fields, |(sequence, source, destination, repeater, flags, stream, burst)| {
        // Two bits of the flags tell voice bursts B to F, voice burst A and data apart. The low
        // four bits are the place in the superframe, or the data type.
        let kind = match (flags & 0x30, flags & 0x0F) {
            (0x00, index @ 0..=5) => BurstKind::Voice(index),
            (0x10, _) => BurstKind::Voice(0),
            (0x20, data_type) => BurstKind::Data(DataType(data_type)),
            _ => return None,
        };
        let slot = if flags & 0x80 == 0 { Slot::One } else { Slot::Two };
        let destination = Destination::from_dmr(flags & 0x40 != 0, destination);
        let (source, burst) = (RadioId(source), Burst(burst));
        Some((repeater, Dmrd { sequence, source, destination, slot, kind, stream, burst }))
    })
    .parse(input)
}

/// Reads the fixed-width ASCII fields of `RPTC`. Those after the timeslots are free text, which
/// senders cut short or overrun, so their length is not checked.
fn config(input: &[u8]) -> Parsed<'_, Config> {
    (take(8u8), take(20u8), take(2u8), position, take(42u8), be_u8, rest)
        .map(|(callsign, _radio, colour_code, position, _site, slots, _software)| Config {
            callsign: text(callsign),
            colour_code: text(colour_code).parse().unwrap_or(0),
            position,
            slots: match slots {
                b'1' => Slots::Only(Slot::One),
                b'2' => Slots::Only(Slot::Two),
                b'4' => Slots::Simplex,
                _ => Slots::Both,
            },
        })
        .parse(input)
}

/// Reads a latitude and a longitude. A site whose owner gave no position reports zeros.
fn position(input: &[u8]) -> Parsed<'_, Option<Position>> {
    let degrees = |field, limit| text(field).parse().ok().filter(|at: &f64| at.abs() <= limit);
    (take(8u8), take(9u8))
        .map(|(north, east)| {
            let (latitude, longitude) = (degrees(north, 90.0)?, degrees(east, 180.0)?);
            (latitude != 0.0 || longitude != 0.0).then_some(Position { latitude, longitude })
        })
        .parse(input)
}

/// The printable ASCII of a field, which is safe to log.
fn text(field: &[u8]) -> String {
    let printable = field.iter().filter(|byte| (b' '..=b'~').contains(byte));
    printable.map(|byte| char::from(*byte)).collect::<String>().trim().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_config_from_an_id_that_begins_with_l_is_not_a_logout() {
        let position = Some(Position { latitude: -33.8568, longitude: -151.2153 });
        let config =
            Config { callsign: "N0CALL".into(), colour_code: 7, position, slots: Slots::Simplex };
        let packet = Packet::Config(RepeaterId(0x4C00_0001), config);
        let datagram = packet.encode();
        assert_eq!((datagram.len(), &datagram[..5]), (302, &b"RPTCL"[..]));
        assert_eq!((&datagram[36..55], datagram[97]), (&b"07-33.8568-151.2153"[..], b'4'));
        assert_eq!(Packet::parse(&datagram), Some(packet));
        assert_eq!(Packet::parse(&datagram[..9]), Some(Packet::Logout(RepeaterId(0x14E))));
    }

    #[test]
    fn an_impossible_position_is_no_position() {
        for text in
            ["00.0000000.000000", "91.00000013.40000", "     NaN      inf", "north    east    "]
        {
            let datagram = [b"RPTG\0\0\0\x01", text.as_bytes()].concat();
            assert_eq!(Packet::parse(&datagram), Some(Packet::Moved(RepeaterId(1), None)));
        }
    }
}
