//! A chat session has no initiator. Whoever begins a call in it is the initiator of that call.

use mcptt_core::{
    GroupId, McpttId,
    floor::{Body, DenyCause, Request},
    flow::*,
    location::Position,
    system::{Group, Settings, UserChange},
};

use crate::net::*;

const CHAT: &str = "chat@a";
/// A pre-arranged group, which clients join all the same.
const OPS: &str = "ops@a";

/// Dan and Eve are affiliated to both groups.
fn groups(configure: impl FnOnce(&mut Settings, &mut Settings)) -> Net {
    let mut net = Net::new(|a, b, _| {
        a.groups = vec![Group::new(id(CHAT)), Group::new(id(OPS))];
        a.chat_groups.insert(id(CHAT));
        a.proxy = Some(id("iwf@a"));
        configure(a, b);
    });
    for (user, group) in [("dan@a", CHAT), ("dan@a", OPS), ("eve@a", CHAT), ("eve@a", OPS)] {
        net.change(user, UserChange::Affiliated(id(group), true));
    }
    net
}

fn call(caller: &str, group: &str, call_type: CallType) -> AdHocGroupCallRequest {
    let mut request = request(caller, Participants::Prearranged(id(group)));
    request.options.call_type = call_type;
    request
}

fn join(caller: &str, group: &str, call_type: CallType) -> AdHocGroupCallRequest {
    let mut request = call(caller, group, call_type);
    request.options.chat = true;
    request
}

fn set_type(net: &mut Net, user: &str, group: &str, call_type: CallType) {
    net.modify(user, &id(group), Modification::CallType(call_type)).wait(0.0);
}

fn refusal(net: &mut Net, request: AdHocGroupCallRequest, user: &str) -> Option<Refusal> {
    net.call(request).run().response(user).result.err()
}

fn subscribe(net: &mut Net, user: &str, group: &str) -> Result<(), Refusal> {
    net.open(user, Flow::Subscribe(Subscribe::new(id(user), id::<GroupId>(group)))).run();
    net.last(user, |flow| if let Flow::SubscribeResponse(it) = flow { Some(it) } else { None })
}

type Begin = fn(&mut Net, &str);

/// Each way for Dan to begin a call in a session that Cem has opened.
const CALLS: [(&str, Begin); 6] = [
    (OPS, |net, group| _ = net.call(call("dan@a", group, CallType::Normal))),
    (OPS, |net, group| _ = net.call(call("dan@a", group, CallType::Emergency))),
    (OPS, |net, group| _ = net.call(join("dan@a", group, CallType::Emergency))),
    (CHAT, |net, group| _ = net.call(join("dan@a", group, CallType::Emergency))),
    (CHAT, |net, group| _ = net.call(join("dan@a", group, CallType::ImminentPeril))),
    (CHAT, |net, group| {
        net.call(join("dan@a", group, CallType::Normal)).run();
        set_type(net, "dan@a", group, CallType::Emergency);
    }),
];

/// The session has been idle for all but a second of the hang time when Dan's call begins.
fn calls_in_sessions() -> impl Iterator<Item = (Net, &'static str)> {
    CALLS.into_iter().map(|(group, begin)| {
        let (mut net, mut first) = (groups(|_, _| {}), join("cem@a", group, CallType::Normal));
        first.options.location = Some(Position::new(52.0, 13.0).unwrap());
        net.call(first).wait(29.0);
        begin(&mut net, group);
        net.wait(0.0);
        (net, group)
    })
}

#[test]
fn a_call_in_a_session_gets_a_whole_hang_time() {
    for (mut net, _) in calls_in_sessions() {
        assert_eq!(net.wait(29.5).systems["a"].call_count(), 1);
        assert_eq!(net.wait(1.0).systems["a"].call_count(), 0);
    }
}

#[test]
fn an_upgrade_of_an_ordinary_call_gets_a_whole_hang_time_too() {
    let mut net = Net::plain();
    let group = net.establish(list("ben@a"));
    net.wait(29.0).modify("ben@a", &group, Modification::CallType(CallType::Emergency));
    assert_eq!(net.wait(29.5).systems["a"].call_count(), 1);
}

