//! The gateway as a serving RFSS of a group that is homed elsewhere.

use sip_ua::Method;

use crate::p25_bench::{Kind::*, *};

fn asking() -> (Bench, u8) {
    let mut b = Bench::new("");
    b.open(FAR_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.play(0..10);
    let tsn = b.far[0].last_tsn();
    assert_eq!((b.in_call(), b.far[0].kinds()), ([true, false], vec![Request]));
    (b, tsn)
}

#[test]
fn it_registers_at_the_home_refreshes_and_withdraws() {
    let mut b = Bench::new("registration_period = '60s'");
    b.wait(31_000);
    b.rfss.handle_shutdown(b.now);
    b.settle();
    let seen: Vec<_> = b.far[0]
        .requests
        .iter()
        .map(|request| (request.method(), request.header("Expires").unwrap()))
        .collect();
    assert_eq!(seen, ["60", "60", "0"].map(|expires| (Method::Register, expires)));
    let first = &b.far[0].requests[0];
    assert_eq!(first.uri().as_str(), "sip:02.002.abcde.p25dr");
    assert_eq!(
        first.header("Contact"),
        Some("<sip:abcde0020065@01.002.abcde.p25dr;user=TIA-P25-SG>")
    );
    assert!(b.far[1].requests.is_empty());
}

#[test]
fn speech_waits_for_the_homes_grant() {
    let (mut b, tsn) = asking();
    let route = b.far[0].requests.last().unwrap().header("Route");
    assert_eq!(route, Some("<sip:TIA-P25-Groupcall@02.002.abcde.p25dr;lr>"));
    b.send(0, packet(Wait, tsn, 0));
    b.command(Command::End(CHANNEL));
    b.send(0, packet(Grant, tsn + 2, 0));
    b.wait(5000);
    assert_eq!(b.far[0].kinds(), [Request]);
    b.send(0, packet(Grant, tsn, 0));
    b.wait(500);
    assert_eq!((b.far[0].frames(), b.far[0].kinds()), ((0..10).collect(), vec![Progress, End]));
}

#[test]
fn speech_that_the_home_denies_or_ignores_is_dropped_and_counted() {
    for deny in [true, false] {
        let (mut b, tsn) = asking();
        if deny {
            b.send(0, packet(Deny, tsn, 0));
        }
        b.play(10..200);
        assert_eq!(
            (b.far[0].frames(), b.events()),
            (vec![], vec![Event::Dropped(DropCause::Busy)])
        );
    }
}

#[test]
fn the_homes_talker_displaces_ours() {
    let (mut b, tsn) = asking();
    b.send(0, packet(Grant, tsn, 0));
    b.play(10..15);
    b.send(0, packet(Start, 3, 77));
    let [Event::Displaced(CHANNEL), Event::Heard { .. }, Event::KeyUp(stream, _)] = b.events()[..]
    else {
        panic!()
    };
    b.command(Command::Floor(stream, FloorVerdict::Granted));
    b.play(15..20);
    assert_eq!(b.far[0].kinds(), [Progress, End]);

    // The end of that spurt is lost.
    b.send(0, packet(Start, 5, 78));
    assert_eq!(b.events()[0], Event::KeyDown(stream, KeyDownCause::TimedOut));
}

#[test]
fn a_call_is_left_only_if_the_gateway_set_it_up() {
    for ours in [true, false] {
        let mut b = Bench::new("");
        if !ours {
            assert_eq!(b.call(0, FAR_GROUP), Some(200));
        }
        b.open(FAR_GROUP);
        b.command(Command::Close(CHANNEL));
        b.wait(120_000);
        assert_eq!(b.in_call(), [!ours, false]);
    }
}
