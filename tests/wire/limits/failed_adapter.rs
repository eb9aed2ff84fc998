//! An adapter that fails is started again, and takes only its own calls with it.

use iwf_tests::*;
use mcptt_core::flow::Participants;
use tokio::net::UdpSocket;

#[tokio::test]
async fn a_call_on_another_system_goes_on() {
    let rig = Rig::new().await;
    let (system, listen, remote) = (rig.system("lmr.example"), rig.address(), rig.address());
    let (marine, analog) = rig.analog_channel(system.domain).await;
    let tables = format!(
        "[[lmr]]\nname = 'gate'\nkind = 'intercom'\nlisten = '{listen}'\nremote = '{remote}'\nmcptt_id = 'sip:gate@lmr.example'\n{marine}{}{}",
        system.user_table("ana"),
        system.user_table("ben"),
    );
    let (config, ops) = rig.configure(system, &tables);
    let node = Node::start_program(env!("CARGO_BIN_EXE_intercom").into(), config, ops).await;
    let (ana, ben) = (system.client("ana").await, system.client("ben").await);
    node.wait_for_metric("iwf_lmr_link_up", 2).await;
    let call_gate = || ana.call(ana.request(Participants::List(vec![radio("gate")])));
    let anas = call_gate().await.unwrap();
    let bens = ben.call(ben.request(Participants::List(vec![radio("marine")]))).await.unwrap();

    // Nobody is at `remote`, and this adapter gives up at the first socket error.
    let speech = wide(Clip::Dispatcher);
    let (_, spoken) = tokio::join!(ana.talk(anas.leg, &speech), ben.talk(bens.leg, &speech));
    spoken.unwrap();
    analog.hears(Clip::Dispatcher).await;
    ana.ended(anas.leg).await.unwrap();
    node.wait_for_log(&["the adapter failed and will be started again", "gate"]).await;
    node.wait_for_metric("iwf_calls_active", 1).await;

    let station = UdpSocket::bind(remote).await.unwrap();
    node.wait_for_metric("iwf_lmr_link_up lmr=\"gate\"", 1).await;
    ana.talk(call_gate().await.unwrap().leg, &speech[..8000]).await.unwrap();
    assert_eq!(within("speech", station.recv(&mut [0; 400])).await.unwrap(), 320);
}
