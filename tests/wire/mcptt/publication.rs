//! A client's PUBLISH, with the entity tags of RFC 3903.

use iwf_tests::*;

use super::*;

async fn subscribed(rig: &Rig) -> (Node, RawSip) {
    let (node, system) = node_with_clients(rig, OPS_GROUP).await;
    let cem = system.raw_client("cem").await;
    let first = cem.subscribe(&[info(&[("mcptt-request-uri", &cem.id)])]).await;
    assert!(first.contains("<tuple") && !first.contains(OPS), "{first:?}");
    (node, cem)
}

#[tokio::test]
async fn the_notification_repeats_the_clients_id_and_the_publications() {
    let rig = Rig::new().await;
    let (_node, cem) = subscribed(&rig).await;
    assert_eq!(cem.affiliate(OPS).await.kind(), "200");
    let notify = cem.notified().await;
    assert_eq!(notify.field("Content-Type"), "application/pidf+xml");
    for expected in
        [&format!("group=\"{OPS}\" status=\"affiliated\""), "id=\"urn:uuid:7\"", ">first<"]
    {
        assert!(notify.contains(expected), "{expected} in {notify:?}");
    }
}

#[tokio::test]
async fn a_tag_refreshes_once_and_removes_without_a_body() {
    let rig = Rig::new().await;
    let (_node, cem) = subscribed(&rig).await;
    let matching = |response: &SipText| format!("SIP-If-Match: {}", response.field("SIP-ETag"));
    let first = matching(&cem.affiliate(OPS).await);
    cem.notified().await;
    let refreshed = cem.request("PUBLISH", &[PRESENCE, FOR_EVER, &first], &[]).await;
    assert_eq!((refreshed.kind(), refreshed.field("Expires")), ("200", "4294967295"));
    assert_eq!(cem.request("PUBLISH", &[PRESENCE, FOR_EVER, &first], &[]).await.kind(), "412");
    let second = matching(&refreshed);
    let for_settings =
        cem.request("PUBLISH", &["Event: poc-settings", FOR_EVER, &second], &[]).await;
    assert_eq!(for_settings.kind(), "412");

    assert_eq!(cem.request("PUBLISH", &[PRESENCE, "Expires: 0", &second], &[]).await.kind(), "200");
    assert!(!cem.notified().await.contains(OPS));
}

#[tokio::test]
async fn expires_0_without_a_document_ends_all_affiliations() {
    let rig = Rig::new().await;
    let (_node, cem) = subscribed(&rig).await;
    cem.affiliate(OPS).await;
    assert!(cem.notified().await.contains(OPS));
    let own = info(&[("mcptt-request-uri", &cem.id)]);
    assert_eq!(cem.request("PUBLISH", &[PRESENCE, "Expires: 0"], &[own]).await.kind(), "200");
    assert!(!cem.notified().await.contains(OPS));
}

#[tokio::test]
async fn what_cannot_be_published_is_refused_with_its_reason() {
    let rig = Rig::new().await;
    let (_node, cem) = subscribed(&rig).await;
    let dan = "sip:dan@lmr.example";
    let of = |user| [pidf(user, "urn:uuid:7", &format!("<a:affiliation group='{OPS}'/>"), "")];
    let brief = cem.request("PUBLISH", &[PRESENCE, "Expires: 60"], &of(&cem.id)).await;
    assert_eq!((brief.kind(), brief.field("Min-Expires")), ("423", "4294967295"));
    let other = cem.request("PUBLISH", &["Event: dialog", FOR_EVER], &[]).await;
    assert!(other.kind() == "489" && other.field("Allow-Events").contains("presence"), "{other:?}");
    assert_eq!(cem.request("PUBLISH", &[PRESENCE, FOR_EVER], &[]).await.kind(), "400");
    assert_eq!(cem.request("PUBLISH", &[PRESENCE, FOR_EVER], &of(dan)).await.kind(), "403");
    let about_dan = [info(&[("mcptt-request-uri", dan)])];
    assert_eq!(cem.request("SUBSCRIBE", &[PRESENCE, FOR_EVER], &about_dan).await.kind(), "403");
}
