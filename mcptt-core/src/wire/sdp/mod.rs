//! MCPTT session descriptions: one speech stream, and one floor control stream (TS 24.379 6.2).
//!
//! A description is read in two steps: `tidy` reduces it to well-formed lines, and the first usable
//! stream of each kind is then taken from it. Every other stream is remembered, because an answer
//! must reject it in its place.

mod formats;
#[cfg(test)]
mod tests;
mod tidy;

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sdp_types::{Media, Session};

use super::BodyError;
use crate::media::{MediaParameters, SpeechFormat};

const DEFAULT_PTIME: Duration = Duration::from_millis(20);
/// `a=maxptime` (TS 26.179 4.1.3).
const MAX_PTIME_MS: u64 = 240;
const DISABLED_FLOOR: &str = "m=application 0 udp MCPTT";

/// Which way the writer of a description wants speech to go (RFC 3264 5.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Direction {
    /// The writer sends.
    pub sends: bool,
    /// The writer receives.
    pub receives: bool,
}

impl Direction {
    const NAMES: [(&str, Self); 4] = [
        ("sendrecv", Self { sends: true, receives: true }),
        ("sendonly", Self { sends: true, receives: false }),
        ("recvonly", Self { sends: false, receives: true }),
        ("inactive", Self { sends: false, receives: false }),
    ];
    const BOTH: Self = Self::NAMES[0].1;
}

/// The numbers of the `o=` line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Origin {
    /// The same throughout a session.
    pub session: u64,
    /// One more whenever the description changes.
    pub version: u64,
}

/// An `m=` line. An answer has those of the offer, in their order (RFC 3264 6).
#[derive(Debug, Clone, PartialEq, Eq)]
enum Line {
    Speech,
    Floor,
    /// A stream that is not used, as the line that rejects it.
    Rejected(String),
}

/// An SDP offer or answer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionDescription {
    /// The codecs and floor parameters. Codecs that this crate does not know are left out.
    pub media: MediaParameters,
    /// Where the writer wants speech. There is none if it has no usable speech stream.
    pub speech_address: Option<SocketAddr>,
    /// Where the writer wants floor control.
    pub floor_address: Option<SocketAddr>,
    /// Which way speech goes.
    pub direction: Direction,
    /// How much speech the writer wants in a packet: its `a=ptime`, within its `a=maxptime`.
    pub ptime: Duration,
    /// `a=rtcp` (RFC 3605). Without it, the writer wants RTCP on the port above speech.
    pub rtcp_address: Option<SocketAddr>,
    /// `a=rtcp-mux` (RFC 5761): RTCP shares the speech port, if offer and answer both have it.
    pub rtcp_mux: bool,
    /// `b=RS:0` and `b=RR:0` (RFC 3556): the writer wants no RTCP.
    pub rtcp_off: bool,
    /// The profile is RTP/AVPF. An answer repeats that, and need not use any feedback (RFC 4585 5).
    feedback: bool,
    lines: Vec<Line>,
}

impl SessionDescription {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/sdp";

    /// An offer of `media` at these addresses.
    pub fn offer(media: MediaParameters, speech: SocketAddr, floor: SocketAddr) -> Self {
        let floor_address = media.floor.map(|_| floor);
        Self {
            lines: [Line::Speech].into_iter().chain(floor_address.map(|_| Line::Floor)).collect(),
            media,
            speech_address: Some(speech),
            floor_address,
            direction: Direction::BOTH,
            ptime: DEFAULT_PTIME,
            rtcp_address: None,
            rtcp_mux: false,
            rtcp_off: false,
            feedback: false,
        }
    }

    /// The answer to this offer, with `media` at these addresses.
    pub fn answer(&self, media: MediaParameters, speech: SocketAddr, floor: SocketAddr) -> Self {
        let Direction { sends, receives } = self.direction;
        Self {
            lines: self.lines.clone(),
            direction: Direction { sends: receives, receives: sends },
            feedback: self.feedback,
            ..Self::offer(media, speech, floor)
        }
    }

    /// A new offer from the writer of this description, with its streams in their places (RFC 3264
    /// 8). Speech may go both ways, whatever was last agreed (RFC 6337 5.3). A floor control stream
    /// that was disabled is offered again, but none is added.
    pub fn offer_again(
        &self,
        mut media: MediaParameters,
        speech: SocketAddr,
        floor: SocketAddr,
    ) -> Self {
        let mut lines = self.lines.clone();
        let is_disabled_floor = |line: &Line| matches!(line, Line::Rejected(text) if text.eq_ignore_ascii_case(DISABLED_FLOOR));
        let in_use = lines.iter().position(|line| *line == Line::Floor);
        match in_use.or_else(|| lines.iter().position(is_disabled_floor)) {
            Some(place) => lines[place] = Line::Floor,
            None => media.floor = None,
        }
        Self { lines, feedback: self.feedback, ..Self::offer(media, speech, floor) }
    }

