//! DMR as the peer of a master, and over OpenBridge. The far end is another gateway, with a client.

use iwf_tests::*;
use mcptt_core::flow::Participants;

/// A gateway whose client Ana is patched to talkgroup 101 of a link with these keys.
async fn gateway(rig: &Rig, domain: &'static str, own_id: u32, link: &str) -> (Node, McSystem) {
    let system = rig.system(domain);
    let tables = format!(
        "{}affiliations = ['sip:g@{domain}']\n[calls]\nhang_time = '3s'\n\
         [[lmr]]\nname = 'link'\nkind = 'dmr-homebrew'\npassword = '{PASSWORD}'\ndefault_radio_id = {own_id}\n\
         radios = {{ first = 1, last = 9, mcptt_id = 'sip:{{id}}@{domain}' }}\n{link}\n\
         [[group]]\nid = 'sip:g@{domain}'\ntalkgroups = [{{ lmr = 'link', id = 101 }}]\n",
        system.user_table("ana"),
    );
    (rig.node(system, &tables).await, system)
}

async fn speech_crosses_both_ways(near: &(Node, McSystem), far: &(Node, McSystem)) {
    for (node, _) in [near, far] {
        node.wait_for_metric("iwf_lmr_link_up", 1).await;
    }
    let (here, there) = (near.1.client("ana").await, far.1.client("ana").await);
    let call =
        here.call(here.request(Participants::Prearranged(id("sip:g@near.example")))).await.unwrap();
    here.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let (their_call, invitation) = there.invitation().await.unwrap();
    assert_eq!(invitation.caller.id, id("sip:1@far.example"));
    (&there, their_call.leg).hears(Clip::Dispatcher).await;
    there.talk(their_call.leg, &wide(Clip::Engine)).await.unwrap();
    (&here, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_peer_logs_in_again_when_its_master_has_been_away() {
    let rig = Rig::new().await;
    let listen = rig.address();
    let near = gateway(
        &rig,
        "near.example",
        1,
        &format!("role = 'peer'\nremote = '{listen}'\nrepeater_id = 7\nlink_timeout = '2s'"),
    )
    .await;
    let (master, system) = gateway(&rig, "far.example", 2, &format!("listen = '{listen}'")).await;
    near.0.wait_for_metric("iwf_lmr_link_up", 1).await;
    let (config, ops) = (master.config.clone(), master.ops);
    drop(master);
    near.0.wait_for_metric("iwf_lmr_link_up", 0).await;
    speech_crosses_both_ways(&near, &(Node::start(config, ops).await, system)).await;
}

#[tokio::test]
async fn openbridge_carries_speech_both_ways() {
    let rig = Rig::new().await;
    let (one, other) = (rig.address(), rig.address());
    let link = |listen, remote| {
        format!("role = 'openbridge'\nlisten = '{listen}'\nremote = '{remote}'\nrepeater_id = 7")
    };
    let near = gateway(&rig, "near.example", 1, &link(one, other)).await;
    speech_crosses_both_ways(&near, &gateway(&rig, "far.example", 2, &link(other, one)).await)
        .await;
}
