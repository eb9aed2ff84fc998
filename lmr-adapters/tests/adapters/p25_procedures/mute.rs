//! An RFSS mutes a spurt of the gateway.

use crate::p25_bench::{Kind::*, *};

/// Frames 0 to 4 have been played, and the spurt is muted.
fn muted(group: Talkgroup, priority: Priority) -> (Bench, u8) {
    let mut b = Bench::new("");
    b.open_at(group, priority);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    let tsn = b.far[0].last_tsn();
    if group == FAR_GROUP {
        b.send(0, packet(Grant, tsn, 0));
    }
    b.play(0..5);
    b.send(0, packet(Mute, tsn, 0));
    b.far[0].packets.clear();
    (b, tsn)
}

#[test]
fn heartbeats_take_the_place_of_speech_until_the_unmute() {
    for (group, names_spurt) in [(HOME_GROUP, true), (FAR_GROUP, true), (HOME_GROUP, false)] {
        let (mut b, tsn) = muted(group, Priority::Normal);
        b.play(5..65);
        assert_eq!((b.far[0].kinds(), b.events()), (vec![], vec![Event::Dropped(DropCause::Busy)]));
        b.send(0, packet(Unmute, if names_spurt { tsn } else { 0 }, 0));
        b.play(65..70);
        let beats: Vec<_> = b.far[0].heartbeats.iter().map(|it| (it.tsn, it.mute)).collect();
        assert_eq!(beats, [true, true, true, false].map(|mute| (tsn, mute)));
        assert_eq!(b.far[0].frames(), Vec::from_iter(65..70));
        if group == HOME_GROUP {
            assert_eq!(b.far[1].frames(), Vec::from_iter(0..70));
        }
    }
}

#[test]
fn the_spurt_still_ends_and_the_next_is_not_muted() {
    let (mut b, tsn) = muted(HOME_GROUP, Priority::Normal);
    b.command(Command::End(CHANNEL));
    b.wait(200);
    assert_eq!(b.far[0].kinds(), [End]);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.send(0, packet(Mute, tsn, 0));
    b.play(0..3);
    assert_eq!(b.far[0].frames(), [0, 1, 2]);
}

#[test]
fn speech_that_turns_into_an_emergency_starts_a_new_spurt() {
    let (mut b, tsn) = muted(HOME_GROUP, Priority::Normal);
    b.open_at(HOME_GROUP, Priority::Emergency);
    b.play(5..10);
    assert_eq!((b.far[0].last_tsn(), b.far[0].frames()), (tsn + 2, Vec::from_iter(5..10)));
}

#[test]
fn an_emergency_that_the_home_mutes_asks_again_and_loses_nothing() {
    let (mut b, tsn) = muted(FAR_GROUP, Priority::Emergency);
    b.play(5..40);
    b.send(0, packet(Grant, tsn + 2, 0));
    b.command(Command::End(CHANNEL));
    b.wait(1000);
    assert_eq!(b.far[0].frames(), Vec::from_iter(5..40));
}
