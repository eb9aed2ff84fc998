//! Against NIST's traces of real ISSI equipment. No socket is opened.

use std::{
    env, fs,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::{Duration, Instant},
};

use lmr_adapters::p25_issi::{Output, sdp::Description};
use sip_ua::{Hop, Input, Message};

use crate::p25_bench::*;

const ALL_CALL: &str = "all_call_demo_issi_only";

struct Datagram {
    time: Duration,
    from: (Ipv4Addr, u16),
    to: (Ipv4Addr, u16),
    bytes: Vec<u8>,
}

impl Datagram {
    fn is_sip(&self) -> bool {
        self.bytes[0].is_ascii_uppercase()
    }

    fn rtp_payload(&self) -> Option<&[u8]> {
        (self.bytes[0] == 0x80 && self.bytes[1] & 0x7F == 100).then(|| &self.bytes[12..])
    }

    /// The IMBE frames, found without the parser under test.
    fn imbe(&self) -> Vec<Frame> {
        let Some(payload) = self.rtp_payload() else { return Vec::new() };
        let (headers, mut blocks) = payload[1..].split_at(4 * usize::from(payload[0] & 0x3F));
        let frames = headers.chunks(4).filter_map(|header| {
            let block = blocks.split_off(..header[3].into()).unwrap();
            (header[0] & 0x7F == 0).then(|| Frame::new(Codec::Imbe, block[1..12].to_vec()))
        });
        frames.collect()
    }
}

/// The UDP datagrams of a little-endian pcap file of Ethernet frames.
fn capture(name: &str) -> Vec<Datagram> {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    let path = env::var_os("IWF_SHARED_DIR")
        .map_or_else(beside, PathBuf::from)
        .join(format!("data/p25-issi/{name}.pcap"));
    let file = fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let (mut rest, mut datagrams) = (&file[24..], Vec::new());
    while let Some(record) = rest.split_off(..16) {
        let field = |at: usize| u32::from_le_bytes(record[at..at + 4].try_into().unwrap());
        let frame = rest.split_off(..field(8) as usize).unwrap();
        if frame[12..14] == [8, 0] && frame[23] == 17 {
            let udp = &frame[14 + 4 * usize::from(frame[14] & 0xF)..];
            let word = |at: usize| u16::from_be_bytes([udp[at], udp[at + 1]]);
            let ip =
                |at: usize| Ipv4Addr::new(frame[at], frame[at + 1], frame[at + 2], frame[at + 3]);
            let (time, bytes) =
                (Duration::new(field(0).into(), field(4) * 1000), udp[8..word(4).into()].to_vec());
            datagrams.push(Datagram {
                time,
                from: (ip(26), word(0)),
                to: (ip(30), word(2)),
                bytes,
            });
        }
    }
    datagrams
}

#[test]
#[ignore = "needs the shared data"]
fn every_message_parses_and_every_payload_encodes_to_the_same_bytes() {
    let (mut messages, mut payloads, mut with_unknown_blocks) = (0, 0, 0);
    for datagram in [ALL_CALL, "origination_25", "subnet_test"].into_iter().flat_map(capture) {
        if let Some(bytes) = datagram.rtp_payload() {
            let payload = Payload::parse(bytes).unwrap();
            assert_eq!(payload.encode(), bytes);
            assert!(payload.packet_type().is_some() && !payload.is_encrypted());
            with_unknown_blocks += usize::from(payload.has_skipped_blocks());
            payloads += 1;
        } else if datagram.is_sip() {
            let content = match Message::parse(datagram.bytes.into()).unwrap() {
                Message::Request(request) => {
                    assert!(
                        GroupId::of(&request).is_some() && RfssName::of_sender(&request).is_some()
                    );
                    (*request).clone()
                }
                Message::Response(response) => (*response).clone(),
            };
            assert_eq!(
                Description::of(&content).is_some(),
                content.part("application/sdp").is_some()
            );
            messages += 1;
        }
    }
    // The unknown blocks are all of type 63, a manufacturer's own.
    assert_eq!((messages, payloads, with_unknown_blocks), (37, 5739, 228));
}

#[test]
#[ignore = "needs the shared data"]
fn our_voice_blocks_are_those_of_a_real_rfss() {
    let payloads: Vec<_> = capture("subnet_test")
        .iter()
        .filter_map(|datagram| Payload::parse(datagram.rtp_payload()?))
        .collect();
    let theirs: Vec<_> = payloads.iter().flat_map(Payload::voice).cloned().collect();
    let ours: Vec<_> =
        theirs.iter().enumerate().map(|(count, voice)| Voice::clear(count, voice.imbe)).collect();
    assert_eq!((ours.len(), ours), (117, theirs));
}

#[derive(Debug, Default)]
struct Outcome {
    /// The final status of each request that is not ours.
    statuses: Vec<u16>,
    talkers: Vec<Option<u32>>,
    frames: Vec<Frame>,
    sent: Vec<Frame>,
    ends: Vec<KeyDownCause>,
}

