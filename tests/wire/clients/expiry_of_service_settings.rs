//! Service settings last only for the time that was granted. When they expire, their subscriber is
//! notified.

use std::time::{Duration, Instant};

use iwf_tests::{raw::*, *};

const SETTINGS: &str = "Event: poc-settings";
const MANUAL: &str = "<poc-settings xmlns='urn:oma:params:xml:ns:poc:poc-settings'>\
    <entity id='urn:uuid:7'><am-settings><answer-mode>manual</answer-mode></am-settings></entity>\
    </poc-settings>";

#[tokio::test]
async fn the_subscriber_is_notified_when_the_last_refresh_runs_out() {
    let rig = Rig::new().await;
    let iwf = rig.system("lmr.example");
    let _node = rig.node(iwf, &iwf.user_table("cem")).await;
    let cem = iwf.raw_client("cem").await;
    assert_eq!(cem.request("SUBSCRIBE", &[SETTINGS, FOR_EVER], &[]).await.kind(), "200");
    assert_eq!(cem.notified().await.element("answer-mode"), None);

    let document = [part("poc-settings+xml", MANUAL)];
    let published = cem.request("PUBLISH", &[SETTINGS, "Expires: 2"], &document).await;
    assert_eq!(cem.notified().await.element("answer-mode"), Some("manual"));
    let refreshed_at = Instant::now();
    let tag = format!("SIP-If-Match: {}", published.field("SIP-ETag"));
    assert_eq!(cem.request("PUBLISH", &[SETTINGS, "Expires: 3", &tag], &[]).await.kind(), "200");

    let notify = cem.notified().await;
    assert_eq!(notify.element("answer-mode"), None);
    assert!(notify.field("Subscription-State").starts_with("active"), "{notify:?}");
    assert!(refreshed_at.elapsed() >= Duration::from_secs(3), "the first lifetime still counted");
}
