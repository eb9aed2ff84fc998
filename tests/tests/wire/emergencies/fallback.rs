//! An emergency in a call where nobody answers is reported, or goes to the emergency trigger.

use std::time::Duration;

use iwf_tests::{
    sim::repeater::{Signal, Talk},
    *,
};
use mcptt_core::flow::{CallType, Flow, Modification, ModifyRequest, Participants};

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
    let scene = Scene::new(Lab::new().await, &desk_and_trigger("desk")).await;
    let desk = scene.place.client("desk").await;
    scene.call(ENGINE).await.unwrap();
    pause(200).await;
    drop(scene.ana);
    scene.repeater.talk(&emergency_on(9001), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = desk.invitation().await.unwrap();
    assert_eq!(invitation.options.call_type, CallType::Emergency);
    (&desk, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn speech_that_outlasts_the_wait_for_a_dead_listener_is_played_again_from_its_start() {
    let scene = Scene::new(Lab::new().await, &desk_and_trigger("desk")).await;
    let desk = scene.place.client("desk").await;
    scene.call(ENGINE).await.unwrap();
    pause(200).await;
    drop(scene.ana);
    let (mut frames, talk) = (ambe(Clip::Engine), emergency_on(9001));
    let said = frames.len();
    frames.extend(ambe(Clip::Engine).into_iter().cycle().take(216 - said));
    scene.repeater.talk(&talk, &frames).await.unwrap();
    let (call, _) = desk.invitation().await.unwrap();
    let heard = desk.heard(call.leg).await.unwrap();
    assert!(heard.payloads.len() >= frames.len(), "{} frames", heard.payloads.len());
}

#[tokio::test]
async fn speech_on_a_patched_talkgroup_does_not_wait_for_a_dead_server() {
    let rig = Rig::new(&(desk_and_trigger("desk") + FIRE_PATCH)).await;
    let desk = rig.iwf.client("desk").await;
    drop(rig.mc);
    rig.repeater.talk(&emergency_on(101), &ambe(Clip::Engine)).await.unwrap();
    let (call, _) = desk.invitation().await.unwrap();
    (&desk, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn the_upgrade_of_a_standing_group_names_the_radio() {
    let rig = Rig::new(FIRE_PATCH).await;
    let leg = rig.invite_fire().await;
    let (talk, frames) = (emergency_on(101), ambe(Clip::Engine));
    let (_, upgrade) =
        tokio::join!(rig.repeater.talk(&talk, &frames[..18]), rig.accept_modification(leg));
    assert_eq!(upgrade.requester.id, radio(ENGINE));
}

#[tokio::test]
async fn a_reload_that_corrects_the_trigger_helps_an_alarm_that_is_waiting() {
    let scene = Scene::new(Lab::new().await, &desk_and_trigger("desk")).await;
    scene.repeater.emergency_alarm(ENGINE, 8).await.unwrap();
    scene.node.reaches("iwf_emergencies_waiting", 1).await;
    scene.node.edit("invite = ['sip:desk", "invite = ['sip:ana");
    scene.node.reload().await;
    assert_eq!(next_alert(&scene.ana).await.originator.id, radio(ENGINE));
    let signal = within("an acknowledgement", scene.repeater.next_signal()).await;
    assert!(matches!(signal, Some(Signal::Acknowledgement { .. })), "{signal:?}");
}

#[tokio::test]
async fn two_radios_in_an_emergency_do_not_count_as_each_others_help() {
    let scene = Scene::new(Lab::new().await, "").await;
    let radios = Participants::List(vec![radio(ENGINE), radio(ENGINE + 1)]);
    scene.ana.call(scene.ana.request(radios)).await.unwrap();
    pause(200).await;
    drop(scene.ana);
    for radio in [ENGINE, ENGINE + 1] {
        scene.repeater.emergency_alarm(radio, 9001).await.unwrap();
        pause(200).await;
    }
    let signal = tokio::time::timeout(Duration::from_secs(1), scene.repeater.next_signal()).await;
    assert!(signal.is_err(), "{signal:?}");
    scene.node.reaches("iwf_emergencies_waiting", 2).await;
}

#[tokio::test]
async fn a_clients_upgrade_that_nobody_answers_is_an_error() {
    let scene = Scene::new(Lab::new().await, &desk_and_trigger("desk")).await;
    let desk = scene.place.client("desk").await;
    let call = scene.call("desk").await.unwrap();
    pause(200).await;
    drop(desk);
    let upgrade = Modification::CallType(CallType::Emergency);
    let request = ModifyRequest::new(radio("ana").into(), call.group, upgrade);
    scene.ana.send(call.leg, Flow::ModifyRequest(request));
    scene.node.logs(&["ERROR", "nobody", "sip:ana@lmr.example"]).await;
    scene.node.reaches("iwf_emergencies_unreached_total", 1).await;
}

#[tokio::test]
async fn a_host_confirms_an_alarm_only_while_its_client_is_alive() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let (city, master) = lab.dmr("city", iwf.domain, 3_100_000);
    let _server = lab.node(mc, &(iwf.peer() + &mc.user("ana"))).await;
    let node = lab.node(iwf, &(mc.peer() + &city)).await;
    let (repeater, ana) = (lab.repeater(master, 1).await, mc.client("ana").await);
    node.reaches("iwf_lmr_link_up", 1).await;
    let radios = [ENGINE, ENGINE + 1];
    ana.call(ana.request(Participants::List(vec![radio(radios[0])]))).await.unwrap();
    repeater.emergency_alarm(ENGINE, 9001).await.unwrap();
    let signal = within("an acknowledgement", repeater.next_signal()).await;
    assert!(matches!(signal, Some(Signal::Acknowledgement { .. })), "{signal:?}");

    ana.call(ana.request(Participants::List(vec![radio(radios[1])]))).await.unwrap();
    pause(200).await;
    drop(ana);
    repeater.emergency_alarm(radios[1], 9002).await.unwrap();
    node.reaches("iwf_emergencies_waiting", 1).await;
}
