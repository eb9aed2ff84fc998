//! What goes no further leaves a line with its cause, and a repeated alarm leaves none.

use iwf_tests::{
    sim::repeater::{Signal, Talk},
    *,
};

use super::EMERGENCY_TRIGGER;

#[tokio::test]
async fn dropped_speech_and_unknown_dtmf_keys_are_logged_with_their_cause() {
    let setup = Rig::with_peer("").await;
    setup.repeater.talk(&Talk::group(ENGINE, 77), &ambe(Clip::Engine)[..6]).await.unwrap();
    setup.node.wait_for_log(&["transmission dropped", "cause=\"not_a_member\""]).await;
    setup.analog.dtmf("*92").await.unwrap();
    setup.node.wait_for_log(&["DTMF keys mean nothing", "cause=\"not_a_trigger\""]).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"not_a_trigger\"", 1).await;
}

#[tokio::test]
async fn a_private_call_that_gives_way_is_logged_and_counted() {
    let setup = Rig::with_peer("reach = 'private'\n").await;
    let legs = [setup.invite(ENGINE + 1).await];
    let dispatcher = async {
        pause(600).await;
        setup.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    };
    let (talk, frames) = (Talk::private(ENGINE, ENGINE + 1), ambe(Clip::Engine));
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), dispatcher);
    setup.node.wait_for_log(&["gave way", "cause=\"displaced\"", &ENGINE.to_string()]).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"displaced\"", 1).await;
}

#[tokio::test]
async fn a_repeated_alarm_is_only_acknowledged_again_unless_it_was_cancelled() {
    let trigger = EMERGENCY_TRIGGER.replace("county", "city");
    let rig = Rig::new().await;
    let iwf = rig.system("lmr.example");
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let node = rig
        .node(iwf, &format!("{city}release_dial = 9999\n{trigger}{}", iwf.user_table("ana")))
        .await;
    let (repeater, ana) = (rig.repeater(master, 1).await, iwf.client("ana").await);
    let alarm = async || {
        repeater.emergency_alarm(ENGINE, 8).await.unwrap();
        let signal = within("an acknowledgement", repeater.next_signal()).await;
        assert!(matches!(signal, Some(Signal::Acknowledgement { .. })), "{signal:?}");
        pause(500).await;
    };
    let reached = || node.log().matches("has reached someone").count();
    alarm().await;
    let first = reached();
    for _ in 0..3 {
        alarm().await;
    }
    assert_eq!(reached(), first);
    assert!(!node.log().contains("emergency declared by radio"));

    assert!(next_alert(&ana).await.raised);
    repeater.talk(&Talk::private(ENGINE, 9999), &[]).await.unwrap();
    assert!(!next_alert(&ana).await.raised);
    alarm().await;
    assert!(next_alert(&ana).await.raised);
}