/// Plays what the host `far` sent to the host `near`, with the gateway in the place of `near`.
fn replay(
    name: &str,
    (far, far_name): (&str, &str),
    (near, near_name): (&str, &str),
    group: u32,
    home: bool,
) -> Outcome {
    let RfssName { system: SystemId { wacn, system }, rfss } = RfssName::parse(near_name).unwrap();
    let mut setup = crate::bench::setup(&format!(
        "listen = '127.0.0.1:5060'\nwacn = {wacn}\nsystem = {system}\nrfss = {rfss}\n\
         rfss_peers = [{{ name = '{far_name}', address = '127.0.0.2:5060' }}]"
    ));
    let group = Talkgroup(group);
    *if home { &mut setup.home_talkgroups } else { &mut setup.standing_talkgroups } = vec![group];
    let mut datagrams = capture(name);
    datagrams
        .retain(|datagram| datagram.from.0.to_string() == far && datagram.to.0.to_string() == near);
    let (start, first, mut outcome) = (Instant::now(), datagrams[0].time, Outcome::default());
    let (mut rfss, mut our_to) = (p25_issi::machine(start, &setup, 1).unwrap(), String::new());
    for datagram in datagrams {
        let now = start + (datagram.time - first);
        while let Some(due) = rfss.poll_timeout().filter(|due| *due <= now) {
            rfss.handle_timeout(due);
        }
        let from = SocketAddr::from(([127, 0, 0, 2], datagram.from.1));
        if datagram.is_sip() {
            let text = String::from_utf8(datagram.bytes).unwrap().replace(far, "127.0.0.2");
            let (head, body) = text.split_once("\r\n\r\n").unwrap();
            let lines = head.lines().map(|line| match line.split_once(':') {
                Some(("Content-Length", _)) => format!("Content-Length: {}\r\n", body.len()),
                Some(("To", to)) if to.contains("tag=") => format!("To: {our_to}\r\n"),
                _ => format!("{line}\r\n"),
            });
            let bytes = format!("{}\r\n{body}", lines.collect::<String>()).into();
            rfss.handle_sip(now, Input::Message { source: Hop::udp(from), bytes });
        } else if datagram.rtp_payload().is_some() {
            outcome.sent.extend(datagram.imbe());
            rfss.handle_rtp(now, group, from, &datagram.bytes);
        }
        while let Some(output) = rfss.poll_output() {
            match output {
                Output::Sip(transmit) => {
                    assert_eq!(transmit.to.address, ([127, 0, 0, 2], 5060).into());
                    if let Message::Response(response) = Message::parse(transmit.bytes).unwrap() {
                        outcome.statuses.push(response.status());
                        our_to = response.header("To").unwrap().into();
                    }
                }
                Output::Rtp(_, to, _) => assert!(to.ip().is_loopback()),
                Output::Event(Event::KeyUp(stream, key_up)) => {
                    assert_eq!(key_up.destination, Destination::Talkgroup(group));
                    outcome.talkers.push(key_up.radio.map(|radio| radio.0));
                    rfss.handle_command(now, Command::Floor(stream, FloorVerdict::Granted));
                }
                Output::Event(Event::Frame(_, frame)) => outcome.frames.push(frame),
                Output::Event(Event::KeyDown(_, cause)) => outcome.ends.push(cause),
                Output::Event(_) => {}
            }
        }
    }
    assert!(
        outcome.frames == outcome.sent,
        "{} frames for {}",
        outcome.frames.len(),
        outcome.sent.len()
    );
    assert_eq!(outcome.ends, vec![KeyDownCause::Ended; outcome.talkers.len()]);
    outcome
}

const RFSS_2: (&str, &str) = ("10.0.0.24", "02.ad5.bee07.p25dr");
const RFSS_3: (&str, &str) = ("10.0.2.25", "03.ad5.bee07.p25dr");
const DEMO_HOME: (&str, &str) = ("10.1.80.40", "01.002.abcde.p25dr");

#[test]
#[ignore = "needs the shared data"]
fn a_serving_rfss_that_asks_for_the_floor_is_heard() {
    let outcome = replay("subnet_test", RFSS_2, RFSS_3, 0x333, true);
    assert_eq!(
        (outcome.statuses, outcome.talkers, outcome.frames.len()),
        (vec![200], vec![Some(0xC9)], 117)
    );
}

#[test]
#[ignore = "needs the shared data"]
fn an_rfss_that_talks_at_once_and_names_its_unit_late_is_heard_in_either_role() {
    for home in [true, false] {
        let outcome = replay("origination_25", RFSS_3, RFSS_2, 0x333, home);
        assert_eq!(
            (outcome.statuses, outcome.talkers, outcome.frames.len()),
            (vec![200, 200], vec![Some(0xCC)], 162)
        );
    }
}

/// This trace has the SIP of its serving RFSSs, but only the home's speech.
#[test]
#[ignore = "needs the shared data"]
fn the_rfsss_of_a_call_between_several_makers_are_understood() {
    let outcome = replay(ALL_CALL, ("10.10.50.112", "09.002.abcde.p25dr"), DEMO_HOME, 1, true);
    assert_eq!(outcome.statuses, [200; 3]);
    let outcome = replay(ALL_CALL, DEMO_HOME, ("10.10.56.2", "04.002.abcde.p25dr"), 1, false);
    let talkers = [5001, 3001, 3001, 6001, 6001, 2001, 6001, 3001, 5001].map(Some);
    assert_eq!((outcome.talkers, outcome.frames.len()), (talkers.into(), 1646));
}
