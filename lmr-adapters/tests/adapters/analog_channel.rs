//! An analog channel behind USRP.

use std::{f32::consts::TAU, ops::Range};

use lmr_adapters::usrp::packet::{Body, Packet};

use crate::bench::{KeyDownCause::*, *};

pub(crate) fn start(keys: &str) -> Bench {
    let keys = format!("listen = '127.0.0.1:34001'\nremote = '127.0.0.1:1'\n{keys}");
    let mut bench = Bench::new(|now| usrp::machine(now, &setup(&keys), 7));
    assert_eq!(bench.take_events(), [Event::LinkUp]);
    bench
}

fn pcm(numbers: Range<u8>) -> Vec<Frame> {
    numbered(Codec::Pcm, numbers)
}

fn everyone(priority: Priority) -> Channel {
    channel(Destination::Everyone, priority, &[])
}

fn send_in(bench: &mut Bench, ms: u64, sequence: u32, body: Body<'_>) {
    bench.datagram_in(ms, address(1), Packet { sequence, body }.encode());
}

/// Sends `frames` in real time, numbered from 100.
fn talk(bench: &mut Bench, frames: &[Frame]) {
    for (at, frame) in (0..).zip(frames) {
        if let Some(samples) = frame.data() {
            send_in(bench, u64::from(at) * 20, 100 + at, Body::Voice(samples));
        }
    }
}

/// The number of each frame that went out; `None` for an unkey.
fn sent(bench: &Bench) -> Vec<Option<u8>> {
    let number = |bytes| match Packet::parse(bytes).unwrap().body {
        Body::Voice(samples) => Some(samples[0]),
        body => (body != Body::Unkey).then(|| panic!("{body:?}")),
    };
    bench.sent.iter().map(|(_, _, bytes)| number(bytes)).collect()
}

fn whole(numbers: Range<u8>) -> Vec<Option<u8>> {
    numbers.map(Some).chain([None]).collect()
}

/// The key 5, for `frames` frames.
fn five(frames: usize) -> Vec<Frame> {
    let tone = |hertz: f32, at: usize| 6000.0 * (TAU * hertz * at as f32 / 8000.0).sin();
    let samples = (0..frames * 160).map(|at| (tone(770.0, at) + tone(1336.0, at)) as i16);
    let bytes: Vec<u8> = samples.flat_map(i16::to_le_bytes).collect();
    bytes.chunks(320).map(|frame| Frame::new(Codec::Pcm, frame.to_vec())).collect()
}

pub(crate) fn keys(bench: &Bench) -> String {
    bench
        .events
        .iter()
        .filter_map(|e| if let Event::Dtmf(key) = e { Some(key) } else { None })
        .collect()
}

#[test]
fn frames_that_come_five_at_a_time_leave_every_20_ms() {
    let mut bench = start("");
    bench.command(Command::Open(A, everyone(Priority::Normal)));
    bench.command(Command::Start(A, Talker::new(DISPATCHER)));
    for (at, frame) in (0..).zip(pcm(1..51)) {
        bench.command_in(at / 5 * 100, Command::Frame(A, frame));
    }
    bench.command_in(901, Command::End(A));
    bench.wait(2000);
    assert_eq!(sent(&bench), whole(1..51));
    assert!(bench.sent.windows(2).all(|pair| pair[1].0 - pair[0].0 == 20));
    assert_eq!(bench.machine.poll_timeout(), None);
}

#[test]
fn a_gap_is_filled_before_the_far_end_unkeys_and_an_endless_one_is_not() {
    let mut bench = start("");
    bench.command(Command::Open(A, everyone(Priority::Normal)));
    bench.command(Command::Start(A, Talker::new(DISPATCHER)));
    bench.command(Command::Frame(A, pcm(1..2).remove(0)));
    bench.wait(5000);
    assert_eq!(sent(&bench)[..3], [Some(1), Some(0), Some(0)]);
    assert!(bench.sent.windows(2).all(|pair| pair[1].0 - pair[0].0 < 80));
    assert!(sent(&bench).ends_with(&[None]) && bench.sent.last().unwrap().0 < 2100);
}

#[test]
fn one_call_is_heard_at_a_time_and_priority_decides() {
    for priority in [Priority::Normal, Priority::Emergency] {
        let mut bench = start("");
        bench.call_in(0, A, everyone(Priority::Normal), &pcm(1..51));
        bench.call_in(210, B, everyone(priority), &pcm(101..111));
        bench.wait(2000);
        if priority == Priority::Normal {
            assert_eq!(
                (sent(&bench), bench.take_events()),
                (whole(1..51), vec![Event::Dropped(DropCause::Busy)])
            );
        } else {
            assert_eq!(
                sent(&bench),
                [&whole(1..12)[..11], &whole(101..111), &whole(22..51)].concat()
            );
            assert_eq!(bench.events, [Event::Displaced(A)]);
        }
    }
}

