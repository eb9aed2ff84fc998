//! Radios talk first and ask later.

use iwf_tests::{
    sim::{repeater::Talk, speech::likeness},
    *,
};
use mcptt_core::floor::{Body, DenyCause, RevokeCause};

#[tokio::test]
async fn the_first_syllable_survives_a_grant_that_is_400_ms_late() {
    let setup = Rig::with_peer("").await;
    let legs = [setup.invite(ENGINE).await, setup.invite("marine").await];
    let (talk, frames, pcm) =
        (Talk::group(ENGINE, 9001), ambe(Clip::Engine), narrow(Clip::Harbour));
    let (_, (leg, request)) =
        tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(400));
    assert_eq!((leg, request.user), (legs[0], Some(radio(ENGINE))));
    let from_dmr = setup.mc.heard(leg).await.unwrap();
    assert_eq!(from_dmr.ssrc, 0x1000 + leg.0 as u32);
    let (_, (leg, _)) = tokio::join!(setup.analog.talk(&pcm), setup.arbitrate(400));
    let from_analog = setup.mc.heard(leg).await.unwrap();

    for (said, heard) in
        [(Clip::Engine, from_dmr.samples()), (Clip::Harbour, from_analog.samples())]
    {
        assert_heard(said, &heard).await;
        let start = &narrow(said)[..4800];
        let (whole, clipped) =
            (likeness(start, &heard[..5600]), likeness(start, &heard[3200..8800]));
        assert!(
            whole > 0.8 && clipped < whole - 0.2,
            "{said:?}: {whole}, and {clipped} if 400 ms were lost"
        );
    }
    setup.release(&legs).await;
}

#[tokio::test]
async fn denied_speech_goes_nowhere_and_is_counted() {
    let setup = Rig::with_peer("").await;
    let legs = [setup.invite(ENGINE).await, setup.invite("marine").await];
    let deny = async {
        setup.mc.send_floor(setup.floor_request().await.0, Body::Deny(DenyCause::FLOOR_TAKEN))
    };
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), deny);
    assert_silent(&setup.analog).await;
    assert!(!setup.mc.has_heard(legs[0]));
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"denied\"", 1).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn revoked_speech_stops_and_the_floor_is_released() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    let revoke = async {
        setup.grant(setup.floor_request().await.0, 1);
        pause(500).await;
        setup.mc.send_floor(leg, Body::Revoke(RevokeCause::PRE_EMPTED));
        setup.floor_release().await
    };
    let (talk, frames) =
        (Talk::group(ENGINE, 9001), [ambe(Clip::Engine), ambe(Clip::Engine)].concat());
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), revoke);
    let packets = setup.mc.heard(leg).await.unwrap().payloads.len();
    assert!((1..frames.len() / 2).contains(&packets), "{packets} packets");
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"revoked\"", 1).await;
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn a_host_that_never_answers_is_asked_three_times_and_gets_no_speech() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
    setup.floor_release().await;
    for _ in 0..3 {
        setup.floor_request().await;
    }
    assert!(!setup.has_floor_request() && !setup.mc.has_heard(leg));
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"unanswered\"", 1).await;
    setup.release(&[leg]).await;
}