    /// Reads a body. Lines that are not used may hold anything.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        Self::parse_in_session(bytes, &[])
    }

    /// Reads an answer or a later offer. A payload type of `known` needs no `a=rtpmap`, because it
    /// keeps its meaning throughout the session (RFC 3264 8.3.2).
    pub fn parse_in_session(bytes: &[u8], known: &[SpeechFormat]) -> Result<Self, BodyError> {
        let session = Session::parse(tidy::tidy(bytes).as_bytes())
            .map_err(|error| BodyError::new("SDP", error))?;
        let mut description = Self {
            media: MediaParameters::default(),
            speech_address: None,
            floor_address: None,
            direction: Direction::BOTH,
            ptime: DEFAULT_PTIME,
            rtcp_address: None,
            rtcp_mux: false,
            rtcp_off: false,
            feedback: false,
            lines: Vec::new(),
        };
        for media in &session.medias {
            let line = description.take_stream(&session, media, known)?;
            description.lines.push(line);
        }
        Ok(description)
    }

    /// Takes `media` as the speech or the floor control stream if it is the first usable one, and
    /// otherwise returns the line that rejects it.
    fn take_stream(
        &mut self,
        session: &Session,
        media: &Media,
        known: &[SpeechFormat],
    ) -> Result<Line, BodyError> {
        let is = |kind: &str, protocol: &str| {
            media.port != 0 && media.media == kind && media.proto.eq_ignore_ascii_case(protocol)
        };
        let encrypted = is("audio", "RTP/SAVP") && !is_keyed_for_one_hop(session, media);
        let feedback = is("audio", "RTP/AVPF");
        if self.speech_address.is_none() && (is("audio", "RTP/AVP") || feedback || encrypted) {
            let speech = formats::read_speech(media, known);
            if !speech.is_empty() {
                let address = address(session, media)?;
                self.speech_address = Some(address);
                self.media.speech = speech;
                (self.media.encrypted, self.feedback) = (encrypted, feedback);
                self.rtcp_address = rtcp_address(media, address.ip());
                self.rtcp_mux = has_attribute(session, media, "rtcp-mux");
                self.rtcp_off = ["RS", "RR"].iter().all(|kind| is_zero(session, media, kind));
                self.take_attributes(session, media);
                return Ok(Line::Speech);
            }
        }
        if self.floor_address.is_none()
            && is("application", "udp")
            && media.fmt.trim().eq_ignore_ascii_case("MCPTT")
        {
            self.floor_address = Some(address(session, media)?);
            self.media.floor = Some(formats::read_floor(media));
            return Ok(Line::Floor);
        }
        let [kind, protocol, formats] =
            [&media.media, &media.proto, &media.fmt].map(|f| repeated(f));
        Ok(Line::Rejected(format!("m={kind} 0 {protocol} {formats}")))
    }

    fn take_attributes(&mut self, session: &Session, media: &Media) {
        let mut longest = MAX_PTIME_MS;
        let mut wanted = 0;
        // The stream's attributes come last, and so override those of the session.
        for attribute in session.attributes.iter().chain(&media.attributes) {
            let whole = attribute.value.as_ref().and_then(|value| value.split(['.', ' ']).next());
            let milliseconds = whole.and_then(|whole| whole.parse().ok()).filter(|&ms| ms > 0);
            match (attribute.attribute.as_str(), milliseconds) {
                ("ptime", Some(ms)) => wanted = ms,
                ("maxptime", Some(ms)) => longest = longest.min(ms),
                (name, _) => {
                    let named = Direction::NAMES.iter().find(|(known, _)| *known == name);
                    self.direction = named.map_or(self.direction, |(_, direction)| *direction);
                }
            }
        }
        self.ptime = Duration::from_millis(wanted.min(longest)).max(DEFAULT_PTIME);
        // The old way to hold a call (RFC 3264 8.4).
        self.direction.receives &=
            self.speech_address.is_some_and(|address| !address.ip().is_unspecified());
    }

    /// Where the writer wants RTCP that does not share the speech port (RFC 3550 11).
    pub fn rtcp_destination(&self) -> Option<SocketAddr> {
        let speech = self.speech_address?;
        self.rtcp_address.or_else(|| Some((speech.ip(), speech.port().checked_add(1)?).into()))
    }

    /// Writes the body.
    pub fn to_text(&self, origin: Origin) -> String {
        let ip = self.speech_address.map_or(IpAddr::from([0; 4]), |address| address.ip());
        let address = connection(ip);
        let mut lines = vec![
            "v=0".to_owned(),
            format!("o=- {} {} {address}", origin.session, origin.version),
            "s=-".to_owned(),
            format!("c={address}"),
            "t=0 0".to_owned(),
        ];
        let port = |address: Option<SocketAddr>| address.map_or(0, |address| address.port());
        for line in &self.lines {
            match line {
                Line::Speech => self.write_speech(port(self.speech_address), &mut lines),
                Line::Floor => {
                    lines.push(format!("m=application {} udp MCPTT", port(self.floor_address)));
                    lines.extend(self.media.floor.and_then(formats::write_floor));
                }
                Line::Rejected(line) => lines.push(line.clone()),
            }
        }
        lines.join("\r\n") + "\r\n"
    }

    fn write_speech(&self, port: u16, lines: &mut Vec<String>) {
        let profile = match (self.media.encrypted, self.feedback) {
            (true, _) => "RTP/SAVP",
            (false, true) => "RTP/AVPF",
            (false, false) => "RTP/AVP",
        };
        let types: Vec<_> =
            self.media.speech.iter().map(|format| format.payload_type.to_string()).collect();
        lines.push(format!("m=audio {port} {profile} {}", types.join(" ")));
        lines.push("i=speech".to_owned());
        if self.rtcp_off {
            lines.extend(["b=RS:0", "b=RR:0"].map(String::from));
        }
        lines.extend(self.media.speech.iter().flat_map(formats::write_speech));
        lines.push(format!("a=ptime:{}", self.ptime.as_millis()));
        lines.push(format!("a=maxptime:{MAX_PTIME_MS}"));
        lines.extend(self.rtcp_address.map(|rtcp| {
            match self.speech_address.is_some_and(|speech| speech.ip() == rtcp.ip()) {
                true => format!("a=rtcp:{}", rtcp.port()),
                false => format!("a=rtcp:{} {}", rtcp.port(), connection(rtcp.ip())),
            }
        }));
        lines.extend(self.rtcp_mux.then(|| "a=rtcp-mux".to_owned()));
        let named =
            Direction::NAMES[1..].iter().find(|(_, direction)| *direction == self.direction);
        lines.extend(named.map(|(name, _)| format!("a={name}")));
    }
}

