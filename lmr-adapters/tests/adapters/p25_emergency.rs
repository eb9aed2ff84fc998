//! An emergency spurt gets through, whatever else holds the group.

use crate::p25_bench::{Kind::*, Priority::Emergency, *};

fn talking(group: Talkgroup, keys: &str) -> (Bench, StreamId) {
    let mut b = Bench::new(keys);
    b.open(group);
    b.send(0, speech(2, 77, 0));
    let (stream, _) = b.key_up();
    (b, stream)
}

/// Sends `payload`, whose frame is number 9, and returns the emergency that it must begin.
#[track_caller]
fn assert_taken_up(b: &mut Bench, payload: Payload) -> StreamId {
    b.send(0, payload);
    let events = b.events();
    let [.., Event::KeyUp(stream, key_up), last] = &events[..] else { panic!("{events:?}") };
    assert_eq!((key_up.priority, last), (Emergency, &Event::Frame(*stream, frame(9))));
    *stream
}

#[test]
fn a_denied_spurt_is_taken_up_by_its_service_options_or_a_reinvite() {
    for group in [HOME_GROUP, FAR_GROUP] {
        for by_reinvite in [false, true] {
            let (mut b, stream) = talking(group, "");
            b.command(Command::Floor(stream, FloorVerdict::Denied));
            b.far[0].packets.clear();
            let mut payload = speech(2, 77, 9);
            match by_reinvite {
                true => _ = b.reinvite(0, "4;e"),
                false => payload = urgent(payload),
            }
            assert_ne!(assert_taken_up(&mut b, payload), stream);
            assert_eq!(b.far[0].kinds(), []);
        }
    }
}

#[test]
fn a_spurt_that_was_too_long_is_taken_up() {
    let (mut b, _) = talking(HOME_GROUP, "max_transmission = '1s'");
    for _ in 0..3 {
        b.wait(500);
        b.send(0, speech(2, 77, 1));
    }
    assert_taken_up(&mut b, urgent(speech(2, 77, 9)));
}

#[test]
fn a_denial_does_not_end_an_emergency_and_a_grant_may_follow() {
    let (mut b, stream) = talking(HOME_GROUP, "");
    b.send(0, urgent(packet(Progress, 2, 77)));
    b.command(Command::Floor(stream, FloorVerdict::Denied));
    b.send(0, speech(2, 77, 1));
    b.command(Command::Floor(stream, FloorVerdict::Granted));
    b.wait(600);
    b.send(0, speech(2, 77, 2));
    assert_eq!(
        b.events(),
        [Event::Emergency(stream), Event::Frame(stream, frame(1)), Event::Frame(stream, frame(2))]
    );
    assert_eq!(b.far[0].kinds(), [Deny, Grant]);
}

#[test]
fn a_wait_after_the_grant_and_a_second_grant_change_nothing() {
    use FloorVerdict::{Granted, Wait as Queued};
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.send(0, urgent(packet(Request, 2, 77)));
    let (stream, _) = b.key_up();
    for (number, verdict) in (0..).zip([Queued, Queued, Granted, Queued, Queued, Granted]) {
        b.command(Command::Floor(stream, verdict));
        b.send(0, speech(2, 77, number));
        assert_eq!(b.events(), [Event::Frame(stream, frame(number))]);
    }
    assert_eq!(b.far[0].kinds(), [Wait, Grant]);
}

#[test]
fn it_gets_a_place_among_too_many_requests_while_the_gateway_talks() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.play(0..5);
    for unit in 1..=8 {
        b.send(0, packet(Request, 2 * unit, unit.into()));
    }
    assert_taken_up(&mut b, urgent(speech(20, 77, 9)));
}

#[test]
fn a_losing_or_late_talker_does_not_break_it_up() {
    for losing in [true, false] {
        let (mut b, _) = talking(FAR_GROUP, "");
        let stream = assert_taken_up(&mut b, urgent(speech(3, 78, 9)));
        b.send(0, marked(speech(2, 77, 1), |packet| packet.losing_audio = losing));
        b.send(0, urgent(speech(3, 78, 10)));
        let events = b.events();
        assert_eq!(events.last(), Some(&Event::Frame(stream, frame(10))));
        assert_eq!(events.len() == 1, losing);
    }
}

#[test]
fn it_is_reported_from_an_end_packet_and_from_encrypted_speech() {
    let (mut b, stream) = talking(HOME_GROUP, "");
    b.send(0, urgent(packet(End, 2, 77)));
    assert_eq!(b.events(), [Event::Emergency(stream), Event::KeyDown(stream, KeyDownCause::Ended)]);
    for number in 0..3 {
        b.send(
            0,
            marked(urgent(speech(4, 78, number)), |packet| {
                packet.service_options |= PacketType::PROTECTED
            }),
        );
    }
    let events = b.events();
    let [_, _, Event::KeyUp(_, key_up), Event::KeyDown(_, KeyDownCause::Encrypted)] = &events[..]
    else {
        panic!("{events:?}")
    };
    assert_eq!((key_up.radio, key_up.priority), (Some(RadioId(78)), Emergency));
}

#[test]
fn the_gateways_emergency_asks_again_when_the_home_denies_it() {
    for upgraded_later in [false, true] {
        let mut b = Bench::new("");
        b.open_at(FAR_GROUP, if upgraded_later { Priority::Normal } else { Emergency });
        b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
        b.play(0..10);
        b.send(0, packet(Deny, b.far[0].last_tsn(), 0));
        b.open_at(FAR_GROUP, Emergency);
        b.play(10..40);
        b.command(Command::End(CHANNEL));
        b.send(0, packet(Grant, b.far[0].last_tsn(), 0));
        b.wait(1000);
        assert_eq!(b.far[0].frames(), Vec::from_iter(if upgraded_later { 10..40 } else { 0..40 }));
    }
}

#[test]
fn closing_the_channel_leaves_a_radio_talking() {
    for group in [HOME_GROUP, FAR_GROUP] {
        let (mut b, stream) = talking(group, "");
        b.command(Command::Close(CHANNEL));
        b.send(0, speech(2, 77, 1));
        b.send(0, packet(End, 2, 77));
        assert_eq!(
            b.events(),
            [Event::Frame(stream, frame(1)), Event::KeyDown(stream, KeyDownCause::Ended)]
        );
        assert_eq!((b.far[0].kinds(), b.in_call()[0]), (vec![], group == FAR_GROUP));
    }
}
