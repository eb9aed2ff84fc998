//! Writes packets as a pcap file.
//!
//! The tap has only payloads and addresses, so the IPv4 and UDP headers are made up here. A SIP
//! message that went by TCP is written as a datagram too.

use std::{
    io::{self, Write},
    net::IpAddr,
    time::UNIX_EPOCH,
};

use bytes::BufMut;
use iwf_telemetry::Packet;

/// Each record starts with an IP header, and has no link layer.
const LINKTYPE_RAW: u32 = 101;
const UDP: u8 = 17;

pub(super) struct Capture<W>(W);

impl<W: Write> Capture<W> {
    pub(super) fn new(mut file: W) -> io::Result<Self> {
        // The magic number, version 2.4, two unused fields, the longest record and the link type.
        let header = [0xA1B2_C3D4, 0x0002_0004, 0, 0, u32::from(u16::MAX), LINKTYPE_RAW];
        file.write_all(&header.map(u32::to_be_bytes).concat())?;
        Ok(Self(file))
    }

    pub(super) fn write(&mut self, packet: &Packet) -> io::Result<()> {
        let (IpAddr::V4(from), IpAddr::V4(to), Ok(length)) =
            (packet.from.ip(), packet.to.ip(), u16::try_from(packet.bytes.len() + 28))
        else {
            return Err(io::Error::other("a packet does not fit an IPv4 datagram"));
        };
        // IPv4 with a header of 20 bytes, which the 8 of UDP follow.
        let mut datagram = vec![0x45, 0];
        datagram.put_u16(length);
        // No identification, "don't fragment", a TTL of 64, and room for the checksum.
        datagram.put_slice(&[0, 0, 0x40, 0, 64, UDP, 0, 0]);
        datagram.put_slice(&[from.octets(), to.octets()].concat());
        let checksum = checksum(&datagram);
        datagram[10..12].copy_from_slice(&checksum.to_be_bytes());
        // A UDP checksum of zero means that there is none.
        datagram.put_slice(
            &[packet.from.port(), packet.to.port(), length - 20, 0].map(u16::to_be_bytes).concat(),
        );
        datagram.put_slice(&packet.bytes);

        let time = packet.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let record = [time.as_secs() as u32, time.subsec_micros(), length.into(), length.into()];
        self.0.write_all(&record.map(u32::to_be_bytes).concat())?;
        self.0.write_all(&datagram)
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// The Internet checksum of RFC 1071.
fn checksum(header: &[u8]) -> u16 {
    let sum: u32 =
        header.chunks_exact(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    let folded = (sum & 0xFFFF) + (sum >> 16);
    !(folded + (folded >> 16)) as u16
}
