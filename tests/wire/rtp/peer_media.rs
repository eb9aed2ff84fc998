//! The `codecs` and `max_floor_priority` of a peer bound all SDP to it.

use iwf_tests::{raw::*, *};
use mcptt_core::floor::Body;

#[tokio::test]
async fn an_offer_has_the_listed_formats_in_their_order() {
    for (codecs, formats) in
        [("['AMR-WB']", "96"), ("['pcma', 'AMR-WB-octet-aligned', 'X-IMBE']", "8 99")]
    {
        let setup = Rig::with_raw_peer(&[("[[peer]]", &format!("codecs = {codecs}"))]).await;
        let mut ana = setup.leg().await;
        let offer = ana.sdp();
        let invite = tokio::select! {
            response = ana.call_ben(&offer) => panic!("{response}"),
            invite = setup.mc.claim_request("INVITE") => invite,
        };
        assert_eq!(invite.line("m=audio").split_once("RTP/AVP ").unwrap().1, formats);
    }
}

#[tokio::test]
async fn an_answer_has_a_listed_codec() {
    let setup = Rig::with_raw_peer(&[("[[peer]]", "codecs = ['PCMA']")]).await;
    let (mut refused, mut leg) = (setup.leg().await, setup.leg().await);
    assert_response(&refused.invite_channel(&refused.sdp()).await, 488, "codec");
    leg.join(&leg.sdp_with("RTP/AVP 99", "RTP/AVP 99 0 8")).await;
    assert!(leg.remote_sdp.line("m=audio").ends_with("RTP/AVP 8"), "{}", leg.remote_sdp);
    assert_response(&leg.invite(&leg.sdp(), "").await, 488, "codec");
}

#[tokio::test]
async fn no_offer_or_answer_has_a_higher_floor_priority() {
    let setup = Rig::with_raw_peer(&[("[[peer]]", "max_floor_priority = 9")]).await;
    let (mut ana, mut ben) = (setup.leg().await, setup.leg().await);
    let (offer, answer) = (ana.sdp(), ben.sdp());
    tokio::join!(ana.call_ben(&offer), ben.accept(&answer));
    for message in [&ana.remote_sdp, &ben.remote_sdp] {
        assert_eq!(message.line("a=fmtp:MCPTT"), "mc_queueing;mc_priority=9");
    }

    // Nor does a radio ask for more than the answer allows it. An analog channel asks for none.
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    assert_eq!(leg.remote_sdp.line("a=fmtp:MCPTT"), "mc_priority=9");
    setup.analog.talk(&narrow(Clip::Engine)[..1600]).await.unwrap();
    let request = leg.floor_message(|body| matches!(body, Body::Request(_))).await;
    assert!(matches!(request, Body::Request(request) if request.priority.is_none()));
}
