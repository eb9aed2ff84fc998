//! What goes wrong on the air ends in a defined state, counted, with the floor free.

use iwf_tests::{
    sim::repeater::{Repeater, Talk},
    *,
};
use mcptt_core::flow::Participants;

struct Scene {
    node: Node,
    ana: sim::station::Station,
    leg: mcptt_core::LegId,
    sites: [Repeater; 2],
    _lab: Lab,
}

/// A call of Ana and two radios, hosted by the gateway.
async fn scene(keys: &str) -> Scene {
    let lab = Lab::new().await;
    let place = lab.place("lmr.example");
    let (city, master) = lab.dmr("city", place.domain, 3_100_000);
    let node = lab.node(place, &format!("{city}{keys}{}", place.user("ana"))).await;
    let (sites, ana) =
        ([lab.repeater(master, 1).await, lab.repeater(master, 2).await], place.client("ana").await);
    let leg = ana
        .call(ana.request(Participants::List(vec![radio(ENGINE), radio(ENGINE + 1)])))
        .await
        .unwrap()
        .leg;
    Scene { node, ana, leg, sites, _lab: lab }
}

impl Scene {
    /// Ana is granted the floor, and not because T1 has at last freed it.
    async fn floor_is_free(&self) {
        let granted =
            tokio::time::timeout(std::time::Duration::from_secs(2), self.ana.take_floor(self.leg))
                .await;
        granted.expect("the floor is held").unwrap();
    }
}

#[tokio::test]
async fn a_lost_header_and_terminator_lose_no_speech() {
    let scene = scene("").await;
    let talk = Talk { no_header: true, no_terminator: true, ..Talk::group(ENGINE, 9001) };
    scene.sites[0].talk(&talk, &ambe(Clip::Engine)).await.unwrap();
    scene.node.reaches("iwf_radio_transmissions_cut_total cause=\"timed_out\"", 1).await;
    (&scene.ana, scene.leg).hears(Clip::Engine).await;
    scene.floor_is_free().await;
}

#[tokio::test]
async fn of_two_radios_that_key_at_once_one_is_heard_and_one_denied() {
    let scene = scene("").await;
    let second = async {
        pause(240).await;
        scene.sites[1].talk(&Talk::group(ENGINE + 1, 9001), &ambe(Clip::Harbour)[..54]).await
    };
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(scene.sites[0].talk(&talk, &frames), second);
    (&scene.ana, scene.leg).hears(Clip::Engine).await;
    assert_silent(&(&scene.ana, scene.leg)).await;
    scene.node.reaches("iwf_radio_transmissions_total outcome=\"denied\"", 1).await;
    scene.floor_is_free().await;
}

#[tokio::test]
async fn a_second_radio_that_keys_just_after_the_first_is_heard_from_its_first_syllable() {
    let scene = scene("").await;
    let speech = [(ENGINE, Clip::Engine), (ENGINE + 1, Clip::Harbour)]
        .map(|(radio, clip)| (radio, clip, ambe(clip)));
    for (talker, _, frames) in &speech {
        scene.sites[0].talk(&Talk::group(*talker, 9001), frames).await.unwrap();
    }
    for (talker, said, frames) in speech {
        let heard = scene.ana.heard(scene.leg).await.unwrap();
        assert_heard(said, &heard.samples());
        assert!(heard.talker == Some(radio(talker)) && heard.payloads.len() >= frames.len());
    }
}

#[tokio::test]
async fn one_stream_through_two_repeaters_is_heard_once() {
    let scene = scene("").await;
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(scene.sites[0].talk(&talk, &frames), scene.sites[1].talk(&talk, &frames));
    (&scene.ana, scene.leg).hears(Clip::Engine).await;
    assert_silent(&(&scene.ana, scene.leg)).await;
    scene.node.reaches("iwf_lmr_dropped_total cause=\"duplicate\"", 1).await;
    scene.floor_is_free().await;
}

#[tokio::test]
async fn our_own_stream_coming_back_is_ignored() {
    let scene = scene("").await;
    let frames = ambe(Clip::Dispatcher);
    let reflection = async {
        pause(500).await;
        scene.sites[1].talk(&Talk::group(1, 9001), &frames[..36]).await
    };
    let speech = wide(Clip::Dispatcher);
    _ = tokio::join!(scene.ana.talk(scene.leg, &speech), reflection);
    scene.sites[0].hears(Clip::Dispatcher).await;
    scene.node.reaches("iwf_lmr_dropped_total cause=\"echo\"", 1).await;
    assert!(!scene.ana.has_heard(scene.leg));
}

#[tokio::test]
async fn a_stuck_transmitter_is_cut_off() {
    let scene = scene("max_transmission = '1s'\n").await;
    let (talk, frames) = (
        Talk::group(ENGINE, 9001),
        [ambe(Clip::Engine), ambe(Clip::Engine), ambe(Clip::Engine)].concat(),
    );
    let meanwhile = async {
        scene.node.reaches("iwf_radio_transmissions_cut_total cause=\"too_long\"", 1).await;
        scene.floor_is_free().await;
    };
    _ = tokio::join!(scene.sites[0].talk(&talk, &frames), meanwhile);
    assert!(scene.ana.heard(scene.leg).await.unwrap().payloads.len() < 90);
}

#[tokio::test]
async fn encrypted_speech_is_never_played() {
    let scene = scene("").await;
    scene.sites[0]
        .talk(&Talk { privacy: true, ..Talk::group(ENGINE, 9001) }, &ambe(Clip::Engine))
        .await
        .unwrap();
    scene.node.reaches("iwf_lmr_dropped_total cause=\"encrypted\"", 1).await;
    assert_silent(&scene.sites[1]).await;
    assert!(!scene.ana.has_heard(scene.leg));
    scene.floor_is_free().await;
}

#[tokio::test]
async fn a_repeater_that_vanishes_in_mid_word_frees_the_floor() {
    let scene = scene("").await;
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::time::timeout(
        std::time::Duration::from_millis(700),
        scene.sites[0].talk(&talk, &frames),
    )
    .await;
    let [gone, other] = scene.sites;
    drop(gone);
    scene.node.reaches("iwf_radio_transmissions_total outcome=\"played\"", 1).await;
    assert!(within("the relay", other.next_transmission()).await.unwrap().terminator);
    scene.ana.talk(scene.leg, &wide(Clip::Dispatcher)).await.unwrap();
    other.hears(Clip::Dispatcher).await;
}
