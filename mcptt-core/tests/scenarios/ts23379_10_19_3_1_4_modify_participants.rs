//! Modification of participants by a user (also 10.19.3.2.6), and the pre-configured group.

use mcptt_core::{flow::*, system::Group};

use crate::net::*;

fn change(add: &str, remove: &str) -> Modification {
    Modification::Participants { add: ids(add), remove: ids(remove) }
}

fn with_keys() -> Net {
    Net::new(|a, _, _| {
        let mut own = Group::new(id("own-keys@a"));
        own.domains = vec![a.domain.clone()];
        a.preconfigured_groups = vec![own, Group::new(id("shared-keys@a"))];
        profile(a, "barred@a").may_participate = false;
    })
}

#[test]
fn the_response_comes_first_and_then_the_update_the_removal_and_the_invitation() {
    let mut net = with_keys();
    let group = net.establish(list("ben@a eve@a"));
    assert_eq!(net.response("ana@a").preconfigured_group, Some(id("own-keys@a")));
    net.modify("ana@a", &group, change("cem@b barred@a x@nowhere", "eve@a")).expect(
        "ana@a > a: modify request
         a > ana@a: modify response ok
         a > ben@a: pre-configured group update notify ben@a shared-keys@a
         a > eve@a: call leave request removed
         a > ana@a: call notify left eve@a
         a > b: call request for cem@b
         b > cem@b: call request for cem@b
         cem@b > b: call response ok
         b > a: call response ok
         a > ana@a: call notify joined cem@b",
    );
    let modified = net.modified("ana@a").unwrap();
    assert_eq!(
        (modified.not_allowed, modified.preconfigured_group),
        (ids("barred@a x@nowhere"), Some(id("shared-keys@a")))
    );
    assert_eq!(net.invitation("cem@b").preconfigured_group, Some(id("shared-keys@a")));

    net.modify("ana@a", &group, change("", "cem@b")).expect(
        "ana@a > a: modify request
         a > ana@a: modify response ok
         a > ben@a: pre-configured group update notify ben@a own-keys@a
         a > b: call leave request removed
         a > ana@a: call notify left cem@b
         b > cem@b: call leave request removed
         b > a: call leave response cem@b",
    );
    assert_eq!(
        net.modify("ana@a", &group, change("eve@a", "")).run().modified("ana@a"),
        Ok(Modified::default())
    );
}

#[test]
fn the_server_redetermines_the_group_before_it_invites_by_criteria() {
    let mut net = with_keys();
    net.role("ben@a", "fire").establish(criteria("role=fire"));
    net.silent.insert("cem@b".to_owned());
    net.role("cem@b", "fire").expect(
        "b > a: add user notification cem@b
         a > ana@a: pre-configured group update notify ana@a shared-keys@a
         a > ben@a: pre-configured group update notify ben@a shared-keys@a
         a > b: call request for cem@b
         b > cem@b: call request for cem@b",
    );
}

#[test]
fn a_bad_request_gets_its_error_and_changes_nothing() {
    let mut net = Net::new(|a, _, _| a.policy.max_participants = 2);
    let group = net.establish(list("ben@a eve@a"));
    for (user, group, modification, refusal) in [
        ("ben@a", &group, change("", "eve@a"), Refusal::MayNotModify),
        ("ana@a", &group, change("cem@b", "eve@a"), Refusal::TooManyParticipants),
        ("ana@a", &group, change("ben@a", "ben@a"), Refusal::ContradictoryIndicators),
        ("ana@a", &group, change("", ""), Refusal::NoParticipants),
        ("ana@a", &id("other@a"), change("", "eve@a"), Refusal::NoSuchCall),
        ("ana@a", &group, Modification::Criteria("role=fire".to_owned()), Refusal::NotModifiable),
    ] {
        net.modify(user, group, modification).expect(&format!(
            "{user} > a: modify request \n a > {user}: modify response {}",
            refusal.label()
        ));
    }
    net.modify("ana@a", &group, change("ben@a", "stranger@a"))
        .expect("ana@a > a: modify request \n a > ana@a: modify response ok");
}