#[test]
fn speech_that_follows_at_once_is_not_clipped() {
    for next in [A, B] {
        let mut bench = start("");
        bench.call_in(0, A, everyone(Priority::Normal), &pcm(1..11));
        bench.call_in(201, next, everyone(Priority::Normal), &pcm(101..111));
        bench.wait(2000);
        assert_eq!(sent(&bench), [whole(1..11), whole(101..111)].concat());
    }
}

#[test]
fn losses_are_marked_copies_dropped_and_silence_ends_the_stream() {
    let (mut bench, mut frames) = (start("stream_timeout = '200ms'"), pcm(1..11));
    frames[3..5].fill(Frame::lost(Codec::Pcm));
    talk(&mut bench, &frames);
    talk(&mut bench, &frames);
    bench.wait(180 + 199);
    assert_eq!(bench.heard()[0].end, None);
    bench.wait(1);
    bench.assert_heard(&[(&frames, TimedOut)]);
    assert_eq!(bench.drops(), [DropCause::Duplicate]);
}

#[test]
fn packets_that_overtake_each_other_lose_nothing_even_to_the_unkey() {
    let (mut bench, frames) = (start(""), pcm(0..7));
    for (at, number) in (0..).zip([0, 3, 1, 2, 5, 7, 4, 6]) {
        let speech = frames.get(number as usize).and_then(Frame::data);
        send_in(&mut bench, at * 20, 100 + number, speech.map_or(Body::Unkey, Body::Voice));
    }
    bench.wait(1000);
    bench.assert_heard(&[(&frames, Ended)]);
}

#[test]
fn a_sender_may_count_from_the_start_each_time_or_not_at_all() {
    for sequences in [[0, 1, 2, 0, 1, 2], [1, 2, 3, 1, 2, 3], [0; 6]] {
        let mut bench = start("");
        for (at, sequence) in (0..).zip(sequences) {
            let body = if at % 3 == 2 { Body::Unkey } else { Body::Voice(&[1; 320]) };
            send_in(&mut bench, at * 20, sequence, body);
        }
        bench.wait(1000);
        bench.assert_heard(&[(&[pcm(1..2), pcm(1..2)].concat()[..], Ended); 2]);
    }
}

#[test]
fn a_stuck_receiver_is_cut_off() {
    let mut bench = start("max_transmission = '1s'");
    talk(&mut bench, &pcm(0..200));
    bench.wait(5000);
    bench.assert_heard(&[(&pcm(0..50), TooLong)]);
}

#[test]
fn unknown_senders_and_our_own_packets_key_nothing() {
    let mut bench = start("");
    bench.datagram_in(0, address(2), Packet { sequence: 1, body: Body::Voice(&[1; 320]) }.encode());
    bench.call_in(0, A, everyone(Priority::Normal), &pcm(1..11));
    bench.wait(500);
    for (time, from, bytes) in bench.sent.clone() {
        bench.datagram_in(time, from, bytes);
    }
    bench.wait(1000);
    assert_eq!(bench.events, [DropCause::UnknownSource, DropCause::Echo].map(Event::Dropped));
}

#[test]
fn a_key_counts_once_as_tones_as_a_packet_or_as_both() {
    // The packet comes before the tones are recognised, or after the key is let go.
    for (settings, packet_at, wanted) in [
        ("", None, "5"),
        ("", Some(10), "5"),
        ("", Some(1050), "5"),
        ("detect_dtmf = false", None, ""),
    ] {
        let mut bench = start(settings);
        for (at, frame) in (0..).zip(five(50)) {
            send_in(&mut bench, at * 20, 0, Body::Voice(frame.data().unwrap()));
        }
        if let Some(ms) = packet_at {
            send_in(&mut bench, ms, 0, Body::Dtmf('5'));
        }
        bench.wait(2000);
        assert_eq!(keys(&bench), wanted);
    }
    let mut bench = start("");
    for (sequence, key) in [(5, '1'), (5, '1'), (6, '1'), (7, '#')] {
        send_in(&mut bench, 0, sequence, Body::Dtmf(key));
    }
    bench.wait(100);
    assert_eq!((keys(&bench).as_str(), bench.heard().len()), ("11#", 0));
}
