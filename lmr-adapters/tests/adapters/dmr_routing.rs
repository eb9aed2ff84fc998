//! Which repeaters get a transmission.

use crate::bench::*;

fn reached(bench: &mut Bench, to: Destination, members: &[u32]) -> Vec<u32> {
    bench.clear();
    bench.call_in(0, ChannelId(bench.time), channel(to, Priority::Normal, members), &ambe(0..6));
    bench.wait(1000);
    (1..=3).filter(|site| !bench.bursts(*site).is_empty()).collect()
}

fn relay_of(stream: StreamId) -> Talker {
    let mut talker = Talker::new(RadioId(101));
    talker.relay_of = Some(stream);
    talker
}

#[test]
fn speech_goes_where_its_members_were_heard_or_else_everywhere() {
    let mut bench = Bench::master(3, "last_heard = '20s'\nlink_timeout = '60s'");
    bench.place(101, 1);
    bench.place(102, 3);
    assert_eq!(reached(&mut bench, group(9), &[101, 102]), [1, 3]);
    assert_eq!(reached(&mut bench, group(9), &[101, 999]), [1, 2, 3]);
    assert_eq!(reached(&mut bench, group(9), &[]), [1, 2, 3]);
    assert_eq!(reached(&mut bench, private(102), &[]), [3]);
    bench.place(101, 2);
    assert_eq!(reached(&mut bench, group(9), &[101]), [2]);
    bench.ask(address(3), &Packet::Logout(RepeaterId(3)));
    assert_eq!(reached(&mut bench, private(102), &[]), [1, 2]);
    bench.wait(20_000);
    assert_eq!(reached(&mut bench, group(9), &[101]), [1, 2]);
}

#[test]
fn last_heard_routing_can_be_turned_off() {
    let mut bench = Bench::master(3, "last_heard = '0s'");
    bench.place(101, 1);
    assert_eq!(reached(&mut bench, group(9), &[101]), [1, 2, 3]);
}

#[test]
fn a_running_transmission_follows_its_members() {
    let mut bench = Bench::master(2, "");
    bench.place(101, 1);
    bench.place(102, 2);
    bench.call_in(0, A, channel(group(9), Priority::Normal, &[101]), &ambe(0..30));
    bench.command_in(200, Command::Open(A, channel(group(9), Priority::Normal, &[102])));
    bench.wait(2000);
    assert_eq!([1, 2].map(|site| shape(&bench.bursts(site))), ["HABCT", "HABCDEFT"]);
}

#[test]
fn a_private_call_takes_the_slot_on_which_its_radio_was_heard() {
    let (mut bench, mut radio) = (Bench::master(1, ""), writer(101, private(9990)));
    radio.slot = Slot::One;
    bench.play_in(0, 1, &stream(radio, &ambe(0..3)));
    bench.wait(500);
    assert_eq!(bench.heard()[0].key_up.destination, private(9990));
    reached(&mut bench, private(101), &[]);
    assert_eq!(bench.bursts(1)[0].slot, Slot::One);
}

#[test]
fn a_relay_reaches_every_repeater_but_those_that_heard_the_radio() {
    // While the radio still talks, and long after.
    for delay in [100, 20_000] {
        let mut bench = Bench::master(3, "");
        let packets = stream(writer(101, group(9)), &ambe(0..36));
        bench.play_in(0, 1, &packets);
        bench.play_in(20, 3, &packets);
        bench.wait(delay);
        bench.command(Command::Open(A, Channel::new(group(9))));
        bench.say_in(0, A, relay_of(bench.heard()[0].id), &ambe(0..36));
        bench.wait(3000);
        assert_eq!([1, 2, 3].map(|site| bench.bursts(site).len()), [0, 14, 0]);
        assert_eq!(
            (bench.bursts(2)[0].source, speech(&bench.bursts(2))),
            (RadioId(101), ambe(0..36))
        );
        assert_eq!(bench.drops(), [DropCause::Duplicate]);
    }
}

#[test]
fn a_radio_that_keys_again_during_its_own_relay_is_no_echo() {
    let (mut bench, mut again) = (Bench::master(2, ""), writer(101, group(9)));
    again.stream += 1;
    bench.play_in(
        0,
        1,
        &[stream(writer(101, group(9)), &ambe(0..36)), stream(again, &ambe(0..6))].concat(),
    );
    bench.wait(400);
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.say_in(0, A, relay_of(bench.heard()[0].id), &ambe(0..36));
    bench.wait(3000);
    bench.assert_heard(&[(&ambe(0..36), KeyDownCause::Ended), (&ambe(0..6), KeyDownCause::Ended)]);
}

#[test]
fn a_relay_of_unknown_origin_goes_nowhere() {
    let mut bench = Bench::master(2, "");
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.say_in(0, A, relay_of(StreamId(77)), &ambe(0..6));
    bench.wait(1000);
    assert_eq!((bench.sent.len(), bench.drops()), (0, vec![DropCause::NotServed]));
}
