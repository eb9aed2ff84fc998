//! The session description of a call.

use std::net::SocketAddr;

use sdp_types::{Media, Session};
use sip_ua::{Content, Part};

/// What every traced RFSS uses.
pub const PAYLOAD_TYPE: u8 = 100;
pub(super) const GROUP_CALL: &str = "TIA-P25-GroupCall";
pub(super) const UNIT_CALL: &str = "TIA-P25-U2UCall";
const ENCODING: &str = "X-TIA-P25-IMBE/8000";

/// The far end's IMBE stream.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    /// Port 0 does not refuse the stream. It says that the RFSS has no port for it yet.
    pub address: SocketAddr,
    pub payload_type: u8,
    pub(super) session_id: Option<u64>,
    /// The lines that refuse the streams before it and after it (RFC 3264 6).
    others: [String; 2],
}

impl Description {
    pub fn of(message: &Content) -> Option<Self> {
        Self::parse(message.part("application/sdp")?.body())
    }

    pub fn parse(sdp: &[u8]) -> Option<Self> {
        let session = Session::parse(sdp).ok()?;
        let streams = session.medias.iter().enumerate();
        let (index, payload_type) = streams
            .filter_map(|(index, media)| Some((index, imbe_type(media)?)))
            // Of several IMBE streams, the first that has a port is taken.
            .min_by_key(|(index, _)| session.medias[*index].port == 0)?;
        let media = &session.medias[index];
        let ip = media
            .connections
            .first()
            .or(session.connection.as_ref())?
            .connection_address
            .parse()
            .ok()?;
        let others = [&session.medias[..index], &session.medias[index + 1..]].map(refuse);
        let session_id = session.origin.sess_id.parse().ok();
        Some(Self { address: SocketAddr::new(ip, media.port), payload_type, session_id, others })
    }

    /// The answer to it in a group call.
    pub fn answer(&self, local: SocketAddr, version: u32) -> Part {
        Local { version, ..Local::new(local, GROUP_CALL, local.port().into()) }.answer(self)
    }
}

/// An offer for a group call.
pub fn offer(local: SocketAddr) -> Part {
    Local::new(local, GROUP_CALL, local.port().into()).offer()
}

/// Our side of one call.
#[derive(Debug, Clone, Copy)]
pub(super) struct Local {
    address: SocketAddr,
    name: &'static str,
    /// An RFSS may find its RTP session by this ID. So each offer needs a new one, and an answer
    /// repeats that of the offer.
    pub session_id: u64,
    /// Zero until we have answered an offer.
    pub version: u32,
}

impl Local {
    pub(super) fn new(address: SocketAddr, name: &'static str, session_id: u64) -> Self {
        Self { address, name, session_id, version: 0 }
    }

    pub(super) fn offer(self) -> Part {
        self.write(PAYLOAD_TYPE, &Default::default())
    }

    pub(super) fn answer(self, offer: &Description) -> Part {
        self.write(offer.payload_type, &offer.others)
    }

    fn write(self, payload_type: u8, [before, after]: &[String; 2]) -> Part {
        let Self { address, name, session_id, version } = self;
        let (family, ip, port) =
            (if address.is_ipv4() { "IP4" } else { "IP6" }, address.ip(), address.port());
        Part::sdp(format!(
            "v=0\r\no=- {session_id} {version} IN {family} {ip}\r\ns={name}\r\nc=IN {family} {ip}\r\nt=0 0\r\n\
             {before}m=audio {port} RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} {ENCODING}\r\n{after}"
        ))
    }
}

fn imbe_type(media: &Media) -> Option<u8> {
    let usable = media.media == "audio" && media.proto == "RTP/AVP";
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
