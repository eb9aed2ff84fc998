//! An emergency in a call where nobody answers is reported, or goes to the emergency trigger.

use std::time::Duration;

use iwf_tests::{
    sim::{
        Tap,
        repeater::{Signal, Talk},
        rfss::{self, Rfss, RfssSettings},
    },
    *,
};
use mcptt_core::flow::{
    CallType, Flow, Message, Modification, ModifyRequest, Participants, ReleaseReason,
};

fn desk_and_trigger(invitee: &str) -> String {
    format!(
        "\n[[user]]\nid = 'sip:desk@lmr.example'\npassword = '{PASSWORD}'\n\
        [[trigger]]\nlmr = 'city'\nemergency = true\ninvite = ['{}']\n",
        radio(invitee)
    )
}

fn emergency_on(talkgroup: u32) -> Talk {
    Talk { emergency: true, ..Talk::group(ENGINE, talkgroup) }
}

#[tokio::test]
async fn speech_to_a_listener_who_has_died_is_played_again_to_the_dispatcher() {
    let setup = Rig::with_client(&desk_and_trigger("desk")).await;
    let desk = setup.iwf.client("desk").await;
    setup.call(ENGINE).await.unwrap();
    pause(200).await;
    drop(setup.ana);
    setup.repeater.talk(&emergency_on(9001), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = desk.invitation().await.unwrap();
    assert_eq!(invitation.options.call_type, CallType::Emergency);
    (&desk, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn speech_that_outlasts_the_wait_for_a_dead_listener_is_played_again_from_its_start() {
    let setup = Rig::with_client(&desk_and_trigger("desk")).await;
    let desk = setup.iwf.client("desk").await;
    setup.call(ENGINE).await.unwrap();
    pause(200).await;
    drop(setup.ana);
    let (mut frames, talk) = (ambe(Clip::Engine), emergency_on(9001));
    let said = frames.len();
    frames.extend(ambe(Clip::Engine).into_iter().cycle().take(216 - said));
    setup.repeater.talk(&talk, &frames).await.unwrap();
    let (call, _) = desk.invitation().await.unwrap();
    let heard = desk.heard(call.leg).await.unwrap();
    assert!(heard.payloads.len() >= frames.len(), "{} frames", heard.payloads.len());
}

#[tokio::test]
async fn speech_on_a_patched_talkgroup_does_not_wait_for_a_dead_server() {
    let setup = Rig::with_peer(&(desk_and_trigger("desk") + FIRE_PATCH)).await;
    let desk = setup.iwf.client("desk").await;
    drop(setup.mc);
    setup.repeater.talk(&emergency_on(101), &ambe(Clip::Engine)).await.unwrap();
    let (call, _) = desk.invitation().await.unwrap();
    (&desk, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn the_upgrade_of_a_standing_group_names_the_radio() {
    let setup = Rig::with_peer(FIRE_PATCH).await;
    let leg = setup.invite_fire().await;
    let (talk, frames) = (emergency_on(101), ambe(Clip::Engine));
    let (_, upgrade) =
        tokio::join!(setup.repeater.talk(&talk, &frames[..18]), setup.accept_modification(leg));
    assert_eq!(upgrade.requester.id, radio(ENGINE));
}

#[tokio::test]
async fn a_reload_that_corrects_the_trigger_helps_an_alarm_that_is_waiting() {
    let setup = Rig::with_client(&desk_and_trigger("desk")).await;
    setup.repeater.emergency_alarm(ENGINE, 8).await.unwrap();
    setup.node.wait_for_metric("iwf_emergencies_waiting", 1).await;
    setup.node.edit("invite = ['sip:desk", "invite = ['sip:ana");
    setup.node.reload().await;
    assert_eq!(next_alert(&setup.ana).await.originator.id, radio(ENGINE));
    let signal = within("an acknowledgement", setup.repeater.next_signal()).await;
    assert!(matches!(signal, Some(Signal::Acknowledgement { .. })), "{signal:?}");
}

#[tokio::test]
async fn two_radios_in_an_emergency_do_not_count_as_each_others_help() {
    let setup = Rig::with_client("").await;
    let radios = Participants::List(vec![radio(ENGINE), radio(ENGINE + 1)]);
    setup.ana.call(setup.ana.request(radios)).await.unwrap();
    pause(200).await;
    drop(setup.ana);
    for radio in [ENGINE, ENGINE + 1] {
        setup.repeater.emergency_alarm(radio, 9001).await.unwrap();
        pause(200).await;
    }
    let signal = tokio::time::timeout(Duration::from_secs(1), setup.repeater.next_signal()).await;
    assert!(signal.is_err(), "{signal:?}");
    setup.node.wait_for_metric("iwf_emergencies_waiting", 2).await;
}

#[tokio::test]
async fn a_clients_upgrade_that_nobody_answers_is_an_error() {
    let setup = Rig::with_client(&desk_and_trigger("desk")).await;
    let desk = setup.iwf.client("desk").await;
    let call = setup.call("desk").await.unwrap();
    pause(200).await;
    drop(desk);
    let upgrade = Modification::CallType(CallType::Emergency);
    let request = ModifyRequest::new(radio("ana").into(), call.group, upgrade);
    setup.ana.send(call.leg, Flow::ModifyRequest(request));
    setup.node.wait_for_log(&["ERROR", "nobody", "sip:ana@lmr.example"]).await;
    setup.node.wait_for_metric("iwf_emergencies_unreached_total", 1).await;
}

#[tokio::test]
async fn a_clients_upgrade_does_not_reach_a_radio_that_may_be_off_until_speech_is_on_the_air() {
    let upgrade = async |talks: bool| {
        let setup = Rig::with_client("").await;
        let call = setup.call(ENGINE).await.unwrap();
        let emergency = Modification::CallType(CallType::Emergency);
        setup.ana.modify(&call, emergency).await.unwrap().unwrap();
        if talks {
            setup.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        }
        pause(8500).await;
        setup.node.wait_for_metric("iwf_emergencies_unreached_total", u32::from(!talks)).await;
    };
    tokio::join!(upgrade(false), upgrade(true));
}

#[tokio::test]
async fn telling_a_latecomer_of_an_emergency_does_not_declare_another() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let member = |name| system.user_table(name) + "affiliations = ['sip:fire@lmr.example']\n";
    let tables = "[[group]]\nid = 'sip:fire@lmr.example'\n".to_owned()
        + &member("ana")
        + &member("ben")
        + &system.user_table("cy");
    let node = rig.node(system, &tables).await;
    let (ana, _ben, cy) =
        tokio::join!(system.client("ana"), system.client("ben"), system.client("cy"));
    let fire = Participants::Prearranged(id("sip:fire@lmr.example"));
    let mut request = ana.request(fire.clone());
    request.options.call_type = CallType::Emergency;
    ana.call(request).await.unwrap();
    cy.tell(Message::Affiliations(vec![id("sip:fire@lmr.example")])).await.unwrap().unwrap();
    let (invited, _) = cy.invitation().await.unwrap();
    cy.leave(invited.leg, ReleaseReason::UserRequested);
    pause(200).await;
    // Cy asks for a normal call, and dies before the host can say what kind it is.
    cy.call(cy.request(fire)).await.unwrap();
    drop(cy);
    pause(8500).await;
    assert_eq!(node.metric("iwf_emergencies_unreached_total").await, 0.0);
}

#[tokio::test]
async fn a_p25_systems_cancellation_is_not_undone_by_held_speech() {
    let rig = Rig::new().await;
    let listen = rig.address();
    let site = Rfss::start(RfssSettings::new(listen, [7077]), Tap::default()).await.unwrap();
    let trigger = "[[trigger]]\nlmr = 'county'\ntalkgroup = 7077\ninvite = ['sip:ana@lmr.example']";
    let system = rig.system("lmr.example");
    let tables = format!("{}{trigger}{}", p25_table(listen, &[&site]), system.user_table("ana"));
    let node = rig.node(system, &tables).await;
    within("registration", site.registered()).await;
    let talk = rfss::Talk { emergency: true, ..rfss::Talk::group(7, 7077) };
    // Ana has not registered, so the speech waits for a call.
    _ = tokio::time::timeout(Duration::from_secs(2), site.talk(&talk, &imbe(Clip::Engine))).await;
    node.wait_for_metric("iwf_emergencies_waiting", 1).await;
    site.set_emergency(7077, false).await.unwrap();
    node.wait_for_metric("iwf_emergencies_waiting", 0).await;
    let ana = system.client("ana").await;
    let invitation = tokio::time::timeout(Duration::from_secs(4), ana.invitation()).await;
    assert!(invitation.is_err(), "{invitation:?}");
}

#[tokio::test]
async fn a_host_confirms_an_alarm_only_while_its_client_is_alive() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let _server = rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await;
    let node = rig.node(iwf, &(mc.peer_table() + &city)).await;
    let (repeater, ana) = (rig.repeater(master, 1).await, mc.client("ana").await);
    node.wait_for_metric("iwf_lmr_link_up", 1).await;
    let radios = [ENGINE, ENGINE + 1];
    ana.call(ana.request(Participants::List(vec![radio(radios[0])]))).await.unwrap();
    repeater.emergency_alarm(ENGINE, 9001).await.unwrap();
    let signal = within("an acknowledgement", repeater.next_signal()).await;
    assert!(matches!(signal, Some(Signal::Acknowledgement { .. })), "{signal:?}");

    ana.call(ana.request(Participants::List(vec![radio(radios[1])]))).await.unwrap();
    pause(200).await;
    drop(ana);
    repeater.emergency_alarm(radios[1], 9002).await.unwrap();
    node.wait_for_metric("iwf_emergencies_waiting", 1).await;
}
