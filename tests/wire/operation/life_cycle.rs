//! Draining, and coming back after a crash.

use std::time::{Duration, Instant};

use iwf_tests::*;
use mcptt_core::flow::{Refusal, ReleaseReason};

#[tokio::test]
async fn a_draining_node_refuses_new_calls_and_exits_with_its_last() {
    let mut rig = Rig::new("").await;
    let leg = rig.invite(ENGINE).await;
    rig.node.signal("TERM");
    rig.node.logs(&["draining"]).await;
    assert_eq!(http(rig.node.ops, "GET /readyz", "", "").await.unwrap().0, 503);
    assert_eq!(http(rig.node.ops, "GET /healthz", "", "").await.unwrap().0, 200);
    let refusal: Refusal = rig.send(rig.invitation("adhoc-2", radio("marine"))).await.unwrap_err();
    assert_eq!(refusal.status(), 503);
    rig.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    rig.repeater.hears(Clip::Dispatcher).await;
    let left = Instant::now();
    rig.mc.leave(leg, ReleaseReason::UserRequested);
    assert!(rig.node.exit().await.success() && left.elapsed() < Duration::from_secs(8));
}

#[tokio::test]
async fn the_deadline_or_a_second_signal_ends_speech_with_a_terminator_and_the_call_with_bye() {
    for (drain_timeout, signals) in [("1s", 1), ("1h", 2)] {
        let mut rig = Rig::new(&format!("[shutdown]\ndrain_timeout = '{drain_timeout}'\n")).await;
        let (legs, speech) = ([rig.invite(ENGINE).await], wide(Clip::Dispatcher));
        let stop = async {
            for _ in 0..signals {
                pause(600).await;
                rig.node.signal("TERM");
            }
        };
        tokio::join!(rig.say("sip:ana@mc.example", &legs, &speech), stop);
        assert_eq!(rig.mc.ended(legs[0]).await.unwrap(), ReleaseReason::Shutdown);
        let cut = within("speech", rig.repeater.next_transmission()).await.unwrap();
        assert!(cut.terminator && cut.frames.len() < speech.len() / 320);
        assert!(rig.node.exit().await.success());
    }
}

#[tokio::test]
async fn after_a_crash_a_stale_dialog_gets_481() {
    let rig = Rig::new("").await;
    let leg = rig.invite("marine").await;
    let node = rig.node.crash_and_restart().await;
    rig.mc.leave(leg, ReleaseReason::UserRequested);
    node.logs(&["refused", "status=481"]).await;
    node.reaches("iwf_lmr_link_up lmr=\"marine\"", 1).await;
}

#[tokio::test]
async fn a_peer_that_drains_is_passed_over_for_its_backup() {
    let lab = Lab::new().await;
    let (mc, iwf, spare_lab) =
        (lab.place("mc.example"), lab.place("lmr.example"), Lab::new().await);
    let spare = spare_lab.place("lmr.example");
    let ((marine, _analog), (spare_marine, _spare_analog)) =
        (lab.analog(iwf.domain).await, spare_lab.analog(iwf.domain).await);
    let first = lab.node(iwf, &format!("{}{marine}", mc.peer())).await;
    let second = spare_lab.node(spare, &format!("{}{spare_marine}", mc.peer())).await;
    let by_name = iwf.peer().replace("127.0.0.1", "localhost");
    let backup = format!("backup_address = '{}'\nprobe_interval = '500ms'\n", spare.sip);
    let host =
        lab.node(mc, &format!("{by_name}{backup}{}{}", mc.user("ana"), mc.user("ben"))).await;
    host.reaches("iwf_peer_up", 1).await;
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
    host.logs(&["peer down", &iwf.sip.to_string()]).await;
    let _ben = call("ben").await;
    assert_eq!(
        [first.metric("iwf_calls_active").await, second.metric("iwf_calls_active").await],
        [Some(1.0); 2]
    );
}
