//! SRTP with a key in the SDP (RFC 4568) is never answered without one.

use iwf_tests::{raw::*, *};

const KEY: &str =
    "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\r\n";

#[tokio::test]
async fn alone_it_is_refused() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut ana = setup.leg().await;
    let offer = ana.sdp_with("RTP/AVP 99\r\n", &format!("RTP/SAVP 99\r\n{KEY}"));
    assert_response(&ana.call_ben(&offer).await, 488, "codec");
}

#[tokio::test]
async fn a_clear_stream_beside_it_is_used() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp_with("m=audio", &format!("m=audio 9 RTP/SAVP 0\r\n{KEY}m=audio"))).await;
    assert_response(&leg.remote_sdp, 200, "m=audio 0 RTP/SAVP 0\r\nm=audio ");
    assert!(leg.hear_channel(&setup.analog).await.len() >= 50);
}
