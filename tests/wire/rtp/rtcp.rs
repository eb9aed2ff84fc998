//! RTCP has a port of its own or shares that of speech, and flows while nobody talks.

use iwf_tests::{raw::*, *};
use tokio::net::UdpSocket;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// The type and the source port of the next datagram.
async fn next(socket: &UdpSocket) -> (u8, u16) {
    let mut buffer = [0; 256];
    let (_, from) = within("RTCP", socket.recv_from(&mut buffer)).await.unwrap();
    (buffer[1], from.port())
}

#[tokio::test]
async fn an_idle_leg_gets_reports_where_its_sdp_wants_them() {
    let setup = Rig::with_raw_peer(&[]).await;
    let elsewhere = UdpSocket::bind(setup.rig.address()).await.unwrap();
    let own_port = format!("a=rtcp:{}", elsewhere.local_addr().unwrap().port());
    for attribute in ["a=ptime:20", &own_port, "a=rtcp-mux"] {
        let mut leg = setup.leg().await;
        leg.join(&leg.sdp_with("a=ptime:20", attribute)).await;
        let [speech, floor] =
            ["audio", "application"].map(|it| leg.remote_sdp.media_address(it).port());
        assert_ne!(floor, speech + 1, "that port is for RTCP");
        assert_eq!(leg.remote_sdp.contains("a=rtcp-mux"), attribute == "a=rtcp-mux");
        let (socket, from) = match attribute {
            "a=ptime:20" => (&leg.rtcp, speech + 1),
            "a=rtcp-mux" => (&leg.speech, speech),
            _ => (&elsewhere, speech + 1),
        };
        assert_eq!(next(socket).await, (RECEIVER_REPORT, from), "{attribute}");
        leg.hang_up().await;
    }
    setup.node.wait_until_idle().await;
}

#[tokio::test]
async fn a_range_of_two_ports_still_holds_a_leg() {
    let rig = Rig::new().await;
    let ports @ [speech, _] = rig.ports(2);
    let setup = Rig::with_raw_peer(&[("[media]", &format!("\nports = {ports:?}"))]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    assert_response(&leg.remote_sdp, 200, &format!("a=rtcp:{speech}\r\n"));
    assert_eq!(next(&leg.rtcp).await, (RECEIVER_REPORT, speech));
}

#[tokio::test]
async fn the_loss_and_round_trip_in_a_report_are_in_the_metrics() {
    let setup = Rig::with_raw_peer(&[]).await;
    let mut leg = setup.leg().await;
    leg.join(&leg.sdp()).await;
    let speech = leg.hear_channel(&setup.analog).await;
    while leg.rtcp.try_recv(&mut [0; 256]).is_ok() {}
    let sent = receive(&leg.rtcp, "a sender report").await;
    assert_eq!((sent[1], &sent[4..8]), (SENDER_REPORT, &speech[0][8..12]));
    assert_eq!(sent[20..24], (speech.len() as u32).to_be_bytes());

    // The party claims to answer at once, so the pause counts as the way there and back.
    pause(300).await;
    let block = [&sent[4..8], &[0, 0, 0, 4], &[0; 8], &sent[10..14], &[0; 4]].concat();
    let report = [&[0x81, RECEIVER_REPORT, 0, 7, 0, 0, 0, 9], &block[..]].concat();
    let to = ("127.0.0.1", leg.remote_sdp.media_address("audio").port() + 1);
    leg.rtcp.send_to(&report, to).await.unwrap();
    setup.node.wait_for_metric("iwf_rtcp_round_trip_seconds_count", 1).await;
    setup.node.wait_for_metric("iwf_rtcp_packets_lost_total", 4).await;
    let round_trip = setup.node.metric("iwf_rtcp_round_trip_seconds_sum").await;
    assert!((0.3..1.3).contains(&round_trip), "{round_trip}");
}
