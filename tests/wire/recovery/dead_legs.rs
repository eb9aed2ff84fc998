//! Each way of finding a dialog whose other end has forgotten it, with the others switched off.

use std::time::{Duration, Instant};

use iwf_tests::{
    sim::{
        Tap,
        repeater::Talk,
        station::{Answering, Station},
    },
    *,
};
use mcptt_core::flow::Participants;

const UNCHECKED: &str = "check_interval = false";

#[tokio::test]
async fn a_floor_request_that_nobody_answers_has_the_dialog_checked_and_ended() {
    let setup = Rig::with_peer_keys(UNCHECKED, "").await;
    setup.invite(ENGINE).await;
    let setup = setup.restart_mc().await;
    assert_eq!(setup.node.participants().await, [radio(ENGINE)]);
    let keyed = Instant::now();
    setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)[..18]).await.unwrap();
    setup.node.wait_until_idle().await;
    assert!(keyed.elapsed() < Duration::from_secs(4), "{:?}", keyed.elapsed());
}

#[tokio::test]
async fn an_invitation_takes_a_radio_from_a_forgotten_call_but_not_from_a_live_one() {
    let setup = Rig::with_peer_keys(UNCHECKED, "").await;
    setup.invite(ENGINE).await;
    pause(200).await;
    assert_eq!(
        setup.send(setup.invitation("next", radio(ENGINE))).await.unwrap_err().status(),
        486
    );
    let setup = setup.restart_mc().await;
    let leg = setup.send(setup.invitation("next", radio(ENGINE))).await.unwrap();
    setup.release(&[leg]).await;
}

/// Whether the radio is still in a call, this long after its host has restarted.
async fn outlasts_its_host(keys: &str, milliseconds: u64) -> bool {
    let setup = Rig::with_peer_keys(keys, "").await;
    setup.invite(ENGINE).await;
    let setup = setup.restart_mc().await;
    pause(milliseconds).await;
    setup.node.participants().await.contains(&radio(ENGINE))
}

#[tokio::test]
async fn a_peers_idle_dialog_is_checked_as_often_as_check_interval_says() {
    let outcomes = tokio::join!(
        outlasts_its_host("check_interval = '1s'", 2500),
        outlasts_its_host("", 2500),
        outlasts_its_host("", 6500),
        outlasts_its_host(UNCHECKED, 6500),
    );
    assert_eq!(outcomes, (false, true, false, true));
}

/// Whether Ana still shows as joined, 2.5 s after her client has restarted.
async fn outlasts_her_client(interval: &str) -> bool {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (marine, _analog) = rig.analog_channel(system.domain).await;
    let (config, ops) = rig.configure(system, &(marine + &system.user_table("ana")));
    let keys = format!("[sip]\nclient_check_interval = {interval}\n");
    std::fs::write(&config, std::fs::read_to_string(&config).unwrap().replace("[sip]\n", &keys))
        .unwrap();
    let node = Node::start(config, ops).await;
    let mut settings = system.client_settings("ana");
    settings.listen = rig.address();
    let ana = Station::start(settings.clone(), Tap::default()).await.unwrap();
    ana.call(ana.request(Participants::List(vec![radio("marine")]))).await.unwrap();
    pause(200).await;
    drop(ana);
    // It does not register, which would give the restart away.
    (settings.password, settings.answering) = (None, Answering::Decline);
    let _restarted = restart_station(settings).await;
    pause(2500).await;
    node.participants().await.contains(&radio("ana"))
}

#[tokio::test]
async fn a_clients_idle_dialog_is_checked_as_often_as_client_check_interval_says() {
    let outcomes = tokio::join!(outlasts_her_client("'1s'"), outlasts_her_client("false"));
    assert_eq!(outcomes, (false, true));
}
