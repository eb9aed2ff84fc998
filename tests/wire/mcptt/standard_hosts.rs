//! What a server that follows TS 24.379 to the letter needs of a call, and says in one.

use iwf_tests::{sim::station::Station, *};
use mcptt_core::{
    Urgency,
    flow::{
        CallType, Flow, Message, Modification, ModifyRequest, Participants, ReleaseReason,
        Subscribe,
    },
};

use super::*;

const ANA: &str = "sip:ana@mc.example";
const AD_HOC: &str = "sip:adhoc-1@mc.example";

/// The client Cem, whose node has the scripted server as a peer with two PSIs.
async fn served(rig: &Rig) -> (Node, RawSip, Station) {
    let mc = rig.system("mc.example");
    let keys =
        "controlling_psi = 'sip:cf@mc.example'\nmay_originate = true\ncheck_interval = false";
    let (node, iwf) = node_with_clients(rig, &(mc.peer_table() + keys)).await;
    (node, mc.raw_peer(iwf).await, iwf.client("cem").await)
}

fn invitation(session_type: &str, group: &str, more: &[(&str, &str)]) -> [String; 2] {
    let names = [
        ("session-type", session_type),
        ("mcptt-request-uri", "sip:cem@lmr.example"),
        ("mcptt-calling-user-id", ANA),
        ("mcptt-calling-group-id", group),
    ];
    [sdp(96, true), info(&[&names, more].concat())]
}

async fn call_type_update(client: &Station, leg: mcptt_core::LegId) -> (String, CallType) {
    let pick = |flow: &Flow| match flow {
        Flow::CallTypeUpdate(update) => Some((update.user.id.to_string(), update.call_type)),
        _ => None,
    };
    client.flow(leg, "a call type update", pick).await.unwrap()
}

#[tokio::test]
async fn a_request_and_its_upgrade_name_the_group_the_client_and_both_indicators() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let (call, invite) =
        tokio::join!(cem.call(cem.request(Participants::Prearranged(id(FIRE)))), mc.accept(&[]));
    let (call, emergency) = (call.unwrap(), Modification::CallType(CallType::Emergency));
    assert_eq!(invite.uri(), "sip:cf@mc.example");
    cem.send(
        call.leg,
        Flow::ModifyRequest(ModifyRequest::new(cem.id().clone().into(), call.group, emergency)),
    );
    let upgrade = mc.find(|message| message.contains("emergency-ind")).await;
    let elements =
        ["mcptt-request-uri", "emergency-ind", "alert-ind"].map(|it| upgrade.element(it));
    assert_eq!(elements, [Some(FIRE), Some("true"), Some("false")]);
    assert!(invite.element("mcptt-client-id").unwrap().starts_with("urn:uuid:"));
    assert_eq!(upgrade.element("mcptt-client-id"), invite.element("mcptt-client-id"));
}

#[tokio::test]
async fn a_subscription_and_a_rejoin_go_to_the_session_identity() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    mc.call(&[&mc.focus()], &invitation("adhoc", AD_HOC, &[])).await;
    let (call, _) = cem.invitation().await.unwrap();
    cem.open(Flow::Subscribe(Subscribe::new(cem.id().clone(), call.group.clone())));
    assert!(mc.answer("SUBSCRIBE", 403, &[]).await.uri().starts_with("sip:session-7@"));
    cem.leave(call.leg, ReleaseReason::UserRequested);
    mc.answer("BYE", 200, &[]).await;

    // Once the host no longer knows the call, its group can only be that of an alert.
    for (uri, follows_alert) in [("sip:session-7@", None), ("sip:cf@", Some("true"))] {
        let rejoin = cem.call(cem.request(Participants::Group(call.group.clone())));
        let (outcome, invite) = tokio::join!(rejoin, mc.answer("INVITE", 404, &[]));
        assert!(outcome.is_err() && invite.uri().starts_with(uri), "{invite:?}");
        assert_eq!(invite.element("adhoc-grp-emg-alert-grp-ind"), follows_alert);
    }
}

