//! Emergency in both directions, and what it displaces.

use iwf_tests::{
    sim::{
        repeater::{Signal, Talk},
        station::Event,
    },
    *,
};
use lmr_adapters::{Position, RadioId};
use mcptt_core::{
    LegId,
    floor::ParticipantEvent,
    flow::{CallType, CallTypeUpdate, Flow, Message, Participants, Refusal, ReleaseReason},
};

async fn invite(
    setup: &PeerSetup,
    group: &str,
    name: impl std::fmt::Display,
    call_type: CallType,
) -> Result<LegId, Refusal> {
    let mut request = setup.invitation(group, radio(name));
    request.options.call_type = call_type;
    setup.send(request).await
}

#[tokio::test]
async fn radios_are_shown_an_upgrade_and_its_cancellation() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    for call_type in [CallType::Emergency, CallType::Normal] {
        let update = CallTypeUpdate::new(
            id::<mcptt_core::McpttId>("sip:ana@mc.example").into(),
            id("sip:adhoc-1@mc.example"),
            call_type,
        );
        setup.mc.send(leg, Flow::CallTypeUpdate(update));
        setup.node.wait_for_emergency(call_type == CallType::Emergency).await;
        setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)[..9600]).await;
        assert_eq!(
            within("speech", setup.repeater.next_transmission()).await.unwrap().emergency,
            call_type == CallType::Emergency
        );
    }
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn emergency_speech_upgrades_the_call_and_takes_the_floor_from_a_dispatcher() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let _nodes = [
        rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await,
        rig.node(iwf, &(mc.peer_table() + &city)).await,
    ];
    let (repeater, ana) = (rig.repeater(master, 1).await, mc.client("ana").await);
    let call = ana.call(ana.request(Participants::List(vec![radio(ENGINE)]))).await.unwrap();
    ana.take_floor(call.leg).await.unwrap();

    repeater
        .talk(&Talk { emergency: true, ..Talk::group(ENGINE, 9001) }, &ambe(Clip::Engine))
        .await
        .unwrap();
    let update = ana.flow(call.leg, "an upgrade", |flow| {
        if let Flow::CallTypeUpdate(update) = flow { Some(update.clone()) } else { None }
    });
    let update = update.await.unwrap();
    assert_eq!((update.user.id, update.call_type), (radio(ENGINE), CallType::Emergency));
    ana.next("a revoke", |event| {
        matches!(event, Event::Participant(_, ParticipantEvent::Revoked(_))).then_some(())
    })
    .await
    .unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn the_alarm_is_an_alert_with_the_radios_position_and_then_a_call() {
    let setup = Rig::with_peer(
        "[[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['sip:ana@mc.example']\n",
    )
    .await;
    let talk = Talk {
        position: Some(Position { latitude: -33.86, longitude: 151.21 }),
        ..Talk::group(ENGINE, 8)
    };
    setup.repeater.talk(&talk, &ambe(Clip::Engine)[..36]).await.unwrap();
    setup.repeater.emergency_alarm(ENGINE, 8).await.unwrap();

    let alert = setup
        .mc
        .next("an alert", |event| {
            if let Event::Message(Message::Alert(alert)) = event {
                Some(alert.clone())
            } else {
                None
            }
        })
        .await
        .unwrap();
    assert_eq!(
        (alert.raised, alert.originator.id, alert.target),
        (true, radio(ENGINE), Some(id("sip:ana@mc.example")))
    );
    assert!(
        alert
            .location
            .unwrap()
            .distance_to(mcptt_core::location::Position::new(-33.86, 151.21).unwrap())
            < 10.0
    );
    let (call, invitation) = setup.mc.invitation().await.unwrap();
    assert_eq!(
        (Some(call.group), invitation.options.call_type),
        (alert.group, CallType::Emergency)
    );
    assert_eq!(
        within("an acknowledgement", setup.repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(8), to: RadioId(ENGINE) })
    );
}

#[tokio::test]
async fn a_more_urgent_call_takes_a_busy_radio_and_a_busy_channel() {
    let setup = Rig::with_peer("").await;
    for name in [ENGINE.to_string(), "marine".to_owned()] {
        let normal = invite(&setup, "normal", &name, CallType::Normal).await.unwrap();
        let peril = invite(&setup, "peril", &name, CallType::ImminentPeril).await.unwrap();
        assert_eq!(setup.mc.ended(normal).await.unwrap(), ReleaseReason::Displaced);
        let emergency = invite(&setup, "emergency", &name, CallType::Emergency).await.unwrap();
        assert_eq!(setup.mc.ended(peril).await.unwrap(), ReleaseReason::Displaced);
        assert_eq!(
            invite(&setup, "second", &name, CallType::Emergency).await.unwrap_err().status(),
            486
        );
        setup.release(&[emergency]).await;
    }
}

#[tokio::test]
async fn an_emergency_takes_the_last_talkgroup_from_the_least_urgent_call() {
    let setup = Rig::with_peer("").await;
    let peril = invite(&setup, "peril", ENGINE, CallType::ImminentPeril).await.unwrap();
    let normal = [setup.invite(ENGINE + 1).await, setup.invite(ENGINE + 2).await];
    let bystander = setup.invite("marine").await;
    let emergency = invite(&setup, "emergency", ENGINE + 3, CallType::Emergency).await.unwrap();
    for leg in normal {
        assert_eq!(setup.mc.ended(leg).await.unwrap(), ReleaseReason::Displaced);
    }
    setup.node.wait_for_metric("iwf_legs_active", 3).await;
    assert_eq!(
        invite(&setup, "another", ENGINE + 4, CallType::ImminentPeril).await.unwrap_err().status(),
        503
    );
    setup.release(&[peril, bystander, emergency]).await;
}

#[tokio::test]
async fn an_emergency_takes_the_timeslot() {
    let setup = Rig::with_peer("").await;
    let legs = [
        setup.invite(ENGINE).await,
        invite(&setup, "emergency", ENGINE + 1, CallType::Emergency).await.unwrap(),
    ];
    let (routine, urgent) = (wide(Clip::Dispatcher), wide(Clip::Engine));
    let interrupt = async {
        pause(600).await;
        setup.say("sip:ben@mc.example", &legs[1..], &urgent).await;
    };
    tokio::join!(setup.say("sip:ana@mc.example", &legs[..1], &routine), interrupt);
    let displaced = within("speech", setup.repeater.next_transmission()).await.unwrap();
    assert!(!displaced.emergency && displaced.terminator && displaced.frames.len() < 80);
    setup.repeater.hears(Clip::Engine).await;
    setup.release(&legs).await;
}
