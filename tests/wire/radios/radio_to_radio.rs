//! Private calls and signals between radios on different repeaters, and queries to the gateway.

use iwf_tests::{
    sim::repeater::{Repeater, Signal, Talk},
    *,
};
use lmr_adapters::{Destination, RadioId};

const LADDER: u32 = ENGINE + 1;

/// [`ENGINE`] has been heard at the first repeater, and [`LADDER`] at the one that is returned.
async fn two_sites(more: &str) -> (PeerSetup, Repeater) {
    let setup = Rig::with_peer(more).await;
    let far = setup.rig.repeater(setup.master, 310_002).await;
    setup.repeater.talk(&Talk::group(ENGINE, 8), &[]).await.unwrap();
    far.talk(&Talk::group(LADDER, 8), &[]).await.unwrap();
    (setup, far)
}

/// Checks that `to` hears `talk` from `from` bit for bit, and gives whether it was an emergency.
async fn crosses(from: &Repeater, talk: &Talk, to: &Repeater) -> bool {
    let said = &ambe(Clip::Engine)[..54];
    from.talk(talk, said).await.unwrap();
    let heard = within("the private call", to.next_transmission()).await.unwrap();
    assert_eq!((heard.source, heard.destination), (talk.radio, talk.destination));
    assert!(heard.frames.windows(said.len()).any(|it| it.iter().map(|(_, frame)| frame).eq(said)));
    heard.emergency
}

#[tokio::test]
async fn a_private_call_and_its_reply_reach_the_other_radio_and_nobody_else() {
    let (setup, far) = two_sites("").await;
    let third = setup.rig.repeater(setup.master, 310_003).await;
    let legs = [setup.invite(ENGINE).await, setup.invite(LADDER).await];
    assert!(!crosses(&setup.repeater, &Talk::private(ENGINE, LADDER), &far).await);
    assert!(!crosses(&far, &Talk::private(LADDER, ENGINE), &setup.repeater).await);
    // Neither an unknown radio nor a call to one crosses.
    for (from, to) in [(999, LADDER), (ENGINE, 999)] {
        setup.repeater.talk(&Talk::private(from, to), &ambe(Clip::Engine)[..6]).await.unwrap();
    }
    tokio::join!(assert_silent(&third), assert_silent(&far), assert_silent(&setup.repeater));
    assert!(!setup.has_floor_request() && !legs.iter().any(|&leg| setup.mc.has_heard(leg)));
    setup.node.wait_for_metric("iwf_radio_to_radio_total kind=\"speech\"", 2).await;
    setup.node.wait_for_participants(&[radio(ENGINE), radio(LADDER)]).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn a_private_call_needs_no_vocoder_and_finds_a_radio_that_has_not_been_heard() {
    let setup = Rig::with_peer("vocoder = 'none'\n").await;
    let far = setup.rig.repeater(setup.master, 310_002).await;
    crosses(&setup.repeater, &Talk::private(ENGINE, LADDER), &far).await;
    assert_silent(&setup.repeater).await;
}

#[tokio::test]
async fn an_emergency_reaches_the_radio_that_it_is_addressed_to_and_the_callers_call() {
    let (setup, far) = two_sites("").await;
    let mut talk = Talk::private(ENGINE, LADDER);
    talk.emergency = true;
    assert!(crosses(&setup.repeater, &talk, &far).await);

    let leg = setup.invite(ENGINE).await;
    let host = async {
        setup.accept_modification(leg).await;
        setup.arbitrate(0).await
    };
    assert!(tokio::join!(crosses(&setup.repeater, &talk, &far), host).0);
    assert!(setup.mc.has_heard(leg));
}

#[tokio::test]
async fn a_private_call_gives_way_to_the_call_that_its_listener_is_in() {
    let (setup, far) = two_sites("reach = 'private'\n").await;
    let legs = [setup.invite(LADDER).await];
    let dispatcher = async {
        pause(600).await;
        setup.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    };
    let (talk, frames) = (Talk::private(ENGINE, LADDER), ambe(Clip::Engine));
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), dispatcher);
    let cut = within("the private call", far.next_transmission()).await.unwrap();
    assert_eq!(
        (cut.source, cut.destination),
        (RadioId(ENGINE), Destination::Radio(RadioId(LADDER)))
    );
    assert!(cut.frames.len() < frames.len() / 2);
    // The slot takes up to two bursts to change hands, and what is said meanwhile is lost.
    assert_heard_from(120, Clip::Dispatcher, &within("speech", far.next_burst()).await).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn a_signal_is_answered_only_by_the_radio_that_it_names() {
    let (setup, far) = two_sites("alert_preambles = 1\n").await;
    let (engine, ladder) = (RadioId(ENGINE), RadioId(LADDER));
    setup.repeater.call_alert(ENGINE, LADDER).await.unwrap();
    let alert = within("the alert", far.next_signal()).await;
    assert_eq!(alert, Some(Signal::Alert { from: engine, to: ladder }));
    assert_no_signal(&setup.repeater).await;

    far.acknowledge_alerts_for([LADDER]);
    let answer = Some(Signal::Acknowledgement { from: ladder, to: engine });
    setup.repeater.call_alert(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the acknowledgement", setup.repeater.next_signal()).await, answer);
    setup.repeater.radio_check(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the answer to the check", setup.repeater.next_signal()).await, answer);
    setup.repeater.call_request(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the answer to the request", setup.repeater.next_signal()).await, answer);
    setup.node.wait_for_metric("iwf_radio_to_radio_total", 4).await;
}

#[tokio::test]
async fn the_gateway_answers_queries_for_its_own_ids_and_starts_no_call() {
    let setup = Rig::with_peer(
        "default_radio_id = 3109000\nrelease_dial = 9999\n\
         [[user]]\nid = 'sip:ana@mc.example'\nradio_ids = { city = 3109001 }\n\
         [[trigger]]\nlmr = 'city'\ndial = 9990\ninvite = ['sip:ana@mc.example']\n",
    )
    .await;
    let leg = setup.invite(ENGINE).await;
    for dialled in [3_109_000, 3_109_001, 9990, 9999] {
        let answer = Some(Signal::Acknowledgement { from: RadioId(dialled), to: RadioId(ENGINE) });
        setup.repeater.radio_check(ENGINE, dialled).await.unwrap();
        assert_eq!(within("an answer", setup.repeater.next_signal()).await, answer);
        setup.repeater.call_request(ENGINE, dialled).await.unwrap();
        assert_eq!(within("an answer", setup.repeater.next_signal()).await, answer);
    }
    for (from, to) in [(999, 3_109_000), (ENGINE, 999)] {
        setup.repeater.radio_check(from, to).await.unwrap();
    }
    assert_no_signal(&setup.repeater).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"not_a_trigger\"", 2).await;
    setup.node.wait_for_participants(&[radio(ENGINE)]).await;
    setup.release(&[leg]).await;
}

async fn assert_no_signal(repeater: &Repeater) {
    tokio::select! {
        signal = repeater.next_signal() => panic!("{signal:?}"),
        () = pause(700) => {}
    }
}
