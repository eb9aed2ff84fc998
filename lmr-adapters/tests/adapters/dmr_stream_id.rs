//! A stream ID is a hint: addresses, headers and timing say where a transmission begins.

use crate::bench::{KeyDownCause::*, *};

/// Every transmission of radio 101 here has the same stream ID.
fn call(frames: &[Frame]) -> Vec<Dmrd> {
    stream(writer(101, group(9)), frames)
}

fn numbered_from(first: u8, packets: &[Dmrd]) -> Vec<Dmrd> {
    let renumber =
        |(at, dmrd): (usize, &Dmrd)| Dmrd { sequence: first.wrapping_add(at as u8), ..*dmrd };
    packets.iter().enumerate().map(renumber).collect()
}

/// Plays `first`, and `second` when it has been over for `pause` milliseconds.
fn run(first: &[Dmrd], pause: u64, second: &[Dmrd]) -> Bench {
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, first);
    bench.play_in(first.len() as u64 * 60 + pause, 1, second);
    bench.wait((first.len() + second.len()) as u64 * 60 + pause + 2000);
    bench
}

#[test]
fn a_reply_without_a_header_is_heard_whole_however_it_is_numbered() {
    for (pause, number) in [(0, 0), (300, 14), (2000, 0), (2000, 1), (2000, 253)] {
        let reply = numbered_from(number, &call(&ambe(50..86))[1..]);
        run(&call(&ambe(0..36)), pause, &reply)
            .assert_heard(&[(&ambe(0..36), Ended), (&ambe(50..86), Ended)]);
    }
}

#[test]
fn a_second_transmission_with_a_header_is_heard_whole() {
    for (pause, frames) in [(0, ambe(50..86)), (2000, ambe(0..36)), (0, ambe(0..72))] {
        run(&call(&ambe(0..36)), pause, &call(&frames))
            .assert_heard(&[(&ambe(0..36), Ended), (&frames, Ended)]);
    }
}

#[test]
fn a_radio_that_keys_again_after_a_lost_terminator_begins_a_new_transmission() {
    // The second numbering makes the new packets seem to lie ahead of the old ones.
    for number in [0, 180] {
        let first = numbered_from(number, &call(&ambe(0..36))[..13]);
        for (pause, skipped) in [(0, 0), (0, 1), (500, 0), (500, 1)] {
            let bench = run(&first, pause, &call(&ambe(50..86))[skipped..]);
            bench.assert_heard(&[(&ambe(0..36), TimedOut), (&ambe(50..86), Ended)]);
        }
    }
}

#[test]
fn other_addresses_are_another_transmission() {
    for (radio, talkgroup) in [(102, 9), (101, 77), (102, 77)] {
        let mut other = writer(radio, group(talkgroup));
        other.stream = writer(101, group(9)).stream;
        let bench =
            run(&call(&ambe(0..36))[..13], 0, &numbered_from(13, &stream(other, &ambe(50..86))));
        bench.assert_heard(&[(&ambe(0..36), TimedOut), (&ambe(50..86), Ended)]);
        assert_eq!(bench.heard()[1].key_up, KeyUp::new(Some(RadioId(radio)), group(talkgroup)));
    }
}

#[test]
fn copies_and_late_packets_of_an_ended_transmission_are_dropped() {
    let packets = call(&ambe(0..36));
    for pause in [0, 2000] {
        for late in [0..1, 5..6, 4..14] {
            run(&packets, pause, &packets[late]).assert_heard(&[(&ambe(0..36), Ended)]);
        }
        for lost in [0, 5] {
            let mut rest = packets.clone();
            let late = rest.remove(lost);
            assert_eq!(run(&rest, pause + 200, &[late]).heard().len(), 1);
        }
    }
}

#[test]
fn speech_after_data_or_under_the_gateways_stream_id_is_heard() {
    let data = [writer(101, group(9)).data(DataType(6), &[0x42; 12])];
    run(&data, 0, &call(&ambe(0..18))).assert_heard(&[(&ambe(0..18), Ended)]);

    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..18));
    bench.wait(1000);
    let mut radio = writer(101, group(9));
    radio.stream = bench.bursts(1)[0].stream;
    bench.play_in(0, 1, &stream(radio, &ambe(0..18)));
    bench.wait(1000);
    bench.assert_heard(&[(&ambe(0..18), Ended)]);
}

#[test]
fn a_bridge_that_never_counts_is_heard_whole_and_its_losses_are_marked() {
    let uncounted = |frames| -> Vec<_> {
        call(frames).into_iter().map(|dmrd| Dmrd { sequence: 0, ..dmrd }).collect()
    };
    let (first, second) = (ambe(0..54), ambe(100..136));
    run(&uncounted(&first), 300, &uncounted(&second))
        .assert_heard(&[(&first, Ended), (&second, Ended)]);

    let (mut packets, mut heard) = (uncounted(&first), first.clone());
    packets.swap(3, 4);
    packets[9] = packets[8];
    heard[24..27].fill(Frame::lost(Codec::AmbePlus2));
    run(&packets, 0, &[]).assert_heard(&[(&heard, Ended)]);
}

#[test]
fn speech_that_goes_on_under_another_stream_id_is_one_transmission() {
    for packets_per_id in [1, 7] {
        let mut packets = call(&ambe(0..54));
        packets.insert(0, packets[0]);
        for (at, dmrd) in (0..).zip(&mut packets) {
            (dmrd.stream, dmrd.sequence) = (at / packets_per_id, (at % packets_per_id) as u8);
        }
        run(&packets, 0, &[]).assert_heard(&[(&ambe(0..54), Ended)]);
    }
}

#[test]
fn a_late_terminator_does_not_end_the_radios_next_transmission() {
    let (first, mut again) = (call(&ambe(0..18)), writer(101, group(9)));
    again.stream += 1;
    let mut second = stream(again, &ambe(50..86));
    second.insert(5, first[7]);
    run(&first, 0, &second).assert_heard(&[(&ambe(0..18), Ended), (&ambe(50..86), Ended)]);
}
