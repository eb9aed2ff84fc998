//! An answer counts wherever it comes, and however little it repeats of the offer.

use iwf_tests::{raw::*, *};
use mcptt_core::floor::Body;

#[tokio::test]
async fn a_200_without_sdp_stands_on_the_provisional_answer_of_the_same_fork() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (mut ana, ben, other) = (setup.leg().await, setup.leg().await, setup.leg().await);
    let forks = async {
        let invite = setup.mc.claim_request("INVITE").await;
        setup.mc.respond_with_sdp(&invite, 183, "ben", &ben.sdp()).await;
        setup.mc.respond_with_sdp(&invite, 180, "other", &other.sdp()).await;
        setup.mc.respond_with_sdp(&invite, 200, "ben", "").await;
    };
    let offer = ana.sdp();
    assert_response(&tokio::join!(ana.call_ben(&offer), forks).0, 200, "m=audio");
    ben.floor_message(|body| matches!(body, Body::Idle(_))).await;
    assert!(other.floor.try_recv(&mut [0; 64]).is_err());
}

#[tokio::test]
async fn an_answer_may_pick_a_payload_type_without_naming_its_codec() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (mut ana, mut ben) = (setup.leg().await, setup.leg().await);
    let bare = "a=rtpmap:99 AMR-WB/16000/1\r\na=fmtp:99 octet-align=1\r\n";
    let (offer, answer) = (ana.sdp(), ben.sdp_with(bare, ""));
    assert_response(&tokio::join!(ana.call_ben(&offer), ben.accept(&answer)).0, 200, "m=audio");
    ana.ack("").await;
    let again = ana.offer(&ana.sdp_with(bare, "")).await;
    assert_response(&again, 200, "a=fmtp:99 octet-align=1");
}
