//! The IWF-1 codec and the whole node behind it. A peer speaks in the steps whose action is in
//! lower case, and a registered client in those in upper case.

#![no_main]

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use bytes::Bytes;
use iwf_fuzz::{
    script::{Clocked, Step, steps},
    sip::Neighbour,
};
use iwf_gateway::{config::Config, sim::fuzz::BareNode};
use mcptt_core::wire::{ConferenceInfo, LocationInfo, McpttInfo, Presence, ResourceList};
use sip_ua::{
    Endpoint, Hop, Input, Method, Part, Request, Settings, Target, Uri, digest::Credentials,
};

const NODE: ([u8; 4], u16) = ([127, 0, 0, 1], 5060);
/// Longer than any call may last, and than any session that nobody refreshes.
const LONG_SILENCE: Duration = Duration::from_secs(3 * 3600);

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = include_str!("iwf1.toml");
    Config::parse(text, "iwf1.toml", &lmr_adapters::kinds()).expect("it is valid")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut bench = Bench::new();
    for step in steps(input) {
        bench.act(step);
    }
    if !bench.node.is_idle() {
        bench.wait(LONG_SILENCE);
        assert!(bench.node.is_idle(), "something never ends: {:#?}", bench.node);
    }
});

struct Bench {
    node: BareNode,
    /// The peer and the client.
    neighbours: [Neighbour; 2],
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        let now = Instant::now();
        let neighbours = [
            Neighbour::new(([127, 0, 0, 2], 5060).into(), "127.0.0.2", "sip:cf@mc"),
            Neighbour::new(([127, 0, 0, 3], 5060).into(), "127.0.0.3", "sip:ben@lmr"),
        ];
        let mut bench = Self { node: BareNode::new(now, &CONFIG, NODE.into()), neighbours, now };
        bench.register();
        bench
    }

    fn register(&mut self) {
        let (now, address, node) = (self.now, self.neighbours[1].address, Hop::udp(NODE.into()));
        let ben: Uri = "sip:ben@lmr".parse().expect("a URI");
        let mut client = Endpoint::new(Settings::new(address), 0);
        let target = Target::from(node).with_credentials(Credentials::new("ben", "in-a-test"));
        client.register(now, Request::new(Method::Register, ben.clone()).with_from(ben), target);
        let mut last = Bytes::new();
        while let Some(transmit) = client.poll_transmit() {
            let source = Hop::udp(address);
            self.node.handle_sip(now, Input::Message { source, bytes: transmit.bytes });
            last = self.node.poll_transmit().expect("a response").bytes;
            client.handle_input(now, Input::Message { source: node, bytes: last.clone() });
        }
        assert!(last.starts_with(b"SIP/2.0 200 "), "{last:?}");
    }

    fn act(&mut self, step: Step<'_>) {
        let neighbour = &mut self.neighbours[usize::from(step.action.is_ascii_uppercase())];
        match step.action.to_ascii_lowercase() {
            b'w' => self.wait(step.duration()),
            b'f' => {
                let Some(&leg) = self.node.legs().get(usize::from(step.number)) else { return };
                let from = (neighbour.address.ip(), 4002).into();
                self.node.handle_floor(self.now, leg, from, floor_packet(step.data));
            }
            _ => {
                if let Some(sip) = neighbour.say(step) {
                    self.node.handle_sip(self.now, sip);
                }
            }
        }
        self.drain();
    }

    fn drain(&mut self) {
        while let Some(transmit) = self.node.poll_transmit() {
            let to =
                self.neighbours.iter_mut().find(|n| n.address.ip() == transmit.to.address.ip());
            if let Some(sent) = to.expect("it sends to nobody else").hear(&transmit) {
                for part in &sent.parts().expect("its bodies are well-formed") {
                    check_xml(part);
                }
            }
        }
    }
}

/// The first byte gives the subtype, and the rest are the fields.
fn floor_packet(data: &[u8]) -> Bytes {
    let (subtype, fields) = data.split_first().unwrap_or((&0, &[]));
    let words = 2 + fields.len().div_ceil(4);
    let [high, low] = (words as u16).to_be_bytes();
    let mut packet = [&[0x80 | subtype & 31, 204, high, low], &b"ssrcMCPT"[..], fields].concat();
    packet.resize(4 + 4 * words, 0);
    packet.into()
}

fn check_xml(part: &Part) {
    let body = part.body();
    let error = match part.media_type() {
        McpttInfo::CONTENT_TYPE => McpttInfo::parse(body).err(),
        ConferenceInfo::CONTENT_TYPE => ConferenceInfo::parse(body).err(),
        LocationInfo::CONTENT_TYPE => LocationInfo::parse(body).err(),
        Presence::CONTENT_TYPE => Presence::parse(body).err(),
        ResourceList::CONTENT_TYPE => ResourceList::parse(body).err(),
        _ => mcptt_core::wire::SessionDescription::parse(body).err(),
    };
    assert_eq!(error, None, "{body:?}");
}

impl Clocked for Bench {
    fn now(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.node.poll_timeout()
    }

    fn handle_timeout(&mut self) {
        self.node.handle_timeout(self.now);
        self.drain();
    }
}
