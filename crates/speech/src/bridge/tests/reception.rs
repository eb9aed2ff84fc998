//! Which packets belong to a party's stream (RFC 3550 A.1).

use super::*;

fn script() -> Script {
    Script::new([leg(1, PCMU), leg(2, PCMU)]).plan(0, [route(from_leg(1), &[2], &[ANALOG])])
}

/// A listener and a radio get the frames 0 to 59 of [`count`], once each and in order.
#[track_caller]
fn assert_whole(outcome: &Outcome) {
    let relayed = outcome.packets(2);
    assert!(relayed.iter().map(|packet| packet.payload[0]).eq(0..60));
    assert!(relayed.array_windows().all(|[a, b]| b.sequence.wrapping_sub(a.sequence) == 1));
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(0..60));
}

#[test]
fn a_single_packet_that_fits_no_stream_disturbs_nobody() {
    let said = count(0..60, 0);
    let odd = Rtp { at: 610, payload: vec![100; NARROW], ..said[31].clone() };
    for stray in [
        Rtp { ssrc: 8, marker: true, ..odd.clone() },
        Rtp { sequence: 30_000, timestamp: 1 << 30, ..odd.clone() },
        Rtp { sequence: odd.sequence.wrapping_sub(200), ..odd.clone() },
        // A duplicate that is too late to be of use.
        Rtp { at: 610, ..said[1].clone() },
    ] {
        let outcome = script().rtp(1, &said).rtp(1, &[stray]).run();
        assert_whole(&outcome);
        assert_eq!(outcome.dropped("stray"), 1);
    }
}

#[test]
fn a_new_source_or_numbering_is_followed_from_its_first_packet() {
    for (ssrc, jump) in [(8, 0), (7, 20_000), (7, -30_i16 as u16)] {
        let mut said = count(0..60, 0);
        for packet in &mut said[30..] {
            (packet.ssrc, packet.sequence) = (ssrc, packet.sequence.wrapping_add(jump));
            packet.timestamp = packet.timestamp.wrapping_sub(50_000);
        }
        let outcome = script().rtp(1, &said).run();
        assert_whole(&outcome);
        assert_eq!(outcome.dropped("stray"), 0);
    }
}

#[test]
fn padding_extensions_and_contributors_are_passed_over_and_checked() {
    let mut script = script();
    for packet in count(0..60, 0) {
        let (bytes, at) = (packet.bytes(), packet.at);
        let extras = b"csrc\xBE\xDE\x00\x01more";
        let good = [&[0xB1], &bytes[1..12], extras, &bytes[12..], &[0, 0, 0, 4]].concat();
        let bad = match at % 60 {
            0 => [&[0x40], &bytes[1..]].concat(),
            20 => [&[0xA0], &bytes[1..], &[200]].concat(),
            _ => [&[0x90], &bytes[1..12], b"\xBE\xDE\xFF\xFF"].concat(),
        };
        let input = |bytes: Vec<u8>| (at, Input::Rtp(LegId(1), party(1), bytes.into()));
        script.inputs.extend([bad, good].map(input));
    }
    let outcome = script.run();
    assert_whole(&outcome);
    assert_eq!(outcome.dropped("malformed"), 60);
}

#[test]
fn a_party_that_only_sends_is_heard_from_the_start() {
    let script = Script::new([RtpLeg { remote: None, ..leg(1, PCMU) }, leg(2, PCMU)]);
    let script = script.plan(0, [route(from_leg(1), &[2], &[ANALOG])]);
    assert_whole(&script.rtp(1, &count(0..60, 0)).run());
}

/// Where the listener's packets go when it has sent `datagrams`, each from a port.
fn learned(datagrams: &[(u64, Rtp)]) -> Vec<SocketAddr> {
    let mut script = script();
    script.settings.nat_learning = true;
    let script = datagrams.iter().fold(script, |script, (port, packet)| {
        script.rtp_from(2, party(*port), std::slice::from_ref(packet))
    });
    let outcome = script.rtp(1, &count(0..1, 500)).run();
    outcome.datagrams(2).map(|(_, to, _)| to).collect()
}

#[test]
fn with_nat_learning_a_stream_outranks_a_stray_packet_and_is_not_outranked() {
    let packets = count(0..5, 0).into_iter();
    assert_eq!(learned(&Vec::from_iter([7, 8, 8, 9, 9].into_iter().zip(packets))), [party(8)]);
}

#[test]
fn a_keep_alive_shows_where_the_party_is_and_is_not_speech() {
    let keep_alive = Rtp { payload_type: 20, payload: Vec::new(), ..count(0..1, 0).remove(0) };
    assert_eq!(learned(&[(8, keep_alive.clone())]), [party(8)]);
    let outcome = script().rtp(1, &[Rtp { payload_type: 0, ..keep_alive }]).run();
    assert!(outcome.outputs.is_empty() && outcome.dropped("malformed") == 0);
}

#[test]
fn damaged_packets_of_any_kind_do_no_harm() {
    use rand::{Rng, SeedableRng};
    let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
    for (codec, frames) in [(amr(true, None), 4), (amr(false, None), 1), (PCMU, 2)] {
        let speech = talk(codec, &Clip::Engine.wide()[..24 * 320], 0, frames);
        let mut sound: Vec<_> =
            speech.into_iter().map(|it| Rtp { payload_type: 97, ..it }.bytes().to_vec()).collect();
        sound.insert(3, super::rtcp::receiver_report(7, 1, 2, 3));
        for _ in 0..300 {
            let mut datagrams = sound.clone();
            for datagram in &mut datagrams {
                let at = rng.random_range(..datagram.len().min(32));
                match rng.random_range(0..4) {
                    0 => datagram[at] = rng.random(),
                    1 => datagram.truncate(rng.random_range(..=datagram.len())),
                    _ => {}
                }
            }
            fuzz::check_datagrams(codec, &Vec::from_iter(datagrams.iter().map(Vec::as_slice)));
        }
    }
}
