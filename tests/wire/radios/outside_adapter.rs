//! An adapter from outside the crates carries a call in a gateway of its own.

use iwf_tests::*;
use mcptt_core::flow::Participants;
use tokio::net::UdpSocket;

#[tokio::test]
async fn the_intercom_example_hears_and_is_heard() {
    let rig = Rig::new().await;
    let (system, listen) = (rig.system("lmr.example"), rig.address());
    let station = UdpSocket::bind(rig.address()).await.unwrap();
    station.connect(listen).await.unwrap();
    let intercom = format!(
        "[[lmr]]\nname = 'gate'\nkind = 'intercom'\nlisten = '{listen}'\nremote = '{}'\nmcptt_id = 'sip:gate@lmr.example'\n{}",
        station.local_addr().unwrap(),
        system.user_table("ana")
    );
    let (config, ops) = rig.configure(system, &intercom);
    let _node = Node::start_program(env!("CARGO_BIN_EXE_intercom").into(), config, ops).await;
    let ana = system.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("gate")]))).await.unwrap();

    let listening = async {
        let (mut heard, mut frame) = (Vec::new(), [0; 320]);
        while station.recv(&mut frame).await.unwrap() > 0 {
            heard.extend(frame.chunks(2).map(|pair| i16::from_le_bytes([pair[0], pair[1]])));
        }
        heard
    };
    let speech = wide(Clip::Dispatcher);
    let (_, heard) = tokio::join!(ana.talk(call.leg, &speech), within("speech", listening));
    assert_heard(Clip::Dispatcher, &heard).await;

    let mut clock = tokio::time::interval(std::time::Duration::from_millis(20));
    for frame in narrow(Clip::Harbour).chunks_exact(160) {
        let bytes: Vec<_> = frame.iter().flat_map(|sample| sample.to_le_bytes()).collect();
        clock.tick().await;
        station.send(&bytes).await.unwrap();
    }
    station.send(&[]).await.unwrap();
    (&ana, call.leg).hears(Clip::Harbour).await;
}
