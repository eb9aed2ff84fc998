//! An adapter that fails is started again, and takes only its own calls with it.

use iwf_tests::*;
use mcptt_core::flow::Participants;
use tokio::net::UdpSocket;

#[tokio::test]
async fn a_call_on_another_system_goes_on() {
    let lab = Lab::new().await;
    let (place, listen, remote) = (lab.place("lmr.example"), lab.address(), lab.address());
    let (marine, analog) = lab.analog(place.domain).await;
    let tables = format!(
        "[[lmr]]\nname = 'gate'\nkind = 'intercom'\nlisten = '{listen}'\nremote = '{remote}'\nmcptt_id = 'sip:gate@lmr.example'\n{marine}{}{}",
        place.user("ana"),
        place.user("ben"),
    );
    let (config, ops) = lab.configure(place, &tables);
    let node = Node::start_program(env!("CARGO_BIN_EXE_intercom").into(), config, ops).await;
    let (ana, ben) = (place.client("ana").await, place.client("ben").await);
    node.reaches("iwf_lmr_link_up", 2).await;
    let call_gate = || ana.call(ana.request(Participants::List(vec![radio("gate")])));
    let anas = call_gate().await.unwrap();
    let bens = ben.call(ben.request(Participants::List(vec![radio("marine")]))).await.unwrap();

    // Nobody is at `remote`, and this adapter gives up at the first socket error.
    let speech = wide(Clip::Dispatcher);
    let (_, spoken) = tokio::join!(ana.talk(anas.leg, &speech), ben.talk(bens.leg, &speech));
    spoken.unwrap();
    analog.hears(Clip::Dispatcher).await;
    ana.ended(anas.leg).await.unwrap();
    node.logs(&["the adapter failed and will be started again", "gate"]).await;
    node.reaches("iwf_calls_active", 1).await;

    let station = UdpSocket::bind(remote).await.unwrap();
    node.reaches("iwf_lmr_link_up lmr=\"gate\"", 1).await;
    ana.talk(call_gate().await.unwrap().leg, &speech[..8000]).await.unwrap();
    assert_eq!(within("speech", station.recv(&mut [0; 400])).await.unwrap(), 320);
}
