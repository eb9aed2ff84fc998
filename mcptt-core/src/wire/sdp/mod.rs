//! MCPTT session descriptions: one speech stream, and one floor control stream (TS 24.379 6.2).

mod formats;

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sdp_types::{Media, Session};

use super::BodyError;
use crate::media::MediaParameters;

const DEFAULT_PTIME: Duration = Duration::from_millis(20);
/// `a=maxptime` (TS 26.179 4.1.3).
const MAX_PTIME_MS: u64 = 240;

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
    /// How much speech the writer wants in a packet.
    pub ptime: Duration,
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
        }
    }

    /// The answer to this offer, with `media` at these addresses.
    pub fn answer(&self, media: MediaParameters, speech: SocketAddr, floor: SocketAddr) -> Self {
        let Direction { sends, receives } = self.direction;
        Self {
            lines: self.lines.clone(),
            direction: Direction { sends: receives, receives: sends },
            ..Self::offer(media, speech, floor)
        }
    }

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        let session =
            Session::parse(bytes.trim_ascii()).map_err(|error| BodyError::new("SDP", error))?;
        let mut description = Self {
            media: MediaParameters::default(),
            speech_address: None,
            floor_address: None,
            direction: Direction::BOTH,
            ptime: DEFAULT_PTIME,
            lines: Vec::new(),
        };
        for media in &session.medias {
            let line = description
                .take_stream(&session, media)
                .map_err(|why| BodyError::new("SDP", why))?;
            description.lines.push(line);
        }
        Ok(description)
    }

    fn take_stream(&mut self, session: &Session, media: &Media) -> Result<Line, &'static str> {
        let is = |kind: &str, protocol: &str| {
            media.port != 0 && media.media == kind && media.proto.eq_ignore_ascii_case(protocol)
        };
        if self.speech_address.is_none() && (is("audio", "RTP/AVP") || is("audio", "RTP/SAVP")) {
            let speech = formats::read_speech(media);
            if !speech.is_empty() {
                self.speech_address = Some(address(session, media)?);
                self.media.speech = speech;
                self.media.encrypted = is("audio", "RTP/SAVP");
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
        for attribute in session.attributes.iter().chain(&media.attributes) {
            let milliseconds = attribute.value.as_ref().and_then(|value| value.trim().parse().ok());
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

    /// Writes the body.
    pub fn to_text(&self, origin: Origin) -> String {
        let ip = self.speech_address.map_or(IpAddr::from([0; 4]), |address| address.ip());
        let address = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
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
        let profile = if self.media.encrypted { "RTP/SAVP" } else { "RTP/AVP" };
        let types: Vec<_> =
            self.media.speech.iter().map(|format| format.payload_type.to_string()).collect();
        lines.push(format!("m=audio {port} {profile} {}", types.join(" ")));
        lines.push("i=speech".to_owned());
        lines.extend(self.media.speech.iter().flat_map(formats::write_speech));
        lines.push(format!("a=ptime:{}", self.ptime.as_millis()));
        lines.push(format!("a=maxptime:{MAX_PTIME_MS}"));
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

fn address(session: &Session, media: &Media) -> Result<SocketAddr, &'static str> {
    let connection =
        media.connections.first().or(session.connection.as_ref()).ok_or("no c= line")?;
    match connection.connection_address.trim().trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if !ip.is_multicast() => Ok(SocketAddr::new(ip.to_canonical(), media.port)),
        _ => Err("c= does not hold a unicast IP address"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::{AmrWbParameters, FloorParameters, SpeechCodec, SpeechFormat};

    fn parse(streams: &str) -> SessionDescription {
        let text = format!("v=0\no=- 1 1 IN IP6 ::1\ns=-\nc=IN IP6 ::1\nt=0 0\n{streams}");
        SessionDescription::parse(text.as_bytes()).unwrap()
    }

    fn amr(payload_type: u8, octet_align: bool, mode_set: Option<u16>) -> SpeechFormat {
        SpeechFormat {
            payload_type,
            codec: SpeechCodec::AmrWb(AmrWbParameters { octet_align, mode_set }),
        }
    }

    #[test]
    fn amr_wb_is_bandwidth_efficient_unless_it_says_otherwise() {
        let offer = parse(
            "m=audio 4000 RTP/AVP 96 97 98 99 8 101\n\
             a=rtpmap:96 amr-wb/16000\n\
             a=rtpmap:97 AMR-WB/16000/1\na=fmtp:97 mode-set=0,2; octet-align=1\n\
             a=rtpmap:98 AMR-WB/16000/1\na=fmtp:98 octet-align=1;crc=1\n\
             a=rtpmap:99 AMR-WB/16000/2\n\
             a=rtpmap:101 telephone-event/8000\na=ptime:100\na=maxptime:60",
        );
        let pcma = SpeechFormat { payload_type: 8, codec: SpeechCodec::Pcma };
        assert_eq!(offer.media.speech, [amr(96, false, None), amr(97, true, Some(0b101)), pcma]);
        assert_eq!(offer.ptime, Duration::from_millis(60));
        assert_eq!(offer.media.floor, None);
    }

    #[test]
    fn floor_parameters_are_read_with_either_separator() {
        for fmtp in [
            "mc_queueing;mc_priority=5; mc_floor_ssrc=9",
            "mc_queueing:mc_priority=5:mc_floor_ssrc=9",
        ] {
            let offer = parse(&format!("m=application 4002 UDP MCPTT\na=fmtp:MCPTT {fmtp}"));
            let expected = FloorParameters {
                queueing: true,
                priority: Some(5),
                floor_ssrc: Some(9),
                ..Default::default()
            };
            assert_eq!(offer.media.floor, Some(expected));
        }
    }

    #[test]
    fn an_answer_keeps_the_order_of_the_offer_and_mirrors_its_direction() {
        let offer = parse(
            "m=application 4002 udp MCPTT\nm=video 4004 RTP/AVP 31\n\
             m=audio 4000 RTP/AVP 97\na=rtpmap:97 AMR-WB/16000\na=fmtp:97 mode-set=1,2\na=sendonly",
        );
        let at = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let answer = offer.answer(offer.media.clone(), at(5000), at(5001));
        assert_eq!(
            answer.to_text(Origin { session: 7, version: 2 }).replace("\r\n", "\n"),
            "v=0\no=- 7 2 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n\
             m=application 5001 udp MCPTT\nm=video 0 RTP/AVP 31\n\
             m=audio 5000 RTP/AVP 97\ni=speech\na=rtpmap:97 AMR-WB/16000/1\n\
             a=fmtp:97 mode-set=1,2;mode-change-capability=2;max-red=0\n\
             a=ptime:20\na=maxptime:240\na=recvonly\n"
        );
    }

    #[test]
    fn an_odd_stream_is_rejected_in_a_line_that_can_be_read() {
        for line in ["m=video 9 x ", "m=video 9 x \u{1b}", "m=\u{85} 9 \t \u{2028}"] {
            let offer = parse(&format!("m=audio 9 RTP/AVP 0\n{line}\na=x"));
            let text = offer.to_text(Origin { session: 1, version: 1 });
            assert!(text.replace("\r\n", "").chars().all(|c| matches!(c, ' '..='~')), "{text:?}");
            assert_eq!(SessionDescription::parse(text.as_bytes()), Ok(offer));
        }
    }

    #[test]
    fn a_stream_needs_a_unicast_address() {
        for connection in ["", "c=IN IP4 224.0.0.9\n", "c=IN IP4 media.example\n"] {
            let text = format!(
                "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\n{connection}t=0 0\nm=audio 9 RTP/AVP 0\n"
            );
            assert!(SessionDescription::parse(text.as_bytes()).is_err(), "{connection}");
        }
    }
}
