//! A client is told to report its location (TS 24.379 13.2).

use std::time::Duration;

use iwf_tests::*;

use super::*;

const LOCATION: &str = "vnd.3gpp.mcptt-location-info+xml";

async fn is_left_alone(client: &RawSip) -> bool {
    tokio::time::timeout(Duration::from_secs(1), client.next("MESSAGE")).await.is_err()
}

#[tokio::test]
async fn a_client_is_configured_then_asked_and_asked_again_when_it_falls_silent() {
    let rig = Rig::new().await;
    let keys = "[location]\nreport_interval = '1s'\nreport_distance = 50";
    let (node, iwf) = node_with_clients(&rig, keys).await;
    let cem = iwf.raw_mcptt_client("cem").await;
    let configuration = cem.answer("MESSAGE", 200, &[]).await;
    assert_eq!(configuration.field("Content-Type"), format!("application/{LOCATION}"));
    let triggers = ["PeriodicReport", "TravelledDistance"].map(|name| configuration.element(name));
    assert_eq!(triggers, [Some("1"), Some("50")]);
    assert!(cem.answer("MESSAGE", 200, &[]).await.contains("<Request RequestId="));

    let report = "<location-info xmlns='urn:3gpp:ns:mcpttLocationInfo:1.0'><Report><CurrentLocation>\
        <CurrentCoordinate><longitude><threebytes>4194304</threebytes></longitude>\
        <latitude><threebytes>4194304</threebytes></latitude></CurrentCoordinate>\
        </CurrentLocation></Report></location-info>";
    assert_eq!(cem.request("MESSAGE", &[], &[part(LOCATION, report)]).await.kind(), "200");
    assert!(is_left_alone(&cem).await);
    assert!(cem.answer("MESSAGE", 200, &[]).await.contains("<Request RequestId="));

    node.edit("report_distance = 50", "report_distance = 0");
    node.reload().await;
    let changed = cem.find(|message| message.contains("<Configuration")).await;
    assert_eq!(changed.element("TravelledDistance"), None);
}

#[tokio::test]
async fn neither_a_plain_phone_nor_anyone_if_reports_are_off_is_configured() {
    for (keys, is_mcptt) in [("", false), ("[location]\nreport_interval = false", true)] {
        let rig = Rig::new().await;
        let (_node, iwf) = node_with_clients(&rig, keys).await;
        let cem =
            if is_mcptt { iwf.raw_mcptt_client("cem").await } else { iwf.raw_client("cem").await };
        assert!(is_left_alone(&cem).await, "{keys}");
    }
}
