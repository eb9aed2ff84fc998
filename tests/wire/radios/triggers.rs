//! Calls that radios start.

use iwf_tests::{
    sim::{
        Tap,
        repeater::{Signal, Talk},
        station::{Answering, Station},
    },
    *,
};
use lmr_adapters::{Destination, RadioId};
use mcptt_core::flow::{AdHocGroupCallResponse, Flow, Participants, ReleaseReason};

const TRIGGERS: &str = "release_dial = 9999
[[trigger]]\nlmr = 'city'\ndial = 9990\ninvite = ['sip:ana@mc.example']\nradios = [{ first = 3100100, last = 3100199 }]
[[trigger]]\nlmr = 'city'\ntalkgroup = 77\ncriteria = 'role=dispatcher'
[[trigger]]\nlmr = 'city'\ndial = 9991\ninvite = ['sip:nobody@mc.example']
[[trigger]]\nlmr = 'city'\ndial = 9992\ninvite = ['sip:ana@mc.example', 'sip:3100102@lmr.example']\nhost = 'mc.example'
[[trigger]]\nlmr = 'marine'\ndtmf = '*91'\ninvite = ['sip:ana@mc.example']\n";

struct Setup {
    mc: Node,
    iwf: Node,
    system: McSystem,
    repeater: sim::repeater::Repeater,
    analog: sim::analog::AnalogChannel,
    _rig: Rig,
}