#[test]
fn what_was_done_by_hand_is_not_overridden_by_criteria() {
    let mut net = Net::plain();
    let group = net.role("ben@a eve@a cem@b", "fire").establish(criteria("role=fire"));
    net.modify("ana@a", &group, change("eve@a", "ben@a")).skip();
    net.role("ben@a eve@a", "ems").role("ben@a", "fire").expect("");
    assert_eq!(
        net.call(request("ben@a", Participants::Group(group))).run().response("ben@a").result,
        Err(Refusal::MayNotParticipate)
    );
}

fn latest_keys(net: &Net, client: &str) -> mcptt_core::GroupId {
    net.last(client, |flow| match flow {
        Flow::PreconfiguredGroupUpdate(update) => Some(&update.preconfigured_group),
        _ => None,
    })
}

#[test]
fn a_failure_determines_the_preconfigured_group_again_and_a_retry_only_by_succeeding() {
    let mut net = with_keys();
    net.silent.insert("cem@b".to_owned());
    net.establish(list("ben@a cem@b"));
    net.refuse("cem@b", Refusal::Busy).run();
    assert_eq!(latest_keys(&net, "ben@a"), id("own-keys@a"));
    net.skip()
        .wait(1.0)
        .expect("a > b: call request for cem@b \n b > cem@b: call request for cem@b");
    assert_eq!(net.invitation("cem@b").preconfigured_group, Some(id("shared-keys@a")));
    net.accept("cem@b", None).run();
    assert_eq!(latest_keys(&net, "ben@a"), id("shared-keys@a"));
}

#[test]
fn an_unknown_user_is_not_allowed_and_a_request_that_changes_nothing_fails() {
    let mut net = Net::new(|a, _, _| {
        let users = a.local_users.insert(Default::default());
        for user in ids("ana@a ben@a") {
            users.insert(user);
        }
        users.insert_numbered("sip:", 100..=199, "@a.example");
    });
    let group = net.establish(list("ben@a"));
    let add = |users| Modification::Participants { add: ids(users), remove: vec![] };
    net.modify("ana@a", &group, add("150@a 200@a nobody@a")).run();
    assert_eq!(net.modified("ana@a").unwrap().not_allowed, ids("200@a nobody@a"));
    net.modify("ana@a", &group, add("nobody@a x@nowhere")).run();
    assert_eq!(net.modified("ana@a"), Err(Refusal::MayNotParticipate));
}

#[test]
fn a_leave_and_a_rejoin_each_determine_the_preconfigured_group_again() {
    let mut net = with_keys();
    let group = net.establish(list("ben@a cem@b"));
    net.leave("cem@b", ReleaseReason::UserRequested).run();
    assert_eq!(latest_keys(&net, "ben@a"), id("own-keys@a"));
    net.call(request("cem@b", Participants::Group(group))).run();
    assert_eq!(net.response("cem@b").preconfigured_group, Some(id("shared-keys@a")));
}

#[test]
fn an_encrypted_call_does_not_add_a_user_who_shares_no_keys_with_it() {
    let mut net = Net::new(|a, _, _| {
        let mut own = Group::new(id("own-keys@a"));
        own.domains = vec![a.domain.clone()];
        a.preconfigured_groups = vec![own];
    });
    let mut encrypted = request("ana@a", list("ben@a"));
    encrypted.sdp_offer.encrypted = true;
    let group = net.call(encrypted).run().response("ana@a").group.unwrap();
    net.modify("ana@a", &group, change("cem@b eve@a", "ben@a")).run();
    assert_eq!(net.modified("ana@a").unwrap().not_allowed, ids("cem@b"));
    assert_eq!(net.joined(), ids("ana@a eve@a"));
}
