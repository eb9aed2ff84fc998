//! INVITEs that cross lose no speech, whichever side the RFSS takes for the winner.

use sip_ua::{Content, Response, SessionId};

use crate::p25_bench::*;

/// The gateway has speech waiting behind an INVITE that the first RFSS has not answered.
fn inviting(group: Talkgroup) -> (Bench, SessionId) {
    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    b.open(group);
    b.say(Talker::new(DISPATCHER), 3);
    let session = b.far[0].ringing.take().unwrap()[0];
    (b, session)
}

#[track_caller]
fn assert_heard_in_one_call(b: &mut Bench, group: Talkgroup) {
    b.wait(700);
    if group == FAR_GROUP {
        b.send(0, packet(Kind::Grant, b.far[0].last_tsn(), 0));
        b.wait(200);
    }
    assert_eq!((b.far[0].sip.load().sessions, b.far[0].frames()), (1, vec![0, 1, 2]));
}

#[test]
fn at_equal_priority_the_gateway_gives_way() {
    for group in [HOME_GROUP, FAR_GROUP] {
        let (mut b, _) = inviting(group);
        assert_eq!(b.call(0, group), Some(200));
        assert_heard_in_one_call(&mut b, group);
    }
}

#[test]
fn after_a_603_or_491_the_next_invite_of_either_side_carries_the_speech() {
    for group in [HOME_GROUP, FAR_GROUP] {
        for (status, it_invites) in [(603, true), (603, false), (491, true), (491, false)] {
            let (mut b, session) = inviting(group);
            b.far[0].sip.answer(b.now, session, Response::new(status));
            b.wait(50);
            if it_invites {
                assert_eq!(b.call(0, group), Some(200));
            }
            assert_heard_in_one_call(&mut b, group);
        }
    }
}

#[test]
fn if_both_give_way_the_gateway_calls_again() {
    let (mut b, _) = inviting(FAR_GROUP);
    b.call(0, FAR_GROUP);
    let (session, _) = b.far[0].call.take().unwrap();
    b.far[0].sip.hang_up(b.now, session, Content::new());
    assert_heard_in_one_call(&mut b, FAR_GROUP);
}

#[test]
fn an_rfss_that_always_declines_is_left_alone() {
    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    b.open(HOME_GROUP);
    for _ in 0..50 {
        for session in b.far[0].ringing.replace(Vec::new()).unwrap() {
            b.far[0].sip.answer(b.now, session, Response::new(603));
        }
        b.wait(100);
    }
    let invites = b.far[0].requests.iter().filter(|it| it.method() == sip_ua::Method::Invite);
    assert_eq!((invites.count(), b.events()), (3, vec![Event::Dropped(DropCause::NotServed)]));
}
