//! Whoever stops reading holds up nobody else.

use std::process::Stdio;

use iwf_tests::*;
use tokio::{io::AsyncWriteExt, net::TcpStream};

#[tokio::test]
async fn a_tcp_peer_and_scrapers_that_stall_disturb_no_call() {
    let rig = Rig::new("").await;
    let mut stalled = connect_from(1, rig.iwf.sip).await;
    let options = Invite::default().with("INVITE", "OPTIONS").with("/UDP", "/TCP").with(
        "Max-Forwards",
        &(format!("Via: SIP/2.0/TCP {}\r\n", "x".repeat(8000)).repeat(8) + "Max-Forwards"),
    );
    // Each answer repeats the Via fields. Together they are more than any buffer on the way.
    for _ in 0..500 {
        if stalled.write_all(options.text(rig.iwf.sip).as_bytes()).await.is_err() {
            break;
        }
    }
    rig.node.logs(&["the other side is not reading"]).await;

    let descriptors = rig.node.metric("process_open_fds").await;
    let mut scrapers = Vec::new();
    for n in 0..200 {
        let mut scraper = TcpStream::connect(rig.node.ops).await.unwrap();
        let requests = match n % 40 {
            0 => "GET /status.js HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(1000),
            _ => "GET /metrics HTTP/1.1\r\nHo".to_owned(),
        };
        scraper.write_all(requests.as_bytes()).await.unwrap();
        scrapers.push(scraper);
    }
    assert!(rig.node.metric("process_open_fds").await <= descriptors.map(|before| before + 70.0));

    rig.node.reaches("iwf_overloaded", 0).await;
    let legs = [rig.invite(ENGINE).await];
    rig.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    rig.repeater.hears(Clip::Dispatcher).await;
    rig.release(&legs).await;
}

#[tokio::test]
async fn a_log_reader_that_stalls_disturbs_no_call_and_no_shutdown() {
    let lab = Lab::new().await;
    let place = lab.place("lmr.example");
    let (marine, analog) = lab.analog(place.domain).await;
    let (config, ops) = lab.configure(place, &(marine + &place.user("ana")));
    let mut node = Node::start_after("true", Stdio::piped(), config, ops).await;
    // A line each, which together are twice what a pipe holds.
    let long = format!("Call-ID: {}", "x".repeat(7000));
    let stranger = Invite::default().with("Call-ID: ", &long);
    for _ in 0..20 {
        assert_response(
            &stranger.send_on(&mut connect_from(2, place.sip).await).await.unwrap(),
            403,
            "",
        );
    }

    let ana = place.client("ana").await;
    let call = ana
        .call(ana.request(mcptt_core::flow::Participants::List(vec![radio("marine")])))
        .await
        .unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    ana.release(&call);
    node.is_left_idle().await;
    node.signal("TERM");
    assert!(node.exit().await.success());
}
