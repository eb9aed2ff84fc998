//! With NAT learning, what comes late from a port that was given up does not win the media back
//! (RFC 3264 8.3.1).

use iwf_tests::{raw::*, *};
use std::mem::replace;

use mcptt_core::floor::{Body, Packet};
use tokio::net::UdpSocket;

#[tokio::test]
async fn speech_and_floor_control_go_to_the_new_ports() {
    let setup = Rig::with_raw_peer(&[("[media]", "nat_learning = true")]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    leg.send_rtp(&leg.speech, 1, 1, &amr_wb_payload(1)).await;
    let old_speech = replace(&mut leg.speech, UdpSocket::bind(setup.rig.address()).await.unwrap());
    let old_floor = replace(&mut leg.floor, UdpSocket::bind(setup.rig.address()).await.unwrap());
    leg.offer(&leg.sdp()).await;

    for n in 2..5 {
        leg.send_rtp(&old_speech, n, n.into(), &amr_wb_payload(1)).await;
    }
    let idle = Packet { ssrc: 7, message: Body::Idle(None).into() }.encode();
    old_floor.send_to(&idle, leg.remote_sdp.media_address("application")).await.unwrap();
    assert_eq!(drain(&old_speech).await.len(), 0);
    assert!(leg.hear_channel(&setup.analog).await.len() >= 50);
    assert_eq!(drain(&old_speech).await.len() + drain(&old_floor).await.len(), 0);
}
