//! Who gets in to a master, and who stays.

use crate::bench::*;

const ONE: RepeaterId = RepeaterId(1);

fn is_logged_in(bench: &mut Bench, from: u32) -> bool {
    bench.ask(address(from), &Packet::Ping(ONE)) == Some(Packet::Pong(ONE))
}

#[test]
fn the_link_is_up_while_any_repeater_is() {
    let mut bench = Bench::dmr("link_timeout = '10s'");
    assert_eq!(bench.events, []);
    for id in 1..=2 {
        bench.log_in(id, config(Slots::Both, None));
    }
    bench.ask(address(2), &Packet::Logout(RepeaterId(2)));
    for _ in 0..3 {
        bench.wait(9_999);
        assert!(is_logged_in(&mut bench, 1));
    }
    assert_eq!(bench.take_events(), [Event::LinkUp]);
    bench.wait(10_000);
    assert_eq!(bench.take_events(), [Event::LinkDown]);
    assert_eq!(bench.ask(address(1), &Packet::Ping(ONE)), Some(Packet::Nak(ONE)));
    assert_eq!(bench.machine.poll_timeout(), None);
}

#[test]
fn no_step_of_the_login_can_be_skipped_or_tried_twice() {
    let mut bench = Bench::dmr("");
    let (from, config) = (address(1), Packet::Config(ONE, config(Slots::Both, None)));
    let salt = bench.challenge(from, 1);
    let key = |password| Packet::Key(ONE, login_hash(salt, password));
    for packet in [config.clone(), key("wrong"), key(PASSWORD), config] {
        assert_eq!(bench.ask(from, &packet), Some(Packet::Nak(ONE)));
    }
    assert_ne!(bench.challenge(from, 1), salt);
    use DropCause::*;
    assert_eq!(
        bench.events,
        [UnknownSource, Authentication, UnknownSource, UnknownSource].map(Event::Dropped)
    );
}

#[test]
fn a_login_survives_repeated_datagrams_but_not_delay() {
    let mut bench = Bench::dmr("");
    let salt = bench.challenge(address(1), 1);
    assert_eq!(bench.challenge(address(1), 1), salt);
    let key = Packet::Key(ONE, login_hash(salt, PASSWORD));
    let config = Packet::Config(ONE, config(Slots::Both, None));
    for packet in [&key, &key, &config, &config, &Packet::Options(ONE, "TS2=9".into())] {
        assert_eq!(bench.ask(address(1), packet), Some(Packet::Ack(1)));
    }
    let late = Packet::Key(ONE, login_hash(bench.challenge(address(2), 1), PASSWORD));
    bench.wait(10_000);
    assert_eq!(bench.ask(address(2), &late), Some(Packet::Nak(ONE)));
}

#[test]
fn only_listed_repeaters_get_a_challenge() {
    let mut bench = Bench::master(1, "repeaters = [1]");
    let id = RepeaterId(2);
    assert_eq!(bench.ask(address(2), &Packet::Login(id)), Some(Packet::Nak(id)));
    assert_eq!(bench.drops(), [DropCause::UnknownSource]);
}

#[test]
fn an_unknown_sender_neither_dislodges_a_repeater_nor_speaks_for_it() {
    let mut bench = Bench::master(1, "");
    // From elsewhere, and from the repeater's own address.
    for from in [address(66), address(1)] {
        let salt = bench.challenge(from, 1);
        bench.ask(from, &Packet::Key(ONE, login_hash(salt, "guess")));
    }
    bench.ask(address(66), &Packet::Logout(ONE));
    for dmrd in stream(writer(101, group(9)), &ambe(0..6)) {
        bench.ask(address(66), &Packet::Data(ONE, dmrd));
    }
    use DropCause::*;
    assert_eq!(
        bench.events,
        [Authentication, Authentication, UnknownSource, UnknownSource].map(Event::Dropped)
    );
    assert!(is_logged_in(&mut bench, 1) && !is_logged_in(&mut bench, 66));
}

#[test]
fn a_repeater_that_moves_takes_its_login_along() {
    let mut bench = Bench::master(1, "");
    bench.log_in_from(address(5), 1, config(Slots::Both, None));
    assert_eq!(bench.events, []);
    assert!(is_logged_in(&mut bench, 5) && !is_logged_in(&mut bench, 1));
}

#[test]
fn a_flood_of_logins_is_limited_and_keeps_nobody_else_out() {
    let mut bench = Bench::master(1, "");
    let first = Packet::Key(ONE, login_hash(bench.challenge(address(7), 1), PASSWORD));
    for id in 0..100 {
        bench.ask(([127, 0, 0, 2], 1).into(), &Packet::Login(RepeaterId(id)));
    }
    assert_eq!(bench.drops(), [DropCause::Overload; 36]);
    for host in 0..3000u16 {
        let [high, low] = host.to_be_bytes();
        bench.ask(([127, 1, high, low], 1).into(), &Packet::Login(ONE));
    }
    assert_eq!(bench.ask(address(7), &first), Some(Packet::Nak(ONE)), "the oldest is forgotten");
    bench.log_in(2, config(Slots::Both, None));
    assert!(is_logged_in(&mut bench, 1));
}

#[test]
fn shutdown_ends_speech_both_ways_and_says_goodbye() {
    let mut bench = Bench::master(2, "");
    bench.play_in(0, 2, &stream(writer(101, group(8)), &ambe(0..60)));
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..60));
    bench.wait(150);
    bench.machine.handle_shutdown(bench.now());
    bench.drain();
    assert_eq!(shape(&bench.bursts(1)), "HABT");
    assert_eq!(bench.sent.iter().filter(|sent| sent.2.starts_with(b"MSTCL")).count(), 2);
    bench.assert_heard(&[(&ambe(0..6), KeyDownCause::LinkLost)]);
}

#[test]
fn a_forgotten_repeater_is_told_at_its_first_burst_and_its_channels_work_again() {
    let mut bench = Bench::master(1, "link_timeout = '2s'");
    bench.place(101, 1);
    bench.command(Command::Open(A, channel(group(9), Priority::Normal, &[101])));
    bench.wait(3000);
    let burst = Packet::Data(RepeaterId(1), writer(101, group(9)).header());
    assert_eq!(bench.ask(address(1), &burst), Some(Packet::Nak(RepeaterId(1))));
    assert_eq!(bench.ask(address(1), &burst), None);
    bench.log_in(1, config(Slots::Both, None));
    bench.say_in(0, A, Talker::new(DISPATCHER), &ambe(0..18));
    bench.wait(1000);
    assert_eq!(speech(&bench.bursts(1)), ambe(0..18));
}
