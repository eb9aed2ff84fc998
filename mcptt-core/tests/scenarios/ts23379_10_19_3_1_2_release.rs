//! Release by the server and by an authorised user (also 10.19.3.1.2a, and TS 23.283 10.17.3.3).

use mcptt_core::{flow::*, system::Settings};

use crate::net::*;

fn call(configure: impl FnOnce(&mut Settings)) -> Net {
    let mut net = Net::new(|a, _, _| configure(a));
    net.establish(list("ben@a cem@b"));
    net
}

#[test]
fn the_initiator_releases_everyone_and_the_group_is_gone() {
    let mut net = call(|_| {});
    let group = net.response("ana@a").group;
    net.release("ana@a").expect(
        "ana@a > a: call release request ana@a user_requested
         a > ben@a: call release request ana@a user_requested
         a > b: call release request ana@a user_requested
         a > ana@a: call release response ana@a
         b > cem@b: call release request ana@a user_requested
         b > a: call release response cem@b",
    );
    assert_eq!(
        net.last("cem@b", |flow| if let Flow::ReleaseRequest(r) = flow {
            Some(&r.group)
        } else {
            None
        }),
        group
    );
    net.expect_nothing_left();
    assert_eq!(
        net.call(request("ana@a", Participants::Group(group.unwrap())))
            .run()
            .response("ana@a")
            .result,
        Err(Refusal::UnknownGroup)
    );
}

#[test]
fn another_user_releases_only_with_the_right_and_otherwise_just_leaves() {
    call(|a| profile(a, "cem@b").may_release = true).release("cem@b").expect_nothing_left();
    call(|_| {}).release("ben@a").expect(
        "ben@a > a: call release request ben@a user_requested
         a > ben@a: call leave response ben@a
         a > ana@a: call notify left ben@a",
    );
}

#[test]
fn hang_time_releases_with_no_user_named() {
    let mut net = call(|_| {});
    net.wait(29.9).expect("").wait(0.1).expect(
        "a > ana@a: call release request - hang_time
         a > ben@a: call release request - hang_time
         a > b: call release request - hang_time
         b > cem@b: call release request - hang_time
         b > a: call release response cem@b",
    );
    net.expect_nothing_left();
}

#[test]
fn without_hang_time_the_longest_duration_still_ends_the_call() {
    let mut net = call(|a| a.policy.release_on_hang_time = false);
    net.wait(3599.0).expect("").wait(1.0).expect_nothing_left();
}

#[test]
fn each_condition_on_leaving_has_its_switch() {
    type Switch = fn(&mut Settings);
    let conditions: [(Switch, &str); 5] = [
        (|_| {}, "ana@a ben@a"),
        (|a| a.policy.release_on_second_last_participant = false, "ana@a ben@a cem@b"),
        (|a| a.policy.release_on_initiator_leaving = true, "ana@a"),
        (|a| a.policy.min_participants = 3, "ben@a"),
        (
            |a| {
                (
                    a.policy.release_on_second_last_participant,
                    a.policy.release_on_last_participant,
                ) = (false, false)
            },
            "ana@a ben@a cem@b hang",
        ),
    ];
    for (switch, leavers) in conditions {
        let mut net = call(switch);
        for leaver in leavers.split(' ') {
            assert_eq!(net.systems["a"].call_count(), 1, "before {leaver} of {leavers}");
            if leaver == "hang" {
                net.wait(30.0)
            } else {
                net.leave(leaver, ReleaseReason::UserRequested).run()
            };
        }
        net.expect_nothing_left();
    }
}

#[test]
fn an_initiator_who_gives_up_withdraws_the_invitations() {
    let mut net = Net::plain();
    net.silent.insert("cem@b".to_owned());
    net.call(request("ana@a", list("cem@b"))).skip();
    net.leave("ana@a", ReleaseReason::UserRequested).accept("cem@b", None).expect_nothing_left();
}