#[test]
fn invitations_name_whoever_began_the_call_and_say_nothing_of_the_first_joiner() {
    for (net, _) in calls_in_sessions() {
        let invitation = net.invitation("eve@a");
        assert_eq!((invitation.caller, invitation.options.location), (user("dan@a"), None));
        assert_eq!(net.systems["a"].calls().next().unwrap().initiator, Some(id("dan@a")));
    }
}

#[test]
fn whoever_began_the_call_can_release_it_and_the_first_joiner_cannot() {
    for (mut net, _) in calls_in_sessions() {
        assert_eq!(net.release("cem@a").run().joined(), ids("dan@a eve@a"));
    }
    for (mut net, _) in calls_in_sessions() {
        net.release("dan@a").expect_nothing_left();
    }
}

#[test]
fn only_whoever_began_a_call_may_subscribe_without_the_right() {
    let mut net = groups(|_, _| {});
    net.call(join("cem@a", CHAT, CallType::Normal));
    assert_eq!(subscribe(&mut net, "cem@a", CHAT), Err(Refusal::MayNotSubscribe));
    for (mut net, group) in calls_in_sessions() {
        assert_eq!(subscribe(&mut net, "cem@a", group), Err(Refusal::MayNotSubscribe));
        assert_eq!(subscribe(&mut net, "dan@a", group), Ok(()));
    }
}

#[test]
fn the_initiators_rights_end_with_the_emergency() {
    let mut net = groups(|_, _| {});
    net.call(join("dan@a", CHAT, CallType::Emergency)).run();
    set_type(&mut net, "dan@a", CHAT, CallType::Normal);
    assert_eq!(net.release("dan@a").run().joined(), ids("eve@a"));
}

#[test]
fn the_call_passes_to_whoever_still_declares_the_emergency() {
    let mut net = groups(|_, _| {});
    net.call(join("dan@a", CHAT, CallType::Emergency)).run();
    set_type(&mut net, "eve@a", CHAT, CallType::Emergency);
    set_type(&mut net, "dan@a", CHAT, CallType::Normal);
    net.change("fay@a", UserChange::Affiliated(id(CHAT), true)).run();
    assert_eq!(net.invitation("fay@a").caller, user("eve@a"));
}

#[test]
fn a_radio_that_talks_in_a_joined_session_is_the_caller_if_it_may_start_calls() {
    let mut net = groups(|a, _| profile(a, "8@a").may_initiate = false);
    net.change("iwf@a", UserChange::Affiliated(id(OPS), true));
    net.call(join("cem@a", OPS, CallType::Normal)).run();
    for (radio, invitations) in [("8@a", 0), ("7@a", 1)] {
        let mut request = Request::default();
        request.user = Some(id(radio));
        net.floor("iwf@a", Body::Request(request)).floor("iwf@a", Body::Release(None)).wait(0.0);
        assert_eq!(net.invitations("eve@a"), invitations);
    }
    assert_eq!(net.invitation("eve@a").caller, user("7@a"));
}

#[test]
fn the_only_member_of_a_session_can_call_the_group() {
    let mut net = groups(|_, _| {});
    net.call(join("dan@a", OPS, CallType::Normal)).run();
    net.call(call("dan@a", OPS, CallType::Normal)).wait(0.0);
    assert_eq!(net.joined(), ids("dan@a eve@a"));
}

#[test]
fn the_first_joiner_leaves_with_their_affiliation() {
    for call_type in [CallType::Normal, CallType::Emergency] {
        let mut net = groups(|_, _| {});
        net.call(join("cem@a", CHAT, call_type)).run();
        net.call(join("ben@a", CHAT, CallType::Normal)).run();
        net.tell("cem@a", "a", Message::Affiliations(Vec::new())).unwrap();
        assert!(!net.run().joined().contains(&id("cem@a")));
    }
}

#[test]
fn a_session_that_has_outlasted_its_members_can_be_joined() {
    let mut net = groups(|a, _| a.policy.release_on_last_participant = false);
    net.call(join("cem@a", CHAT, CallType::Normal)).run();
    net.tell("cem@a", "a", Message::Affiliations(Vec::new())).unwrap();
    assert_eq!(net.run().joined(), []);
    assert_eq!(net.call(join("dan@a", CHAT, CallType::Normal)).run().joined(), ids("dan@a"));
}

