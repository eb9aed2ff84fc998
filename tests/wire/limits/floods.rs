//! Strangers use up neither memory, nor the log, nor the way in for peers and repeaters.

use iwf_tests::*;
use tokio::net::UdpSocket;

#[tokio::test]
async fn a_flood_of_requests_and_logins_leaves_little_behind() {
    const FLOOD: u32 = 10_000;
    let rig = Rig::new("").await;
    let stranger = UdpSocket::bind("127.0.0.2:0").await.unwrap();
    // A transaction would keep the Call-ID twice, which would come to 40 MB.
    let invite = Invite::default().with("Call-ID: ", &format!("Call-ID: {}", "x".repeat(2000)));
    let memory = async || rig.node.metric("process_resident_memory_bytes").await;
    let (before, start) = (memory().await, std::time::Instant::now());
    for n in 0..FLOOD {
        stranger.send_to(&[*b"RPTL", n.to_be_bytes()].concat(), rig.master).await.unwrap();
        within("an answer to a login", stranger.recv(&mut [0; 64])).await.unwrap();
        assert_response(
            &invite.send_from(&stranger, rig.iwf.sip).await,
            403,
            "neither a configured peer",
        );
    }
    if let (Some(before), Some(after)) = (before, memory().await) {
        assert!(after - before < 8e6, "{before} bytes became {after}");
    }

    rig.node.reaches("iwf_overloaded", 0).await;
    // Another cause is still logged, and so is how much was left out.
    assert_response(&Invite::default().with("3100102", "0").by_udp(rig.iwf.sip).await, 404, "");
    rig.node.logs(&["refused", "cause=\"unknown_user\""]).await;
    rig.node.logs(&["lines were left out", "like=\"refused\"", "cause=\"unknown_source\""]).await;
    let windows = start.elapsed().as_secs() as usize / 10 + 2;
    assert!(rig.node.log().lines().count() < 20 + 25 * windows);
    rig.node.reaches("iwf_refusals_total cause=\"unknown_source\"", FLOOD).await;
    assert!(rig.node.metric("iwf_lmr_dropped_total cause=\"overload\"").await > Some(9000.0));

    rig.lab.repeater(rig.master, 2).await;
    rig.invite(ENGINE).await;
}

#[tokio::test]
async fn strangers_who_take_every_connection_keep_no_peer_out() {
    let rig = Rig::new("[limits]\nconnections = 3\n").await;
    let (invite, mut held) = (Invite::default(), Vec::new());
    for _ in 0..3 {
        let mut stream = connect_from(2, rig.iwf.sip).await;
        assert_response(&invite.send_on(&mut stream).await.unwrap(), 403, "");
        held.push(stream);
    }
    assert_eq!(invite.send_on(&mut connect_from(3, rig.iwf.sip).await).await, None);
    rig.node.logs(&["SIP connection refused: too many"]).await;
    assert_response(
        &invite.send_on(&mut connect_from(1, rig.iwf.sip).await).await.unwrap(),
        200,
        "",
    );
}
