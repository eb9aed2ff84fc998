//! The arbiter, with each of its timers.

use mcptt_core::{
    floor::{Body, Message, Request},
    flow::ReleaseReason,
    system::Settings,
};

use crate::net::*;

fn ask(priority: u8) -> Body {
    let mut request = Request::default();
    request.priority = Some(priority);
    Body::Request(request)
}

/// Ana, Ben and Cem are in a call, and Ana has the floor. Floor Idle is sent once.
fn taken(configure: impl FnOnce(&mut Settings)) -> Net {
    let mut net = Net::new(|a, _, _| {
        a.floor.c7 = 1;
        configure(a);
    });
    net.establish(list("ben@a cem@a"));
    net.floor("ana@a", ask(5)).expect_floor("ana@a > a: Request \n a > ben@a: Taken ana@a \n a > cem@a: Taken ana@a \n a > ana@a: Granted");
    net
}

const IDLE: &str = "a > ana@a: Idle \n a > ben@a: Idle \n a > cem@a: Idle";

#[test]
fn only_the_holder_is_heard_under_the_announced_ssrc() {
    let mut net = taken(|_| {});
    let (Body::Granted(granted), Body::Taken(taken)) =
        (net.last_floor("ana@a").body, net.last_floor("ben@a").body)
    else {
        panic!()
    };
    assert!(granted.ssrc.is_some() && granted.ssrc == taken.ssrc && granted.duration == Some(30));
    assert_eq!(
        (net.listeners("ana@a").as_str(), net.listeners("ben@a").as_str()),
        ("ben@a cem@a", "")
    );
    net.speech("ben@a").speech("ben@a").expect_floor("a > ben@a: Revoke 3");
    net.floor("ana@a", ask(5)).expect_floor("ana@a > a: Request \n a > ana@a: Granted");

    let mut release = Message::from(Body::Release(None));
    release.ack_required = true;
    net.floor("ana@a", release)
        .expect_floor(&format!("ana@a > a: Release \n a > ana@a: Ack \n {IDLE}"));
    assert_eq!(
        net.last_floor("ben@a").body,
        Body::Idle(taken.sequence.map(|sequence| sequence + 1))
    );
    net.speech("ana@a").expect_floor("");
}

#[test]
fn an_implicit_request_is_granted_in_the_answer_or_by_a_message_that_is_repeated() {
    for in_answer in [true, false] {
        let mut net = Net::plain();
        let mut request = request("ana@a", list("ben@a"));
        let floor = request.sdp_offer.floor.as_mut().unwrap();
        (floor.implicit_request, floor.granted) = (true, in_answer);
        let grant = if in_answer { "" } else { "a > ana@a: Granted" };
        net.call(request).expect_floor(&format!("{grant} \n a > ben@a: Taken ana@a"));
        let answer = net.response("ana@a").result.unwrap().floor.unwrap();
        assert_eq!(
            (answer.implicit_request, answer.granted, answer.priority),
            (true, in_answer, Some(100))
        );
        net.wait(1.0).expect_floor(grant).speech("ana@a").wait(3.0).expect_floor("");
    }
}

#[test]
fn the_queue_is_in_order_of_priority_and_its_grant_is_repeated_three_times() {
    let mut net = taken(|_| {});
    net.floor("ben@a", ask(1))
        .floor("cem@a", ask(9))
        .floor("ben@a", Body::QueuePositionRequest(None))
        .skip();
    assert_eq!(net.last_floor("ben@a").body, Body::QueuePositionInfo { position: 2, priority: 1 });
    net.floor("ana@a", Body::Release(None)).wait(3.5).expect_floor(
        "ana@a > a: Release
         a > ana@a: Taken cem@a
         a > ben@a: Taken cem@a
         a > cem@a: Granted
         a > cem@a: Granted
         a > cem@a: Granted",
    );
    net.floor("ben@a", Body::Release(None))
        .expect_floor("ben@a > a: Release \n a > ben@a: Taken cem@a")
        .wait(0.5)
        .expect_floor(IDLE);
}

#[test]
fn a_full_queue_denies() {
    let mut net = taken(|a| a.floor.queue_length = 1);
    net.floor("ben@a", ask(1))
        .skip()
        .floor("cem@a", ask(9))
        .expect_floor("cem@a > a: Request \n a > cem@a: Deny 7");
}

#[test]
fn only_a_priority_that_the_profile_allows_pre_empts_and_t3_ends_the_grace() {
    let mut net = taken(|a| profile(a, "cem@a").floor_priority = 200);
    net.floor("ben@a", ask(255))
        .expect_floor("ben@a > a: Request \n a > ben@a: Queue Position Info 1");
    net.floor("cem@a", ask(255)).expect_floor(
        "cem@a > a: Request \n a > cem@a: Queue Position Info 1 \n a > ana@a: Revoke 4",
    );
    net.wait(2.5).expect_floor("a > ana@a: Revoke 4 \n a > ana@a: Revoke 4");
    assert_eq!(net.listeners("ana@a"), "ben@a cem@a");
    assert_eq!(net.wait(0.5).listeners("cem@a"), "ana@a ben@a");
}

#[test]
fn t1_frees_a_silent_floor_and_t7_repeats_that() {
    taken(|a| a.floor.c7 = 2)
        .wait(3.9)
        .expect_floor("")
        .wait(0.1)
        .expect_floor(IDLE)
        .wait(10.0)
        .expect_floor(IDLE);
}

#[test]
fn t2_counts_from_the_first_packet() {
    let mut net = taken(|_| {});
    net.wait(3.0);
    for _ in 0..29 {
        net.speech("ana@a").wait(1.0).expect_floor("");
    }
    net.speech("ana@a").wait(1.0).expect_floor("a > ana@a: Revoke 2");
}

#[test]
fn the_floor_is_freed_when_its_holder_leaves_and_revoked_when_everyone_else_has() {
    taken(|_| {})
        .leave("ana@a", ReleaseReason::ConnectionLost)
        .expect_floor("a > ben@a: Idle \n a > cem@a: Idle");
    let mut net = taken(|a| a.policy.release_on_second_last_participant = false);
    net.leave("ben@a", ReleaseReason::UserRequested)
        .leave("cem@a", ReleaseReason::UserRequested)
        .expect_floor("a > ana@a: Revoke 1");
    net.floor("ana@a", Body::Release(None))
        .skip()
        .floor("ana@a", ask(1))
        .expect_floor("ana@a > a: Request \n a > ana@a: Deny 3");
}

#[test]
fn a_leg_without_floor_control_takes_an_idle_floor_by_talking() {
    let mut net = Net::plain();
    let mut request = request("ana@a", list("ben@a"));
    request.sdp_offer.floor = None;
    net.call(request).skip().speech("ana@a").expect_floor("a > ben@a: Taken ana@a");
}
