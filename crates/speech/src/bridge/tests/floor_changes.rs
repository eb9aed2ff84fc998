//! Speech that races the plans which route it.

use super::*;

fn to_analog(talker: u64) -> [plan::Route; 1] {
    [route(from_leg(talker), &[], &[ANALOG])]
}

fn call() -> Script {
    Script::new([leg(1, PCMU), leg(2, PCMU)]).plan(0, [])
}

#[test]
fn packets_just_ahead_of_the_grant_are_not_clipped() {
    let outcome = call().rtp(1, &count(0..50, 0)).plan(70, to_analog(1)).run();
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(0..50));
}

#[test]
fn speech_whose_floor_taken_is_lost_is_not_clipped() {
    let copies = Source::Copies { legs: [LegId(1)].into(), burst: 1, echo: None };
    let outcome = call().rtp(1, &count(0..50, 0)).plan(470, [route(copies, &[], &[ANALOG])]).run();
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(0..50));
}

#[test]
fn speech_without_the_floor_is_reported_but_never_played() {
    let outcome = call().rtp(1, &count(0..100, 0)).plan(990, to_analog(1)).run();
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(50..100));
    assert_eq!(outcome.dropped("no_floor"), 50);
    assert_eq!(outcome.times_of(MediaEvent::Speech(LegId(1)))[..3], [0, 200, 400]);

    let outcome = call().rtp(1, &count(0..3, 0)).plan(1_000, to_analog(1)).run();
    assert_eq!((outcome.transmissions(ANALOG).len(), outcome.dropped("no_floor")), (0, 3));
}

#[test]
fn what_is_buffered_outlasts_its_route_and_comes_before_the_next_talker() {
    let mut first = count(0..50, 0);
    for packet in &mut first {
        packet.at = packet.at / 100 * 100 + 80;
    }
    let script = call().plan(0, to_analog(1)).rtp(1, &first).plan(981, to_analog(2));
    let heard = script.rtp(2, &count(50..100, 981)).plan(1_962, []).run().transmissions(ANALOG);
    assert!(heard.iter().all(Transmission::is_even));
    assert_eq!(Vec::from_iter(heard.iter().map(|t| t.frames.len())), [50, 50]);
    assert_eq!(
        Vec::from_iter(heard.iter().flat_map(|t| numbers(&t.frames))),
        Vec::from_iter(0..100)
    );
}

#[test]
fn a_new_talker_id_starts_a_new_transmission_and_loses_nothing() {
    let mut renamed = to_analog(1);
    renamed[0].radios[0].talker = Talker::new(RadioId(2));
    let script = call().plan(0, to_analog(1)).rtp(1, &count(0..50, 0)).plan(500, renamed);
    let heard = script.run().transmissions(ANALOG);
    assert_eq!(Vec::from_iter(heard.iter().map(|t| t.talker.radio.0)), [1, 2]);
    assert_eq!(
        Vec::from_iter(heard.iter().flat_map(|t| numbers(&t.frames))),
        Vec::from_iter(0..50)
    );
}

#[test]
fn a_channel_hears_only_while_it_is_in_the_route() {
    let script = call().plan(0, to_analog(1)).rtp(1, &count(0..100, 0));
    let outcome = script.plan(500, [route(from_leg(1), &[], &[LOUD])]).run();
    assert_eq!(outcome.transmission(ANALOG).end, Some(500));
    assert_eq!(outcome.transmission(LOUD).times[0], 510);
}
