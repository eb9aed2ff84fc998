//! Pre-arranged group calls across systems, their affiliation, and their release.

use mcptt_core::{
    floor::{Body, Request},
    flow::*,
    system::{Group, Settings, UserChange},
};

use crate::net::*;

fn affiliate(net: &mut Net, users: &str, group: &str) {
    for user in users.split(' ') {
        net.tell(user, &user[user.len() - 1..], Message::Affiliations(vec![id(group)])).unwrap();
    }
    net.skip();
}

/// `joint@a` has Ana, Fay of `c`, whom the host knows, and the members of `part@b`, whom it does not.
fn joint_group() -> Net {
    joint_group_with(|_, _| {})
}

fn joint_group_with(configure: impl FnOnce(&mut Settings, &mut Settings)) -> Net {
    let mut net = Net::new(|a, b, _| {
        configure(a, b);
        let mut joint = Group::new(id("joint@a"));
        (joint.members, joint.constituents) = (ids("ana@a ben@a fay@c"), vec![id("part@b")]);
        (a.groups, b.groups) = (vec![joint], vec![Group::new(id("part@b"))]);
    });
    affiliate(&mut net, "ana@a fay@c", "joint@a");
    affiliate(&mut net, "cem@b dov@b", "part@b");
    net
}

fn joint() -> Participants {
    Participants::Prearranged(id("joint@a"))
}

#[test]
fn a_constituent_group_gets_one_request_and_gives_one_response_for_all() {
    let mut net = joint_group();
    net.call(request("ana@a", joint())).expect(
        "ana@a > a: call request
         a > c: call request for fay@c
         a > b: call request for part@b
         c > fay@c: call request for fay@c
         b > cem@b: call request for cem@b
         b > dov@b: call request for dov@b
         fay@c > c: call response ok
         cem@b > b: call response ok
         dov@b > b: call response ok
         c > a: call response ok
         b > a: call response ok
         a > ana@a: call response ok",
    );
    net.wait(29.0).skip().wait(1.0).expect(
        "a > ana@a: call release request - hang_time
         a > c: call release request - hang_time
         a > b: call release request - hang_time
         c > a: affiliation fay@c true
         c > fay@c: call release request - hang_time
         c > a: call release response fay@c
         b > cem@b: call release request - hang_time
         b > dov@b: call release request - hang_time
         b > a: call release response -",
    );
    assert_eq!(
        net.last("cem@b", |flow| if let Flow::ReleaseRequest(r) = flow {
            Some(&r.group)
        } else {
            None
        }),
        Some(id("joint@a"))
    );
    assert!(net.systems.values().all(|system| system.call_count() == 0));
}

#[test]
fn a_hidden_member_takes_the_floor_under_their_own_name() {
    let mut net = joint_group();
    net.establish(joint());
    net.floor("cem@b", Body::Request(Request::default()))
        .run()
        .floor("dov@b", Body::Request(Request::default()))
        .expect_floor(
            "cem@b > b: Request
         b > a: Request
         a > ana@a: Taken cem@b
         a > c: Taken cem@b
         a > b: Granted
         c > fay@c: Taken cem@b
         b > cem@b: Granted
         b > dov@b: Taken cem@b
         dov@b > b: Request
         b > dov@b: Deny 1",
        );
    assert_eq!(
        (net.listeners("cem@b").as_str(), net.listeners("dov@b").as_str()),
        ("ana@a dov@b fay@c", "")
    );
    net.leave("cem@b", ReleaseReason::UserRequested)
        .run()
        .floor("ana@a", Body::Request(Request::default()))
        .run();
    assert_eq!(net.listeners("ana@a"), "dov@b fay@c");
}

#[test]
fn only_affiliated_members_call_and_a_running_call_follows_affiliation() {
    let mut net = joint_group();
    assert_eq!(
        net.tell("eve@a", "a", Message::Affiliations(vec![id("joint@a")])),
        Err(Refusal::NotAMember)
    );
    assert_eq!(
        net.call(request("eve@a", joint())).run().response("eve@a").result,
        Err(Refusal::NotAMember)
    );
    assert_eq!(
        net.call(request("ben@a", joint())).run().response("ben@a").result,
        Err(Refusal::NotAffiliated)
    );
    net.establish(joint());
    net.change("ben@a", UserChange::Affiliated(id("joint@a"), true))
        .expect("a > ben@a: call request for ben@a \n ben@a > a: call response ok");
    net.change("fay@c", UserChange::Affiliated(id("joint@a"), false)).expect(
        "c > a: affiliation fay@c false
         a > c: call leave request no_longer_eligible
         c > fay@c: call leave request no_longer_eligible
         c > a: call leave response fay@c",
    );
}

