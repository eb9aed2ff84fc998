//! DMR speech through AMBEserver, which is the way in a build without the software vocoder.
//! The server is an emulator.

use iwf_tests::{
    sim::{ambeserver::AmbeServer, repeater::Talk, speech::likeness},
    *,
};
use mcptt_core::flow::Participants;

#[tokio::test]
async fn what_one_radio_was_sent_is_speech_when_another_sends_it_back_even_after_a_hang() {
    let rig = Rig::new().await;
    let (system, chip) = (rig.system("lmr.example"), AmbeServer::start(false).await.unwrap());
    let (city, master) = rig.dmr_table("city", system.domain, 3_100_000);
    let node = rig
        .node(
            system,
            &format!(
                "{city}vocoder = 'ambeserver'\nambeservers = ['{}']\n{}",
                chip.local_addr(),
                system.user_table("ana")
            ),
        )
        .await;
    let (repeater, ana) = (rig.repeater(master, 1).await, system.client("ana").await);
    node.wait_for_metric("iwf_ambeserver_up", 1).await;
    let call = ana.call(ana.request(Participants::List(vec![radio(ENGINE)]))).await.unwrap();

    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let sent = within("speech", repeater.next_transmission()).await.unwrap();
    let frames: Vec<_> = sent.frames.into_iter().map(|(_, frame)| frame).collect();
    chip.ignore(usize::MAX);
    repeater.talk(&Talk::group(ENGINE, 9001), &frames[..36]).await.unwrap();
    node.wait_for_metric("iwf_ambeserver_up", 0).await;
    chip.ignore(0);
    node.wait_for_metric("iwf_ambeserver_up", 1).await;
    pause(1000).await;
    while ana.has_heard(call.leg) {
        ana.heard(call.leg).await.unwrap();
    }

    repeater.talk(&Talk::group(ENGINE, 9001), &frames).await.unwrap();
    let heard = ana.heard(call.leg).await.unwrap().samples();
    let (alike, control) =
        (likeness(&narrow(Clip::Dispatcher), &heard), likeness(&narrow(Clip::Harbour), &heard));
    assert!(alike > 0.6 && control < alike - 0.25, "{alike}, and {control} for other speech");
    assert!(chip.frames() >= 180 && chip.violations().is_empty());
    ana.release(&call);
    node.wait_until_idle().await;
    node.wait_for_metric("iwf_ambeserver_channels_leased", 0).await;
}

#[tokio::test]
async fn modes_are_set_again_after_a_loss_of_power_and_a_server_without_modes_is_used() {
    let rig = Rig::new().await;
    let (chip, program) =
        (AmbeServer::start(true).await.unwrap(), AmbeServer::start(false).await.unwrap());
    program.ignore_modes();
    let system = rig.system("lmr.example");
    let (city, _) = rig.dmr_table("city", system.domain, 3_100_000);
    let servers = [&chip, &program].map(|server| server.local_addr().to_string());
    let node = rig
        .node(system, &format!("{city}vocoder = 'ambeserver'\nambeservers = {servers:?}\n"))
        .await;
    node.wait_for_metric("iwf_ambeserver_up", 2).await;
    node.wait_for_log(&["does not take a mode", &servers[1], "CompandingOff"]).await;
    assert!(chip.has_modes());

    chip.restart();
    assert!(!chip.has_modes());
    within("the modes", async {
        while !chip.has_modes() {
            pause(50).await;
        }
    })
    .await;
    node.wait_for_metric("iwf_ambeserver_up", 2).await;
    assert!(chip.violations().is_empty());
}
