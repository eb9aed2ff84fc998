//! Consoles, losing talkers, repeated packets and SSRCs.

use crate::p25_bench::{Kind::*, *};

fn in_call(group: Talkgroup) -> Bench {
    let mut b = Bench::new("");
    b.open(group);
    b
}

fn losing(payload: Payload) -> Payload {
    marked(payload, |packet| packet.losing_audio = true)
}

#[test]
fn a_console_is_named_by_its_own_block_with_its_priority() {
    let unit = [0xAB, 0xCD, 0xE0, 0x02, 0x00, 0x00, 201];
    let block = [&unit[..], &[0x13], &unit, &[0], &unit, &[1]].concat();
    for (group, kind) in [(HOME_GROUP, Request), (FAR_GROUP, Start)] {
        let mut b = in_call(group);
        b.send(
            0,
            Payload::new(PacketType::new(kind, 2, false)).with(Body::Other(15, block.clone())),
        );
        let [Event::Heard { .. }, Event::KeyUp(_, key_up)] = &b.events()[..] else { panic!() };
        assert_eq!((key_up.radio, key_up.floor_priority), (Some(RadioId(201)), Some(131)));
    }
}

#[test]
fn the_winner_is_heard_whole_beside_a_loser_even_across_a_pause() {
    let mut b = in_call(FAR_GROUP);
    b.send(0, packet(Start, 5, 201));
    let (stream, _) = b.key_up();
    for number in 0..40 {
        if number >= 20 {
            b.send(0, speech(5, 201, number - 20));
        }
        b.send(0, losing(speech(3, 202, 99)));
        b.wait(20);
    }
    assert_eq!(b.events(), Vec::from_iter((0..20).map(|it| Event::Frame(stream, frame(it)))));
}

#[test]
fn a_talker_that_has_lost_against_the_gateway_does_not_stop_it() {
    let mut b = in_call(FAR_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.send(0, packet(Grant, b.far[0].last_tsn(), 0));
    b.send(0, losing(packet(Start, 3, 202)));
    for number in 0..10 {
        b.play(number..number + 1);
        b.send(0, losing(speech(3, 202, number)));
    }
    assert_eq!((b.far[0].frames(), b.events()), (Vec::from_iter(0..10), vec![]));
}

#[test]
fn a_home_that_sets_the_l_bit_everywhere_can_still_take_the_floor() {
    let mut b = in_call(FAR_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.send(0, losing(packet(Grant, b.far[0].last_tsn(), 0)));
    b.play(0..3);
    b.send(0, losing(packet(Start, 3, 77)));
    assert!(matches!(b.events()[..], [Event::Displaced(CHANNEL), _, Event::KeyUp(..)]));
}

#[test]
fn copies_of_start_and_end_make_one_transmission() {
    let mut b = in_call(FAR_GROUP);
    let short_spurt = [packet(Start, 3, 201), packet(Start, 3, 201), speech(3, 201, 0)];
    let copies = [End, End, End, End, Start, Start].map(|kind| packet(kind, 3, 201));
    // The RFSS gives each spurt of this unit the same TSN.
    for _ in 0..2 {
        for payload in short_spurt.iter().chain(&copies) {
            b.send(0, payload.clone());
            b.wait(20);
        }
        let events = b.events();
        let [Event::Heard { .. }, Event::KeyUp(..), Event::Frame(..), Event::KeyDown(..)] =
            &events[..]
        else {
            panic!("{events:?}")
        };
    }
}

#[test]
fn the_gateway_sends_start_and_end_four_times_before_its_bye() {
    let mut b = in_call(HOME_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.play(0..3);
    b.command(Command::Close(CHANNEL));
    b.wait(200);
    let times = |kind| {
        let packets = b.far[0].packets.iter().filter(|it| it.1.packet_type().unwrap().kind == kind);
        packets.map(|(time, _)| *time).collect::<Vec<_>>()
    };
    assert_eq!((times(Start).len(), times(End).len(), b.in_call()[0]), (4, 4, false));
    assert_eq!((times(End)[3] - times(End)[0]).as_millis(), 60);
}

#[test]
fn the_ssrc_names_the_role_and_is_no_sign_of_an_echo() {
    for (group, ssrc) in [(HOME_GROUP, 1), (FAR_GROUP, 2)] {
        let mut b = in_call(group);
        let ours = b.far[0].datagram.clone();
        assert_eq!(ours[8..12], [0, 0, 0, ssrc]);
        b.rfss.handle_rtp(b.now, group, b.far[0].rtp, &ours);
        b.settle();
        assert_eq!(b.events(), [Event::Dropped(DropCause::Echo)]);
        // The scripted RFSS sends SSRC 1 in both roles.
        b.send(0, speech(2, 77, 0));
        assert_eq!(b.key_up().1.radio, Some(RadioId(77)));
    }
}
