//! The node affiliates its users to a peer's group, and shows what has come of that
//! (TS 24.379 9.2.2.2.6, 9.2.2.2.7).

use std::process::Command;

use iwf_tests::*;

use super::*;

const PROXY: &str = "sip:iwf@lmr.example";
const REFUSED: &str = "iwf_affiliations_refused";

/// A node whose channel is patched to the group of the scripted server.
async fn patched(rig: &Rig, keys: &str) -> (Node, RawSip) {
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (server, (marine, _)) = (mc.raw_peer(iwf).await, rig.analog_channel(iwf.domain).await);
    let group = format!("[[group]]\nid = '{FIRE}'\ntalkgroups = [{{ lmr = 'marine' }}]\n");
    let tables =
        format!("{}{keys}{marine}{group}[calls]\naffiliation_refresh = '1s'", mc.peer_table());
    (rig.node(iwf, &tables).await, server)
}

fn status(node: &Node) -> String {
    let mut command = Command::new(binary());
    let output = command.args(["status", "--config"]).arg(&node.config).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn a_refusal_shows_until_the_owner_relents() {
    let rig = Rig::new().await;
    let (node, mc) = patched(&rig, "").await;
    mc.answer("PUBLISH", 403, &["Warning: 399 mc.example \"116 not in the group\""]).await;
    node.wait_for_metric(REFUSED, 1).await;
    node.wait_for_log(&["WARN", "refused by its owner", FIRE]).await;
    let shown = status(&node);
    assert!(shown.contains(&format!("{FIRE}  refused: 403 116 not in the group")), "{shown}");

    mc.answer("PUBLISH", 200, &[]).await;
    node.wait_for_metric(REFUSED, 0).await;
    assert!(status(&node).contains(&format!("{FIRE}  accepted")));
}

#[tokio::test]
async fn an_owner_that_answers_200_and_then_leaves_the_user_out_has_refused() {
    let rig = Rig::new().await;
    let (node, mc) = patched(&rig, "controlling_psi = 'sip:cf@mc.example'\n").await;
    let publish = mc.answer("PUBLISH", 200, &[]).await;
    let subscribe = mc.answer("SUBSCRIBE", 200, &[FOR_EVER]).await;
    for request in [&publish, &subscribe] {
        assert_eq!((request.uri(), request.field("Event")), ("sip:cf@mc.example", "presence"));
        let names = ["mcptt-request-uri", "mcptt-calling-user-id"].map(|it| request.element(it));
        assert_eq!(names, [Some(FIRE), Some(PROXY)]);
    }
    assert!(publish.contains("client=\"urn:uuid:") && publish.element("mc:p-id").is_some());
    assert!(subscribe.contains("application/simple-filter+xml"));

    let fields = [PRESENCE, "Subscription-State: active;expires=600"];
    for (entry, refused) in [("", 1), ("<a:affiliation client='c'/>", 0)] {
        let document = [pidf(FIRE, PROXY, entry, "")];
        assert_eq!(mc.request_in(&subscribe, "NOTIFY", &fields, &document).await.kind(), "200");
        node.wait_for_metric(REFUSED, refused).await;
    }
}

#[tokio::test]
async fn a_refusal_outlasts_its_subscription_unless_the_owner_takes_no_more() {
    let rig = Rig::new().await;
    let (node, mc) = patched(&rig, "").await;
    mc.answer("PUBLISH", 200, &[]).await;
    let subscribe = mc.answer("SUBSCRIBE", 200, &[FOR_EVER]).await;
    let active = [PRESENCE, "Subscription-State: active;expires=600"];
    mc.request_in(&subscribe, "NOTIFY", &active, &[pidf(FIRE, PROXY, "", "")]).await;
    node.wait_for_metric(REFUSED, 1).await;

    let ended = [PRESENCE, "Subscription-State: terminated;reason=deactivated"];
    assert_eq!(mc.request_in(&subscribe, "NOTIFY", &ended, &[]).await.kind(), "200");
    assert!(status(&node).contains(&format!("{FIRE}  refused")));

    mc.answer("PUBLISH", 200, &[]).await;
    mc.answer("SUBSCRIBE", 489, &[]).await;
    node.wait_for_metric(REFUSED, 0).await;
}

#[tokio::test]
async fn a_repeat_names_the_last_tag_and_starts_afresh_if_the_owner_has_lost_it() {
    let rig = Rig::new().await;
    let (node, mc) = patched(&rig, "").await;
    assert_eq!(mc.answer("PUBLISH", 200, &["SIP-ETag: one"]).await.field("SIP-If-Match"), "");
    mc.answer("SUBSCRIBE", 489, &[]).await;
    assert_eq!(mc.answer("PUBLISH", 412, &[]).await.field("SIP-If-Match"), "one");
    let afresh = mc.answer("PUBLISH", 200, &[]).await;
    assert!(afresh.field("SIP-If-Match").is_empty() && afresh.contains("affiliation"));
    assert!(!node.log().contains("refused by its owner"));
}

#[tokio::test]
async fn a_client_is_told_what_the_owner_has_decided() {
    let rig = Rig::new().await;
    let mc = rig.system("mc.example");
    let (node, iwf) =
        node_with_clients(&rig, &(mc.peer_table() + "[calls]\naffiliation_refresh = '1s'")).await;
    let group =
        format!("{}[[group]]\nid = '{FIRE}'\nmembers = ['sip:dan@lmr.example']", iwf.peer_table());
    let owner = rig.node(mc, &group).await;
    let cem = iwf.raw_client("cem").await;
    cem.subscribe(&[]).await;
    assert_eq!(cem.affiliate(FIRE).await.kind(), "200");
    assert!(cem.notified().await.contains("status=\"affiliating\""));
    assert!(!cem.notified().await.contains(FIRE));
    node.wait_for_metric(REFUSED, 1).await;

    owner.edit("sip:dan@", "sip:cem@");
    owner.reload().await;
    assert!(cem.notified().await.contains("status=\"affiliated\""));
}
