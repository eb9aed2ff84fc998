//! A host or a partner crashes in mid-call, and the radios are back within 10 s of its return.

use std::time::{Duration, Instant};

use iwf_tests::{sim::repeater::Talk, *};
use mcptt_core::flow::Participants;

const PROBED: &str = "probe_interval = '200ms'\n";
const MENDED: Duration = Duration::from_secs(10);

#[tokio::test]
async fn a_host_that_has_restarted_reaches_a_radio_of_its_lost_call() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let (city, master) = lab.dmr("city", iwf.domain, 3_100_000);
    let host = lab.node(mc, &(iwf.peer() + &mc.user("ana"))).await;
    let node = lab.node(iwf, &format!("{}{PROBED}check_interval = false\n{city}", mc.peer())).await;
    let repeater = lab.repeater(master, 1).await;
    node.reaches("iwf_lmr_link_up", 1).await;
    let call_the_radio = async || {
        let ana = mc.client("ana").await;
        let call = ana.call(ana.request(Participants::List(vec![radio(ENGINE)]))).await.unwrap();
        (ana, call)
    };
    let _lost = call_the_radio().await;
    node.reaches("iwf_peer_up", 1).await;
    pause(200).await;

    let (config, ops) = (host.config.clone(), host.ops);
    drop(host);
    node.logs(&["peer down"]).await;
    let _host = Node::start(config, ops).await;
    let returned = Instant::now();
    // Nothing but the probes has cast doubt on the dialog.
    node.is_left_idle().await;
    let (ana, call) = call_the_radio().await;
    assert!(returned.elapsed() < MENDED, "{:?}", returned.elapsed());
    repeater.talk(&Talk::group(ENGINE, 9002), &ambe(Clip::Engine)).await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_crashed_partners_radio_stops_showing_as_joined_and_is_invited_when_it_is_back() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let (city, master) = lab.dmr("city", iwf.domain, 3_100_000);
    let fire = "attributes = { role = 'fire' }\n";
    let users = format!("{}{}{fire}[calls]\nhang_time = '2m'\n", mc.user("ana"), mc.user("ben"));
    let engine = format!("[[user]]\nid = '{}'\n{fire}", radio(ENGINE));
    let partner = lab.node(iwf, &format!("{}{city}{engine}", mc.peer())).await;
    let host = lab.node(mc, &format!("{}{PROBED}{users}", iwf.peer())).await;
    let repeater = lab.repeater(master, 1).await;
    let (ana, ben) = (mc.client("ana").await, mc.client("ben").await);
    let call = ana.call(ana.request(Participants::Criteria("role=fire".to_owned()))).await.unwrap();
    let everyone = [ana.id().clone(), ben.id().clone(), radio(ENGINE)];
    host.has_joined(&everyone).await;
    host.reaches("iwf_peer_up", 1).await;

    let (config, ops) = (partner.config.clone(), partner.ops);
    drop((partner, repeater));
    host.has_joined(&everyone[..2]).await;
    let _partner = Node::start(config, ops).await;
    let (returned, repeater) = (Instant::now(), lab.repeater(master, 1).await);
    host.has_joined(&everyone).await;
    assert!(returned.elapsed() < MENDED, "{:?}", returned.elapsed());
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_partner_that_stalls_for_a_moment_and_then_crashes_is_found_out_as_soon() {
    let lab = Lab::new().await;
    let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
    let (marine, _analog) = lab.analog(iwf.domain).await;
    let partner = lab.node(iwf, &(mc.peer() + &marine)).await;
    let host =
        lab.node(mc, &format!("{}{PROBED}{}{}", iwf.peer(), mc.user("ana"), mc.user("ben"))).await;
    let (ana, ben) = (mc.client("ana").await, mc.client("ben").await);
    let everyone = [ana.id().clone(), ben.id().clone(), radio("marine")];
    ana.call(ana.request(Participants::List(everyone[1..].to_vec()))).await.unwrap();
    host.has_joined(&everyone).await;
    host.reaches("iwf_peer_up", 1).await;

    partner.signal("STOP");
    host.logs(&["peer down"]).await;
    partner.signal("CONT");
    host.reaches("iwf_peer_up", 1).await;
    // By now it has answered the check that its stall set off.
    pause(100).await;
    drop(partner);
    host.has_joined(&everyone[..2]).await;
}

/// The server that has not restarted still answers for the old dialog, as a proxy before it may.
#[tokio::test]
async fn radios_talk_in_the_newer_of_two_calls_on_a_standing_group() {
    for restarts in [true, false] {
        let mut rig = Rig::with_peer_keys("check_interval = false", FIRE_PATCH).await;
        rig.invite_fire().await;
        if restarts {
            rig = rig.restart_mc().await;
        }
        let new = rig.invite_fire().await;
        let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
        let (_, (leg, request)) = tokio::join!(rig.repeater.talk(&talk, &frames), rig.arbitrate(0));
        assert_eq!((leg, request.user), (new, Some(radio(ENGINE))), "restart: {restarts}");
        (&rig.mc, new).hears(Clip::Engine).await;
    }
}
