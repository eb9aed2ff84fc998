//! A gateway that the machine keeps from running for a moment delays speech, and loses none.

use iwf_tests::{sim::repeater::Talk, *};

/// Suspends the gateway in mid-word.
async fn suspend(node: &Node) {
    pause(500).await;
    node.suspend(150).await;
}

#[tokio::test]
async fn radios_hear_all_that_a_client_says() {
    let setup = Rig::with_peer("").await;
    let legs = [setup.invite(ENGINE).await, setup.invite("marine").await];
    let speech = wide(Clip::Dispatcher);
    tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), suspend(&setup.node));
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.analog.hears(Clip::Dispatcher).await;
    assert!(setup.node.metric("iwf_speech_late_frames_total").await > 0.0, "it was not suspended");
}

#[tokio::test]
async fn a_client_and_a_channel_hear_all_that_a_radio_says() {
    let setup = Rig::with_peer("").await;
    let legs = [setup.invite(ENGINE).await, setup.invite("marine").await];
    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    let talking = setup.repeater.talk(&talk, &frames);
    tokio::join!(talking, setup.arbitrate(0), suspend(&setup.node)).0.unwrap();
    (&setup.mc, legs[0]).hears(Clip::Engine).await;
    setup.analog.hears(Clip::Engine).await;
}
