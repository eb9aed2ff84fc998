//! At a limit or under load, normal calls get 503 and Retry-After. Speech and emergencies go on.

use iwf_tests::*;
use mcptt_core::flow::{CallType, Flow, Participants, Subscribe};
use tokio::net::UdpSocket;

const EMERGENCY: &str = "<anyExt><adhoc-emergency-ind>true</adhoc-emergency-ind></anyExt>";

/// A raw invitation of the analog channel, which needs no timeslot.
fn invite() -> Invite {
    Invite::default().with("3100102", "marine")
}

#[track_caller]
fn assert_shed(response: &str, says: &str) {
    assert_response(response, 503, says);
    assert!(response.contains("\r\nRetry-After: 1\r\n"), "{response}");
}

#[tokio::test]
async fn at_the_call_limit_a_running_call_still_grows_and_an_emergency_gets_in() {
    let setup = Rig::with_peer("[limits]\ncalls = 1\n").await;
    let first = setup.invite(ENGINE).await;
    let others = async {
        assert_shed(&invite().by_udp(setup.iwf.sip).await, "as many calls");
        setup.invite(ENGINE + 5).await;
        assert_response(&invite().with_elements(EMERGENCY).by_udp(setup.iwf.sip).await, 200, "");
        // The reserve is bounded too.
        let second = Invite::default().with("adhoc-9", "adhoc-10").with_elements(EMERGENCY);
        assert_shed(&second.by_udp(setup.iwf.sip).await, "as many calls");
    };
    let (legs, speech) = ([first], wide(Clip::Dispatcher));
    tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), others);
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.node.wait_for_metric("iwf_refusals_total cause=\"too_many_calls\"", 2).await;
}

#[tokio::test]
async fn the_last_legs_and_ports_are_for_emergencies() {
    // The rig gives a node ports for 16 legs.
    for (limits, normal, says) in [("legs = 3", 3, "as many legs"), ("", 15, "no media ports")] {
        let setup = Rig::with_peer(&format!("[limits]\n{limits}\n")).await;
        for n in 0..normal {
            setup.invite(ENGINE + 10 + n).await;
        }
        assert_shed(&invite().by_udp(setup.iwf.sip).await, says);
        assert_response(&invite().with_elements(EMERGENCY).by_udp(setup.iwf.sip).await, 200, "");
    }
}

#[tokio::test]
async fn a_sender_over_its_rate_is_shed_until_it_slows_down() {
    let setup = Rig::with_peer("[limits]\nrequest_rate = 1\n").await;
    let unknown = Invite::default().with("3100102", "nobody");
    assert_response(&unknown.by_udp(setup.iwf.sip).await, 404, "");
    assert_shed(&unknown.by_udp(setup.iwf.sip).await, "over its request rate");
    assert_response(&invite().with_elements(EMERGENCY).by_udp(setup.iwf.sip).await, 200, "");
    pause(1100).await;
    setup.invite(ENGINE).await;
}

#[tokio::test]
async fn subscriptions_are_limited() {
    let setup = Rig::with_client("[limits]\nsubscriptions = 1\n").await;
    let ana = &setup.ana;
    let call = ana.call(ana.request(Participants::List(vec![radio(ENGINE)]))).await.unwrap();
    let subscribe =
        || ana.open(Flow::Subscribe(Subscribe::new(ana.id().clone(), call.group.clone())));
    crate::next_flow!(ana, subscribe(), Roster);
    let refusal = crate::next_flow!(ana, subscribe(), SubscribeResponse).unwrap_err();
    assert_eq!(refusal.to_string(), "503 too many criteria, alerts or subscriptions are open");
}

#[tokio::test]
async fn a_busy_node_sheds_normal_calls_and_recovers() {
    let setup = Rig::with_peer("[limits]\nbusy_percent = 20\n").await;
    let legs = [setup.invite(ENGINE).await];
    let sip = setup.iwf.sip;
    let flood = tokio::spawn(async move {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let costly = invite().with_elements(&"<x/>".repeat(1000)).with(";isfocus", "");
        loop {
            costly.send_from(&socket, sip).await;
        }
    });
    setup.node.wait_for_metric("iwf_overloaded", 1).await;
    let calls = async {
        assert_shed(&invite().by_udp(sip).await, "overloaded");
        let mut emergency = setup.invitation("help", radio("marine"));
        emergency.options.call_type = CallType::Emergency;
        setup.send(emergency).await.unwrap()
    };
    let speech = wide(Clip::Dispatcher);
    let ((), emergency) = tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), calls);
    setup.repeater.hears(Clip::Dispatcher).await;
    flood.abort();
    setup.release(&[legs[0], emergency]).await;
    setup.node.wait_for_metric("iwf_overloaded", 0).await;
    assert_response(&invite().by_udp(sip).await, 200, "");
}
