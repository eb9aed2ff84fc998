//! Draining, and coming back after a crash.

use std::time::{Duration, Instant};

use iwf_tests::*;
use mcptt_core::flow::{Refusal, ReleaseReason};

#[tokio::test]
async fn a_draining_node_refuses_new_calls_and_exits_with_its_last() {
    let mut setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    setup.node.signal("TERM");
    setup.node.wait_for_log(&["draining"]).await;
    assert_eq!(http(setup.node.ops, "GET /readyz", "", "").await.unwrap().0, 503);
    assert_eq!(http(setup.node.ops, "GET /healthz", "", "").await.unwrap().0, 200);
    let refusal: Refusal =
        setup.send(setup.invitation("adhoc-2", radio("marine"))).await.unwrap_err();
    assert_eq!(refusal.status(), 503);
    setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    setup.repeater.hears(Clip::Dispatcher).await;
    let left = Instant::now();
    setup.mc.leave(leg, ReleaseReason::UserRequested);
    assert!(setup.node.exit().await.success() && left.elapsed() < Duration::from_secs(8));
}

#[tokio::test]
async fn the_deadline_or_a_second_signal_ends_speech_with_a_terminator_and_the_call_with_bye() {
    for (drain_timeout, signals) in [("1s", 1), ("1h", 2)] {
        let mut setup =
            Rig::with_peer(&format!("[shutdown]\ndrain_timeout = '{drain_timeout}'\n")).await;
        // The speech outlasts the node by 2 s, so it is cut however late the node is.
        let (legs, speech) = ([setup.invite(ENGINE).await], wide(Clip::Dispatcher).repeat(2));
        let stop = async {
            for _ in 0..signals {
                pause(600).await;
                setup.node.signal("TERM");
                // Two signals that are pending at once count as one.
                setup.node.wait_for_log(&["draining"]).await;
            }
        };
        tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), stop);
        assert_eq!(setup.mc.ended(legs[0]).await.unwrap(), ReleaseReason::Shutdown);
        let cut = within("speech", setup.repeater.next_transmission()).await.unwrap();
        assert!(cut.terminator && cut.frames.len() < speech.len() / 320);
        assert!(setup.node.exit().await.success());
    }
}

#[tokio::test]
async fn after_a_crash_a_stale_dialog_gets_481() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite("marine").await;
    let node = setup.node.crash_and_restart().await;
    setup.mc.leave(leg, ReleaseReason::UserRequested);
    node.wait_for_log(&["refused", "status=481"]).await;
    node.wait_for_metric("iwf_lmr_link_up lmr=\"marine\"", 1).await;
}

#[tokio::test]
async fn a_peer_that_drains_is_passed_over_for_its_backup() {
    let rig = Rig::new().await;
    let (mc, iwf, spare_rig) =
        (rig.system("mc.example"), rig.system("lmr.example"), Rig::new().await);
    let spare = spare_rig.system("lmr.example");
    let ((marine, _analog), (spare_marine, _spare_analog)) =
        (rig.analog_channel(iwf.domain).await, spare_rig.analog_channel(iwf.domain).await);
    let first = rig.node(iwf, &format!("{}{marine}", mc.peer_table())).await;
    let second = spare_rig.node(spare, &format!("{}{spare_marine}", mc.peer_table())).await;
    let by_name = iwf.peer_table().replace("127.0.0.1", "localhost");
    let backup = format!("backup_address = '{}'\nprobe_interval = '500ms'\n", spare.sip);
    let host = rig
        .node(mc, &format!("{by_name}{backup}{}{}", mc.user_table("ana"), mc.user_table("ben")))
        .await;
    host.wait_for_metric("iwf_peer_up", 1).await;
    let call = async |name| {
        let client = mc.client(name).await;
        client
            .call(client.request(mcptt_core::flow::Participants::List(vec![radio("marine")])))
            .await
            .unwrap();
        client
    };
    let _ana = call("ana").await;
    first.signal("TERM");
    host.wait_for_log(&["peer down", &iwf.sip.to_string()]).await;
    let _ben = call("ben").await;
    assert_eq!(
        [first.metric("iwf_calls_active").await, second.metric("iwf_calls_active").await],
        [1.0; 2]
    );
}
