//! RFC 3262, in both directions.

use super::*;

#[tokio::test]
async fn a_peers_reliable_response_is_acknowledged() {
    let setup = Rig::with_raw_peer(&[]).await;
    let _ana = setup.call("sip:ben@mc.example").await;
    let invite = setup.mc.next("INVITE").await;
    assert!(invite.all("Supported").contains(&"100rel"));
    setup.mc.respond(&invite, 183, &["Require: 100rel", "RSeq: 41"]).await;
    assert_eq!(setup.mc.next("PRACK").await.field("RAck"), "41 1 INVITE");
}

#[tokio::test]
async fn a_caller_that_requires_it_gets_the_request_return_until_it_acknowledges() {
    let setup = Rig::with_raw_peer(&[]).await;
    let desk = setup.iwf.raw_sip().await;
    desk.register(DESK, "desk", &[&desk.contact()]).await;
    let invite = call_from(DESK)
        .with("sip:marine@lmr.example", "sip:ben@mc.example")
        .with("Max-Forwards", "Require: 100rel\r\nMax-Forwards");
    desk.send(&invite.text(desk.address())).await;
    let (first, copy) = (desk.next("183").await, desk.next("183").await);
    assert_eq!((first.field("Require"), &first.0), ("100rel", &copy.0));
    let rack = format!("RAck: {} 1 INVITE", first.field("RSeq"));
    assert_eq!(desk.exchange(desk.in_dialog(&first, "2 PRACK", &[&rack])).await.kind(), "200");
    setup.mc.respond(&setup.mc.next("INVITE").await, 603, &[]).await;
    desk.find(|text| text.field("CSeq") == "1 INVITE" && text.kind() >= "400").await;
}
