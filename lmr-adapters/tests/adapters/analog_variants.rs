//! What AllStarLink, DVSwitch and their clients send and expect.

use lmr_adapters::usrp::packet::{Body, Packet};

use crate::{
    analog_channel::{keys, start},
    bench::*,
};

/// A packet of type `kind`, keyed if it has audio.
fn datagram(sequence: u8, kind: u8, payload: &[u8]) -> Vec<u8> {
    let mut header = [0; 32];
    header[..4].copy_from_slice(b"USRP");
    (header[7], header[15], header[20]) =
        (sequence, (kind == 0 && !payload.is_empty()).into(), kind);
    [&header, payload].concat()
}

#[test]
fn audio_in_packets_of_any_size_is_joined_into_frames() {
    let audio: Vec<u8> = (0..1500).map(|at| (at % 251) as u8).collect();
    let mut padded = audio.clone();
    padded.resize(1600, 0);
    let frames: Vec<_> = padded.chunks(320).map(|it| Frame::new(Codec::Pcm, it.to_vec())).collect();
    for size in [160, 318, 320, 640] {
        let mut bench = start("");
        for (sequence, samples) in (1..).zip(audio.chunks(size).chain([&[][..]])) {
            bench.datagram_in(0, address(1), datagram(sequence, 0, samples));
        }
        bench.wait(0);
        bench.assert_heard(&[(&frames, KeyDownCause::Ended)]);
    }
}

#[test]
fn every_key_of_a_dial_string_counts_but_no_letter_of_a_word() {
    let mut bench = start("");
    for (sequence, text) in (1..).zip(["*9911", "a#\0\0\0", "7\r\n", "disconnect"]) {
        bench.datagram_in(0, address(1), datagram(sequence, 1, text.as_bytes()));
    }
    bench.wait(0);
    assert_eq!(keys(&bench), "*9911A#7");
    bench.assert_told("dial only");
}

#[test]
fn a_sender_on_another_port_is_named_or_let_in() {
    for is_let_in in [false, true] {
        let mut bench = start(&format!("any_source_port = {is_let_in}"));
        bench.datagram_in(0, address(2), datagram(1, 0, &[1; 320]));
        bench.wait(0);
        if !is_let_in {
            assert_eq!(bench.assert_told("any_source_port").subject.address, Some(address(2)));
        }
        bench.datagram_in(0, ([127, 0, 0, 9], 1).into(), datagram(2, 0, &[2; 320]));
        bench.wait(1000);
        bench.assert_told("not from the host");
        assert_eq!(bench.heard().iter().map(|it| it.frames.len()).sum::<usize>(), is_let_in.into());
    }
}

#[test]
fn every_packet_that_is_ignored_names_its_sender() {
    let (mu_law, ping, voice) = (6, 3, datagram(2, 0, &[1; 320]));
    for (datagrams, words) in [
        (vec![datagram(1, mu_law, &[0; 160])], "µ-law"),
        (vec![datagram(1, ping, &[])], "a ping"),
        (vec![voice.clone(), voice.clone()], "has come before"),
        // It waits for packet 3, and is judged when a timer fires.
        (vec![voice, datagram(4, mu_law, &[0; 160])], "µ-law"),
    ] {
        let mut bench = start("any_source_port = true");
        for datagram in datagrams {
            bench.datagram_in(0, address(2), datagram);
        }
        bench.wait(100);
        assert_eq!(bench.assert_told(words).subject.address, Some(address(2)), "{words}");
    }
}

#[test]
fn a_busy_channel_and_an_echo_are_named_by_their_address() {
    let mut bench = start("any_source_port = true");
    for id in [A, B] {
        bench.call_in(0, id, Channel::new(Destination::Everyone), &numbered(Codec::Pcm, 0..5));
    }
    bench.wait(500);
    assert_eq!(bench.assert_told("another call").subject.address, Some(address(1)));
    bench.datagram_in(0, address(2), bench.sent[0].2.clone());
    bench.wait(0);
    assert_eq!(bench.assert_told("coming back").subject.address, Some(address(2)));
}

fn talker(radio: u32, name: Option<&str>) -> Talker {
    let mut talker = Talker::new(RadioId(radio));
    talker.name = name.map(Into::into);
    talker
}

#[test]
fn the_talker_is_named_before_the_first_frame() {
    let named = |id: &[u8], name: &[u8]| {
        Some([&[8, 13 + name.len() as u8], id, &[0; 9], name, &[0]].concat())
    };
    let long = "x".repeat(300);
    for (keys, talker, text) in [
        ("", talker(3_109_001, Some("Zoë")), named(b"\x2F\x70\x89", b"Zoe")),
        ("", talker(3_109_001, None), named(b"\x2F\x70\x89", b"")),
        ("", talker(1, Some(&long)), named(&[0; 3], &[b'x'; 35])),
        ("", talker(1, None), None),
        ("talker_name = false", talker(3_109_001, Some("Ana")), None),
    ] {
        let mut bench = start(keys);
        bench.command(Command::Open(A, Channel::new(Destination::Everyone)));
        bench.say_in(0, A, talker, &numbered(Codec::Pcm, 0..3));
        bench.wait(200);
        let first = &bench.sent[0].2;
        assert_eq!((first[20] == 2).then(|| first[32..].to_vec()), text);
        assert_eq!(bench.sent.len(), 4 + usize::from(text.is_some()));
    }
}

#[test]
fn a_displaced_talker_is_named_again() {
    let mut bench = start("");
    bench.command(Command::Open(A, Channel::new(Destination::Everyone)));
    bench.command(Command::Open(B, channel(Destination::Everyone, Priority::Emergency, &[])));
    bench.say_in(0, A, talker(1, Some("Ana")), &numbered(Codec::Pcm, 0..30));
    bench.say_in(100, B, talker(1, Some("Bo")), &numbered(Codec::Pcm, 0..5));
    bench.wait(1000);
    let names = bench.sent.iter().filter_map(|sent| match Packet::parse(&sent.2)?.body {
        Body::Talker { name, .. } => str::from_utf8(name).ok(),
        _ => None,
    });
    assert_eq!(names.collect::<Vec<_>>(), ["Ana", "Bo", "Ana"]);
}
