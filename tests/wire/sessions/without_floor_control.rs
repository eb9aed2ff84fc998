//! A caller who offers no floor control shares the floor with a radio.

use iwf_tests::sim::repeater::Talk;

use super::*;

#[tokio::test]
async fn a_radio_that_replies_soon_after_the_caller_stops_is_heard() {
    let setup = Rig::with_client("").await;
    let ClientSetup { ana, repeater, node, .. } = &setup;
    let mut request = ana.request(Participants::List(vec![radio(ENGINE)]));
    request.sdp_offer.floor = None;
    let call = ana.call(request).await.unwrap();
    ana.play(&[call.leg], 1, &wide(Clip::Dispatcher)).await.unwrap();
    // This is well within T1, for which the floor of a talker with floor control would be held.
    pause(1200).await;
    repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)[..25]).await.unwrap();
    node.wait_for_log(&["transmission over", "played"]).await;
    assert!(ana.has_heard(call.leg));
}
