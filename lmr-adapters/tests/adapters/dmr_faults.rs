//! What goes wrong with a radio's stream ends in a known state.

use crate::bench::{KeyDownCause::*, *};

/// A header, twelve bursts and a terminator.
fn packets() -> Vec<Dmrd> {
    stream(writer(101, group(9)), &ambe(0..36))
}

fn run(packets: &[Dmrd]) -> Bench {
    let mut bench = Bench::master(2, "");
    bench.play_in(0, 1, packets);
    bench.wait(5000);
    bench
}

#[test]
fn without_a_header_the_embedded_lc_gives_the_priority_and_nothing_is_clipped() {
    let mut radio = writer(101, group(9));
    radio.call.emergency = true;
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &stream(radio, &ambe(0..36))[1..]);
    bench.wait(240);
    assert_eq!(bench.heard()[0].key_up.priority, Priority::Emergency);
    bench.wait(1000);
    bench.assert_heard(&[(&ambe(0..36), Ended)]);
}

#[test]
fn speech_with_no_readable_lc_at_all_is_heard_in_the_end() {
    let mut packets = stream(writer(101, group(9)), &ambe(0..90));
    for dmrd in &mut packets {
        dmrd.burst.0[15..18].fill(0x5A);
    }
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &packets[1..]);
    bench.wait(1100);
    assert_eq!(bench.heard()[0].frames, ambe(0..57));
}

#[test]
fn repeated_headers_and_terminators_make_one_transmission() {
    let mut radio = writer(101, group(9));
    let (first, _lost) = (radio.header(), radio.header());
    let rest = stream(radio, &ambe(0..36));
    let bench = run(&[&[first, first], &rest[..], &rest[13..]].concat());
    bench.assert_heard(&[(&ambe(0..36), Ended)]);
    assert_eq!(bench.drops(), []);
}

#[test]
fn a_lost_terminator_ends_by_the_stream_timeout() {
    let mut bench = Bench::master(1, "stream_timeout = '400ms'");
    bench.play_in(0, 1, &packets()[..13]);
    bench.wait(12 * 60 + 399);
    assert_eq!(bench.heard()[0].end, None);
    bench.wait(1);
    bench.assert_heard(&[(&ambe(0..36), TimedOut)]);
}

#[test]
fn a_stream_that_resumes_after_an_outage_is_heard_again() {
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &packets()[..7]);
    bench.play_in(2000, 1, &packets()[7..]);
    bench.wait(4000);
    bench.assert_heard(&[(&ambe(0..18), TimedOut), (&ambe(18..36), Ended)]);
}

#[test]
fn lost_packets_are_marked_in_their_place() {
    for lost in [1..2, 4..6, 3..11] {
        let (mut packets, mut frames) = (packets(), ambe(0..36));
        packets.drain(lost.clone());
        frames[(lost.start - 1) * 3..(lost.end - 1) * 3].fill(Frame::lost(Codec::AmbePlus2));
        run(&packets).assert_heard(&[(&frames, Ended)]);
    }
}

#[test]
fn any_two_neighbours_may_swap() {
    for at in 0..13 {
        let mut packets = packets();
        packets.swap(at, at + 1);
        run(&packets).assert_heard(&[(&ambe(0..36), Ended)]);
    }
}

#[test]
fn doubled_packets_are_heard_once_and_counted_once() {
    let bench = run(&packets().iter().flat_map(|dmrd| [*dmrd; 2]).collect::<Vec<_>>());
    bench.assert_heard(&[(&ambe(0..36), Ended)]);
    assert_eq!(bench.drops(), [DropCause::Duplicate]);
}

#[test]
fn a_duplicated_stream_is_heard_once() {
    // From a second receiver, from there under another ID, and again after its end.
    for (site, delay, id) in [(2, 30, 0), (2, 30, 1), (1, 1000, 0), (2, 1000, 0)] {
        let mut copy = packets();
        for dmrd in &mut copy {
            dmrd.stream += id;
        }
        let mut bench = Bench::master(2, "");
        bench.play_in(0, 1, &packets());
        bench.play_in(delay, site, &copy);
        bench.wait(4000);
        bench.assert_heard(&[(&ambe(0..36), Ended)]);
        assert_eq!(bench.drops(), [DropCause::Duplicate]);
    }
}

#[test]
fn our_own_stream_coming_back_is_ignored() {
    let mut bench = Bench::master(2, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..54));
    bench.wait(300);
    let mut rewritten = bench.bursts(1);
    for dmrd in &mut rewritten {
        dmrd.stream ^= 1;
    }
    bench.play_in(0, 2, &rewritten);
    bench.wait(3000);
    bench.play_in(0, 1, &bench.bursts(1));
    bench.wait(3000);
    assert_eq!(bench.events, [Event::Dropped(DropCause::Echo), Event::Dropped(DropCause::Echo)]);
    assert_eq!(speech(&bench.bursts(2)), ambe(0..54));
}

