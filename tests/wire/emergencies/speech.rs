//! Emergency speech is heard, whenever and however the emergency shows.

use iwf_tests::{
    sim::{
        Tap,
        repeater::Talk,
        rfss::{self, Rfss, RfssSettings},
    },
    *,
};
use mcptt_core::{
    floor::{Body, DenyCause},
    flow::{CallType, Modification, Participants},
};

use crate::next_flow;

/// As host: denies every floor request until `event`.
async fn deny_until<T>(setup: &PeerSetup, event: impl Future<Output = T>) -> T {
    tokio::pin!(event);
    loop {
        tokio::select! {
            outcome = &mut event => return outcome,
            (leg, _) = setup.floor_request() => setup.mc.send_floor(leg, Body::Deny(DenyCause::FLOOR_TAKEN)),
        }
    }
}

#[tokio::test]
async fn a_radio_that_was_denied_is_heard_from_when_its_button_is_pressed() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    let talk = Talk { emergency_from: Some(36), ..Talk::group(ENGINE, 9001) };
    let frames = [&ambe(Clip::Harbour)[..36], &ambe(Clip::Engine)].concat();
    let host = async {
        let upgrade = deny_until(&setup, setup.accept_modification(leg)).await;
        assert_eq!(upgrade.modification, Modification::CallType(CallType::Emergency));
        setup.arbitrate(0).await
    };
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), host);
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"denied\"", 1).await;
    // The emergency bit is in the embedded link control, which takes four bursts to arrive.
    assert_heard_from(240, Clip::Engine, &within("speech", (&setup.mc, leg).next_burst()).await)
        .await;
}

#[tokio::test]
async fn emergency_speech_that_is_denied_is_held_and_played_once_the_floor_is_free() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    let (talk, frames) =
        (Talk { emergency: true, ..Talk::group(ENGINE, 9001) }, ambe(Clip::Engine));
    let radio = async {
        setup.repeater.talk(&talk, &frames).await.unwrap();
        pause(1000).await;
    };
    tokio::join!(deny_until(&setup, radio), setup.accept_modification(leg));
    assert!(!setup.mc.has_heard(leg));
    setup.grant(setup.floor_request().await.0, 1);
    (&setup.mc, leg).hears(Clip::Engine).await;
}

/// An MMDVM repeater does this to a radio that keys while the repeater is still transmitting.
#[tokio::test]
async fn a_reply_with_no_header_under_the_previous_stream_id_is_heard() {
    let setup = Rig::with_client("").await;
    let call = setup.call(ENGINE).await.unwrap();
    let first = Talk { stream: Some(0x5EED), ..Talk::group(ENGINE, 9001) };
    setup.repeater.talk(&first, &ambe(Clip::Harbour)[..18]).await.unwrap();
    setup.ana.heard(call.leg).await.unwrap();

    let reply = Talk { emergency: true, no_header: true, ..first };
    setup.repeater.talk(&reply, &ambe(Clip::Engine)).await.unwrap();
    (&setup.ana, call.leg).hears(Clip::Engine).await;
    assert_eq!(next_flow!(setup.ana, call.leg, CallTypeUpdate).call_type, CallType::Emergency);
}

#[tokio::test]
async fn an_rfss_upgrades_a_running_call_by_reinvite_and_cancels_that() {
    let rig = Rig::new().await;
    let (system, listen) = (rig.system("lmr.example"), rig.address());
    let site = Rfss::start(RfssSettings::new(listen, [7001]), Tap::default()).await.unwrap();
    let _node = rig.node(system, &(p25_table(listen, &[&site]) + &system.user_table("ana"))).await;
    within("registration", site.registered()).await;
    let ana = system.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("p25-7")]))).await.unwrap();
    site.talk(&rfss::Talk::group(7, 7001), &imbe(Clip::Engine)[..18]).await.unwrap();
    ana.heard(call.leg).await.unwrap();

    for (emergency, call_type) in [(true, CallType::Emergency), (false, CallType::Normal)] {
        site.set_emergency(7001, emergency).await.unwrap();
        assert_eq!(next_flow!(ana, call.leg, CallTypeUpdate).call_type, call_type);
    }
}

#[tokio::test]
async fn a_cancellation_waits_for_the_hosts_answer_to_the_upgrade() {
    let rig = Rig::new().await;
    let (mc, iwf, listen) = (rig.system("mc.example"), rig.system("lmr.example"), rig.address());
    let site = Rfss::start(RfssSettings::new(listen, [7001]), Tap::default()).await.unwrap();
    let server = rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await;
    let node = rig.node(iwf, &(mc.peer_table() + &p25_table(listen, &[&site]))).await;
    within("registration", site.registered()).await;
    let ana = mc.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("p25-7")]))).await.unwrap();
    site.talk(&rfss::Talk::group(7, 7001), &imbe(Clip::Engine)[..18]).await.unwrap();
    ana.heard(call.leg).await.unwrap();

    server.signal("STOP");
    site.set_emergency(7001, true).await.unwrap();
    site.set_emergency(7001, false).await.unwrap();
    pause(200).await;
    server.signal("CONT");
    for call_type in [CallType::Emergency, CallType::Normal] {
        assert_eq!(next_flow!(ana, call.leg, CallTypeUpdate).call_type, call_type);
    }
    node.wait_for_emergency(false).await;
}
