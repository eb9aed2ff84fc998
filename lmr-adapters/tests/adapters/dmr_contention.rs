//! Two things want one timeslot.

use crate::bench::{Priority::*, *};

/// A header, then burst A, and from there on all that is left of `frames`.
#[track_caller]
fn assert_late_entry(packets: &[Dmrd], frames: &[Frame]) {
    let (shape, speech) = (shape(packets), speech(packets));
    assert!(shape.starts_with("HABCDEF") && shape.ends_with("FT"), "{shape}");
    assert!(speech.len() < frames.len() && frames.ends_with(&speech));
}

#[test]
fn the_first_call_keeps_the_slot_and_the_second_enters_late() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(8)), &ambe(0..36));
    bench.call_in(100, B, Channel::new(group(9)), &ambe(100..200));
    bench.wait(3000);
    let (first, second) = (bench.bursts_to(1, group(8)), bench.bursts_to(1, group(9)));
    assert_eq!(speech(&first), ambe(0..36));
    assert_late_entry(&second, &ambe(100..200));
    assert_eq!(bench.bursts(1), [first, second].concat());
    assert_eq!(bench.events, [Event::Dropped(DropCause::Busy)]);
}

#[test]
fn a_higher_priority_displaces_a_lower_which_returns_afterwards() {
    for (lower, higher) in [(Normal, ImminentPeril), (ImminentPeril, Emergency)] {
        let mut bench = Bench::master(2, "");
        bench.call_in(0, A, channel(group(8), lower, &[]), &ambe(0..150));
        bench.call_in(200, B, channel(group(9), higher, &[]), &ambe(200..218));
        bench.wait(4000);
        let packets = bench.bursts(2);
        assert_eq!(shape(&packets[..13]), "HABCTHABCDEFT");
        assert_eq!(speech(&packets[5..13]), ambe(200..218));
        assert_late_entry(&packets[13..], &ambe(0..150));
        assert_eq!(bench.events, [Event::Displaced(A), Event::Dropped(DropCause::Busy)]);
    }
}

#[test]
fn an_upgrade_takes_the_slot_in_mid_transmission() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(8)), &ambe(0..100));
    bench.call_in(100, B, Channel::new(group(9)), &ambe(100..200));
    bench.command_in(500, Command::Open(B, channel(group(9), Emergency, &[])));
    bench.wait(600);
    assert!(bench.events.contains(&Event::Displaced(A)));
    bench.wait(3000);
    assert_late_entry(&bench.bursts_to(1, group(9)), &ambe(100..200));
}

#[test]
fn speech_that_follows_at_once_is_not_clipped() {
    for next in [A, B] {
        let mut bench = Bench::master(1, "repeater_delay = '0s'");
        bench.call_in(0, A, Channel::new(group(9)), &ambe(0..22));
        bench.call_in(441, next, Channel::new(group(9)), &ambe(100..118));
        bench.wait(3000);
        assert_eq!(speech(&bench.bursts(1)), [ambe(0..22), ambe(100..118)].concat());
        assert_eq!(
            (shape(&bench.bursts(1)).as_str(), &bench.events[..]),
            ("HABCDEFABTHABCDEFT", &[][..])
        );
    }
}

#[test]
fn a_talking_radio_keeps_its_own_repeater_busy_except_against_an_emergency() {
    for priority in [Normal, Emergency] {
        let mut bench = Bench::master(2, "");
        bench.play_in(0, 1, &stream(writer(101, group(8)), &ambe(0..36)));
        bench.call_in(100, A, channel(group(9), priority, &[]), &ambe(100..200));
        bench.wait(3000);
        assert_eq!(speech(&bench.bursts(2)), ambe(100..200));
        if priority == Normal {
            assert_late_entry(&bench.bursts(1), &ambe(100..200));
            assert!(bench.timed_bursts(1)[0].0 >= 13 * 60);
        } else {
            assert_eq!(speech(&bench.bursts(1)), ambe(100..200));
        }
    }
}

#[test]
fn a_repeater_that_logs_in_or_starts_again_enters_late() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..100));
    bench.wait(500);
    bench.clear();
    for id in 1..=2 {
        bench.log_in(id, config(Slots::Both, None));
    }
    bench.wait(3000);
    for site in 1..=2 {
        assert_late_entry(&bench.bursts(site), &ambe(0..100));
    }
}

#[test]
fn talkgroups_on_different_slots_do_not_meet() {
    let mut bench = Bench::master(1, "other_slot_talkgroups = [8]");
    bench.call_in(0, A, Channel::new(group(8)), &ambe(0..36));
    bench.call_in(0, B, Channel::new(group(9)), &ambe(0..36));
    bench.wait(2000);
    for (talkgroup, slot) in [(8, Slot::One), (9, Slot::Two)] {
        let packets = bench.bursts_to(1, group(talkgroup));
        assert_eq!((packets[0].slot, speech(&packets)), (slot, ambe(0..36)));
    }
    bench.play_in(0, 1, &stream(writer(101, group(8)), &ambe(0..6)));
    bench.wait(500);
    assert_eq!((bench.heard().len(), bench.drops()), (0, vec![DropCause::NotServed]));
}

#[test]
fn private_calls_use_as_many_slots_as_a_repeater_has() {
    let mut bench = Bench::dmr("");
    for (id, slots) in [(1, Slots::Both), (2, Slots::Simplex), (3, Slots::Only(Slot::One))] {
        bench.log_in(id, config(slots, None));
    }
    for radio in 101..=103 {
        bench.call_in(0, ChannelId(radio.into()), Channel::new(private(radio)), &ambe(0..36));
    }
    bench.wait(2000);
    let whole = |site| {
        let calls = (101..=103).map(|radio| bench.bursts_to(site, private(radio)));
        calls
            .filter(|call| speech(call) == ambe(0..36))
            .map(|call| call[0].slot)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [1, 2, 3].map(whole),
        [vec![Slot::Two, Slot::One], vec![Slot::Two], vec![Slot::One]]
    );
    assert_eq!(bench.drops(), [DropCause::Busy; 2]);
}
