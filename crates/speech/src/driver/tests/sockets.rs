//! Ports, datagrams and adapter queues.

use std::net::Ipv6Addr;

use mcptt_core::media::{SpeechCodec, SpeechFormat};
use tokio::net::UdpSocket;

use super::*;
use crate::plan::{Rtcp, RtpLeg};

async fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 2048];
    let (len, from) = soon(socket.recv_from(&mut buffer)).await.unwrap();
    (buffer[..len].to_vec(), from)
}

async fn relay_and_floor_control(address: IpAddr) {
    let (tap, mut tapped) = Tap::new(16);
    let mut node = Node::new(address, PORTS, tap);
    let ports = [1, 2].map(|leg| node.plane.open(LegId(leg)).unwrap());
    let talker = UdpSocket::bind((address, 0)).await.unwrap();
    let listener = UdpSocket::bind((address, 0)).await.unwrap();
    let format = SpeechFormat { payload_type: 0, codec: SpeechCodec::Pcmu };
    let legs = [(1, &talker), (2, &listener)].map(|(leg, socket)| RtpLeg {
        leg: LegId(leg),
        remote: socket.local_addr().ok(),
        source: socket.local_addr().ok(),
        rtcp: Rtcp::Off,
        floor: None,
        send: format,
        receive: vec![format],
        ptime: Duration::from_millis(20),
        encrypted: false,
    });
    let route = Route {
        source: Source::Leg(LegId(1)),
        ssrc: None,
        legs: vec![LegId(2)],
        radios: Vec::new(),
    };
    node.plane.apply(BridgeId::Call(CallId(1)), Plan { legs: legs.into(), routes: vec![route] });

    let packet = [&b"\x80\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x07"[..], &[0x55; 160]].concat();
    talker.send_to(&packet, ports[0].speech).await.unwrap();
    let (relayed, from) = receive(&listener).await;
    assert_eq!((&relayed[8..], from), (&packet[8..], ports[1].speech));
    node.event(MediaEvent::Speech(LegId(1))).await;
    assert_eq!(soon(tapped.recv()).await.unwrap().bytes, relayed);

    let from = talker.local_addr().unwrap();
    talker.send_to(b"\x80\xC9 a receiver report", ports[0].floor).await.unwrap();
    talker.send_to(b"\x80\xCC a request", ports[0].floor).await.unwrap();
    let request =
        MediaEvent::Floor { leg: LegId(1), from, bytes: b"\x80\xCC a request"[..].into() };
    assert_eq!(soon(node.events.recv()).await, Some(request));
    node.plane.send_floor(LegId(1), from, b"granted");
    assert_eq!(receive(&talker).await, (b"granted".to_vec(), ports[0].floor));
    assert_eq!(soon(tapped.recv()).await.unwrap().protocol, Protocol::Floor);
}

#[tokio::test]
async fn speech_and_floor_control_cross_ipv4() {
    relay_and_floor_control(LOOPBACK).await;
}

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn speech_and_floor_control_cross_ipv6() {
    relay_and_floor_control(Ipv6Addr::LOCALHOST.into()).await;
}

#[tokio::test]
async fn ports_are_even_skip_busy_ones_and_come_back_last() {
    let busy = std::net::UdpSocket::bind((LOOPBACK, 0)).unwrap();
    let port = busy.local_addr().unwrap().port() & !1;
    assert_eq!(Node::new(LOOPBACK, port..=port + 1, Tap::default()).plane.open(LegId(1)), None);

    let mut node = Node::new(LOOPBACK, 22_001..=22_099, Tap::default());
    let first = node.plane.open(LegId(0)).unwrap();
    assert!(
        first.speech.port().is_multiple_of(2) && first.rtcp().port() == first.speech.port() + 1
    );
    node.reaches("iwf_media_ports_in_use", 3.0).await;
    node.plane.close(LegId(0));
    node.reaches("iwf_media_ports_in_use", 0.0).await;
    soon(async {
        while [first.speech, first.rtcp(), first.floor]
            .iter()
            .any(|port| std::net::UdpSocket::bind(port).is_err())
        {
            sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
    let rest: Vec<_> = (1..).map_while(|leg| node.plane.open(LegId(leg))).collect();
    assert!(rest.len() > 1 && rest.last() == Some(&first));
}

#[tokio::test]
async fn under_churn_ports_stay_bound_rest_and_serve_the_next_leg_alone() {
    let mut node = Node::new(LOOPBACK, 22_100..=22_499, Tap::default());
    let used: Vec<_> = (0..60).map(|leg| node.plane.open(LegId(leg)).unwrap()).collect();
    for leg in 0..60 {
        node.plane.close(LegId(leg));
    }
    assert!(!used.contains(&node.plane.open(LegId(60)).unwrap()));

    let sender = UdpSocket::bind((LOOPBACK, 0)).await.unwrap();
    sender.send_to(b"stray", used[0].floor).await.unwrap();
    sleep(Duration::from_millis(1100)).await;
    assert_eq!(node.plane.open(LegId(61)), Some(used[0]));
    sender.send_to(b"wanted", used[0].floor).await.unwrap();
    let (from, bytes) = (sender.local_addr().unwrap(), b"wanted"[..].into());
    assert_eq!(
        soon(node.events.recv()).await,
        Some(MediaEvent::Floor { leg: LegId(61), from, bytes })
    );

    let is_free = || std::net::UdpSocket::bind(used[1].speech).is_ok();
    assert!(!is_free());
    node.plane.upkeep(Instant::now() + Duration::from_secs(3));
    soon(async {
        while !is_free() {
            sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_stalled_adapter_delays_nobody_and_still_gets_its_end() {
    let mut node = Node::new(LOOPBACK, PORTS, Tap::default());
    let mut quick = node.add(ANALOG, Codec::Pcm, Vocoder::None, 256);
    let mut stalled = node.add(LmrId(1), Codec::Pcm, Vocoder::None, 1);
    let stream = node.play(1, ANALOG, &ramp(110), &[ANALOG, LmrId(1)]);
    assert_eq!(quick.transmission().await, ramp(110));
    node.event(MediaEvent::Drained(stream)).await;
    assert_eq!(stalled.transmission().await, ramp(110)[11..]);
    node.reaches("iwf_media_dropped_total{cause=\"congested\"}", 11.0).await;
}

#[tokio::test]
async fn an_empty_plan_ends_the_transmission_and_the_call_can_go_on() {
    let mut node = Node::new(LOOPBACK, PORTS, Tap::default());
    let mut radios = node.add(ANALOG, Codec::Pcm, Vocoder::None, 256);
    let stream = node.play(1, ANALOG, &ramp(250), &[ANALOG]);
    node.event(MediaEvent::RadioSpeech(stream)).await;
    node.plane.apply(BridgeId::Call(CallId(1)), Plan::default());
    node.plane.discard_feed(stream);
    node.play(1, ANALOG, &ramp(5), &[ANALOG]);
    assert!(radios.transmission().await.len() < 250);
    assert_eq!(radios.transmission().await, ramp(5));
    node.reaches("iwf_transcoders_active", 0.0).await;
}
