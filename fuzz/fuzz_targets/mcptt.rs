//! SDP, each XML body, floor control packets, identities and criteria: what is read can be
//! written, and then reads the same.

#![no_main]

use std::fmt::Debug;

use iwf_fuzz::script::steps;
use mcptt_core::{
    McpttId,
    criteria::Criteria,
    floor::Packet,
    flow::Warning,
    wire::{
        ConferenceInfo, LocationInfo, McpttInfo, Origin, Presence, ResourceList, SessionDescription,
    },
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(step) = steps(input).next() else { return };
    let (bytes, text) = (step.data, String::from_utf8_lossy(step.data));
    match step.action {
        b'i' => round_trip(bytes, McpttInfo::parse, McpttInfo::to_xml),
        b'c' => round_trip(bytes, ConferenceInfo::parse, ConferenceInfo::to_xml),
        b'l' => round_trip(bytes, LocationInfo::parse, LocationInfo::to_xml),
        b'p' => round_trip(bytes, Presence::parse, Presence::to_xml),
        b'r' => round_trip(bytes, ResourceList::parse, ResourceList::to_xml),
        b's' => sdp(bytes),
        b'f' => {
            for packet in Packet::parse(bytes).unwrap_or_default() {
                assert_eq!(Packet::parse(&packet.encode()), Ok(vec![packet]));
            }
        }
        b'u' => {
            let Ok(id) = text.parse::<McpttId>() else { return };
            assert_eq!(id.as_str().parse().as_ref(), Ok(&id));
            assert!(id.as_str().ends_with(&format!(":{}@{}", id.user(), id.domain())));
        }
        b'k' => {
            let Ok(criteria) = text.parse::<Criteria>() else { return };
            // Positions are rounded when they are written, so the texts are compared.
            let written = criteria.to_string();
            assert_eq!(written.parse::<Criteria>().map(|read| read.to_string()), Ok(written));
        }
        _ => {
            let Ok(warning) = text.parse::<Warning>();
            assert_eq!(warning.to_string().parse(), Ok(warning));
        }
    }
});

fn round_trip<T: PartialEq + Debug, E: PartialEq + Debug>(
    bytes: &[u8],
    parse: fn(&[u8]) -> Result<T, E>,
    write: fn(&T) -> String,
) {
    if let Ok(body) = parse(bytes) {
        assert_eq!(parse(write(&body).as_bytes()), Ok(body));
    }
}

fn sdp(bytes: &[u8]) {
    let Ok(offer) = SessionDescription::parse(bytes) else { return };
    let [speech, floor] = [4000, 4001].map(|port| ([127, 0, 0, 1], port).into());
    let answer = offer.answer(offer.media.clone(), speech, floor);
    let text = answer.to_text(Origin { session: 1, version: 1 });
    assert!(!text.split("\r\n").any(|line| line.contains(char::is_control)), "{text:?}");
    let read = SessionDescription::parse(text.as_bytes());
    assert_eq!(read.map(|read| read.media), Ok(offer.media), "{text}");
}
