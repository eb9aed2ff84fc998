//! Messages that cross end in the same state on all systems, whichever arrives first.

use mcptt_core::{
    floor::{Body, Request},
    flow::*,
};

use crate::{net::*, ts23280_10_16_7_migration::migrants};

type Step<'a> = &'a dyn Fn(&mut Net);

fn in_both_orders(start: impl Fn() -> Net, steps: [Step<'_>; 2], check: impl Fn(&mut Net)) {
    for order in [[0, 1], [1, 0]] {
        let mut net = start();
        for step in order {
            steps[step](&mut net);
        }
        check(net.run());
    }
}

fn remove(net: &mut Net, users: &str) {
    let group = net.response("ana@a").group.unwrap();
    net.modify("ana@a", &group, Modification::Participants { add: Vec::new(), remove: ids(users) });
}

/// Only Eve hears Ana, and no other system thinks that it is in the call.
fn only_eve_is_left(net: &mut Net) {
    net.wait(10.0).floor("ana@a", Body::Request(Request::default())).run();
    assert_eq!(net.listeners("ana@a"), "eve@a");
    assert_eq!((net.systems["b"].call_count(), net.systems["c"].call_count()), (0, 0));
    net.release("ana@a").run().sign_off("ben@b cem@c").expect_nothing_left();
}

#[test]
fn add_against_release() {
    let start = || {
        let mut net = Net::plain();
        net.role("ben@a", "fire").establish(criteria("role=fire"));
        net
    };
    in_both_orders(
        start,
        [&|net| _ = net.role("cem@b", "fire"), &|net| _ = net.release("ana@a")],
        Net::expect_nothing_left,
    );
}

#[test]
fn remove_against_a_pending_invitation() {
    let start = || {
        let mut net = Net::plain();
        net.silent.insert("cem@b".to_owned());
        net.establish(list("eve@a cem@b"));
        net
    };
    in_both_orders(
        start,
        [&|net| remove(net, "cem@b"), &|net| _ = net.accept("cem@b", None)],
        only_eve_is_left,
    );
}

#[test]
fn modify_against_migration() {
    for (old, new) in [("ben@a", "ben@b"), ("cem@b", "cem@c")] {
        let start = || {
            let mut net = migrants(true);
            net.establish(list(&format!("eve@a {old}")));
            net
        };
        let migrate =
            |net: &mut Net| _ = net.leave(old, ReleaseReason::Migration).role(new, "fire");
        in_both_orders(start, [&|net| remove(net, old), &migrate], only_eve_is_left);
    }
}

#[test]
fn leave_against_release() {
    let start = || {
        let mut net = Net::plain();
        net.establish(list("cem@b fay@c"));
        net
    };
    let leave = |net: &mut Net| _ = net.leave("cem@b", ReleaseReason::UserRequested);
    in_both_orders(start, [&leave, &|net| _ = net.release("ana@a")], Net::expect_nothing_left);
}