#[test]
fn encrypted_speech_never_reaches_the_gateway() {
    let mut radio = writer(101, group(9));
    radio.call.privacy = true;
    let packets = stream(radio, &ambe(0..36));
    // Known by its header, by its embedded LC, and by its EMB alone.
    for part in [0..14, 1..13, 1..4] {
        let bench = run(&packets[part]);
        bench.assert_heard(&[]);
        assert_eq!(bench.drops(), [DropCause::Encrypted]);
    }
}

#[test]
fn a_privacy_header_ends_a_stream_that_began_as_clear() {
    let mut radio = writer(101, group(9));
    let mut packets = vec![radio.header(), radio.data(DataType::PRIVACY_HEADER, &[0x21; 12])];
    packets.extend(voice(&mut radio, &ambe(0..36)));
    let bench = run(&packets);
    bench.assert_heard(&[(&[], Encrypted)]);
    assert_eq!(bench.drops(), [DropCause::Encrypted]);
}

#[test]
fn data_bursts_ask_for_no_floor_and_disturb_no_speech() {
    let mut radio = writer(102, private(5057));
    let data = [6, 7, 7, 8, 10].map(|data_type| radio.data(DataType(data_type), &[0x42; 12]));
    let mut bench = Bench::master(2, "");
    bench.play_in(0, 1, &packets());
    bench.play_in(100, 1, &data);
    bench.wait(2000);
    bench.assert_heard(&[(&ambe(0..36), Ended)]);
    assert_eq!(bench.drops(), [DropCause::Data]);
    assert!(bench.events.contains(&Event::Heard { radio: RadioId(102), site: None }));
    bench.play_in(0, 2, &data);
    bench.call_in(100, A, Channel::new(group(9)), &ambe(0..18));
    bench.wait(2000);
    assert_eq!(speech(&bench.bursts(2)), ambe(0..18));
}

#[test]
fn a_stuck_transmitter_is_cut_off_until_it_unkeys() {
    let mut bench = Bench::master(1, "max_transmission = '1s'");
    let mut again = writer(101, group(9));
    again.stream += 1;
    bench.play_in(
        0,
        1,
        &[stream(writer(101, group(9)), &ambe(0..255)), stream(again, &ambe(0..6))].concat(),
    );
    bench.wait(7000);
    bench.assert_heard(&[(&ambe(0..48), TooLong), (&ambe(0..6), Ended)]);
}

#[test]
fn a_repeater_that_vanishes_takes_only_its_own_streams() {
    let mut bench = Bench::master(2, "link_timeout = '2s'\nstream_timeout = '5s'");
    bench.play_in(0, 1, &packets()[..7]);
    bench.call_in(0, A, Channel::new(group(8)), &ambe(0..150));
    for at in 0..5 {
        bench.datagram_in(at * 1000, address(2), Packet::Ping(RepeaterId(2)).encode());
    }
    bench.wait(4000);
    bench.assert_heard(&[(&ambe(0..18), LinkLost)]);
    assert_eq!((bench.bursts(1), speech(&bench.bursts(2))), (vec![], ambe(0..150)));
    assert!(!bench.events.contains(&Event::LinkDown));
}

#[test]
fn a_second_radio_just_after_the_first_is_heard_from_its_first_frame() {
    for (site, first_len, end) in [(1, 14, Ended), (1, 13, TimedOut), (2, 13, TimedOut)] {
        let mut bench = Bench::master(2, "");
        bench.play_in(0, 1, &packets()[..first_len]);
        bench.play_in(first_len as u64 * 60, site, &stream(writer(102, group(9)), &ambe(50..80)));
        bench.wait(3000);
        bench.assert_heard(&[(&ambe(0..36), end), (&ambe(50..80), Ended)]);
        // The floor is free by the time it is asked for.
        let down = bench.events.iter().position(|event| matches!(event, Event::KeyDown(..)));
        assert!(down < bench.events.iter().rposition(|event| matches!(event, Event::KeyUp(..))));
    }
}

#[test]
fn two_radios_at_once_are_both_reported_for_the_floor_to_decide() {
    for site in [1, 2] {
        let mut bench = Bench::master(2, "");
        bench.play_in(0, 1, &packets());
        bench.play_in(10, site, &stream(writer(102, group(9)), &ambe(50..80)));
        bench.wait(3000);
        bench.assert_heard(&[(&ambe(0..36), Ended), (&ambe(50..80), Ended)]);
    }
}

#[test]
fn a_repeater_cannot_open_streams_without_limit() {
    let mut bench = Bench::master(1, "");
    for radio in 1..=20 {
        bench.play_in(0, 1, &[writer(radio, group(radio)).header()]);
    }
    bench.wait(2000);
    assert_eq!((bench.heard().len(), bench.drops()), (8, vec![DropCause::Overload; 12]));
}
