//! Emergency, imminent peril and broadcast calls, and private calls.

use mcptt_core::{
    floor::{Body, Request},
    flow::*,
};

use crate::net::*;

fn of_type(call_type: CallType) -> Net {
    let mut net = Net::new(|a, _, _| {
        a.policy.release_on_hang_time = false;
        profile(a, "eve@a").may_declare_emergency = false;
    });
    let mut request = request("ana@a", list("eve@a cem@b"));
    request.options.call_type = call_type;
    net.call(request).skip();
    assert_eq!(net.invitation("cem@b").options.call_type, call_type);
    net
}

#[test]
fn an_upgrade_reaches_everyone_takes_the_floor_and_is_cancelled_by_who_declared_it() {
    let mut net = of_type(CallType::Normal);
    let group = net.response("ana@a").group.unwrap();
    net.floor("ana@a", Body::Request(Request::default())).skip();
    let mut upgrade = ModifyRequest::new(
        user("cem@b"),
        group.clone(),
        Modification::CallType(CallType::Emergency),
    );
    upgrade.implicit_floor_request = true;
    net.send("cem@b", Flow::ModifyRequest(upgrade)).expect(
        "cem@b > b: modify request
         b > a: modify request
         a > ana@a: call type update Emergency by cem@b
         a > eve@a: call type update Emergency by cem@b
         a > b: modify response ok
         b > cem@b: modify response ok",
    );
    assert!(matches!(net.last_floor("ana@a").body, Body::Revoke(cause) if cause.0 == 4));
    assert_eq!(
        net.last_floor("ana@a").indicator.unwrap().urgency(),
        mcptt_core::Urgency::Emergency
    );

    for (user, call_type, refusal) in [
        ("eve@a", CallType::Emergency, Refusal::MayNotDeclareEmergency),
        ("ana@a", CallType::ImminentPeril, Refusal::ContradictoryIndicators),
        ("ana@a", CallType::Normal, Refusal::MayNotModify),
    ] {
        net.modify(user, &group, Modification::CallType(call_type));
        net.expect(&format!(
            "{user} > a: modify request \n a > {user}: modify response {}",
            refusal.label()
        ));
    }
    net.modify("cem@b", &group, Modification::CallType(CallType::Normal)).run();
    assert_eq!(
        net.last("ana@a", |flow| if let Flow::CallTypeUpdate(update) = flow {
            Some(&update.call_type)
        } else {
            None
        }),
        CallType::Normal
    );
}

#[test]
fn one_users_cancellation_does_not_end_anothers_emergency() {
    let mut net = of_type(CallType::Emergency);
    let group = net.response("ana@a").group.unwrap();
    net.modify("cem@b", &group, Modification::CallType(CallType::Emergency)).skip();
    net.modify("ana@a", &group, Modification::CallType(CallType::Normal)).expect(
        "ana@a > a: modify request
         a > ana@a: modify response ok
         a > ana@a: call type update Emergency by cem@b",
    );
}

#[test]
fn an_urgent_call_may_last_longer() {
    of_type(CallType::ImminentPeril)
        .wait(8.0 * 3600.0 - 1.0)
        .expect("")
        .wait(1.0)
        .expect_nothing_left();
}

#[test]
fn in_a_broadcast_the_others_only_receive() {
    let mut net = of_type(CallType::Broadcast);
    net.floor("eve@a", Body::Request(Request::default()))
        .expect_floor("eve@a > a: Request \n a > eve@a: Deny 5");
    net.floor("ana@a", Body::Request(Request::default())).run();
    assert!(
        matches!(net.last_floor("cem@b").body, Body::Taken(taken) if taken.may_request == Some(false))
    );
}

#[test]
fn a_private_call_ends_when_either_side_does() {
    let mut net = Net::new(|a, _, _| a.policy.release_on_second_last_participant = false);
    net.call(request("ana@a", Participants::Private(id("cem@b")))).expect(
        "ana@a > a: call request
         a > b: call request for cem@b
         b > cem@b: call request for cem@b
         cem@b > b: call response ok
         b > a: call response ok
         a > ana@a: call response ok",
    );
    assert_eq!(net.invitation("cem@b").session_type, SessionType::Private);
    net.leave("cem@b", ReleaseReason::UserRequested).expect_nothing_left();
}

#[test]
fn a_serving_system_knows_of_its_own_users_upgrade() {
    let mut net = Net::plain();
    let group = net.establish(list("cem@b"));
    for call_type in [CallType::Emergency, CallType::Normal] {
        net.modify("cem@b", &group, Modification::CallType(call_type)).run();
        assert_eq!(net.systems["b"].calls().next().unwrap().urgency, call_type.urgency());
    }
}
