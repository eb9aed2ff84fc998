//! Whoever stops reading holds up nobody else.

use std::process::Stdio;

use iwf_tests::*;
use tokio::{io::AsyncWriteExt, net::TcpStream};

#[tokio::test]
async fn a_tcp_peer_and_scrapers_that_stall_disturb_no_call() {
    let setup = Rig::with_peer("").await;
    let mut stalled = connect_from(1, setup.iwf.sip).await;
    let options = Invite::default().with("INVITE", "OPTIONS").with("/UDP", "/TCP").with(
        "Max-Forwards",
        &(format!("Via: SIP/2.0/TCP {}\r\n", "x".repeat(8000)).repeat(8) + "Max-Forwards"),
    );
    // Each answer repeats the Via fields. Together they are more than any buffer on the way.
    for _ in 0..500 {
        if stalled.write_all(options.text(setup.iwf.sip).as_bytes()).await.is_err() {
            break;
        }
    }
    setup.node.wait_for_log(&["the other side is not reading"]).await;

    let before = setup.node.process_metric("process_open_fds").await;
    let mut scrapers = Vec::new();
    for n in 0..200 {
        let mut scraper = TcpStream::connect(setup.node.ops).await.unwrap();
        let requests = match n % 40 {
            0 => "GET /status.js HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(1000),
            _ => "GET /metrics HTTP/1.1\r\nHo".to_owned(),
        };
        scraper.write_all(requests.as_bytes()).await.unwrap();
        scrapers.push(scraper);
    }
    if let Some(before) = before {
        let after = setup.node.metric("process_open_fds").await;
        assert!(after <= before + 70.0, "{before} descriptors became {after}");
    }

    let legs = [setup.invite(ENGINE).await];
    setup.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn a_log_reader_that_stalls_disturbs_no_call_and_no_shutdown() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let (marine, analog) = rig.analog_channel(system.domain).await;
    let (config, ops) = rig.configure(system, &(marine + &system.user_table("ana")));
    let mut node = Node::start_after("true", Stdio::piped(), config, ops).await;
    // A line each, which together are twice what a pipe holds.
    let long = format!("Call-ID: {}", "x".repeat(7000));
    let unknown = Invite::default().with("Call-ID: ", &long);
    for _ in 0..20 {
        assert_response(
            &unknown.send_on(&mut connect_from(2, system.sip).await).await.unwrap(),
            403,
            "",
        );
    }

    let ana = system.client("ana").await;
    let call = ana
        .call(ana.request(mcptt_core::flow::Participants::List(vec![radio("marine")])))
        .await
        .unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    analog.hears(Clip::Dispatcher).await;
    ana.release(&call);
    node.wait_until_idle().await;
    node.signal("TERM");
    assert!(node.exit().await.success());
}
