//! Private calls as clients make them (TS 24.379 11.1), and the service settings (7.3) that say
//! how a client answers.

use iwf_tests::*;
use mcptt_core::flow::Participants;

use super::*;

fn private_call(callee: &str) -> [String; 3] {
    [sdp(96, true), info(&[("session-type", "private")]), list(callee)]
}

async fn publish_settings(client: &RawSip, mode: &str) -> SipText {
    let xml = format!(
        "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'><entity id='urn:uuid:7'>\
         <am-settings><answer-mode>{mode}</answer-mode></am-settings></entity></poc-settings>"
    );
    let parts = [info(&[("mcptt-access-token", "token")]), part("poc-settings+xml", &xml)];
    client.request("PUBLISH", &["Event: poc-settings", "Expires: 3600"], &parts).await
}

#[tokio::test]
async fn manual_answer_and_ringing_cross_two_systems() {
    let rig = Rig::new().await;
    let mc = rig.system("mc.example");
    let (_node, iwf) = node_with_clients(&rig, &mc.peer_table()).await;
    let (server, cem) = (mc.raw_peer(iwf).await, iwf.raw_client("cem").await);

    let ana = "sip:ana@mc.example";
    cem.send(&cem.write("INVITE", &["Answer-Mode: Manual"], &private_call(ana))).await;
    let invite = server.answer("INVITE", 180, &[]).await;
    assert_eq!(invite.field("Answer-Mode"), "Manual");
    assert_eq!(invite.element("mcptt-called-party-id"), Some(ana));
    cem.next("180").await;

    let dan = iwf.raw_client("dan").await;
    let names = [
        ("session-type", "private"),
        ("mcptt-request-uri", &dan.id),
        ("mcptt-calling-user-id", ana),
    ];
    let fields = [&server.focus(), "Answer-Mode: manual;require"];
    server.send(&server.write("INVITE", &fields, &[sdp(96, true), info(&names)])).await;
    assert_eq!(dan.answer("INVITE", 180, &[]).await.field("Answer-Mode"), "Manual");
    server.next("180").await;
}

#[tokio::test]
async fn a_client_that_is_set_to_answer_manually_is_not_made_to_answer() {
    let rig = Rig::new().await;
    let (_node, iwf) = node_with_clients(&rig, "").await;
    let (cem, dan) = (iwf.raw_client("cem").await, iwf.raw_client("dan").await);
    for (setting, expected) in [("manual", "Manual"), ("automatic", "Auto")] {
        let response = publish_settings(&dan, setting).await;
        assert_eq!((response.kind(), response.field("Expires")), ("200", "3600"));
        cem.send(&cem.write("INVITE", &["Answer-Mode: Auto"], &private_call(&dan.id))).await;
        assert_eq!(dan.answer("INVITE", 603, &[]).await.field("Answer-Mode"), expected);
    }
}

#[tokio::test]
async fn a_client_is_notified_of_its_service_settings() {
    let rig = Rig::new().await;
    let (_node, iwf) = node_with_clients(&rig, "").await;
    let cem = iwf.raw_client("cem").await;
    assert_eq!(
        cem.request("SUBSCRIBE", &["Event: poc-settings", FOR_EVER], &[]).await.kind(),
        "200"
    );
    assert_eq!(cem.notified().await.element("answer-mode"), None);
    publish_settings(&cem, "manual").await;
    assert_eq!(cem.notified().await.element("answer-mode"), Some("manual"));
}

#[tokio::test]
async fn service_settings_are_granted_for_a_time_that_fits_31_bits_of_milliseconds() {
    let rig = Rig::new().await;
    let (_node, iwf) = node_with_clients(&rig, "").await;
    let cem = iwf.raw_client("cem").await;
    let response = cem.request("PUBLISH", &["Event: poc-settings", FOR_EVER], &[]).await;
    assert!((1..(1 << 31) / 1000).contains(&response.field("Expires").parse::<u64>().unwrap()));
}

#[tokio::test]
async fn a_participating_function_has_its_private_call_hosted_here() {
    let rig = Rig::new().await;
    let mc = rig.system("mc.example");
    let (node, iwf) = node_with_clients(&rig, &mc.peer_table()).await;
    let (server, dan) = (mc.raw_peer(iwf).await, iwf.client("dan").await);
    let names =
        info(&[("session-type", "private"), ("mcptt-calling-user-id", "sip:ana@mc.example")]);
    let success = server.call(&[], &[sdp(96, true), names, list(dan.id().as_str())]).await;
    assert!(success.field("Contact").contains("isfocus"));
    assert_eq!(node.api("GET", "status", "").await.1["calls"][0]["role"], "host");
}

#[tokio::test]
async fn without_floor_control_both_talk_at_once_and_silence_ends_nothing() {
    let rig = Rig::new().await;
    let (_node, iwf) = node_with_clients(&rig, "[calls]\nhang_time = '500ms'").await;
    let (cem, dan) = tokio::join!(iwf.client("cem"), iwf.client("dan"));
    let mut request = cem.request(Participants::Private(dan.id().clone()));
    request.sdp_offer.floor = None;
    let call = cem.call(request).await.unwrap();
    let (dans, invitation) = dan.invitation().await.unwrap();
    assert_eq!(invitation.sdp_offer.floor, None);
    pause(1200).await;

    let (legs, said) = ([[call.leg], [dans.leg]], [Clip::Dispatcher, Clip::Engine].map(wide));
    tokio::try_join!(cem.play(&legs[0], 1, &said[0]), dan.play(&legs[1], 2, &said[1])).unwrap();
    (&dan, dans.leg).hears(Clip::Dispatcher).await;
    (&cem, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_radio_keeps_its_floor_in_a_call_from_a_client_without_one() {
    let setup = Rig::with_client("").await;
    let mut request = setup.ana.request(Participants::Private(radio(ENGINE)));
    request.sdp_offer.floor = None;
    let call = setup.ana.call(request).await.unwrap();
    setup.ana.play(&[call.leg], 1, &wide(Clip::Dispatcher)).await.unwrap();
    setup.repeater.hears(Clip::Dispatcher).await;
}
