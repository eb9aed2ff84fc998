//! An outside adapter brings a codec with frames of 30 ms, and a running gateway carries it.

use std::time::Duration;

use iwf_tests::*;
use mcptt_core::flow::Participants;
use tokio::{net::UdpSocket, time};

/// The far end codes its own speech, so that the adapter's two coders cannot hide each other's
/// faults.
const FRAME_LEN: usize = 240;

#[tokio::test]
async fn speech_crosses_both_ways_in_an_adapters_own_codec() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let [listen, remote] = [rig.address(), rig.address()];
    let far_end = UdpSocket::bind(remote).await.unwrap();
    let table = format!(
        "[[lmr]]\nname = 'line'\nkind = 'own-codec'\nlisten = '{listen}'\nremote = '{remote}'\n\
         mcptt_id = 'sip:line@lmr.example'\n"
    );
    let (config, ops) = rig.configure(system, &(table + &system.user_table("ana")));
    let _node = Node::start_program(env!("CARGO_BIN_EXE_own-codec").into(), config, ops).await;
    let ana = system.client("ana").await;
    let call = ana.call(ana.request(Participants::List(vec![radio("line")]))).await.unwrap();

    let said = wide(Clip::Dispatcher);
    let listen_to_all_of_it = async {
        let (mut heard, mut datagram) = (Vec::new(), [0; 1024]);
        while heard.len() < said.len() / 2 {
            assert_eq!(far_end.recv(&mut datagram).await.unwrap(), FRAME_LEN);
            heard.extend(datagram[..FRAME_LEN].iter().map(|&byte| (i16::from(byte) - 128) * 256));
        }
        heard
    };
    let (talked, heard) =
        tokio::join!(ana.talk(call.leg, &said), within("speech", listen_to_all_of_it));
    talked.unwrap();
    assert_heard(Clip::Dispatcher, &heard).await;

    // The line is half duplex, and the client's burst must be over before it answers.
    let is_quiet = async || {
        time::timeout(Duration::from_millis(600), far_end.recv(&mut [0; 1024])).await.is_err()
    };
    while !is_quiet().await {}
    let answer: Vec<u8> =
        narrow(Clip::Harbour).iter().map(|sample| (sample / 256 + 128) as u8).collect();
    let mut frame_clock = time::interval(Duration::from_millis(30));
    for frame in answer.chunks_exact(FRAME_LEN) {
        frame_clock.tick().await;
        far_end.send_to(frame, listen).await.unwrap();
    }
    (&ana, call.leg).hears(Clip::Harbour).await;
}
