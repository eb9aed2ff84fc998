//! A peer affiliates its user to a group of the node, and is notified (TS 24.379 9.2.2.3).

use iwf_tests::*;

use super::agent::*;

const ANA: &str = "sip:ana@mc.example";

async fn owner(lab: &Lab) -> (Node, Agent) {
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let node = lab.node(iwf, &format!("{}{OPS_GROUP}members = ['{ANA}']", mc.peer())).await;
    (node, Agent::server(mc, iwf).await)
}

#[tokio::test]
async fn the_subscriber_is_told_of_the_affiliation_and_of_its_end() {
    let lab = Lab::new().await;
    let (_node, mc) = owner(&lab).await;
    assert!(!mc.subscribe(&[about(OPS, ANA)]).await.0.contains("<tuple"));

    let publish = async |expires, p_id| {
        let p_id = format!("<a:p-id>{p_id}</a:p-id>");
        let document = pidf(OPS, ANA, "<a:affiliation client='urn:uuid:1'/>", &p_id);
        let response = mc.ask("PUBLISH", &[PRESENCE, expires], &[about(OPS, ANA), document]).await;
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
    let lab = Lab::new().await;
    let (_node, mc) = owner(&lab).await;
    for (user, warning) in [("sip:ben@mc.example", "116"), ("sip:cem@lmr.example", "own domains")] {
        let response = mc.ask("SUBSCRIBE", &[PRESENCE, FOR_EVER], &[about(OPS, user)]).await;
        assert_response(&response.0, 403, warning);
    }
}

#[tokio::test]
async fn a_fetch_gets_one_notification() {
    let lab = Lab::new().await;
    let (_node, mc) = owner(&lab).await;
    assert_eq!(
        mc.ask("SUBSCRIBE", &[PRESENCE, "Expires: 0"], &[about(OPS, ANA)]).await.kind(),
        "200"
    );
    let notify = mc.notified().await;
    assert!(notify.field("Subscription-State").starts_with("terminated") && notify.0.contains(OPS));
}
