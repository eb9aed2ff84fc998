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
    rig: &Rig,
    group: &str,
    name: impl std::fmt::Display,
    call_type: CallType,
) -> Result<LegId, Refusal> {
    let mut request = rig.invitation(group, radio(name));
    request.options.call_type = call_type;
    rig.send(request).await
}

#[tokio::test]
async fn radios_are_shown_an_upgrade_and_its_cancellation() {
    let rig = Rig::new("").await;
    let leg = rig.invite(ENGINE).await;
    for call_type in [CallType::Emergency, CallType::Normal] {
        let update = CallTypeUpdate::new(
            id::<mcptt_core::McpttId>("sip:ana@mc.example").into(),
            id("sip:adhoc-1@mc.example"),
            call_type,
        );
        rig.mc.send(leg, Flow::CallTypeUpdate(update));
        pause(500).await;
        rig.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)[..9600]).await;
        assert_eq!(
            within("speech", rig.repeater.next_transmission()).await.unwrap().emergency,
            call_type == CallType::Emergency
        );
    }
    rig.release(&[leg]).await;
}

#[tokio::test]
async fn emergency_speech_upgrades_the_call_and_takes_the_floor_from_a_dispatcher() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let (city, master) = lab.dmr("city", iwf.domain, 3_100_000);
    let _nodes = [
        lab.node(mc, &(iwf.peer() + &mc.user("ana"))).await,
        lab.node(iwf, &(mc.peer() + &city)).await,
    ];
    let (repeater, ana) = (lab.repeater(master, 1).await, mc.client("ana").await);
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
    let rig =
        Rig::new("[[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['sip:ana@mc.example']\n")
            .await;
    let talk = Talk {
        position: Some(Position { latitude: -33.86, longitude: 151.21 }),
        ..Talk::group(ENGINE, 8)
    };
    rig.repeater.talk(&talk, &ambe(Clip::Engine)[..36]).await.unwrap();
    rig.repeater.emergency_alarm(ENGINE, 8).await.unwrap();

    let alert = rig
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
    let (call, invitation) = rig.mc.invitation().await.unwrap();
    assert_eq!(
        (Some(call.group), invitation.options.call_type),
        (alert.group, CallType::Emergency)
    );
    assert_eq!(
        within("an acknowledgement", rig.repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(8), to: RadioId(ENGINE) })
    );
}

#[tokio::test]
async fn a_more_urgent_call_takes_a_busy_radio_and_a_busy_channel() {
    let rig = Rig::new("").await;
    for name in [ENGINE.to_string(), "marine".to_owned()] {
        let normal = invite(&rig, "normal", &name, CallType::Normal).await.unwrap();
        let peril = invite(&rig, "peril", &name, CallType::ImminentPeril).await.unwrap();
        assert_eq!(rig.mc.ended(normal).await.unwrap(), ReleaseReason::Displaced);
        let emergency = invite(&rig, "emergency", &name, CallType::Emergency).await.unwrap();
        assert_eq!(rig.mc.ended(peril).await.unwrap(), ReleaseReason::Displaced);
        assert_eq!(
            invite(&rig, "second", &name, CallType::Emergency).await.unwrap_err().status(),
            486
        );
        rig.release(&[emergency]).await;
    }
}

#[tokio::test]
async fn an_emergency_takes_the_last_talkgroup_from_the_least_urgent_call() {
    let rig = Rig::new("").await;
    let peril = invite(&rig, "peril", ENGINE, CallType::ImminentPeril).await.unwrap();
    let normal = [rig.invite(ENGINE + 1).await, rig.invite(ENGINE + 2).await];
    let bystander = rig.invite("marine").await;
    let emergency = invite(&rig, "emergency", ENGINE + 3, CallType::Emergency).await.unwrap();
    for leg in normal {
        assert_eq!(rig.mc.ended(leg).await.unwrap(), ReleaseReason::Displaced);
    }
    rig.node.reaches("iwf_legs_active", 3).await;
    assert_eq!(
        invite(&rig, "another", ENGINE + 4, CallType::ImminentPeril).await.unwrap_err().status(),
        503
    );
    rig.release(&[peril, bystander, emergency]).await;
}

#[tokio::test]
async fn an_emergency_takes_the_timeslot() {
    let rig = Rig::new("").await;
    let legs = [
        rig.invite(ENGINE).await,
        invite(&rig, "emergency", ENGINE + 1, CallType::Emergency).await.unwrap(),
    ];
    let (routine, urgent) = (wide(Clip::Dispatcher), wide(Clip::Engine));
    let interrupt = async {
        pause(600).await;
        rig.say("sip:ben@mc.example", &legs[1..], &urgent).await;
    };
    tokio::join!(rig.say("sip:ana@mc.example", &legs[..1], &routine), interrupt);
    let displaced = within("speech", rig.repeater.next_transmission()).await.unwrap();
    assert!(!displaced.emergency && displaced.terminator && displaced.frames.len() < 80);
    rig.repeater.hears(Clip::Engine).await;
    rig.release(&legs).await;
}