async fn start() -> Setup {
    let rig = Rig::new().await;
    let (system, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let ((marine, analog), (city, master)) =
        (rig.analog_channel(iwf.domain).await, rig.dmr_table("city", iwf.domain, 3_100_000));
    let mc = rig
        .node(
            system,
            &format!(
                "{}may_originate = true\n{}attributes = {{ role = 'dispatcher' }}\n",
                iwf.peer_table(),
                system.user_table("ana")
            ),
        )
        .await;
    let iwf = rig
        .node(iwf, &format!("{}{marine}release_dial = '#'\n{city}{TRIGGERS}", system.peer_table()))
        .await;
    Setup { mc, iwf, system, repeater: rig.repeater(master, 1).await, analog, _rig: rig }
}

#[tokio::test]
async fn first_words_wait_for_a_slow_answer_and_the_caller_hears_the_reply_and_ends_the_call() {
    let Setup { iwf, system, repeater, mc: _mc, _rig, .. } = &start().await;
    let mut manual = system.client_settings("ana");
    manual.answering = Answering::Ignore;
    let ana = Station::start(manual, Tap::default()).await.unwrap();
    repeater.talk(&Talk::private(ENGINE, 9990), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(invitation.caller.id, radio(ENGINE));
    assert!(call.group.is_in(&id("lmr.example")));
    ana.send(
        call.leg,
        Flow::CallResponse(AdHocGroupCallResponse::to(
            &invitation,
            Ok(invitation.sdp_offer.clone()),
        )),
    );
    (&ana, call.leg).hears(Clip::Engine).await;

    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
    repeater.talk(&Talk::private(ENGINE, 9990), &ambe(Clip::Harbour)).await.unwrap();
    (&ana, call.leg).hears(Clip::Harbour).await;
    repeater.call_alert(ENGINE, 9999).await.unwrap();
    assert_eq!(ana.ended(call.leg).await.unwrap(), ReleaseReason::UserRequested);
    iwf.wait_for_metric("iwf_calls_started_total role=\"host\"", 1).await;
    iwf.wait_until_idle().await;
}

#[tokio::test]
async fn a_call_alert_is_acknowledged_and_starts_one_call_however_often_it_is_repeated() {
    let setup = start().await;
    let ana = setup.system.client("ana").await;
    for _ in 0..2 {
        setup.repeater.call_alert(ENGINE, 9990).await.unwrap();
        let signal = within("an acknowledgement", setup.repeater.next_signal()).await;
        assert_eq!(
            signal,
            Some(Signal::Acknowledgement { from: RadioId(9990), to: RadioId(ENGINE) })
        );
    }
    let (call, _) = ana.invitation().await.unwrap();
    setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
    setup.iwf.wait_for_metric("iwf_calls_started_total", 1).await;
}

#[tokio::test]
async fn keying_a_trigger_talkgroup_calls_by_criteria() {
    let setup = start().await;
    let ana = setup.system.client("ana").await;
    setup.repeater.talk(&Talk::group(ENGINE, 77), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(invitation.criteria.as_deref(), Some("role=dispatcher"));
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn dtmf_starts_and_ends_a_call_from_an_analog_channel() {
    let setup = start().await;
    let ana = setup.system.client("ana").await;
    setup.analog.dtmf("*91").await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(invitation.caller.id, radio("marine"));
    setup.analog.talk(&narrow(Clip::Harbour)).await.unwrap();
    (&ana, call.leg).hears(Clip::Harbour).await;
    setup.analog.dtmf_tones("#").await.unwrap();
    ana.ended(call.leg).await.unwrap();
    setup.iwf.wait_until_idle().await;
}

#[tokio::test]
async fn a_call_that_is_handed_to_a_peer_shares_its_talkgroup_with_the_radios_that_the_peer_invites()
 {
    let setup = start().await;
    let ana = setup.system.client("ana").await;
    setup.repeater.talk(&Talk::private(ENGINE, 9992), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert!(call.group.is_in(&id("mc.example")) && invitation.caller.id == radio(ENGINE));
    (&ana, call.leg).hears(Clip::Engine).await;
    for (gauge, value) in
        [("iwf_legs_active", 2), ("iwf_calls_active", 1), ("iwf_talkgroups_leased", 1)]
    {
        setup.iwf.wait_for_metric(gauge, value).await;
    }
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.repeater.call_alert(ENGINE, 9999).await.unwrap();
    setup.mc.wait_until_idle().await;
    setup.iwf.wait_until_idle().await;
}

#[tokio::test]
async fn a_call_that_fails_is_answered_with_a_tone() {
    let setup = start().await;
    setup.repeater.talk(&Talk::private(ENGINE, 9991), &ambe(Clip::Engine)[..18]).await.unwrap();
    let tone = within("a tone", setup.repeater.next_transmission()).await.unwrap();
    assert_eq!(
        (tone.source, tone.destination),
        (RadioId(9991), Destination::Radio(RadioId(ENGINE)))
    );
    assert!(played(&tone.frames).iter().any(|sample| sample.unsigned_abs() > 1000));
    setup.iwf.wait_for_log(&["a radio's call failed", "404"]).await;
    setup.iwf.wait_until_idle().await;
}

#[tokio::test]
async fn only_permitted_radios_trigger_and_not_too_often_unless_in_an_emergency() {
    let setup = start().await;
    let brief = &ambe(Clip::Engine)[..6];
    for forbidden in [3_100_500, 999] {
        setup.repeater.talk(&Talk::private(forbidden, 9990), brief).await.unwrap();
    }
    setup.iwf.wait_for_metric("iwf_lmr_dropped_total cause=\"not_a_member\"", 2).await;
    assert!(!setup.iwf.has_metric("iwf_calls_started_total").await);

    for attempt in 1..=5 {
        setup.repeater.talk(&Talk::private(ENGINE, 9991), brief).await.unwrap();
        setup.iwf.wait_for_metric("iwf_radio_calls_total", attempt).await;
    }
    setup.iwf.wait_for_metric("iwf_radio_calls_total outcome=\"rate_limited\"", 2).await;
    setup
        .repeater
        .talk(&Talk { emergency: true, ..Talk::private(ENGINE, 9991) }, brief)
        .await
        .unwrap();
    setup.iwf.wait_for_metric("iwf_calls_started_total", 4).await;
}

#[tokio::test]
async fn a_radio_with_the_release_right_ends_a_call_that_another_only_leaves() {
    let (rig, chief) = (Rig::new().await, ENGINE + 1);
    let system = rig.system("lmr.example");
    let (city, master) = rig.dmr_table("city", system.domain, 3_100_000);
    let right = format!("[[user]]\nid = '{}'\nrights = {{ release = true }}\n", radio(chief));
    let node = rig
        .node(system, &format!("{city}release_dial = 9999\n{right}{}", system.user_table("ana")))
        .await;
    let (repeater, ana) = (rig.repeater(master, 1).await, system.client("ana").await);
    let radios = [ENGINE, chief, ENGINE + 2].map(radio);
    let call = ana.call(ana.request(Participants::List(radios.to_vec()))).await.unwrap();

    repeater.call_alert(ENGINE, 9999).await.unwrap();
    node.wait_for_participants(&[radio("ana"), radio(chief), radio(ENGINE + 2)]).await;
    repeater.call_alert(chief, 9999).await.unwrap();
    assert_eq!(ana.ended(call.leg).await.unwrap(), ReleaseReason::UserRequested);
}
