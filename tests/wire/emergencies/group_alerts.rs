//! The emergency alert of a pre-arranged group (TS 24.379 12.1), between clients and radios.

use iwf_tests::{
    sim::{
        analog::AnalogChannel,
        repeater::{Repeater, Signal},
        station::{Event, Station},
    },
    *,
};
use lmr_adapters::{Destination, RadioId, Talkgroup};
use mcptt_core::{
    Urgency,
    flow::{Alert, CallType, Message, Modification, Participants, ReleaseReason},
};

/// The MC system owns the group, which has its clients Ana and Ben, and the radios of an IWF.
struct Setup {
    ana: Station,
    ben: Station,
    repeater: Repeater,
    analog: AnalogChannel,
    _nodes: [Node; 2],
    _rig: Rig,
}

async fn start() -> Setup {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let ((marine, analog), (city, master)) =
        (rig.analog_channel(iwf.domain).await, rig.dmr_table("city", iwf.domain, 3_100_000));
    let members = format!(
        "{}affiliations = ['{FIRE}']\nrights = {{ modify = true }}\n{}affiliations = ['{FIRE}']\n",
        mc.user_table("ana"),
        mc.user_table("ben")
    );
    let nodes = [
        rig.node(mc, &format!("{}{members}[[group]]\nid = '{FIRE}'\n", iwf.peer_table())).await,
        rig.node(
            iwf,
            &format!("{}{marine}{city}release_dial = 9999\n{FIRE_PATCH}", mc.peer_table()),
        )
        .await,
    ];
    let repeater = rig.repeater(master, 1).await;
    nodes[1].wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;
    let (ana, ben) = (mc.client("ana").await, mc.client("ben").await);
    Setup { ana, ben, repeater, analog, _nodes: nodes, _rig: rig }
}

fn alert_of(client: &Station, raised: bool) -> Alert {
    let mut alert = Alert::new(client.id().clone().into(), raised);
    (alert.group, alert.prearranged) = (Some(id(FIRE)), true);
    alert
}

/// Talkgroup 101 and the analog channel are each played something loud.
async fn assert_tones(repeater: &Repeater, analog: &AnalogChannel) {
    let on_dmr = within("a tone", repeater.next_transmission()).await.unwrap();
    assert_eq!(on_dmr.destination, Destination::Talkgroup(Talkgroup(101)));
    for samples in [played(&on_dmr.frames), within("a tone", analog.next_burst()).await] {
        assert!(samples.iter().filter(|sample| sample.unsigned_abs() > 1000).count() > 800);
    }
}

#[tokio::test]
async fn a_clients_alert_reaches_the_other_members_and_the_radios_and_is_cancelled() {
    let setup = start().await;
    for raised in [true, false] {
        setup.ben.tell(Message::Alert(alert_of(&setup.ben, raised))).await.unwrap().unwrap();
        let alert = next_alert(&setup.ana).await;
        assert_eq!(
            (alert.raised, alert.prearranged, alert.group, &alert.originator.id),
            (raised, true, Some(id(FIRE)), setup.ben.id())
        );
        let receipt = |event: &Event| match event {
            Event::Message(Message::AlertReceipt(receipt)) => Some(receipt.raised),
            _ => None,
        };
        assert_eq!(setup.ben.next("a receipt", receipt).await.unwrap(), raised);
        if raised {
            assert_tones(&setup.repeater, &setup.analog).await;
        }
    }
}

#[tokio::test]
async fn a_peers_alert_in_the_standard_form_is_a_tone_on_every_patched_system() {
    let setup = Rig::with_peer(FIRE_PATCH).await;
    let alert = Invite::default()
        .with_elements("<alert-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></alert-ind>")
        .with("3100102@", "iwf@")
        .with("adhoc-9@", "fire@")
        .as_message();
    assert_response(&alert.by_udp(setup.iwf.sip).await, 200, "MESSAGE");
    assert_tones(&setup.repeater, &setup.analog).await;
}

#[tokio::test]
async fn a_radios_alarm_on_a_patched_talkgroup_alerts_the_members_until_the_radio_cancels() {
    let setup = start().await;
    setup.repeater.emergency_alarm(ENGINE, 101).await.unwrap();
    for member in [&setup.ana, &setup.ben] {
        let alert = next_alert(member).await;
        assert_eq!(
            (alert.raised, alert.prearranged, alert.group, alert.originator.id),
            (true, true, Some(id(FIRE)), radio(ENGINE))
        );
    }
    assert_eq!(
        within("an acknowledgement", setup.repeater.next_signal()).await,
        Some(Signal::Acknowledgement { from: RadioId(101), to: RadioId(ENGINE) })
    );
    setup.repeater.call_alert(ENGINE, 9999).await.unwrap();
    for member in [&setup.ana, &setup.ben] {
        let cancel = next_alert(member).await;
        assert_eq!((cancel.raised, cancel.user()), (false, &radio(ENGINE)));
    }
}

#[tokio::test]
async fn only_a_member_with_the_modify_right_cancels_a_radios_alert() {
    let setup = start().await;
    setup.repeater.emergency_alarm(ENGINE, 101).await.unwrap();
    assert!(next_alert(&setup.ben).await.raised);
    let cancel_as = async |member: &Station| {
        let mut cancel = alert_of(member, false);
        cancel.originated_by = Some(radio(ENGINE));
        member.tell(Message::Alert(cancel)).await.unwrap()
    };
    assert_eq!(cancel_as(&setup.ben).await.unwrap_err().status(), 403);
    cancel_as(&setup.ana).await.unwrap();
    let cancel = next_alert(&setup.ben).await;
    assert_eq!(
        (cancel.raised, &cancel.originator.id, cancel.user()),
        (false, setup.ana.id(), &radio(ENGINE))
    );
}

#[tokio::test]
async fn a_member_who_has_left_the_call_is_told_of_its_emergency_by_message() {
    let Setup { ana, ben, _nodes: [owner, _], .. } = &start().await;
    let call = ana.call(ana.request(Participants::Prearranged(id(FIRE)))).await.unwrap();
    owner.wait_for_participants(&[ana.id().clone(), ben.id().clone(), radio("iwf")]).await;
    ben.leave(ben.invitation().await.unwrap().0.leg, ReleaseReason::UserRequested);
    owner.wait_for_participants(&[ana.id().clone(), radio("iwf")]).await;
    for (call_type, begins) in [(CallType::Emergency, true), (CallType::Normal, false)] {
        ana.modify(&call, Modification::CallType(call_type)).await.unwrap().unwrap();
        let pick = |event: &Event| match event {
            Event::Message(Message::InProgress(state)) => Some(state.clone()),
            _ => None,
        };
        let state = ben.next("a notification", pick).await.unwrap();
        assert_eq!(
            (&state.user.id, state.group, state.urgency, state.begins),
            (ana.id(), id(FIRE), Urgency::Emergency, begins)
        );
    }
}
