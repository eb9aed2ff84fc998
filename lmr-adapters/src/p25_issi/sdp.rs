//! The session description of a group call.

use std::net::SocketAddr;

use sdp_types::{Media, Session};
use sip_ua::{Content, Part};

/// What every traced RFSS uses.
pub const PAYLOAD_TYPE: u8 = 100;
const ENCODING: &str = "X-TIA-P25-IMBE/8000";

/// The far end's IMBE stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    pub address: SocketAddr,
    pub payload_type: u8,
    /// The lines that refuse the streams before it and after it (RFC 3264 6).
    others: [String; 2],
}

impl Description {
    pub fn of(message: &Content) -> Option<Self> {
        Self::parse(message.part("application/sdp")?.body())
    }

    pub fn parse(sdp: &[u8]) -> Option<Self> {
        let session = Session::parse(sdp).ok()?;
        let mut streams = session.medias.iter().enumerate();
        let (index, payload_type) =
            streams.find_map(|(index, media)| Some((index, imbe_type(media)?)))?;
        let media = &session.medias[index];
        let ip = media
            .connections
            .first()
            .or(session.connection.as_ref())?
            .connection_address
            .parse()
            .ok()?;
        let others = [&session.medias[..index], &session.medias[index + 1..]].map(refuse);
        Some(Self { address: SocketAddr::new(ip, media.port), payload_type, others })
    }

    pub fn answer(&self, local: SocketAddr, version: u32) -> Part {
        write(local, version, self.payload_type, &self.others)
    }
}

pub fn offer(local: SocketAddr) -> Part {
    write(local, 0, PAYLOAD_TYPE, &Default::default())
}

fn write(local: SocketAddr, version: u32, payload_type: u8, [before, after]: &[String; 2]) -> Part {
    let (family, ip, port) =
        (if local.is_ipv4() { "IP4" } else { "IP6" }, local.ip(), local.port());
    Part::sdp(format!(
        "v=0\r\no=- {port} {version} IN {family} {ip}\r\ns=TIA-P25-GroupCall\r\nc=IN {family} {ip}\r\nt=0 0\r\n\
         {before}m=audio {port} RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} {ENCODING}\r\n{after}"
    ))
}

fn imbe_type(media: &Media) -> Option<u8> {
    let usable = media.media == "audio" && media.proto == "RTP/AVP" && media.port != 0;
    media.attributes.iter().filter(|line| usable && line.attribute == "rtpmap").find_map(|line| {
        let (number, encoding) = line.value.as_ref()?.split_once(' ')?;
        number
            .parse()
            .ok()
            .filter(|number| *number < 128 && encoding.trim().eq_ignore_ascii_case(ENCODING))
    })
}

fn refuse(streams: &[Media]) -> String {
    let line = |Media { media, proto, fmt, .. }: &Media| {
        format!("m={} 0 {} {}\r\n", repeated(media), repeated(proto), repeated(fmt))
    };
    streams.iter().map(line).collect()
}

/// A field of the offer's `m=` line, as the answer can repeat it: printable, and not empty.
fn repeated(field: &str) -> String {
    let printable = field.replace(|character| !matches!(character, ' '..='~'), "");
    if printable.trim().is_empty() { "-" } else { printable.trim() }.to_owned()
}
