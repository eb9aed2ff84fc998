//! A caller without a floor control stream shares the floor with a participant who has one.

use mcptt_core::{
    floor::{Body, Request},
    flow::{CallType, Flow, Modification, ModifyRequest},
};

use crate::net::*;

fn established() -> Net {
    let mut net = Net::new(|a, _, _| a.floor.t4 = std::time::Duration::from_secs(2));
    let mut request = request("ana@a", list("ben@a"));
    request.sdp_offer.floor = None;
    net.call(request).skip();
    net
}

/// Ana's RTP arrives for so many seconds, and is reported five times in each.
fn send_rtp(net: &mut Net, seconds: u32) -> &mut Net {
    for _ in 0..5 * seconds {
        net.speech("ana@a").wait(0.2);
    }
    net
}

fn is_granted(net: &mut Net) -> bool {
    net.floor("ben@a", Body::Request(Request::default())).run().listeners("ben@a") == "ana@a"
}

#[test]
fn the_other_side_can_reply_half_a_second_after_the_last_speech() {
    let mut net = established();
    assert_eq!(send_rtp(&mut net, 3).listeners("ana@a"), "ben@a");
    assert!(is_granted(net.wait(0.3)));
}

#[test]
fn a_request_does_not_interrupt_the_speech_and_is_granted_when_that_pauses() {
    let mut net = established();
    assert!(!is_granted(send_rtp(&mut net, 1)));
    assert_eq!(net.wait(0.3).listeners("ben@a"), "ana@a");
}

#[test]
fn rtp_that_never_pauses_loses_the_floor_at_t2_and_gives_way_from_then_on() {
    let mut net = established();
    assert_eq!(send_rtp(&mut net, 29).listeners("ana@a"), "ben@a");
    assert_eq!(send_rtp(&mut net, 2).listeners("ana@a"), "");
    assert_eq!(send_rtp(&mut net, 5).listeners("ana@a"), "ben@a");
    assert!(is_granted(&mut net));
    net.floor("ben@a", Body::Release(None)).run();
    assert_eq!(send_rtp(&mut net, 1).listeners("ana@a"), "ben@a");
    assert!(is_granted(&mut net));
}

#[test]
fn a_pause_makes_the_next_burst_an_ordinary_one() {
    let mut net = established();
    send_rtp(&mut net, 31).wait(0.5);
    assert_eq!(send_rtp(&mut net, 1).listeners("ana@a"), "ben@a");
    assert!(!is_granted(&mut net));
}

#[test]
fn an_emergency_does_not_wait_for_a_talker_who_cannot_be_told_to_stop() {
    let mut net = established();
    let group = send_rtp(&mut net, 1).response("ana@a").group.unwrap();
    let mut upgrade =
        ModifyRequest::new(user("ben@a"), group, Modification::CallType(CallType::Emergency));
    upgrade.implicit_floor_request = true;
    assert_eq!(net.send("ben@a", Flow::ModifyRequest(upgrade)).run().listeners("ben@a"), "ana@a");
}
