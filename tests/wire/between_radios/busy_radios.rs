//! A P25 radio has one unit-to-unit call, and what it says there goes to that call's other party.

use std::time::Duration;

use iwf_tests::{
    sim::rfss::{Outcome, UnitTalk},
    *,
};
use mcptt_core::flow::Participants;
use tokio::time::timeout;

use super::{ANA, P25Setup, emergency};

/// Radio 9 calls radio 8, with and without an availability check, and is refused.
async fn radio_8_is_busy(setup: &P25Setup) {
    let busy = async || setup.node.metric("iwf_lmr_dropped_total cause=\"busy\"").await;
    let mut talk = UnitTalk::new(9, 8);
    assert_eq!(setup.talk(&talk).await, Outcome::Denied);
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"busy\"", 1).await;

    // A direct call is answered and then released, so its request to talk may get no answer at all.
    talk.direct = true;
    let frames = imbe(Clip::Engine);
    let request = timeout(Duration::from_millis(400), setup.rfss.talk_to_unit(&talk, &frames));
    _ = request.await;
    wait_until("a second count of busy", async || busy().await >= 2.0).await;
    within("BYE", setup.rfss.unit_in_call(9, false)).await.unwrap();
}

#[tokio::test]
async fn a_radio_in_a_private_call_with_mcptt_is_busy_and_stays_in_it() {
    let setup = P25Setup::start("", &[7001]).await;
    let ana = &setup.ana;
    let call = ana.call(ana.request(Participants::Private(radio("p25-8")))).await.unwrap();
    within("INVITE", setup.rfss.unit_in_call(8, true)).await.unwrap();
    radio_8_is_busy(&setup).await;

    assert_eq!(setup.talk(&UnitTalk::new(8, ANA)).await, Outcome::Sent);
    (ana, call.leg).hears(Clip::Engine).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    setup.radio_hears(8, ANA, Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_radio_in_a_call_with_another_is_busy_and_its_reply_goes_to_that_one() {
    let setup = P25Setup::start("", &[7001]).await;
    setup.crosses(&UnitTalk::new(7, 8)).await;
    radio_8_is_busy(&setup).await;
    setup.crosses(&UnitTalk::new(8, 7)).await;
}

#[tokio::test]
async fn an_mcptt_call_ends_a_normal_call_between_radios() {
    let setup = P25Setup::start("", &[7001]).await;
    let ana = &setup.ana;
    setup.crosses(&UnitTalk::new(7, 8)).await;
    let call = ana.call(ana.request(Participants::Private(radio("p25-8")))).await.unwrap();
    within("BYE", setup.rfss.unit_in_call(7, false)).await.unwrap();
    pause(200).await;
    assert_eq!(setup.talk(&UnitTalk::new(8, ANA)).await, Outcome::Sent);
    (ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn an_emergency_takes_a_radio_from_a_normal_call_and_is_not_ended_by_one() {
    let setup = P25Setup::start("", &[7001]).await;
    let ana = &setup.ana;
    let private = || ana.request(Participants::Private(radio("p25-8")));
    let call = ana.call(private()).await.unwrap();
    within("INVITE", setup.rfss.unit_in_call(8, true)).await.unwrap();
    setup.crosses(&emergency(7, 8)).await;
    within("release", ana.ended(call.leg)).await.unwrap();

    if let Ok(call) = ana.call(private()).await {
        within("release", ana.ended(call.leg)).await.unwrap();
    }
    setup.crosses(&UnitTalk::new(8, 7)).await;
}
