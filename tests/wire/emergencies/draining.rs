//! A node that is about to stop takes nothing new but emergencies.

use iwf_tests::{
    sim::{
        Tap,
        repeater::{Signal, Talk},
        station::{Answering, Station},
    },
    *,
};
use lmr_adapters::RadioId;
use mcptt_core::flow::CallType;

const TRIGGERS: &str =
    "[[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['sip:ana@mc.example']
[[trigger]]\nlmr = 'city'\ntalkgroup = 77\ninvite = ['sip:ben@mc.example']\n";

/// A call on the analog channel keeps the node running.
async fn draining() -> PeerSetup {
    let setup = Rig::with_peer(TRIGGERS).await;
    setup.invite("marine").await;
    setup.node.signal("TERM");
    setup.node.wait_for_log(&["draining"]).await;
    setup
}

#[tokio::test]
async fn a_peers_emergency_call_is_taken_and_its_normal_call_refused() {
    let setup = draining().await;
    let mut request = setup.invitation("adhoc-2", radio(ENGINE));
    assert_eq!(setup.send(request.clone()).await.unwrap_err().status(), 503);
    request.options.call_type = CallType::Emergency;
    let leg = setup.send(request).await.unwrap();
    setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    setup.repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_radios_alarm_starts_a_call_and_its_normal_trigger_does_not() {
    let setup = draining().await;
    setup.repeater.talk(&Talk::group(ENGINE + 1, 77), &ambe(Clip::Engine)[..18]).await.unwrap();
    setup.repeater.emergency_alarm(ENGINE, 8).await.unwrap();
    assert_eq!(next_alert(&setup.mc).await.originator.id, radio(ENGINE));
    let (_, first) = setup.mc.invitation().await.unwrap();
    assert_eq!((first.caller.id, first.options.call_type), (radio(ENGINE), CallType::Emergency));
    assert_eq!(
        within("an acknowledgement", setup.repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(8), to: RadioId(ENGINE) })
    );
}

#[tokio::test]
async fn it_waits_for_an_alarm_to_reach_someone_and_acknowledges_it_before_it_exits() {
    let desk = format!(
        "[[user]]\nid = 'sip:desk@lmr.example'\npassword = '{PASSWORD}'\n\
        [[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['sip:desk@lmr.example']\n"
    );
    let mut setup = Rig::with_client(&desk).await;
    setup.repeater.emergency_alarm(ENGINE, 8).await.unwrap();
    setup.node.wait_for_metric("iwf_emergencies_waiting", 1).await;
    setup.node.signal("TERM");
    setup.node.wait_for_log(&["draining"]).await;
    let mut settings = setup.iwf.client_settings("desk");
    settings.answering = Answering::Decline;
    let _desk = Station::start(settings, Tap::default()).await.unwrap();
    assert_eq!(
        within("an acknowledgement", setup.repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(8), to: RadioId(ENGINE) })
    );
    assert!(setup.node.exit().await.success());
}
