//! A duplex repeater runs behind the network and empties its queue at each header, so the next
//! talker waits for the last words of the one before, and loses none of their own.

use crate::bench::*;

/// The time from the last of the first talker's 18 frames to the second header.
fn gap(bench: &Bench, site: u32) -> u64 {
    let bursts = bench.timed_bursts(site);
    let mut headers = bursts.iter().filter(|(_, dmrd)| shape(&[*dmrd]) == "H");
    headers.nth(1).unwrap().0 - bursts[6].0
}

fn two_talkers(mut bench: Bench, next: ChannelId, priority: Priority) -> Bench {
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..18));
    bench.call_in(361, next, channel(group(9), priority, &[]), &ambe(100..160));
    bench.wait(4000);
    bench
}

#[test]
fn the_next_header_waits_in_the_same_call_and_in_another() {
    for (keys, least) in
        [("", 660), ("repeater_delay = '900ms'", 900), ("repeater_delay = '0s'", 0)]
    {
        for next in [A, B] {
            let bench = two_talkers(Bench::master(1, keys), next, Priority::Normal);
            assert!((least..least + 100).contains(&gap(&bench, 1)), "{}", gap(&bench, 1));
            assert_eq!(speech(&bench.bursts(1)), [ambe(0..18), ambe(100..160)].concat());
            assert_eq!(bench.events, []);
        }
    }
}

#[test]
fn neither_an_emergency_nor_a_hotspot_waits() {
    assert!(gap(&two_talkers(Bench::master(1, ""), B, Priority::Emergency), 1) < 100);
    let mut hotspot = Bench::dmr("");
    hotspot.log_in(1, config(Slots::Simplex, None));
    assert!(gap(&two_talkers(hotspot, A, Priority::Normal), 1) < 100);
}

#[test]
fn a_displaced_call_comes_back_only_when_the_emergency_has_been_heard() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..150));
    bench.call_in(300, B, channel(group(8), Priority::Emergency, &[]), &ambe(200..218));
    bench.wait(4000);
    let bursts = bench.timed_bursts(1);
    let last_word =
        bursts.iter().rfind(|(_, it)| it.destination == group(8) && shape(&[*it]) == "F");
    let header = bursts.iter().rfind(|(_, it)| shape(&[*it]) == "H").unwrap();
    assert_eq!(header.1.destination, group(9));
    assert!((660..760).contains(&(header.0 - last_word.unwrap().0)));
}

#[test]
fn a_radio_is_repeated_to_its_end_before_the_answer_begins() {
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &stream(writer(101, group(9)), &ambe(0..18)));
    // Its terminator comes at 420 ms.
    bench.call_in(430, A, Channel::new(group(9)), &ambe(100..118));
    bench.wait(2000);
    assert!((660..700).contains(&bench.timed_bursts(1)[0].0));
    assert_eq!(speech(&bench.bursts(1)), ambe(100..118));
}

#[test]
fn a_talker_who_had_to_wait_is_heard_to_the_end_although_the_members_leave() {
    let mut bench = Bench::master(2, "");
    bench.place(101, 1);
    bench.place(102, 2);
    bench.call_in(0, A, channel(group(9), Priority::Normal, &[101, 102]), &ambe(0..18));
    bench.say_in(361, A, Talker::new(DISPATCHER), &ambe(100..160));
    bench.command_in(1570, Command::Open(A, channel(group(9), Priority::Normal, &[102])));
    bench.command_in(1575, Command::Close(A));
    bench.wait(4000);
    for site in [1, 2] {
        assert_eq!(speech(&bench.bursts(site)), [ambe(0..18), ambe(100..160)].concat());
    }
}
