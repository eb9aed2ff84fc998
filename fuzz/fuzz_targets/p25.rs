//! The ISSI's RTP payload, SDP and names, and the RFSS behind them.

#![no_main]

use std::{collections::BTreeSet, sync::LazyLock, time::Instant};

use iwf_fuzz::{
    adapter::{GROUPS, SILENCE, Streams, setup},
    script::{Clocked, Step, steps},
    sip::Neighbour,
};
use lmr_adapters::{
    Channel, ChannelId, Codec, Command, Destination, RadioId, Setup,
    p25_issi::{
        self, Output, Rfss,
        names::{RfssName, SystemId},
        payload::{Body, Kind, PacketType, Payload, PttWord, Voice},
        sdp::Description,
    },
};

const FAR: [u8; 4] = [127, 0, 0, 2];
/// The radio of the unit-to-unit calls. They share the ports of the groups.
const RADIO: RadioId = RadioId(0x30_3030);

/// The first group is homed at the gateway, and the second at the far RFSS.
static SETUP: LazyLock<Setup> = LazyLock::new(|| {
    let mut setup = setup(
        "listen = '127.0.0.1:5060'\nwacn = 0xABCDE\nsystem = 2\nrfss = 1
        rfss_peers = [{ name = '02.002.abcde.p25dr', address = '127.0.0.2:5060' }]
        group_homes = [{ group = 0x3031, rfss = '02.002.abcde.p25dr' }]",
    );
    (setup.home_talkgroups, setup.standing_talkgroups) = (vec![GROUPS[0]], vec![GROUPS[1]]);
    setup
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let now = Instant::now();
    let mut bench = Bench {
        rfss: p25_issi::machine(now, &SETUP, 0).expect("its keys are valid"),
        far: Neighbour::new((FAR, 5060).into(), "02.002.abcde.p25dr", "sip:p25dr"),
        streams: Streams::default(),
        sequence: 65_530,
        now,
    };
    bench.handle_timeout();
    for step in steps(input) {
        bench.act(step);
    }
    if !bench.streams.open.is_empty() {
        bench.wait(SILENCE);
    }
    assert_eq!(bench.streams.open, BTreeSet::new());
    bench.rfss.handle_shutdown(bench.now);
    bench.drain();
});

struct Bench {
    rfss: Rfss,
    far: Neighbour,
    streams: Streams,
    sequence: u16,
    now: Instant,
}

impl Bench {
    fn act(&mut self, step: Step<'_>) {
        match step.action {
            b'w' => self.wait(step.duration().min(SILENCE)),
            b'N' => {
                let text = String::from_utf8_lossy(step.data);
                let Some(name) = RfssName::parse(&text) else { return };
                assert_eq!(name.uri().host(), text.to_ascii_lowercase());
            }
            b'u' => {
                let channel = Channel::new(Destination::Radio(RADIO));
                self.rfss.handle_command(self.now, Command::Open(ChannelId(0), channel));
            }
            b'k' => {
                let acknowledge =
                    Command::Acknowledge { radio: RADIO, dialled: RadioId(0x30_3031) };
                self.rfss.handle_command(self.now, acknowledge);
            }
            b'S' => sdp(step.data),
            b'R' => self.rtp(step, step.data),
            b'P' => self.payload(step, step.data),
            b'B' => self.payload(step, &well_formed(step).encode()),
            _ => match self.streams.command(step, Codec::Imbe) {
                Some(command) => self.rfss.handle_command(self.now, command),
                None => {
                    if let Some(sip) = self.far.say(step) {
                        self.rfss.handle_sip(self.now, sip);
                    }
                }
            },
        }
        self.drain();
    }

    fn payload(&mut self, step: Step<'_>, bytes: &[u8]) {
        if let Some(payload) = Payload::parse(bytes) {
            let whole = Payload { truncated: false, ..payload };
            assert_eq!(Payload::parse(&whole.encode()), Some(whole));
        }
        self.sequence = self.sequence.wrapping_add(1 + u16::from(step.number / 16));
        self.rtp(
            step,
            &[&[0x80, 100], &self.sequence.to_be_bytes()[..], b"timessrc", bytes].concat(),
        );
    }

    fn rtp(&mut self, step: Step<'_>, datagram: &[u8]) {
        let group = GROUPS[usize::from(step.number % 2)];
        self.rfss.handle_rtp(self.now, group, (FAR, 4000).into(), datagram);
    }

    fn drain(&mut self) {
        while let Some(output) = self.rfss.poll_output() {
            match output {
                Output::Event(event) => self.streams.check(&event),
                Output::Sip(transmit) => {
                    assert_eq!(transmit.to.address.ip(), self.far.address.ip());
                    self.far.hear(&transmit);
                }
                Output::Rtp(_, to, datagram) => {
                    assert_eq!(to.ip(), self.far.address.ip());
                    let payload = Payload::parse(&datagram[12..]);
                    assert!(payload.is_some_and(|payload| !payload.has_skipped_blocks()));
                }
            }
        }
    }
}

/// The data give the kind, the spurt, the unit, the first frame and the number of frames.
fn well_formed(step: Step<'_>) -> Payload {
    use Kind::*;
    let kinds =
        [Request, Grant, Progress, End, Start, Mute, Unmute, Wait, Deny, Heartbeat, HeartbeatQuery];
    let [kind, tsn, unit, first, frames] = step.array().map(|byte| byte.wrapping_sub(b'0'));
    let packet_type = PacketType::new(kinds[usize::from(kind) % kinds.len()], tsn % 128, tsn > 127);
    let talker = PttWord::new(SystemId { wacn: 0xABCDE, system: 2 }, unit.into());
    let voice = (usize::from(first)..).map(|count| Body::Voice(Voice::clear(count, [first; 11])));
    let payload = Payload::new(packet_type).with(Body::Ptt(talker));
    voice.take(usize::from(frames % 4)).fold(payload, Payload::with)
}

fn sdp(bytes: &[u8]) {
    let Some(offer) = Description::parse(bytes) else { return };
    let local = ([127, 0, 0, 1], 4000).into();
    let answer = offer.answer(local, 1);
    let text = String::from_utf8_lossy(answer.body());
    assert!(!text.split("\r\n").any(|line| line.contains(char::is_control)), "{text:?}");
    let read = Description::parse(answer.body()).map(|read| (read.address, read.payload_type));
    assert_eq!(read, Some((local, offer.payload_type)), "{text}");
}

impl Clocked for Bench {
    fn now(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.rfss.poll_timeout()
    }

    fn handle_timeout(&mut self) {
        self.rfss.handle_timeout(self.now);
        self.drain();
    }
}
