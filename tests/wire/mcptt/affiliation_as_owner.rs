//! A peer affiliates its user to a group of the node, and is notified (TS 24.379 9.2.2.3).

use iwf_tests::*;

use super::*;

const ANA: &str = "sip:ana@mc.example";

async fn owner(rig: &Rig) -> (Node, RawSip) {
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let node = rig.node(iwf, &format!("{}{OPS_GROUP}members = ['{ANA}']", mc.peer_table())).await;
    (node, mc.raw_peer(iwf).await)
}

#[tokio::test]
async fn the_subscriber_is_told_of_the_affiliation_and_of_its_end() {
    let rig = Rig::new().await;
    let (_node, mc) = owner(&rig).await;
    assert!(!mc.subscribe(&[about(OPS, ANA)]).await.contains("<tuple"));

    let publish = async |expires, p_id| {
        let p_id = format!("<a:p-id>{p_id}</a:p-id>");
        let document = pidf(OPS, ANA, "<a:affiliation client='urn:uuid:1'/>", &p_id);
        let response =
            mc.request("PUBLISH", &[PRESENCE, expires], &[about(OPS, ANA), document]).await;
        assert_eq!(response.kind(), "200");
        mc.notified().await.0
    };
    let joined = publish(FOR_EVER, "in").await;
    for expected in [&format!("<tuple id=\"{ANA}\""), "client=\"urn:uuid:1\" expires=", ">in<"] {
        assert!(joined.contains(expected), "{expected} in {joined}");
    }
    let left = publish("Expires: 0", "out").await;
    assert!(!left.contains("<tuple") && left.contains(">out<"), "{left}");
}

#[tokio::test]
async fn a_peer_asks_only_about_its_own_users_who_are_members() {
    let rig = Rig::new().await;
    let (_node, mc) = owner(&rig).await;
    for (user, warning) in [("sip:ben@mc.example", "116"), ("sip:cem@lmr.example", "own domains")] {
        let response = mc.request("SUBSCRIBE", &[PRESENCE, FOR_EVER], &[about(OPS, user)]).await;
        assert_response(&response, 403, warning);
    }
}

#[tokio::test]
async fn a_fetch_gets_one_notification() {
    let rig = Rig::new().await;
    let (_node, mc) = owner(&rig).await;
    assert_eq!(
        mc.request("SUBSCRIBE", &[PRESENCE, "Expires: 0"], &[about(OPS, ANA)]).await.kind(),
        "200"
    );
    let notify = mc.notified().await;
    assert!(notify.field("Subscription-State").starts_with("terminated") && notify.contains(OPS));
}
