//! Private calls and signals between radios on different repeaters, and queries to the gateway.

use iwf_tests::{
    sim::repeater::{Repeater, Signal, Talk},
    *,
};
use lmr_adapters::{Destination, RadioId};

const LADDER: u32 = ENGINE + 1;

/// [`ENGINE`] has been heard at the rig's repeater, and [`LADDER`] at the one that is returned.
async fn two_sites(more: &str) -> (Rig, Repeater) {
    let rig = Rig::new(more).await;
    let far = rig.lab.repeater(rig.master, 310_002).await;
    rig.repeater.talk(&Talk::group(ENGINE, 8), &[]).await.unwrap();
    far.talk(&Talk::group(LADDER, 8), &[]).await.unwrap();
    (rig, far)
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
    let (rig, far) = two_sites("").await;
    let third = rig.lab.repeater(rig.master, 310_003).await;
    let legs = [rig.invite(ENGINE).await, rig.invite(LADDER).await];
    assert!(!crosses(&rig.repeater, &Talk::private(ENGINE, LADDER), &far).await);
    assert!(!crosses(&far, &Talk::private(LADDER, ENGINE), &rig.repeater).await);
    // Neither a stranger nor a call to one crosses.
    for (from, to) in [(999, LADDER), (ENGINE, 999)] {
        rig.repeater.talk(&Talk::private(from, to), &ambe(Clip::Engine)[..6]).await.unwrap();
    }
    tokio::join!(assert_silent(&third), assert_silent(&far), assert_silent(&rig.repeater));
    assert!(!rig.has_floor_request() && !legs.iter().any(|&leg| rig.mc.has_heard(leg)));
    rig.node.reaches("iwf_radio_to_radio_total kind=\"speech\"", 2).await;
    rig.node.has_joined(&[radio(ENGINE), radio(LADDER)]).await;
    rig.release(&legs).await;
}

#[tokio::test]
async fn a_private_call_needs_no_vocoder_and_finds_a_radio_that_has_not_been_heard() {
    let rig = Rig::new("vocoder = 'none'\n").await;
    let far = rig.lab.repeater(rig.master, 310_002).await;
    crosses(&rig.repeater, &Talk::private(ENGINE, LADDER), &far).await;
    assert_silent(&rig.repeater).await;
}

#[tokio::test]
async fn an_emergency_reaches_the_radio_that_it_is_addressed_to_and_the_callers_call() {
    let (rig, far) = two_sites("").await;
    let mut talk = Talk::private(ENGINE, LADDER);
    talk.emergency = true;
    assert!(crosses(&rig.repeater, &talk, &far).await);

    let leg = rig.invite(ENGINE).await;
    let host = async {
        rig.accept_modification(leg).await;
        rig.arbitrate(0).await
    };
    assert!(tokio::join!(crosses(&rig.repeater, &talk, &far), host).0);
    assert!(rig.mc.has_heard(leg));
}

#[tokio::test]
async fn a_private_call_gives_way_to_the_call_that_its_listener_is_in() {
    let (rig, far) = two_sites("reach = 'private'\n").await;
    let legs = [rig.invite(LADDER).await];
    let dispatcher = async {
        pause(600).await;
        rig.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    };
    let (talk, frames) = (Talk::private(ENGINE, LADDER), ambe(Clip::Engine));
    _ = tokio::join!(rig.repeater.talk(&talk, &frames), dispatcher);
    let cut = within("the private call", far.next_transmission()).await.unwrap();
    assert_eq!(
        (cut.source, cut.destination),
        (RadioId(ENGINE), Destination::Radio(RadioId(LADDER)))
    );
    assert!(cut.frames.len() < frames.len() / 2);
    far.hears(Clip::Dispatcher).await;
    rig.release(&legs).await;
}

#[tokio::test]
async fn a_signal_is_answered_only_by_the_radio_that_it_names() {
    let (rig, far) = two_sites("alert_preambles = 1\n").await;
    let (engine, ladder) = (RadioId(ENGINE), RadioId(LADDER));
    rig.repeater.call_alert(ENGINE, LADDER).await.unwrap();
    let alert = within("the alert", far.next_signal()).await;
    assert_eq!(alert, Some(Signal::Alert { from: engine, to: ladder }));
    assert_no_signal(&rig.repeater).await;

    far.acknowledge_alerts_for([LADDER]);
    let answer = Some(Signal::Acknowledgement { from: ladder, to: engine });
    rig.repeater.call_alert(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the acknowledgement", rig.repeater.next_signal()).await, answer);
    rig.repeater.radio_check(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the answer to the check", rig.repeater.next_signal()).await, answer);
    rig.repeater.call_request(ENGINE, LADDER).await.unwrap();
    assert_eq!(within("the answer to the request", rig.repeater.next_signal()).await, answer);
    rig.node.reaches("iwf_radio_to_radio_total", 4).await;
}

#[tokio::test]
async fn the_gateway_answers_queries_for_its_own_ids_and_starts_no_call() {
    let rig = Rig::new(
        "default_radio_id = 3109000\nrelease_dial = 9999\n\
         [[user]]\nid = 'sip:ana@mc.example'\nradio_ids = { city = 3109001 }\n\
         [[trigger]]\nlmr = 'city'\ndial = 9990\ninvite = ['sip:ana@mc.example']\n",
    )
    .await;
    let leg = rig.invite(ENGINE).await;
    for dialled in [3_109_000, 3_109_001, 9990, 9999] {
        let answer = Some(Signal::Acknowledgement { from: RadioId(dialled), to: RadioId(ENGINE) });
        rig.repeater.radio_check(ENGINE, dialled).await.unwrap();
        assert_eq!(within("an answer", rig.repeater.next_signal()).await, answer);
        rig.repeater.call_request(ENGINE, dialled).await.unwrap();
        assert_eq!(within("an answer", rig.repeater.next_signal()).await, answer);
    }
    for (from, to) in [(999, 3_109_000), (ENGINE, 999)] {
        rig.repeater.radio_check(from, to).await.unwrap();
    }
    assert_no_signal(&rig.repeater).await;
    rig.node.reaches("iwf_lmr_dropped_total cause=\"not_a_trigger\"", 2).await;
    rig.node.has_joined(&[radio(ENGINE)]).await;
    rig.release(&[leg]).await;
}

async fn assert_no_signal(repeater: &Repeater) {
    tokio::select! {
        signal = repeater.next_signal() => panic!("{signal:?}"),
        () = pause(700) => {}
    }
}
