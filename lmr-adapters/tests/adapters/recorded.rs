//! Against data that other programs made.

use std::{env, fs, path::PathBuf};

use lmr_adapters::usrp::packet::{
    Body, {self as analog},
};

use crate::bench::*;

const MASTERS: [&str; 2] = ["hblink3", "hblink4"];

/// One datagram between a peer and a real master.
struct Line {
    peer: u32,
    to_master: bool,
    bytes: Vec<u8>,
    packet: Packet,
}

fn exchange(master: &str) -> Vec<Line> {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../shared");
    let shared = env::var_os("IWF_SHARED_DIR").map_or_else(beside, PathBuf::from);
    let path = shared.join(format!("data/dmr/{master}-exchange.txt"));
    let text = fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    let line = |line: &str| {
        let [peer, direction, hex] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
        let packet = Packet::parse(&bytes).unwrap_or_else(|| panic!("{line}"));
        Line { peer: peer.parse().unwrap(), to_master: direction == "peer>master", bytes, packet }
    };
    text.lines().map(line).collect()
}

/// The voice streams that went one way.
fn streams(lines: &[Line], to_master: bool) -> Vec<Vec<Dmrd>> {
    let bursts = lines.iter().filter_map(|line| match line.packet {
        Packet::Data(_, dmrd) if line.to_master == to_master => Some(dmrd),
        _ => None,
    });
    let bursts: Vec<_> =
        bursts.filter(|dmrd| dmrd.kind != BurstKind::Data(DataType::CSBK)).collect();
    bursts
        .split_inclusive(|dmrd| dmrd.kind == BurstKind::Data(DataType::TERMINATOR))
        .map(<[_]>::to_vec)
        .collect()
}

#[test]
#[ignore = "needs the shared data"]
fn every_recorded_packet_is_written_as_it_was_read() {
    for line in MASTERS.into_iter().flat_map(exchange) {
        match &line.packet {
            Packet::Config(_, config) => {
                assert_eq!(*config, crate::bench::config(Slots::Both, None))
            }
            packet => assert_eq!(packet.encode(), line.bytes),
        }
        if let Packet::Data(_, dmrd @ Dmrd { kind: BurstKind::Data(DataType::CSBK), .. }) =
            line.packet
        {
            let alert = Csbk::CallAlert { from: RadioId(3100101), to: RadioId(3100202) };
            assert_eq!(dmrd.burst.csbk(), Some(alert));
            assert_eq!(writer(0, dmrd.destination).csbk(&alert).burst, dmrd.burst);
        }
    }
}

#[test]
#[ignore = "needs the shared data"]
fn as_master_it_answers_logins_as_the_real_ones_did() {
    for master in MASTERS {
        let (lines, mut bench) = (exchange(master), Bench::dmr(""));
        let logins = lines.iter().take_while(|line| !matches!(line.packet, Packet::Data(..)));
        let (logins, mut salts): (Vec<_>, _) = (logins.collect(), (0, 0));
        assert_eq!(logins.len(), 20);
        for [request, answer] in logins.as_chunks().0 {
            let (from, mut bytes) = (address(request.peer), request.bytes.clone());
            match (&request.packet, &answer.packet) {
                (Packet::Login(id), Packet::Ack(theirs)) => {
                    salts = (*theirs, bench.challenge(from, id.0));
                    continue;
                }
                // Our salt differs, so a key that was right for theirs is made again.
                (Packet::Key(id, hash), _) if *hash == login_hash(salts.0, PASSWORD) => {
                    bytes = Packet::Key(*id, login_hash(salts.1, PASSWORD)).encode();
                }
                _ => {}
            }
            bench.clear();
            bench.datagram_in(0, from, bytes);
            bench.wait(0);
            assert_eq!(bench.sent, [(0, from, answer.bytes.clone())]);
        }
    }
}

#[test]
#[ignore = "needs the shared data"]
fn as_peer_it_sends_the_recorded_login_and_hears_what_the_master_forwarded() {
    for master in MASTERS {
        let mut lines = exchange(master);
        lines.retain(|line| line.peer == 310001);
        let mut bench = Bench::dmr("role = 'peer'\nremote = '127.0.0.1:1'\nrepeater_id = 310001");
        for (at, line) in (0..).zip(lines.iter().filter(|line| !line.to_master)) {
            bench.datagram_in(at * 60, address(1), line.bytes.clone());
        }
        bench.wait(3000);
        assert_eq!([&bench.sent[0].2, &bench.sent[1].2], [&lines[0].bytes, &lines[2].bytes]);
        bench.assert_heard(&[(&speech(&streams(&lines, false)[0]), KeyDownCause::Ended)]);
    }
}

#[test]
#[ignore = "needs the shared data"]
fn each_recorded_stream_is_understood_and_then_rebuilt_bit_for_bit() {
    let all: Vec<_> =
        MASTERS.into_iter().flat_map(|master| streams(&exchange(master), true)).collect();
    assert_eq!(all.len(), 4);
    for recorded in all {
        let mut bench = Bench::master(1, "");
        bench.play_in(0, 1, &recorded);
        bench.wait(1000);
        let Heard { key_up, frames, .. } = bench.heard().remove(0);
        bench.command(Command::Open(A, channel(key_up.destination, key_up.priority, &[])));
        bench.say_in(0, A, Talker::new(key_up.radio.unwrap()), &frames);
        bench.wait(2000);
        let rebuilt =
            bench.bursts(1).into_iter().map(|dmrd| Dmrd { stream: recorded[0].stream, ..dmrd });
        assert_eq!(rebuilt.collect::<Vec<_>>(), recorded);
    }
}

#[test]
#[ignore = "needs codec2-examples"]
fn human_speech_dials_no_dtmf() {
    let (mut bench, mut frames) = (crate::analog_channel::start(""), 0);
    for entry in fs::read_dir("/usr/share/codec2/raw").unwrap() {
        let audio = fs::read(entry.unwrap().path()).unwrap();
        for body in audio.chunks_exact(320).map(Body::Voice).chain([Body::Unkey]) {
            bench.datagram_in(0, address(1), analog::Packet { sequence: 0, body }.encode());
            bench.wait(1);
            frames += usize::from(matches!(bench.events.last(), Some(Event::Frame(..))));
            assert!(!bench.take_events().iter().any(|event| matches!(event, Event::Dtmf(_))));
        }
    }
    println!("{} s of audio", frames / 50);
    assert!(frames > 3000);
}
