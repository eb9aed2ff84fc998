//! An oddity in a line of SDP that is not used does not fail the call.

use iwf_tests::*;

#[tokio::test]
async fn each_of_these_offers_is_answered() {
    let setup = Rig::with_raw_peer(&[]).await;
    for (old, new) in [
        ("mc_priority=50\r\n", "mc_priority=50\r\nm=video 0 RTP/AVP\r\n"),
        ("a=rtpmap", "b=AS:30 \r\na=rtpmap"),
        ("a=rtpmap", "b=AS:30.5\r\na=rtpmap"),
        ("o=- ", "o=Desk One "),
        ("o=- 1 0 ", "o=- 1 -5 "),
    ] {
        let mut leg = setup.leg().await;
        leg.join(&leg.sdp_with(old, new)).await;
        leg.hang_up().await;
    }
}
