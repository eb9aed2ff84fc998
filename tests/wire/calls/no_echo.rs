//! A radio's speech reaches the other repeaters and systems once, and never its own site.

use iwf_tests::{sim::repeater::Talk, *};
use lmr_adapters::RadioId;
use mcptt_core::floor::Body;

#[tokio::test]
async fn the_hosts_copy_is_not_played_again() {
    let rig = Rig::new("").await;
    let other_site = rig.lab.repeater(rig.master, 310_002).await;
    let legs = [rig.invite(ENGINE).await, rig.invite(ENGINE + 1).await, rig.invite("marine").await];
    let host = async {
        rig.grant(rig.floor_request().await.0, 5);
        rig.announce(&radio(ENGINE), &legs[1..], 5);
        // This copy trails the original, and has an SSRC of the host's own.
        pause(200).await;
        rig.mc.play(&legs[1..], 6, &wide(Clip::Engine)).await.unwrap();
        rig.floor_release().await;
        legs[1..].iter().for_each(|&leg| rig.mc.send_floor(leg, Body::Idle(None)));
    };
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(rig.repeater.talk(&talk, &frames), host);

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
    rig.analog.hears(Clip::Engine).await;
    tokio::join!(
        assert_silent(&rig.repeater),
        assert_silent(&other_site),
        assert_silent(&rig.analog)
    );
    rig.release(&legs).await;
}

#[tokio::test]
async fn a_radio_that_is_no_member_is_dropped_and_counted() {
    let rig = Rig::new("").await;
    let other_site = rig.lab.repeater(rig.master, 310_002).await;
    let leg = rig.invite(ENGINE).await;
    for (radio, talkgroup) in [(ENGINE + 1, 9001), (999, 9001), (ENGINE, 9002)] {
        rig.repeater.talk(&Talk::group(radio, talkgroup), &ambe(Clip::Engine)[..18]).await.unwrap();
    }
    rig.node.reaches("iwf_lmr_dropped_total cause=\"not_a_member\"", 3).await;
    assert_silent(&other_site).await;
    assert!(!rig.has_floor_request() && !rig.mc.has_heard(leg));
    rig.release(&[leg]).await;
}
