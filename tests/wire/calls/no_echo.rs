//! A radio's speech reaches the other repeaters and systems once, and never its own site.

use iwf_tests::{sim::repeater::Talk, *};
use lmr_adapters::RadioId;
use mcptt_core::floor::Body;

#[tokio::test]
async fn the_hosts_copy_is_not_played_again() {
    let setup = Rig::with_peer("").await;
    let other_site = setup.rig.repeater(setup.master, 310_002).await;
    let legs =
        [setup.invite(ENGINE).await, setup.invite(ENGINE + 1).await, setup.invite("marine").await];
    let host = async {
        setup.grant(setup.floor_request().await.0, 5);
        setup.announce(&radio(ENGINE), &legs[1..], 5);
        // This copy trails the original, and has an SSRC of the host's own.
        pause(200).await;
        setup.mc.play(&legs[1..], 6, &wide(Clip::Engine)).await.unwrap();
        setup.floor_release().await;
        for &leg in &legs[1..] {
            setup.mc.send_floor(leg, Body::Idle(None));
        }
    };
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), host);

    let relayed = within("speech", other_site.next_transmission()).await.unwrap();
    assert_eq!(relayed.source, RadioId(ENGINE));
    assert_eq!(
        relayed
            .frames
            .iter()
            .map(|(_, frame)| frame.clone())
            .take(frames.len())
            .collect::<Vec<_>>(),
        frames
    );
    setup.analog.hears(Clip::Engine).await;
    tokio::join!(
        assert_silent(&setup.repeater),
        assert_silent(&other_site),
        assert_silent(&setup.analog)
    );
    setup.release(&legs).await;
}

#[tokio::test]
async fn a_radio_that_is_no_member_is_dropped_and_counted() {
    let setup = Rig::with_peer("").await;
    let other_site = setup.rig.repeater(setup.master, 310_002).await;
    let leg = setup.invite(ENGINE).await;
    for (radio, talkgroup) in [(ENGINE + 1, 9001), (999, 9001), (ENGINE, 9002)] {
        setup
            .repeater
            .talk(&Talk::group(radio, talkgroup), &ambe(Clip::Engine)[..18])
            .await
            .unwrap();
    }
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"not_a_member\"", 3).await;
    assert_silent(&other_site).await;
    assert!(!setup.has_floor_request() && !setup.mc.has_heard(leg));
    setup.release(&[leg]).await;
}
