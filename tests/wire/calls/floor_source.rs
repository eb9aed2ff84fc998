//! Media is taken only from the negotiated party, unless NAT learning is on.

use bytes::Bytes;
use iwf_tests::{
    sim::{Protocol, Tap, station::Station},
    *,
};
use mcptt_core::{
    floor::{Body, Packet, Request},
    flow::Participants,
};
use tokio::net::UdpSocket;

/// Asks for Ana's floor from another port than her SDP names. Gives the node and the socket.
async fn ask_from_elsewhere(rig: &Rig, nat_learning: bool) -> (Node, UdpSocket, Station) {
    let system = rig.system("lmr.example");
    let (marine, _) = rig.analog_channel(system.domain).await;
    let [first, last] = rig.ports(2);
    let node = rig
        .node(
            system,
            &format!(
                "\nports = [{first}, {last}]\nnat_learning = {nat_learning}\n{marine}{}",
                system.user_table("ana")
            ),
        )
        .await;
    let (tap, mut sent) = Tap::new(64);
    let ana = Station::start(system.client_settings("ana"), tap).await.unwrap();
    ana.call(ana.request(Participants::List(vec![radio("marine")]))).await.unwrap();
    assert!(
        std::iter::from_fn(|| sent.try_recv().ok()).all(|packet| packet.protocol == Protocol::Sip)
    );

    let elsewhere = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let request: Bytes =
        Packet { ssrc: 1, message: Body::Request(Request::default()).into() }.encode();
    elsewhere.send_to(&request, ("127.0.0.1", last)).await.unwrap();
    (node, elsewhere, ana)
}

#[tokio::test]
async fn floor_control_from_another_port_is_dropped() {
    let rig = Rig::new().await;
    let (node, elsewhere, _ana) = ask_from_elsewhere(&rig, false).await;
    node.wait_for_metric("iwf_floor_dropped_total cause=\"unknown_source\"", 1).await;
    assert!(elsewhere.try_recv(&mut [0; 256]).is_err());
}

#[tokio::test]
async fn with_nat_learning_the_replies_go_there() {
    let rig = Rig::new().await;
    let (_node, elsewhere, _ana) = ask_from_elsewhere(&rig, true).await;
    let mut reply = [0; 256];
    let length = within("a reply", elsewhere.recv(&mut reply)).await.unwrap();
    assert!(matches!(Packet::parse(&reply[..length]).unwrap()[0].message.body, Body::Granted(_)));
}