#[test]
fn a_proxy_affiliates_once_and_its_users_call_and_talk_under_their_own_ids() {
    let mut net = Net::new(|a, b, _| {
        a.groups = vec![Group::new(id("g@a"))];
        (a.peers[0].proxy, b.proxy) = (Some(id("iwf@b")), Some(id("iwf@b")));
    });
    affiliate(&mut net, "ana@a iwf@b", "g@a");
    net.open("iwf@b", Flow::CallRequest(request("101@b", Participants::Prearranged(id("g@a")))))
        .expect(
            "iwf@b > b: call request
         b > a: call request
         a > ana@a: call request for ana@a
         ana@a > a: call response ok
         a > b: call response ok
         b > iwf@b: call response ok",
        );
    assert_eq!(net.invitation("ana@a").caller, user("101@b"));
    let mut request = Request::default();
    request.user = Some(id("102@b"));
    net.floor("iwf@b", Body::Request(request)).run();
    assert!(
        matches!(net.last_floor("ana@a").body, Body::Taken(taken) if taken.user == Some(id("102@b")))
    );
}

#[test]
fn hidden_members_keep_the_call_alive_and_come_and_go_with_their_affiliation() {
    let mut net = joint_group();
    net.call(request("ana@a", joint())).run();
    net.leave("fay@c", ReleaseReason::UserRequested)
        .leave("ana@a", ReleaseReason::UserRequested)
        .skip();
    net.tell("eve@b", "b", Message::Affiliations(vec![id("part@b")])).unwrap();
    net.tell("dov@b", "b", Message::Affiliations(vec![])).unwrap();
    net.floor("cem@b", Body::Request(Request::default())).run();
    let call = net.systems["b"].calls().next().expect("the call goes on");
    assert_eq!(
        call.participants.into_iter().map(|(user, _)| user).collect::<Vec<_>>(),
        ids("cem@b eve@b")
    );
    assert_eq!(call.talker, Some(id("cem@b")));
}

#[test]
fn a_hidden_member_with_the_right_releases_the_call_and_one_without_it_just_leaves() {
    let mut net = joint_group_with(|a, b| {
        (profile(a, "cem@b").may_release, profile(b, "cem@b").may_release) = (true, true);
    });
    net.establish(joint());
    net.release("dov@b").run().floor("ana@a", Body::Request(Request::default())).run();
    assert_eq!(net.listeners("ana@a"), "cem@b fay@c");

    net.release("cem@b").run();
    for client in ["ana@a", "fay@c"] {
        let release = net.last(client, |flow| match flow {
            Flow::ReleaseRequest(request) => Some(request),
            _ => None,
        });
        assert_eq!(
            (release.user, release.reason),
            (Some(user("cem@b")), ReleaseReason::UserRequested)
        );
    }
    assert!(net.systems.values().all(|system| system.call_count() == 0));
}

#[test]
fn a_release_that_the_host_does_not_allow_costs_the_other_hidden_members_only_a_moment() {
    let mut net = joint_group_with(|_, b| profile(b, "cem@b").may_release = true);
    net.establish(joint());
    net.release("cem@b").wait(2.0).floor("ana@a", Body::Request(Request::default())).run();
    assert_eq!(net.listeners("ana@a"), "dov@b fay@c");
}

#[test]
fn a_hidden_member_enters_again_by_calling_either_group() {
    for group in ["part@b", "joint@a"] {
        let mut net = joint_group();
        net.establish(joint());
        net.leave("cem@b", ReleaseReason::UserRequested).run();
        net.call(request("cem@b", Participants::Prearranged(id(group)))).run();
        assert_eq!(net.response("cem@b").group, Some(id("joint@a")));
        assert_eq!((net.systems["b"].call_count(), net.invitations("dov@b")), (1, 1));
        net.floor("cem@b", Body::Request(Request::default())).run();
        assert_eq!(net.listeners("cem@b"), "ana@a dov@b fay@c");
    }
}

#[test]
fn a_hidden_member_who_has_left_is_invited_to_the_next_call() {
    let mut net = joint_group();
    net.establish(joint());
    net.leave("cem@b", ReleaseReason::UserRequested).run().release("ana@a").run();
    net.establish(joint());
    assert_eq!(net.invitations("cem@b"), 2);
}

#[test]
fn a_constituent_group_that_has_run_empty_returns_with_a_new_member_alone() {
    let mut net = joint_group();
    net.establish(joint());
    for member in ["cem@b", "dov@b"] {
        net.leave(member, ReleaseReason::UserRequested).run();
    }
    affiliate(&mut net, "eva@b", "part@b");
    net.wait(9.0);
    assert_eq!(["cem@b", "dov@b", "eva@b"].map(|user| net.invitations(user)), [1, 1, 1]);
}
