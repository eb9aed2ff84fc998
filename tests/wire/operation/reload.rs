//! A reload changes what it must, and no call that it need not.

use iwf_tests::{sim::repeater::Talk, *};
use mcptt_core::flow::{Participants, ReleaseReason};
use serde_json::json;

#[tokio::test]
async fn users_criteria_groups_peers_and_adapters_come_and_go_around_a_call() {
    let setup = Rig::with_client("# more\n").await;
    let ClientSetup { node, ana, rig, iwf: system, repeater, .. } = &setup;
    let call = setup.call(ENGINE).await.unwrap();
    let ((marine, analog), mc) =
        (rig.analog_channel(system.domain).await, rig.system("mc.example"));
    rig.write("roster.csv", "radio_id,role\n3100105,fire\n");
    let more = format!(
        "{marine}{}{}[roster]\nfile = 'roster.csv'\n[criteria]\ncrew = 'role=fire'\n\
         [[group]]\nid = 'sip:fire@lmr.example'\ntalkgroups = [{{ lmr = 'city', id = 101 }}]\n",
        mc.peer_table(),
        system.user_table("ben"),
    );
    node.edit("# more\n", &more);
    node.edit("[9001, 9002]", "[9001, 9003]");
    node.signal("HUP");
    node.wait_for_log(&["configuration reloaded"]).await;
    node.wait_for_metric("iwf_lmr_link_up lmr=\"marine\"", 1).await;

    assert_eq!(
        node.api("GET", "matches?criteria=crew", "").await.1,
        json!({ "users": ["sip:3100105@lmr.example"] })
    );
    let ben = system.client("ben").await;
    let second = ben.call(ben.request(Participants::List(vec![radio("marine")]))).await.unwrap();
    let speech = wide(Clip::Dispatcher);
    _ = tokio::join!(ben.talk(second.leg, &speech), ana.talk(call.leg, &speech));
    analog.hears(Clip::Dispatcher).await;
    repeater.hears(Clip::Dispatcher).await;
    let peer = mc.scripted_peer(*system).await;
    let affiliation = mcptt_core::flow::Message::Affiliation {
        user: id("sip:cem@mc.example"),
        group: id("sip:fire@lmr.example"),
        affiliated: true,
    };
    peer.tell(affiliation.clone()).await.unwrap().unwrap();
    repeater.talk(&Talk::group(ENGINE + 2, 101), &ambe(Clip::Engine)[..18]).await.unwrap();
    assert_eq!(peer.invitation().await.unwrap().0.group, id("sip:fire@lmr.example"));

    node.edit(&more, "");
    node.reload().await;
    ben.ended(second.leg).await.unwrap();
    node.wait_for_metric("iwf_calls_active", 1).await;
    assert!(!node.has_metric("iwf_lmr_link_up lmr=\"marine\"").await);
    assert_eq!(node.metric("iwf_clients_registered").await, 1.0);
    assert_eq!(peer.tell(affiliation).await.unwrap().unwrap_err().status(), 403);
    assert_eq!(node.api("GET", "matches?criteria=role%3Dfire", "").await.1, json!({ "users": [] }));
    repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
    (ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_changed_adapter_starts_again_on_the_same_address() {
    let setup = Rig::with_client("").await;
    let call = setup.call(ENGINE).await.unwrap();
    setup.node.edit("talkgroup_pool", "colour_code = 7\ntalkgroup_pool");
    setup.node.reload().await;
    assert_eq!(setup.ana.ended(call.leg).await.unwrap(), ReleaseReason::SecondLastParticipant);
    setup.node.wait_until_idle().await;
    pause(1500).await;
    let repeater = setup.rig.repeater(setup.master, 2).await;
    setup.node.wait_for_metric("iwf_lmr_link_up", 1).await;
    let call = setup.call(ENGINE).await.unwrap();
    setup.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_bad_file_changes_nothing() {
    let setup = Rig::with_client("").await;
    let node = &setup.node;
    node.edit("last = 3100999", "last = 3100000");
    for (old, new, error) in [
        ("[media]", "[media]\ndcsp = 1", "did you mean `dscp`"),
        ("dcsp", "dscp", "media: cannot change"),
    ] {
        node.edit(old, new);
        let (status, body) = node.api("POST", "reload", "").await;
        assert!(status == 422 && body["errors"][0].as_str().unwrap().contains(error), "{body}");
    }
    assert_eq!(node.metric("iwf_config_last_reload_successful").await, 0.0);
    setup.call(ENGINE).await.unwrap();
}
