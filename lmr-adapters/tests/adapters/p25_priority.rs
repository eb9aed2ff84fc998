//! A re-INVITE makes a call an emergency, or cancels that.

use crate::p25_bench::{Kind::*, Priority::*, *};

/// A call in each role, set up by each side.
fn calls() -> impl Iterator<Item = (Bench, Talkgroup)> {
    let cases = [(HOME_GROUP, true), (HOME_GROUP, false), (FAR_GROUP, true), (FAR_GROUP, false)];
    cases.into_iter().map(|(group, ours)| {
        let mut b = Bench::new("");
        if !ours {
            assert_eq!(b.call(0, group), Some(200));
        }
        b.open(group);
        (b, group)
    })
}

fn priority_of_spurt(b: &mut Bench, tsn: u8, unit: u32) -> Priority {
    b.send(0, speech(tsn, unit, 0));
    b.send(0, packet(End, tsn, unit));
    b.key_up().1.priority
}

#[test]
fn the_rfsss_emergency_is_its_next_talkers_until_it_is_cancelled() {
    for (mut b, group) in calls() {
        assert_eq!(b.reinvite(0, "4;e"), Some(200));
        assert_eq!(b.events(), [Event::CallPriority(group, Emergency)]);
        b.open(group);
        let priorities =
            [(2, 77), (4, 78), (6, 77)].map(|(tsn, unit)| priority_of_spurt(&mut b, tsn, unit));
        assert_eq!(priorities, [Emergency, Normal, Emergency]);
        assert_eq!(b.reinvite(0, "4;a"), Some(200));
        assert_eq!(b.events(), [Event::CallPriority(group, Normal)]);
        assert_eq!(priority_of_spurt(&mut b, 8, 77), Normal);
        assert!(b.far[0].reinvites.is_empty());
    }
}

#[test]
fn in_mid_spurt_it_is_reported_once() {
    for (mut b, group) in calls() {
        b.send(0, speech(2, 77, 0));
        let (stream, _) = b.key_up();
        b.reinvite(0, "4;e");
        b.reinvite(0, "4;e");
        b.send(0, urgent(speech(2, 77, 1)));
        assert_eq!(
            b.events(),
            [
                Event::Emergency(stream),
                Event::CallPriority(group, Emergency),
                Event::Frame(stream, frame(1))
            ]
        );
    }
}

#[test]
fn a_change_of_the_channel_is_sent_once() {
    for (mut b, group) in calls() {
        for priority in [ImminentPeril, Emergency, Emergency, Normal, Normal] {
            b.open_at(group, priority);
        }
        assert_eq!(b.far[0].reinvites, ["4;e", "4;a"]);
        assert_eq!((b.in_call()[0], b.events()), (true, vec![]));
    }
}

#[test]
fn a_change_waits_for_the_answer_and_ends_with_the_channel() {
    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    b.open(FAR_GROUP);
    b.open_at(FAR_GROUP, Emergency);
    let session = b.far[0].ringing.take().unwrap()[0];
    b.far[0].accept(b.now, session);
    b.wait(100);
    assert_eq!(b.far[0].reinvites, ["4;e"]);
    b.command(Command::Close(CHANNEL));
    assert_eq!(b.far[0].reinvites, ["4;e", "4;a"]);
}

#[test]
fn a_normal_call_into_an_emergency_channel_is_upgraded() {
    let mut b = Bench::new("");
    b.open_at(HOME_GROUP, Emergency);
    assert_eq!(b.call(0, HOME_GROUP), Some(200));
    assert_eq!(b.far[0].reinvites, ["4;e"]);
}

#[test]
fn crossed_invites_are_decided_by_emergency_and_then_priority() {
    for (group, ours, theirs, status) in [
        (FAR_GROUP, Normal, "1;e", 200),
        (FAR_GROUP, Normal, "5;a", 200),
        (FAR_GROUP, Emergency, "4;e", 200),
        (FAR_GROUP, Emergency, "4;a", 603),
        (HOME_GROUP, Emergency, "9;a", 603),
        (HOME_GROUP, Normal, "3;a", 603),
        (HOME_GROUP, Emergency, "4;e", 200),
    ] {
        let mut b = Bench::new("");
        b.far[0].ringing = Some(Vec::new());
        b.open_at(group, ours);
        let mut invite = b.invitation(0, group, false);
        invite.set_header("Priority", theirs);
        assert_eq!(b.request(0, invite), Some(status), "{ours:?} against {theirs}");
    }
}