#[tokio::test]
async fn a_latecomer_learns_of_the_emergency_from_the_200() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let state = [info(&[("emergency-ind", "true")])];
    let (call, _) =
        tokio::join!(cem.call(cem.request(Participants::Prearranged(id(FIRE)))), mc.accept(&state));
    assert_eq!(call_type_update(&cem, call.unwrap().leg).await.1, CallType::Emergency);
}

#[tokio::test]
async fn an_alert_in_the_invitation_and_a_second_users_emergency_are_passed_on() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let indicators = [("emergency-ind", "true"), ("alert-ind", "true")];
    let success = mc.call(&[&mc.focus()], &invitation("prearranged", FIRE, &indicators)).await;
    let (call, _) = cem.invitation().await.unwrap();
    assert_eq!(next_alert(&cem).await.originator.id.as_str(), ANA);

    let ben = "sip:ben@mc.example";
    let second = [sdp(96, true), info(&[("mcptt-calling-user-id", ben), indicators[0]])];
    assert_eq!(mc.request_in(&success, "INVITE", &[], &second).await.kind(), "200");
    assert_eq!(call_type_update(&cem, call.leg).await, (ben.to_owned(), CallType::Emergency));
}

async fn in_progress(client: &Station) -> (Urgency, bool) {
    let pick = |event: &sim::station::Event| match event {
        sim::station::Event::Message(Message::InProgress(it)) => Some((it.urgency, it.begins)),
        _ => None,
    };
    client.next("news of an emergency", pick).await.unwrap()
}

#[tokio::test]
async fn an_emergency_that_a_timer_has_ended_names_no_user() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let names = [
        ("mcptt-request-uri", cem.id().as_str()),
        ("mcptt-calling-group-id", FIRE),
        ("emergency-ind", "false"),
    ];
    assert_eq!(mc.request("MESSAGE", &[], &[info(&names)]).await.kind(), "200");
    assert_eq!(in_progress(&cem).await, (Urgency::Emergency, false));
}

#[tokio::test]
async fn the_members_are_told_that_a_groups_emergency_has_ended_with_its_call() {
    let rig = Rig::new().await;
    let (_node, iwf) =
        node_with_clients(&rig, &format!("affiliations = ['{OPS}']{OPS_GROUP}")).await;
    let (cem, dan) = tokio::join!(iwf.client("cem"), iwf.client("dan"));
    let mut request = cem.request(Participants::Prearranged(id(OPS)));
    request.options.call_type = CallType::Emergency;
    cem.release(&cem.call(request).await.unwrap());
    assert_eq!(in_progress(&dan).await, (Urgency::Emergency, false));
}

#[tokio::test]
async fn a_late_offer_that_requires_100rel_gets_no_provisional_response_without_an_offer() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let parts = [info(&[("mcptt-calling-user-id", ANA)]), list(cem.id().as_str())];
    mc.send(&mc.write("INVITE", &["Require: 100rel"], &parts)).await;
    assert_response(&mc.find(|it| it.kind() != "100").await, 200, "m=audio");
}

#[tokio::test]
async fn a_conference_notification_names_its_sender_its_subscriber_and_the_group() {
    let rig = Rig::new().await;
    let (_node, mc, cem) = served(&rig).await;
    let caller = info(&[("mcptt-calling-user-id", ANA)]);
    let success = mc.call(&[], &[sdp(96, true), caller, list(cem.id().as_str())]).await;
    let group = success.element("mcptt-calling-group-id").unwrap();
    mc.request("SUBSCRIBE", &["Event: conference", FOR_EVER], &[about(group, ANA)]).await;
    let notify = mc.notified().await;
    assert_eq!(notify.field("P-Asserted-Identity"), "<sip:iwf@lmr.example>");
    let names = ["mcptt-request-uri", "mcptt-calling-group-id"].map(|name| notify.element(name));
    assert_eq!(names, [Some(ANA), Some(group)]);
}
