//! Legs with the same host and group share a talkgroup, a transcoder, and one copy of the speech.

use iwf_tests::*;
use mcptt_core::flow::ReleaseReason;

#[tokio::test]
async fn ten_radios_take_one_talkgroup_and_one_transcoder() {
    let setup = Rig::with_peer("").await;
    let mut legs = Vec::new();
    for radio in ENGINE..ENGINE + 10 {
        legs.push(setup.invite(radio).await);
    }
    for (gauge, value) in
        [("iwf_legs_active", 10), ("iwf_calls_active", 1), ("iwf_talkgroups_leased", 1)]
    {
        setup.node.wait_for_metric(gauge, value).await;
    }
    let speech = wide(Clip::Dispatcher);
    tokio::join!(
        setup.say("sip:ana@mc.example", &legs, &speech),
        setup.node.wait_for_metric("iwf_transcoders_active", 1)
    );
    setup.repeater.hears(Clip::Dispatcher).await;
    assert_silent(&setup.repeater).await;
    let frames = setup.node.metric("iwf_transcoded_frames_total").await;
    assert!(
        (90.0..2.5 * 90.0).contains(&frames),
        "{frames} frames were transcoded for 90 that were said"
    );
    setup.release(&legs).await;
}

#[tokio::test]
async fn when_the_leg_in_use_leaves_another_takes_over_with_no_gap() {
    let setup = Rig::with_peer("").await;
    let legs = [
        setup.invite(ENGINE).await,
        setup.invite(ENGINE + 1).await,
        setup.invite(ENGINE + 2).await,
    ];
    let leave = async {
        for &leg in &legs[..2] {
            pause(550).await;
            setup.mc.leave(leg, ReleaseReason::Removed);
        }
    };
    let speech = wide(Clip::Dispatcher);
    tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), leave);
    let heard = within("speech", setup.repeater.next_transmission()).await.unwrap();
    assert!(heard.frames.len() >= 90, "the transmission broke after {} frames", heard.frames.len());
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
    assert_silent(&setup.repeater).await;
    setup.release(&legs[2..]).await;
}

#[tokio::test]
async fn the_talkgroup_that_has_been_free_longest_is_leased() {
    let setup = Rig::with_peer("").await;
    for (group, talkgroup) in [("one", 9001), ("two", 9002), ("three", 9001)] {
        let leg = setup.send(setup.invitation(group, radio(ENGINE))).await.unwrap();
        setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)[..6400]).await;
        let heard = within("speech", setup.repeater.next_transmission()).await.unwrap();
        assert_eq!(
            heard.destination,
            lmr_adapters::Destination::Talkgroup(lmr_adapters::Talkgroup(talkgroup))
        );
        setup.release(&[leg]).await;
    }
}
