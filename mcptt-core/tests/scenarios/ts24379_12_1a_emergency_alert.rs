//! The ad hoc emergency alert, and the call that follows it.

use mcptt_core::{GroupId, flow::*, location::Position};

use crate::net::*;

fn alert(originator: &str, raised: bool, group: Option<&GroupId>) -> Message {
    let mut alert = Alert::new(user(originator), raised);
    (alert.participants, alert.group, alert.location) =
        (raised.then(|| criteria("role=fire")), group.cloned(), Position::new(1.0, 2.0));
    Message::Alert(alert)
}

fn raised() -> (Net, GroupId) {
    let mut net = Net::new(|a, _, _| {
        a.peers[1].shares_criteria = false;
        profile(a, "eve@a").may_declare_emergency = false;
    });
    net.role("ben@a cem@b", "fire").tell("ana@a", "a", alert("ana@a", true, None)).unwrap();
    net.expect(
        "a > ana@a: emergency alert receipt
         a > b: get userlist role=fire
         a > ben@a: emergency alert for ben@a
         b > a: get userlist response cem@b
         a > b: emergency alert for cem@b
         b > cem@b: emergency alert for cem@b",
    );
    let group = net.last_message("ana@a").group().unwrap().clone();
    (net, group)
}

#[test]
fn it_follows_the_users_until_it_is_cancelled() {
    let (mut net, group) = raised();
    let Message::Alert(received) = net.last_message("cem@b") else { panic!() };
    assert_eq!(
        (received.originator, received.group.as_ref(), received.location),
        (user("ana@a"), Some(&group), Position::new(1.0, 2.0))
    );
    net.role("dov@a", "fire").role("ben@a", "ems").expect(
        "a > dov@a: emergency alert for dov@a \n a > ben@a: emergency alert cancel for ben@a",
    );
    net.tell("ana@a", "a", alert("ana@a", false, Some(&group))).unwrap();
    net.expect(
        "a > b: emergency alert cancel for cem@b
         a > dov@a: emergency alert cancel for dov@a
         a > ana@a: emergency alert receipt
         a > b: release notification
         b > cem@b: emergency alert cancel for cem@b",
    );
    net.expect_nothing_left();
}

#[test]
fn the_call_takes_its_group_and_new_criteria_move_the_alert_too() {
    let (mut net, group) = raised();
    assert_eq!(net.establish(Participants::Group(group.clone())), group);
    assert_eq!(net.invitation("cem@b").group, group);
    net.role("dov@a", "ems")
        .modify("ana@a", &group, Modification::Criteria("role=ems".to_owned()))
        .run();
    for (user, raised) in [("dov@a", true), ("ben@a", false), ("cem@b", false)] {
        assert!(
            matches!(net.last_message(user), Message::Alert(alert) if alert.raised == raised),
            "{user}"
        );
    }
    net.release("ana@a").run();
    assert_eq!(net.systems["b"].watch_count(), 1, "the group lasts while its alert does");
    net.wait(8.0 * 3600.0).expect_nothing_left();
}

#[test]
fn what_is_unauthorised_or_repeated_changes_nothing() {
    let (mut net, group) = raised();
    assert_eq!(
        net.tell("eve@a", "a", alert("eve@a", true, None)),
        Err(Refusal::MayNotDeclareEmergency)
    );
    assert_eq!(
        net.tell("ben@a", "a", alert("ben@a", false, Some(&group))),
        Err(Refusal::MayNotModify)
    );
    assert_eq!(
        net.tell("ben@a", "a", alert("ana@a", false, Some(&group))),
        Err(Refusal::ForeignDomain)
    );
    net.tell("ana@a", "a", alert("ana@a", true, None)).unwrap();
    net.expect("a > ana@a: emergency alert receipt");
    assert_eq!(
        net.call(request("eve@a", Participants::Group(group))).run().response("eve@a").result,
        Err(Refusal::MayNotParticipate)
    );
}

#[test]
fn a_responder_who_calls_its_group_cannot_take_it_down_with_new_criteria() {
    let (mut net, group) = raised();
    net.call(request("ben@a", Participants::Group(group.clone()))).skip();
    assert!(net.response("ben@a").result.is_ok());
    net.modify("ben@a", &group, Modification::Criteria("role=nobody".to_owned()))
        .expect("ben@a > a: modify request \n a > ben@a: modify response may_not_modify");
    assert!(matches!(net.last_message("cem@b"), Message::Alert(alert) if alert.raised));
}
