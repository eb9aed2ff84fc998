//! Floor control follows the latest offer (RFC 3264 8.1 and 8.2).

use iwf_tests::{raw::*, *};

#[tokio::test]
async fn a_stream_that_was_disabled_works_again() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    let own = format!("application {}", leg.floor.local_addr().unwrap().port());
    let disabled = leg.offer(&leg.sdp_with(&own, "application 0")).await;
    assert_eq!(disabled.media_address("application").port(), 0);
    let enabled = leg.offer(&leg.sdp_with("mc_priority=50", "mc_priority=3")).await;
    assert_eq!(enabled.line("a=fmtp:MCPTT"), "mc_priority=3");
    assert!(leg.hear_channel(&setup.analog).await.len() >= 50);
}

#[tokio::test]
async fn a_radio_just_talks_once_the_host_has_disabled_the_stream() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    let own = format!("application {}", leg.floor.local_addr().unwrap().port());
    leg.offer(&leg.sdp_with(&own, "application 0")).await;
    setup.analog.talk(&narrow(Clip::Engine)[..8000]).await.unwrap();
    assert!(drain(&leg.speech).await.len() >= 50);
}

#[tokio::test]
async fn a_host_can_add_a_stream() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(leg.sdp().split_once("m=application").unwrap().0).await;
    leg.offer(&leg.sdp()).await;
    assert!(leg.hear_channel(&setup.analog).await.len() >= 50);
}

#[tokio::test]
async fn a_participant_can_add_a_stream() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (mut ana, mut ben) = (setup.leg().await, setup.leg().await);
    let (offer, answer) = (ana.sdp(), ben.sdp());
    tokio::join!(ana.call_ben(offer.split_once("m=application").unwrap().0), ben.accept(&answer));
    ana.ack("").await;
    ana.offer(&ana.sdp()).await;
    ana.take_floor().await;
}
