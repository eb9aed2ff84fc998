//! Unknown senders use up neither memory, nor the log, nor the way in for peers and repeaters.

use iwf_tests::*;
use tokio::net::UdpSocket;

#[tokio::test]
async fn a_flood_of_requests_and_logins_leaves_little_behind() {
    const FLOOD: u32 = 10_000;
    let setup = Rig::with_peer("").await;
    let unknown = UdpSocket::bind("127.0.0.2:0").await.unwrap();
    // A transaction would keep the Call-ID twice, which would come to 40 MB.
    let invite = Invite::default().with("Call-ID: ", &format!("Call-ID: {}", "x".repeat(2000)));
    let memory = "process_resident_memory_bytes";
    let (before, start) = (setup.node.process_metric(memory).await, std::time::Instant::now());
    for n in 0..FLOOD {
        unknown.send_to(&[*b"RPTL", n.to_be_bytes()].concat(), setup.master).await.unwrap();
        within("an answer to a login", unknown.recv(&mut [0; 64])).await.unwrap();
        assert_response(
            &invite.send_from(&unknown, setup.iwf.sip).await,
            403,
            "neither a configured peer",
        );
    }
    if let Some(before) = before {
        let after = setup.node.metric(memory).await;
        assert!(after - before < 8e6, "{before} bytes became {after}");
    }

    // Another cause is still logged, and so is how much was left out.
    assert_response(&Invite::default().with("3100102", "0").by_udp(setup.iwf.sip).await, 404, "");
    setup.node.wait_for_log(&["refused", "cause=\"unknown_user\""]).await;
    setup
        .node
        .wait_for_log(&["lines were left out", "like=\"refused\"", "cause=\"unknown_source\""])
        .await;
    let windows = start.elapsed().as_secs() as usize / 10 + 2;
    assert!(setup.node.log().lines().count() < 20 + 25 * windows);
    setup.node.wait_for_metric("iwf_refusals_total cause=\"unknown_source\"", FLOOD).await;
    assert!(setup.node.metric("iwf_lmr_dropped_total cause=\"overload\"").await > 9000.0);

    setup.rig.repeater(setup.master, 2).await;
    setup.invite(ENGINE).await;
}

#[tokio::test]
async fn unknown_senders_who_take_every_connection_keep_no_peer_out() {
    let setup = Rig::with_peer("[limits]\nconnections = 3\n").await;
    let (invite, mut held) = (Invite::default(), Vec::new());
    for _ in 0..3 {
        let mut stream = connect_from(2, setup.iwf.sip).await;
        assert_response(&invite.send_on(&mut stream).await.unwrap(), 403, "");
        held.push(stream);
    }
    assert_eq!(invite.send_on(&mut connect_from(3, setup.iwf.sip).await).await, None);
    setup.node.wait_for_log(&["SIP connection refused: too many"]).await;
    assert_response(
        &invite.send_on(&mut connect_from(1, setup.iwf.sip).await).await.unwrap(),
        200,
        "",
    );
}
