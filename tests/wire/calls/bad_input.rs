//! Every refusal says why, disturbs no other call, and leaks nothing.

mod bodies;
mod outside_text;

use std::net::SocketAddr;

use iwf_tests::{
    sim::{Tap, station::Station},
    *,
};
use mcptt_core::flow::Participants;
use tokio::net::UdpSocket;

/// Sends a good INVITE with one piece of text replaced, and gives the final response.
async fn invite_with(node: SocketAddr, good: &str, bad: &str) -> String {
    Invite::default().with(good, bad).by_udp(node).await
}

#[tokio::test]
async fn bad_requests_and_datagrams_leave_a_running_call_alone() {
    let setup = Rig::with_peer("").await;
    let leg = setup.invite(ENGINE).await;
    let bad_input = async {
        for (good, bad, status, says) in [
            ("3100102", "3200000", 404, "no such user or radio"),
            ("3100102", "03100102", 404, "no such user or radio"),
            ("3100102", "3100101", 486, "in another call"),
            ("AMR-WB/16000/1", "opus/48000/2", 488, "no common speech codec"),
            ("IN IP4 127.0.0.1", "IN IP6 ::1", 488, "no common speech codec"),
            ("RTP/AVP", "RTP/SAVP", 488, "encrypted speech"),
            ("sip:ana@mc.example", "sip:ana@other.example", 403, "only for its own domains"),
            ("sip:ana@mc.example", "sip:3100103@lmr.example", 403, "only for its own domains"),
            ("adhoc-9@mc", "adhoc-9@lmr", 403, "only for its own domains"),
            (";isfocus", "", 403, "104 isfocus"),
            (
                "</session-type>",
                "</session-type><emergency-ind>1</emergency-ind><imminentperil-ind>1</imminentperil-ind>",
                403,
                "150 ",
            ),
            ("</mcptt-Params>", "", 400, "malformed mcpttinfo"),
            ("m=audio 9", "m=audio nine", 400, "malformed SDP"),
            ("CSeq: 1 INVITE", "CSeq: one INVITE", 400, "Warning"),
        ] {
            assert_response(&invite_with(setup.iwf.sip, good, bad).await, status, says);
        }
        let unknown = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        for datagram in [&b"DMRD"[..], b"\xFF\xFE", b"RPTK\0"] {
            unknown.send_to(datagram, setup.master).await.unwrap();
        }
    };
    let (legs, speech) = ([leg], wide(Clip::Dispatcher));
    tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), bad_input);
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.node.wait_for_metric("iwf_refusals_total", 14).await;
    setup.node.wait_for_metric("iwf_refusals_total cause=\"malformed\"", 3).await;
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"malformed\"", 3).await;
    setup.node.wait_for_log(&["refused", "call=", "cause=\"busy\""]).await;
    setup.node.wait_for_metric("iwf_legs_active", 1).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn an_unknown_source_gets_403() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let elsewhere =
        McSystem { domain: "mc.example", sip: ([127, 0, 0, 2], rig.address().port()).into() };
    let node = rig.node(system, &(elsewhere.peer_table() + &system.user_table("ana"))).await;
    let response = invite_with(system.sip, "adhoc-9", "adhoc-9").await;
    assert!(
        response.starts_with("SIP/2.0 403 ") && response.contains("neither a configured peer"),
        "{response}"
    );
    let response = invite_with(system.sip, "sip:cf@mc.example", "sip:ana@lmr.example").await;
    assert!(response.starts_with("SIP/2.0 401 "), "{response}");

    let mut guess = system.client_settings("ana");
    guess.password = Some("a guess".to_owned());
    assert_eq!(
        Station::start(guess, Tap::default()).await.unwrap_err().kind(),
        std::io::ErrorKind::PermissionDenied
    );
    node.wait_for_metric("iwf_clients_registered", 0).await;
    node.wait_until_idle().await;
}

#[tokio::test]
async fn an_empty_pool_and_a_link_that_is_down_each_say_so() {
    let setup = Rig::with_peer("").await;
    let legs = [
        setup.invite(ENGINE).await,
        setup.send(setup.invitation("second", radio(ENGINE + 1))).await.unwrap(),
    ];
    let refusal = setup.send(setup.invitation("third", radio(ENGINE + 2))).await.unwrap_err();
    assert_eq!(refusal.to_string(), "503 the talkgroup pool is empty");
    setup.release(&legs).await;

    let request = setup.invitation("fourth", radio(ENGINE));
    setup.repeater.log_out().await.unwrap();
    setup.node.wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 0).await;
    let leg = setup.mc.open(mcptt_core::flow::Flow::Invitation(request));
    assert_eq!(
        setup.mc.response(leg).await.unwrap().result.unwrap_err().to_string(),
        "480 the LMR link is down"
    );
    setup.node.wait_until_idle().await;
}

#[tokio::test]
async fn a_call_that_finds_no_ports_is_refused_and_frees_those_it_had() {
    let rig = Rig::new().await;
    let system = rig.system("lmr.example");
    let node = rig
        .node(
            system,
            &format!(
                "\nports = {:?}\n{}{}",
                rig.ports(2),
                system.user_table("ana"),
                system.user_table("ben")
            ),
        )
        .await;
    let (ana, ben) = (system.client("ana").await, system.client("ben").await);
    let refusal =
        ana.call(ana.request(Participants::List(vec![ben.id().clone()]))).await.unwrap_err();
    assert_eq!(refusal.to_string(), "503 no media ports are free");
    let refusal = ana.call(ana.request(Participants::List(vec![id("sip:x@other.example")]))).await;
    assert_eq!(refusal.unwrap_err().to_string(), "404 no such user or radio");
    node.wait_for_log(&["refused", "call=2 ", "unknown_user"]).await;
    node.wait_until_idle().await;
}
