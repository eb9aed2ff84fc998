//! An RFSS that has no RTP port keeps its call, and gives a port by re-INVITE.

use crate::p25_bench::*;

fn move_to(b: &mut Bench, port: u16) {
    b.far[0].rtp.set_port(port);
    assert_eq!(b.reinvite(0, "4;a"), Some(200));
}

#[test]
fn speech_waits_for_the_port_whoever_has_invited() {
    for ours in [true, false] {
        let mut b = Bench::new("");
        b.far[0].rtp.set_port(0);
        if !ours {
            assert_eq!(b.call(0, HOME_GROUP), Some(200));
        }
        b.open(HOME_GROUP);
        b.say(Talker::new(DISPATCHER), 3);
        assert!(b.in_call()[0] && b.far[0].datagram.is_empty());
        move_to(&mut b, 25000);
        b.wait(200);
        assert_eq!(b.far[0].frames(), [0, 1, 2]);
    }
}

#[test]
fn a_port_that_is_taken_away_in_mid_spurt_costs_no_speech() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.play(0..5);
    let rtp = b.far[0].rtp;
    let (session, _) = b.far[0].call.unwrap();
    let offer = sip_ua::Content::new().with_parts([p25_issi::sdp::offer((rtp.ip(), 0).into())]);
    b.far[0].sip.request_in_session(b.now, session, sip_ua::Method::Invite, offer).unwrap();
    b.settle();
    b.play(5..20);
    assert_eq!(b.far[0].frames().len(), 5);
    move_to(&mut b, 25002);
    b.command(Command::End(CHANNEL));
    b.wait(1000);
    assert_eq!(b.far[0].frames(), Vec::from_iter(0..20));
}

#[test]
fn a_long_wait_is_watched_over_by_sip_and_its_speech_is_not_played_late() {
    let mut b = Bench::new("");
    b.far[0].rtp.set_port(0);
    b.open(HOME_GROUP);
    b.say(Talker::new(DISPATCHER), 3);
    b.wait(100_000);
    assert_eq!((b.in_call()[0], b.far[0].reinvites.len()), (true, 3));
    move_to(&mut b, 25000);
    b.wait(1000);
    assert_eq!((b.far[0].frames(), b.events()), (vec![], vec![Event::Dropped(DropCause::Busy)]));
}
