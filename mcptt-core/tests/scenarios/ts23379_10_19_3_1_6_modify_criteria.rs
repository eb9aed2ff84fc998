//! Modification of the criteria by a user (also 10.19.3.2.7).

use mcptt_core::flow::*;

use crate::net::*;

#[test]
fn new_criteria_go_to_the_partners_that_they_need_and_no_longer_to_others() {
    let mut net = Net::new(|a, _, _| {
        a.peers[0].attributes.insert("role".to_owned(), vec!["fire".to_owned()]);
        a.peers[1].attributes.insert("role".to_owned(), vec!["police".to_owned()]);
    });
    let group = net
        .role("ben@a cem@b", "fire")
        .role("eve@a fay@c", "police")
        .establish(criteria("role=fire"));
    assert_eq!(net.systems["c"].watch_count(), 0);
    net.silent.extend(["eve@a", "fay@c"].map(String::from));
    net.modify("ana@a", &group, Modification::Criteria("role=police".to_owned())).expect(
        "ana@a > a: modify request
         a > c: get userlist role=police
         a > b: release notification
         a > ben@a: call leave request no_longer_eligible
         a > ana@a: call notify left ben@a
         a > b: call leave request no_longer_eligible
         a > ana@a: call notify left cem@b
         a > eve@a: call request for eve@a
         c > a: get userlist response fay@c
         b > cem@b: call leave request no_longer_eligible
         b > a: call leave response cem@b
         a > ana@a: modify response ok
         a > c: call request for fay@c
         c > fay@c: call request for fay@c",
    );
    net.release("ana@a").expect_nothing_left();
}

#[test]
fn a_partner_keeps_those_who_still_match_and_the_call_survives_until_it_has_answered() {
    let mut net = Net::new(|a, _, _| profile(a, "cem@b").may_modify = true);
    let group = net
        .role("ben@a dov@b", "police")
        .role("cem@b", "chief")
        .role("fay@b", "fire")
        .establish(criteria("role=police|chief"));
    net.modify("cem@b", &group, Modification::Criteria("role=fire|chief".to_owned())).run();
    assert!(net.modified("cem@b").is_ok());
    net.floor("ana@a", mcptt_core::floor::Body::Request(Default::default())).run();
    assert_eq!(net.listeners("ana@a"), "cem@b fay@b");
}

#[test]
fn criteria_that_do_not_parse_change_nothing() {
    let mut net = Net::plain();
    let group = net.role("ben@a", "fire").establish(criteria("role=fire"));
    net.modify("ana@a", &group, Modification::Criteria("role=ems,,".to_owned()));
    net.expect("ana@a > a: modify request \n a > ana@a: modify response bad_criteria");
    assert_eq!(
        net.modified("ana@a").unwrap_err().to_string(),
        "403 187 criteria term 2: it is empty"
    );
}

#[test]
fn a_partner_that_refuses_new_criteria_does_not_go_on_with_the_old() {
    let mut net = Net::plain();
    let group =
        net.role("ben@a cem@b", "fire").role("eve@a", "police").establish(criteria("role=fire"));
    let b = net.systems.get_mut("b").unwrap();
    let mut settings = b.settings().clone();
    for peer in &mut settings.peers {
        peer.shares_criteria = false;
    }
    b.reconfigure(settings);
    net.modify("ana@a", &group, Modification::Criteria("role=police".to_owned())).run();
    assert_eq!((net.systems["b"].call_count(), net.systems["b"].watch_count()), (0, 0));
    assert_eq!(net.systems["a"].call_count(), 1);
}

#[test]
fn those_who_stay_are_told_the_new_criteria() {
    let mut net = Net::plain();
    let group = net.role("ben@a cem@b", "fire").establish(criteria("role=fire"));
    net.modify("ana@a", &group, Modification::Criteria("role=fire|ems".to_owned())).run();
    for client in ["ben@a", "cem@b"] {
        let update = net.last(client, |flow| match flow {
            Flow::CriteriaUpdate(update) => Some(update),
            _ => None,
        });
        assert_eq!(update, CriteriaUpdate::new(group.clone(), "role=fire|ems".to_owned()));
    }
}

#[test]
fn the_response_waits_for_a_silent_partner_but_only_for_the_userlist_timeout() {
    let mut net = Net::plain();
    let group = net.role("ben@a", "fire").establish(criteria("role=fire"));
    net.silent.insert("c".to_owned());
    net.modify("ana@a", &group, Modification::Criteria("role=fire|ems".to_owned()))
        .wait(2.9)
        .expect(
            "ana@a > a: modify request
         a > b: get userlist role=fire|ems
         a > c: get userlist role=fire|ems
         a > ben@a: criteria update notify
         b > a: get userlist response",
        );
    net.wait(0.1).expect("a > ana@a: modify response ok");
}
