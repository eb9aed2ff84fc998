//! A host or a partner crashes in mid-call, and the radios are back within 10 s of its return.

use std::time::{Duration, Instant};

use iwf_tests::{sim::repeater::Talk, *};
use mcptt_core::flow::Participants;

const PROBED: &str = "probe_interval = '200ms'\n";
const MAX_RECOVERY: Duration = Duration::from_secs(10);

#[tokio::test]
async fn a_host_that_has_restarted_reaches_a_radio_of_its_lost_call() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let host = rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await;
    let node =
        rig.node(iwf, &format!("{}{PROBED}check_interval = false\n{city}", mc.peer_table())).await;
    let repeater = rig.repeater(master, 1).await;
    node.wait_for_metric("iwf_lmr_link_up", 1).await;
    let call_the_radio = async || {
        let ana = mc.client("ana").await;
        let call = ana.call(ana.request(Participants::List(vec![radio(ENGINE)]))).await.unwrap();
        (ana, call)
    };
    let _lost = call_the_radio().await;
    node.wait_for_metric("iwf_peer_up", 1).await;
    pause(200).await;

    let (config, ops) = (host.config.clone(), host.ops);
    drop(host);
    node.wait_for_log(&["peer down"]).await;
    let _host = Node::start(config, ops).await;
    let returned = Instant::now();
    // Only the failed probes can have made the node check the dialog.
    node.wait_until_idle().await;
    let (ana, call) = call_the_radio().await;
    assert!(returned.elapsed() < MAX_RECOVERY, "{:?}", returned.elapsed());
    repeater.talk(&Talk::group(ENGINE, 9002), &ambe(Clip::Engine)).await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_crashed_partners_radio_stops_showing_as_joined_and_is_invited_when_it_is_back() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let fire = "attributes = { role = 'fire' }\n";
    let users = format!(
        "{}{}{fire}[calls]\nhang_time = '2m'\n",
        mc.user_table("ana"),
        mc.user_table("ben")
    );
    let engine = format!("[[user]]\nid = '{}'\n{fire}", radio(ENGINE));
    let partner = rig.node(iwf, &format!("{}{city}{engine}", mc.peer_table())).await;
    let host = rig.node(mc, &format!("{}{PROBED}{users}", iwf.peer_table())).await;
    let repeater = rig.repeater(master, 1).await;
    let (ana, ben) = (mc.client("ana").await, mc.client("ben").await);
    let call = ana.call(ana.request(Participants::Criteria("role=fire".to_owned()))).await.unwrap();
    let everyone = [ana.id().clone(), ben.id().clone(), radio(ENGINE)];
    host.wait_for_participants(&everyone).await;
    host.wait_for_metric("iwf_peer_up", 1).await;

    let (config, ops) = (partner.config.clone(), partner.ops);
    drop((partner, repeater));
    host.wait_for_participants(&everyone[..2]).await;
    let _partner = Node::start(config, ops).await;
    let (returned, repeater) = (Instant::now(), rig.repeater(master, 1).await);
    host.wait_for_participants(&everyone).await;
    assert!(returned.elapsed() < MAX_RECOVERY, "{:?}", returned.elapsed());
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_partner_that_stalls_for_a_moment_and_then_crashes_is_found_out_as_soon() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (marine, _analog) = rig.analog_channel(iwf.domain).await;
    let partner = rig.node(iwf, &(mc.peer_table() + &marine)).await;
    let host = rig
        .node(
            mc,
            &format!(
                "{}{PROBED}{}{}",
                iwf.peer_table(),
                mc.user_table("ana"),
                mc.user_table("ben")
            ),
        )
        .await;
    let (ana, ben) = (mc.client("ana").await, mc.client("ben").await);
    let everyone = [ana.id().clone(), ben.id().clone(), radio("marine")];
    ana.call(ana.request(Participants::List(everyone[1..].to_vec()))).await.unwrap();
    host.wait_for_participants(&everyone).await;
    host.wait_for_metric("iwf_peer_up", 1).await;

    partner.signal("STOP");
    host.wait_for_log(&["peer down"]).await;
    partner.signal("CONT");
    host.wait_for_metric("iwf_peer_up", 1).await;
    // By now it has answered the check that its stall set off.
    pause(100).await;
    drop(partner);
    host.wait_for_participants(&everyone[..2]).await;
}

/// The server that has not restarted still answers for the old dialog, as a proxy before it may.
#[tokio::test]
async fn radios_talk_in_the_newer_of_two_calls_on_a_standing_group() {
    for restarts in [true, false] {
        let mut setup = Rig::with_peer_keys("check_interval = false", FIRE_PATCH).await;
        setup.invite_fire().await;
        if restarts {
            setup = setup.restart_mc().await;
        }
        let new = setup.invite_fire().await;
        let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
        let (_, (leg, request)) =
            tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(0));
        assert_eq!((leg, request.user), (new, Some(radio(ENGINE))), "restart: {restarts}");
        (&setup.mc, new).hears(Clip::Engine).await;
    }
}
