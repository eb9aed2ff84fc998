//! Chat groups (TS 24.379 10.1.2), with clients and with patched talkgroups.

use iwf_tests::{
    sim::{
        repeater::Talk,
        station::{Call, Station},
    },
    *,
};
use mcptt_core::flow::{CallType, Modification, Participants, ReleaseReason};

use super::*;

const PATCH: &str = "talkgroups = [{ lmr = 'city', id = 101 }]\n";

async fn join(client: &Station, group: &str) -> Call {
    let mut request = client.request(Participants::Prearranged(id(group)));
    request.options.chat = true;
    client.call(request).await.unwrap()
}

/// Ana, and Ben who is affiliated, with a group of their node that has these keys.
async fn hosted(keys: &str) -> (ClientSetup, Station) {
    let ben = format!(
        "[[user]]\nid = 'sip:ben@lmr.example'\npassword = '{PASSWORD}'\naffiliations = ['{OPS}']"
    );
    let tables = format!("{ben}{OPS_GROUP}{keys}[calls]\nhang_time = '1s'");
    let setup = Rig::with_client(&tables).await;
    let ben = setup.iwf.client("ben").await;
    (setup, ben)
}

#[tokio::test]
async fn members_come_and_go_alone_and_only_an_emergency_calls_the_others_in() {
    let (ClientSetup { node, ana, rig: _rig, .. }, ben) = hosted("chat = true\n").await;
    let call = join(&ana, OPS).await;
    pause(2500).await;
    assert_eq!(node.participants().await, [ana.id().clone()]);

    let bens = ben.call(ben.request(Participants::Prearranged(id(OPS)))).await.unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    (&ben, bens.leg).hears(Clip::Dispatcher).await;
    ben.leave(bens.leg, ReleaseReason::UserRequested);
    node.wait_for_participants(&[ana.id().clone()]).await;

    ana.modify(&call, Modification::CallType(CallType::Emergency)).await.unwrap().unwrap();
    let (_, invitation) = ben.invitation().await.unwrap();
    assert_eq!(
        (invitation.options.chat, invitation.options.call_type),
        (true, CallType::Emergency)
    );
}

#[tokio::test]
async fn whoever_joins_hears_the_patched_talkgroup_and_the_session_ends_with_them() {
    let (setup, _ben) = hosted(&format!("chat = true\n{PATCH}")).await;
    let ClientSetup { node, ana, repeater, .. } = &setup;
    let call = join(ana, OPS).await;
    node.wait_for_participants(&[ana.id().clone(), radio("iwf")]).await;
    repeater.talk(&Talk::group(ENGINE, 101), &ambe(Clip::Engine)).await.unwrap();
    (ana, call.leg).hears(Clip::Engine).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
    assert_eq!(node.participants().await.len(), 2);
    ana.leave(call.leg, ReleaseReason::UserRequested);
    node.wait_until_idle().await;
}

#[tokio::test]
async fn a_client_that_takes_a_prearranged_group_for_a_chat_keeps_no_radio_from_the_others() {
    let (setup, ben) = hosted(PATCH).await;
    join(&setup.ana, OPS).await;
    setup.node.wait_for_participants(&[setup.ana.id().clone(), radio("iwf")]).await;
    setup.repeater.talk(&Talk::group(ENGINE, 101), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = ben.invitation().await.unwrap();
    assert!(!invitation.options.chat && ben.has_heard(call.leg));
}

#[tokio::test]
async fn the_node_joins_a_peers_chat_group_for_its_radios_and_again_after_a_restart() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (group, (city, master)) = (
        format!("[[group]]\nid = '{FIRE}'\nchat = true\n"),
        rig.dmr_table("city", iwf.domain, 3_100_000),
    );
    let host = rig.node(mc, &format!("{}{}{group}", iwf.peer_table(), mc.user_table("ana"))).await;
    let _node = rig.node(iwf, &format!("{}{city}{group}{PATCH}", mc.peer_table())).await;
    let repeater = rig.repeater(master, 1).await;
    host.wait_for_participants(&[radio("iwf")]).await;

    let host = host.crash_and_restart().await;
    host.wait_for_participants(&[radio("iwf")]).await;
    let ana = mc.client("ana").await;
    let call = join(&ana, FIRE).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
    repeater.talk(&Talk::group(ENGINE, 101), &ambe(Clip::Engine)).await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn radios_hear_each_other_while_nobody_else_has_joined() {
    let (setup, _ben) = hosted(&format!("chat = true\n{PATCH}")).await;
    let south = setup.rig.repeater(setup.master, 2).await;
    setup.repeater.talk(&Talk::group(ENGINE, 101), &ambe(Clip::Engine)).await.unwrap();
    south.hears(Clip::Engine).await;
    setup.node.wait_until_idle().await;
}

#[tokio::test]
async fn a_hosts_emergency_invitation_to_a_chat_group_reaches_the_radios() {
    let setup = Rig::with_peer(FIRE_PATCH).await;
    let invite = Invite::default()
        .with_elements("<emergency-ind><mcpttBoolean>true</mcpttBoolean></emergency-ind>")
        .with(">adhoc<", ">chat<")
        .with("3100102@", "iwf@")
        .with("adhoc-9@", "fire@");
    assert_response(&invite.by_udp(setup.iwf.sip).await, 200, "AMR-WB");
    assert_eq!(setup.node.api("GET", "status", "").await.1["calls"][0]["urgency"], "emergency");
}

#[tokio::test]
async fn a_radio_behind_a_gateways_proxy_does_not_become_a_member_of_its_own() {
    let rig = Rig::new().await;
    let (gateway, owner) = (rig.system("mc.example"), rig.system("lmr.example"));
    let node = rig.node(owner, &format!("{}{OPS_GROUP}", gateway.peer_table())).await;
    let caller = ("mcptt-calling-user-id", "sip:7@mc.example");
    let flow = "<flow xmlns='urn:iwf:ns:extensions:1.0'>by-proxy</flow></mcptt-Params>";
    let names = info(&[("session-type", "chat"), ("mcptt-request-uri", OPS), caller]);
    let parts = [sdp(96, true), names.replace("</mcptt-Params>", flow)];
    let gateway = gateway.raw_peer(owner).await;
    gateway.call(&[], &parts).await;
    assert_eq!(node.participants().await, [id(&gateway.id)]);
}

#[tokio::test]
async fn a_members_emergency_call_does_not_wait_for_their_affiliation() {
    let (setup, ben) = hosted("").await;
    let mut request = setup.ana.request(Participants::Prearranged(id(OPS)));
    assert!(setup.ana.call(request.clone()).await.unwrap_err().to_string().contains("120"));
    request.options.call_type = CallType::Emergency;
    setup.ana.call(request).await.unwrap();
    assert_eq!(ben.invitation().await.unwrap().1.caller.id, *setup.ana.id());
}