#[test]
fn a_member_who_dropped_out_of_an_idle_session_is_invited_back_by_the_host() {
    let mut net = groups(|_, _| {});
    net.call(join("cem@a", CHAT, CallType::Normal)).call(join("dan@a", CHAT, CallType::Normal));
    net.run().leave("dan@a", ReleaseReason::ConnectionLost).wait(2.0);
    assert_eq!(net.invitation("dan@a").caller, user("iwf@a"));
}

#[test]
fn a_joiner_cannot_make_a_chat_a_broadcast() {
    let mut net = groups(|_, _| {});
    net.call(join("cem@a", CHAT, CallType::Broadcast)).call(join("dan@a", CHAT, CallType::Normal));
    net.run().floor("dan@a", Body::Request(Request::default())).run();
    assert_eq!(net.listeners("dan@a"), "cem@a");
}

#[test]
fn a_broadcast_into_a_joined_session_is_a_broadcast() {
    let mut net = groups(|_, _| {});
    net.call(join("cem@a", OPS, CallType::Normal)).call(join("ben@a", OPS, CallType::Normal));
    net.run().floor("ben@a", Body::Request(Request::default())).run();
    net.call(call("dan@a", OPS, CallType::Broadcast)).run();
    assert_eq!(net.invitation("eve@a").options.call_type, CallType::Broadcast);
    assert!(matches!(net.last_floor("ben@a").body, Body::Revoke(_)));
    net.floor("ben@a", Body::Release(None)).floor("cem@a", Body::Request(Request::default())).run();
    assert_eq!(net.last_floor("cem@a").body, Body::Deny(DenyCause::RECEIVE_ONLY));
    net.floor("dan@a", Body::Request(Request::default())).run();
    assert_eq!(net.listeners("dan@a"), "ben@a cem@a eve@a");
}

#[test]
fn the_first_join_takes_the_right_to_participate_and_not_that_to_initiate() {
    for (listener, barred) in [("cem@a", "ben@a"), ("cem@b", "ben@b")] {
        let mut net = groups(|a, b| {
            let home = if listener == "cem@a" { a } else { b };
            profile(home, listener).may_initiate = false;
            profile(home, barred).may_participate = false;
        });
        let outcome = refusal(&mut net, join(barred, CHAT, CallType::Normal), barred);
        assert_eq!(outcome, Some(Refusal::MayNotParticipate));
        assert_eq!(refusal(&mut net, join(listener, CHAT, CallType::Normal), listener), None);
        assert_eq!(net.joined(), [id::<McpttId>(listener)]);
    }
}

#[test]
fn a_call_into_a_joined_session_takes_the_right_to_initiate() {
    for (joiner, caller) in [("cem@a", "ben@a"), ("cem@b", "ben@b")] {
        let mut net = groups(|a, b| {
            profile(if caller == "ben@a" { a } else { b }, caller).may_initiate = false
        });
        net.change(caller, UserChange::Affiliated(id(OPS), true));
        net.call(join(joiner, OPS, CallType::Normal)).run();
        let outcome = refusal(&mut net, call(caller, OPS, CallType::Normal), caller);
        assert_eq!((outcome, net.invitations("eve@a")), (Some(Refusal::MayNotInitiate), 0));
    }
}

#[test]
fn an_emergency_without_the_right_is_refused_for_that_reason() {
    let running = [join("dan@a", CHAT, CallType::Normal), call("dan@a", OPS, CallType::Normal)];
    for first in running {
        let mut net = groups(|a, _| profile(a, "cem@a").may_declare_emergency = false);
        let mut urgent = first.clone();
        (urgent.caller, urgent.options.call_type) = (user("cem@a"), CallType::Emergency);
        net.call(first).run();
        assert_eq!(refusal(&mut net, urgent, "cem@a"), Some(Refusal::MayNotDeclareEmergency));
    }
}

#[test]
fn a_serving_system_names_the_declarer_too() {
    let mut net = groups(|_, _| {});
    net.call(join("cem@b", CHAT, CallType::Normal)).run();
    net.call(join("dan@a", CHAT, CallType::Emergency)).run();
    assert_eq!(net.systems["b"].calls().next().unwrap().initiator, Some(id("dan@a")));
}
