//! The emergency alert of a pre-arranged group, and the notifications of its emergency state.

use mcptt_core::{Urgency, flow::*, system::Group};

use crate::net::*;

/// `a` owns the group. Ana, Ben and Cem are affiliated, and Ana may cancel the alerts of others.
fn fire_group() -> Net {
    let mut net = Net::new(|a, _, _| {
        a.groups = vec![Group::new(id("fire@a"))];
        profile(a, "ana@a").may_modify = true;
    });
    for (user, home) in [("ana@a", "a"), ("ben@a", "a"), ("cem@b", "b")] {
        net.tell(user, home, Message::Affiliations(vec![id("fire@a")])).unwrap();
    }
    net.skip();
    net
}

fn alert(originator: &str, raised: bool) -> Alert {
    let mut alert = Alert::new(user(originator), raised);
    (alert.group, alert.prearranged) = (Some(id("fire@a")), true);
    alert
}

/// Whose alert `client` shows.
fn shown(net: &Net, client: &str) -> Option<mcptt_core::McpttId> {
    match net.last_message(client) {
        Message::Alert(alert) => alert.raised.then(|| alert.user().clone()),
        other => panic!("{client} got {other:?}"),
    }
}

#[test]
fn a_partners_member_alerts_the_others_through_the_owner_and_cancels() {
    let mut net = fire_group();
    for raised in [true, false] {
        net.tell("cem@b", "b", Message::Alert(alert("cem@b", raised))).unwrap();
        net.run();
        for member in ["ana@a", "ben@a"] {
            assert_eq!(shown(&net, member), raised.then(|| id("cem@b")), "{member}");
        }
        let receipt = net.last_message("cem@b");
        assert!(
            matches!(&receipt, Message::AlertReceipt(it) if it.raised == raised),
            "{receipt:?}"
        );
    }
    assert!(net.systems.values().all(|system| !system.has_alert(&id("cem@b"))));
}

#[test]
fn cancelling_the_alert_of_another_takes_the_modify_right() {
    let mut net = fire_group();
    net.tell("ben@a", "a", Message::Alert(alert("ben@a", true))).unwrap();
    let cancellation = |by| {
        let mut cancel = alert(by, false);
        cancel.originated_by = Some(id("ben@a"));
        Message::Alert(cancel)
    };
    net.skip().tell("cem@b", "b", cancellation("cem@b")).unwrap();
    net.expect("b > a: emergency alert cancel for \n a > b: refused may_not_modify");
    assert_eq!(shown(&net, "cem@b"), Some(id("ben@a")));

    net.tell("ana@a", "a", cancellation("ana@a")).unwrap();
    let Message::Alert(cancel) = net.run().last_message("cem@b") else { panic!() };
    assert_eq!(
        (cancel.raised, cancel.originator, cancel.originated_by),
        (false, user("ana@a"), Some(id("ben@a")))
    );
    assert!(!net.systems["a"].has_alert(&id("ben@a")));
}

#[test]
fn it_follows_affiliation_while_it_is_open() {
    let mut net = fire_group();
    net.tell("ben@a", "a", Message::Alert(alert("ben@a", true))).unwrap();
    net.run().tell("dov@b", "b", Message::Affiliations(vec![id("fire@a")])).unwrap();
    net.tell("cem@b", "b", Message::Affiliations(vec![])).unwrap();
    net.run();
    assert_eq!((shown(&net, "dov@b"), shown(&net, "cem@b")), (Some(id("ben@a")), None));
}

#[test]
fn a_member_outside_the_call_is_told_when_its_emergency_begins_and_ends() {
    let mut net = fire_group();
    let group = net.establish(Participants::Prearranged(id("fire@a")));
    net.leave("cem@b", ReleaseReason::UserRequested).run();
    let state = |by, begins| InProgress::new(user(by), group.clone(), Urgency::Emergency, begins);
    let for_cem = |mut state: InProgress| {
        state.target = Some(id("cem@b"));
        Message::InProgress(state)
    };
    net.modify("ben@a", &group, Modification::CallType(CallType::Emergency)).run();
    assert_eq!(net.last_message("cem@b"), for_cem(state("ben@a", true)));

    // Cem has no right to end it, and Ana has.
    net.tell("cem@b", "b", Message::InProgress(state("cem@b", false))).unwrap();
    assert_eq!(net.run().systems["a"].calls().next().unwrap().urgency, Urgency::Emergency);
    net.tell("ana@a", "a", Message::InProgress(state("ana@a", false))).unwrap();
    assert_eq!(net.run().last_message("cem@b"), for_cem(state("ana@a", false)));
    assert_eq!(net.systems["a"].calls().next().unwrap().urgency, Urgency::Normal);
}
