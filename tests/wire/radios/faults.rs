//! What goes wrong on the air ends in a defined state, counted, with the floor free.

use iwf_tests::{
    sim::repeater::{Repeater, Talk},
    *,
};
use mcptt_core::flow::Participants;

struct Setup {
    node: Node,
    ana: sim::station::Station,
    leg: mcptt_core::LegId,
    sites: [Repeater; 2],
    _rig: Rig,
}

/// A call of Ana and two radios, hosted by the gateway.
async fn start(keys: &str) -> Setup {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (city, master) = rig.dmr_table("city", system.domain, 3_100_000);
    let node = rig.node(system, &format!("{city}{keys}{}", system.user_table("ana"))).await;
    let (sites, ana) = (
        [rig.repeater(master, 1).await, rig.repeater(master, 2).await],
        system.client("ana").await,
    );
    let leg = ana
        .call(ana.request(Participants::List(vec![radio(ENGINE), radio(ENGINE + 1)])))
        .await
        .unwrap()
        .leg;
    Setup { node, ana, leg, sites, _rig: rig }
}

impl Setup {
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
    let setup = start("").await;
    let talk = Talk { no_header: true, no_terminator: true, ..Talk::group(ENGINE, 9001) };
    setup.sites[0].talk(&talk, &ambe(Clip::Engine)).await.unwrap();
    setup.node.wait_for_metric("iwf_radio_transmissions_cut_total cause=\"timed_out\"", 1).await;
    (&setup.ana, setup.leg).hears(Clip::Engine).await;
    setup.floor_is_free().await;
}

#[tokio::test]
async fn of_two_radios_that_key_at_once_one_is_heard_and_one_denied() {
    let setup = start("").await;
    let second = async {
        pause(240).await;
        setup.sites[1].talk(&Talk::group(ENGINE + 1, 9001), &ambe(Clip::Harbour)[..54]).await
    };
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(setup.sites[0].talk(&talk, &frames), second);
    (&setup.ana, setup.leg).hears(Clip::Engine).await;
    assert_silent(&(&setup.ana, setup.leg)).await;
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"denied\"", 1).await;
    setup.floor_is_free().await;
}

#[tokio::test]
async fn a_second_radio_that_keys_just_after_the_first_is_heard_from_its_first_syllable() {
    let setup = start("").await;
    let speech = [(ENGINE, Clip::Engine), (ENGINE + 1, Clip::Harbour)]
        .map(|(radio, clip)| (radio, clip, ambe(clip)));
    for (talker, _, frames) in &speech {
        setup.sites[0].talk(&Talk::group(*talker, 9001), frames).await.unwrap();
    }
    for (talker, said, frames) in speech {
        let heard = setup.ana.heard(setup.leg).await.unwrap();
        assert_heard(said, &heard.samples()).await;
        assert!(heard.talker == Some(radio(talker)) && heard.payloads.len() >= frames.len());
    }
}

#[tokio::test]
async fn one_stream_through_two_repeaters_is_heard_once() {
    let setup = start("").await;
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::join!(setup.sites[0].talk(&talk, &frames), setup.sites[1].talk(&talk, &frames));
    (&setup.ana, setup.leg).hears(Clip::Engine).await;
    assert_silent(&(&setup.ana, setup.leg)).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"duplicate\"", 1).await;
    setup.floor_is_free().await;
}

#[tokio::test]
async fn our_own_stream_coming_back_is_ignored() {
    let setup = start("").await;
    let frames = ambe(Clip::Dispatcher);
    let reflection = async {
        pause(500).await;
        setup.sites[1].talk(&Talk::group(1, 9001), &frames[..36]).await
    };
    let speech = wide(Clip::Dispatcher);
    _ = tokio::join!(setup.ana.talk(setup.leg, &speech), reflection);
    setup.sites[0].hears(Clip::Dispatcher).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"echo\"", 1).await;
    assert!(!setup.ana.has_heard(setup.leg));
}

#[tokio::test]
async fn a_stuck_transmitter_is_cut_off() {
    let setup = start("max_transmission = '1s'\n").await;
    let (talk, frames) = (
        Talk::group(ENGINE, 9001),
        [ambe(Clip::Engine), ambe(Clip::Engine), ambe(Clip::Engine)].concat(),
    );
    let meanwhile = async {
        setup.node.wait_for_metric("iwf_radio_transmissions_cut_total cause=\"too_long\"", 1).await;
        setup.floor_is_free().await;
    };
    _ = tokio::join!(setup.sites[0].talk(&talk, &frames), meanwhile);
    assert!(setup.ana.heard(setup.leg).await.unwrap().payloads.len() < 90);
}

#[tokio::test]
async fn encrypted_speech_is_never_played() {
    let setup = start("").await;
    setup.sites[0]
        .talk(&Talk { privacy: true, ..Talk::group(ENGINE, 9001) }, &ambe(Clip::Engine))
        .await
        .unwrap();
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"encrypted\"", 1).await;
    assert_silent(&setup.sites[1]).await;
    assert!(!setup.ana.has_heard(setup.leg));
    setup.floor_is_free().await;
}

#[tokio::test]
async fn a_repeater_that_vanishes_in_mid_word_frees_the_floor() {
    let setup = start("").await;
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    _ = tokio::time::timeout(
        std::time::Duration::from_millis(700),
        setup.sites[0].talk(&talk, &frames),
    )
    .await;
    let [gone, other] = setup.sites;
    drop(gone);
    setup.node.wait_for_metric("iwf_radio_transmissions_total outcome=\"played\"", 1).await;
    assert!(within("the relay", other.next_transmission()).await.unwrap().terminator);
    setup.ana.talk(setup.leg, &wide(Clip::Dispatcher)).await.unwrap();
    other.hears(Clip::Dispatcher).await;
}
