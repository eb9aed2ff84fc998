//! An INVITE without SDP gets the offer in its 200, and answers in the ACK (RFC 3261 13.2.1).

use iwf_tests::{raw::*, *};
use mcptt_core::floor::Body;

#[tokio::test]
async fn speech_follows_the_answer_in_the_ack() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    let offer = leg.invite_channel("").await;
    assert_response(&offer, 200, "a=rtpmap:96 AMR-WB/16000");
    assert!(offer.line("m=audio").ends_with("RTP/AVP 96 97 0 8"), "{offer}");
    leg.ack(&leg.sdp_with("RTP/AVP 99", "RTP/AVP 8")).await;
    let packets = leg.hear_channel(&setup.analog).await;
    assert!(packets.len() >= 50, "{}", packets.len());
    assert!(packets.iter().all(|packet| packet[1] & 0x7F == 8 && packet.len() == 12 + 160));
}

#[tokio::test]
async fn a_caller_learns_the_state_of_the_floor_once_it_has_answered() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (mut ana, mut ben) = (setup.leg().await, setup.leg().await);
    let answer = ben.sdp();
    let (offer, ()) = tokio::join!(ana.call_ben(""), ben.accept(&answer));
    assert_response(&offer, 200, "mc_queueing");
    assert!(!offer.contains("mc_implicit_request") && !offer.contains("mc_granted"), "{offer}");
    ben.take_floor().await;
    ana.ack(&ana.sdp()).await;
    ana.floor_message(|body| matches!(body, Body::Taken(_))).await;
}

#[tokio::test]
async fn an_ack_without_a_usable_answer_ends_the_call() {
    let setup = Rig::with_raw_peer(&[]).await;
    for codec in [None, Some("opus/48000/2")] {
        let mut leg = setup.leg().await;
        assert_response(&leg.invite_channel("").await, 200, "m=audio");
        leg.ack(&codec.map(|it| leg.sdp_with("AMR-WB/16000/1", it)).unwrap_or_default()).await;
        setup.mc.respond_with_sdp(&setup.mc.claim_request("BYE").await, 200, "", "").await;
        setup.node.wait_until_idle().await;
    }
}