/// A field of the offer's `m=` line, as the answer can repeat it: printable, and not empty.
fn repeated(field: &str) -> String {
    let printable = field.replace(|character| !matches!(character, ' '..='~'), "");
    if printable.trim().is_empty() { "-" } else { printable.trim() }.to_owned()
}

fn has_attribute(session: &Session, media: &Media, name: &str) -> bool {
    session.attributes.iter().chain(&media.attributes).any(|attribute| attribute.attribute == name)
}

/// Whether SRTP is keyed by SDES (RFC 4568) or DTLS (RFC 5763), and not end to end (TS 33.180).
/// Such speech could be neither read here nor relayed, since the next party would lack the key.
fn is_keyed_for_one_hop(session: &Session, media: &Media) -> bool {
    let has = |name| has_attribute(session, media, name);
    (has("crypto") || has("fingerprint")) && !has("key-mgmt")
}

/// An `a=rtcp` that cannot be used counts as absent.
fn rtcp_address(media: &Media, speech: IpAddr) -> Option<SocketAddr> {
    let attribute = media.attributes.iter().find(|attribute| attribute.attribute == "rtcp")?;
    let mut words = attribute.value.as_ref()?.split(' ');
    let port = words.next()?.parse().ok().filter(|&port| port != 0)?;
    let ip = words.next_back().and_then(unicast).filter(|ip| !ip.is_unspecified());
    Some(SocketAddr::new(ip.unwrap_or(speech), port))
}

/// Whether the bandwidth of this `kind` is given as 0.
fn is_zero(session: &Session, media: &Media, kind: &str) -> bool {
    let mut bandwidths = session.bandwidths.iter().chain(&media.bandwidths);
    bandwidths.any(|line| line.bwtype == kind && line.bandwidth == 0)
}

fn connection(ip: IpAddr) -> String {
    format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" })
}

fn unicast(text: &str) -> Option<IpAddr> {
    let ip = text.trim_matches(['[', ']']).parse::<IpAddr>().ok()?.to_canonical();
    (!ip.is_multicast()).then_some(ip)
}

fn address(session: &Session, media: &Media) -> Result<SocketAddr, BodyError> {
    let connection = media.connections.first().or(session.connection.as_ref());
    let connection = connection.ok_or_else(|| BodyError::new("SDP", "no c= line"))?;
    let ip = unicast(&connection.connection_address).ok_or_else(|| BodyError {
        is_unusable_address: true,
        ..BodyError::new("SDP", "c= does not hold a unicast IP address")
    })?;
    Ok(SocketAddr::new(ip, media.port))
}
