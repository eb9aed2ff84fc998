//! Well-formed SIP is never called malformed, and what is optional fails no request.

use super::*;

#[tokio::test]
async fn a_plain_call_is_refused_for_what_it_is() {
    let setup = Rig::with_raw_peer(&[]).await;
    let plain = invitation().with("application/vnd.3gpp.mcptt-info+xml", "text/plain");
    assert_response(&setup.mc.ask(&plain).await, 403, "session type");
}

#[tokio::test]
async fn media_at_a_host_name_or_a_multicast_group_is_not_acceptable() {
    let setup = Rig::with_raw_peer(&[]).await;
    for address in ["c=IN IP4 media.example", "c=IN IP4 233.252.0.1/16"] {
        let response = setup.mc.ask(&invitation().with("c=IN IP4 127.0.0.1", address)).await;
        assert_response(&response, 488, "unicast IP address");
    }
}

#[tokio::test]
async fn options_lists_what_is_served_and_ignores_an_optional_body() {
    let setup = Rig::with_raw_peer(&[]).await;
    let options = invitation().with("INVITE", "OPTIONS").with("multipart/mixed", "image/png");
    assert_eq!(setup.mc.ask(&options).await.kind(), "415");
    let optional = "Content-Disposition: icon;handling=optional\r\nMax-Forwards";
    let response = setup.mc.ask(&options.with("Max-Forwards", optional)).await;
    assert!(
        response.field("Allow").contains("INVITE") && response.field("Allow").contains("PRACK")
    );
    assert!(response.field("Accept").contains("application/sdp"));
    assert!(["timer", "100rel", "path"].iter().all(|tag| response.all("Supported").contains(tag)));
}
