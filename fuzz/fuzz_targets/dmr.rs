//! Homebrew and OpenBridge packets and the air bursts in them, and the adapter in each role.

#![no_main]

use std::{
    net::SocketAddr,
    sync::LazyLock,
    time::{Duration, Instant},
};

use iwf_fuzz::{
    adapter::{Bench, GROUPS, setup},
    script::{Clocked, Step, steps},
};
use lmr_adapters::{
    Codec, Destination, RadioId, Setup,
    dmr_homebrew::{
        self, RepeaterId, Slot, Slots,
        air::{Call, Csbk, DataType, LinkControl, alias_text},
        packet::{Config, Dmrd, Packet, login_hash, verify},
        writer::StreamWriter,
    },
};

const PASSWORD: &str = "in-a-test";
/// Reads as "0000" in a seed.
const ID: RepeaterId = RepeaterId(0x3030_3030);
const FAR: ([u8; 4], u16) = ([127, 0, 0, 2], 62031);
const MASTER: usize = 0;
const PEER: usize = 1;
const OPENBRIDGE: usize = 2;

static ROLES: LazyLock<[Setup; 3]> = LazyLock::new(|| {
    let remote =
        |role| format!("role = '{role}'\nremote = '127.0.0.2:62031'\nrepeater_id = {}", ID.0);
    [String::new(), remote("peer"), remote("openbridge")]
        .map(|keys| setup(&format!("listen = '127.0.0.1:62031'\npassword = '{PASSWORD}'\n{keys}")))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(first) = steps(input).next() else { return };
    let role = usize::from(first.number % 3);
    let (mut bench, far) = (connect(role), SocketAddr::from(FAR));
    let call = Call::new(RadioId(0x30_3030), Destination::Talkgroup(GROUPS[0]));
    let mut writer = StreamWriter::new(call, Slot::One, 1, 1);
    for step in steps(input) {
        let mut bursts = bursts(step, &mut writer);
        if step.action == b'x' {
            bench.feed(far, step.data);
            assert_eq!(verify(step.data, PASSWORD), None);
            // No fuzzer finds the MAC.
            bursts.extend(parse(step.data).filter(|_| role == OPENBRIDGE));
        }
        for dmrd in bursts {
            let signed = (role == OPENBRIDGE).then(|| dmrd.sign(ID, PASSWORD));
            bench.feed(far, &signed.unwrap_or_else(|| Packet::Data(ID, dmrd).encode()));
            bench.wait(Duration::from_millis(60));
        }
        bench.act(step);
    }
    bench.finish();
});

/// The adapter, logged in.
fn connect(role: usize) -> Bench {
    let now = Instant::now();
    let machine = dmr_homebrew::machine(now, &ROLES[role], 0).expect("its keys are valid");
    let parses = |sent: &[u8]| Packet::parse(verify(sent, PASSWORD).unwrap_or(sent)).is_some();
    let mut bench = Bench::new(now, machine, Codec::AmbePlus2, parses);
    let mut ask = |packet: Packet| {
        bench.feed(FAR.into(), &packet.encode());
        Packet::parse(&bench.last_sent)
    };
    if role == MASTER {
        let Some(Packet::Ack(salt)) = ask(Packet::Login(ID)) else { panic!("no challenge") };
        ask(Packet::Key(ID, login_hash(salt, PASSWORD)));
        let config =
            Config { callsign: String::new(), colour_code: 1, position: None, slots: Slots::Both };
        assert_eq!(ask(Packet::Config(ID, config)), Some(Packet::Ack(ID.0)));
    } else if role == PEER {
        ask(Packet::Ack(1));
        assert!(matches!(ask(Packet::Ack(ID.0)), Some(Packet::Config(..))));
        ask(Packet::Ack(ID.0));
    }
    bench
}

/// Checks a datagram's round trip, and gives its burst.
fn parse(datagram: &[u8]) -> Option<Dmrd> {
    let packet = Packet::parse(datagram)?;
    let read = Packet::parse(&packet.encode()).expect("what was written can be read");
    match packet {
        Packet::Data(_, dmrd) => {
            assert_eq!(read, packet);
            let burst = dmrd.burst;
            _ = (burst.slot_type(), burst.lc(DataType::VOICE_HEADER), burst.csbk(), burst.emb());
            return Some(dmrd);
        }
        // Positions are rounded when they are written.
        Packet::Config(..) | Packet::Moved(..) => {}
        _ => assert_eq!(read, packet),
    }
    None
}

/// Bursts with the right FEC and checksums around the data of a step.
fn bursts(step: Step<'_>, writer: &mut StreamWriter) -> Vec<Dmrd> {
    match step.action {
        b'L' => {
            let lc = LinkControl::parse(&step.array());
            assert_eq!(LinkControl::parse(&lc.encode()), lc);
            if let LinkControl::Voice(call) = lc {
                let slot = if step.number & 1 == 0 { Slot::One } else { Slot::Two };
                *writer = StreamWriter::new(call, slot, 1, step.number.into());
            } else {
                writer.extras.insert(0, lc);
            }
            let blocks: [u8; 28] = step.array();
            _ = alias_text(&std::array::from_fn(|at| blocks.as_chunks().0.get(at).copied()));
            Vec::new()
        }
        b'H' => vec![writer.header()],
        b'V' => (0..=step.number % 12).map(|_| writer.voice(step.data)).collect(),
        b'K' => {
            for _ in 0..=step.number {
                _ = writer.voice(&[]);
            }
            Vec::new()
        }
        b'T' => vec![writer.terminator()],
        b'D' => vec![writer.data(DataType(step.number % 16), &step.array())],
        b'C' => {
            let [a, b, c, d, e, f] = step.array();
            let (from, to) = (u32::from_be_bytes([0, a, b, c]), u32::from_be_bytes([0, d, e, f]));
            let (from, radio) = (RadioId(from), RadioId(to));
            let csbk = match step.number % 9 {
                0 => Csbk::CallAlert { from, to: radio },
                1 => Csbk::Acknowledgement { from, to: radio },
                2 => Csbk::EmergencyAlarm { from, to: lmr_adapters::Talkgroup(to) },
                4 => Csbk::RadioCheck { from, to: radio },
                5 => Csbk::RadioCheckAnswer { from, to: radio },
                6 => Csbk::CallRequest { from, to: radio },
                7 => Csbk::CallAnswer { from, to: radio },
                8 => Csbk::Refusal { from, to: radio },
                _ => Csbk::CallAlert { from, to: radio }.preamble(step.number),
            };
            assert_eq!(Csbk::parse(&csbk.encode()), Some(csbk));
            vec![writer.csbk(&csbk)]
        }
        _ => Vec::new(),
    }
}
