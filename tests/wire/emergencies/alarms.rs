//! An acknowledgement tells a radio's user that someone knows, so it waits until someone does.

use std::time::Duration;

use iwf_tests::{
    sim::repeater::{Repeater, Signal},
    *,
};
use lmr_adapters::RadioId;
use mcptt_core::flow::CallType;

fn trigger(dispatcher: &str) -> String {
    format!("\n[[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['sip:{dispatcher}']\n")
}

/// The alarm at `iwf` is for `desk` of `home`, who has yet to register.
async fn the_alarm_waits_for_the_dispatcher(iwf: &Node, repeater: &Repeater, home: McSystem) {
    repeater.emergency_alarm(ENGINE, 8).await.unwrap();
    iwf.wait_for_log(&["ERROR", "nobody", &ENGINE.to_string()]).await;
    iwf.wait_for_metric("iwf_emergencies_waiting", 1).await;
    let signal = tokio::time::timeout(Duration::from_millis(500), repeater.next_signal()).await;
    assert!(signal.is_err(), "{signal:?}");
    assert_eq!(iwf.metric("iwf_emergencies_unreached_total").await, 1.0);

    let desk = home.client("desk").await;
    let alert = next_alert(&desk).await;
    assert_eq!((alert.raised, alert.originator.id), (true, radio(ENGINE)));
    assert_eq!(
        within("an acknowledgement", repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(8), to: RadioId(ENGINE) })
    );
    assert_eq!(desk.invitation().await.unwrap().1.options.call_type, CallType::Emergency);
    iwf.wait_for_metric("iwf_emergencies_waiting", 0).await;
    assert_eq!(iwf.metric("iwf_emergencies_unreached_total").await, 1.0);
}

#[tokio::test]
async fn an_alarm_that_a_peer_cannot_deliver_is_an_error_until_its_dispatcher_signs_on() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let _server = rig.node(mc, &(iwf.peer_table() + &mc.user_table("desk"))).await;
    let node = rig.node(iwf, &(mc.peer_table() + &city + &trigger("desk@mc.example"))).await;
    the_alarm_waits_for_the_dispatcher(&node, &rig.repeater(master, 1).await, mc).await;
}

#[tokio::test]
async fn an_alarm_for_a_client_of_the_node_is_an_error_until_that_client_signs_on() {
    let desk = format!("[[user]]\nid = 'sip:desk@lmr.example'\npassword = '{PASSWORD}'\n");
    let setup = Rig::with_client(&(desk + &trigger("desk@lmr.example"))).await;
    the_alarm_waits_for_the_dispatcher(&setup.node, &setup.repeater, setup.iwf).await;
}
