//! RFC 3262.

use sip_ua::*;

use crate::bench::*;

const REQUIRED: &str = "Require: 100rel";

fn bench() -> Bench {
    Bench::with(|settings| settings.reliable_provisionals = true)
}

fn prack(response: &Sent, cseq: u32, fields: &[&str], body: &str) -> String {
    let rack = format!("RAck: {} 1 INVITE", response.field("RSeq"));
    Far::of(response).request("PRACK", cseq, &[&[rack.as_str()], fields].concat(), body)
}

#[test]
fn without_the_setting_it_is_neither_offered_nor_accepted() {
    let mut b = Bench::new();
    assert!(!b.dial().1.text.contains("100rel"));
    b.feed(&Far::new("in").request("INVITE", 1, &[REQUIRED], ""));
    b.feed(&Far::new("in").bare("PRACK", 2));
    b.expect(["420", "405"]);
}

#[test]
fn each_reliable_response_of_each_fork_is_acknowledged_once_and_in_order() {
    let mut b = bench();
    let (session, invite) = b.dial();
    assert!(invite.all("Supported").contains(&"100rel") && invite.field("Allow").contains("PRACK"));
    let route = ["Contact: <sip:uas@192.0.2.1>", "Record-Route: <sip:127.0.0.2:5070;lr>"];
    let mut acknowledged = Vec::new();
    for (tag, number) in [("peer", 7), ("peer", 7), ("peer", 9), ("fork", 3), ("peer", 8)] {
        let rseq = format!("RSeq: {number}");
        let response = invite.reply(183, &[REQUIRED, &rseq, route[0], route[1]], "");
        b.feed(&response.replace("tag=peer", &format!("tag={tag}")));
        let sent = b.sent();
        assert_eq!(b.events().len(), sent.len());
        for prack in sent {
            assert!(prack.text.starts_with("PRACK sip:uas@192.0.2.1 "));
            assert!(prack.field("To").ends_with(tag) && prack.field("Route").contains(";lr"));
            acknowledged.push(format!("{}, {}", prack.field("CSeq"), prack.field("RAck")));
            b.feed(&prack.reply(200, &[], ""));
        }
    }
    assert_eq!(acknowledged, ["2 PRACK, 7 1 INVITE", "3 PRACK, 3 1 INVITE", "4 PRACK, 8 1 INVITE"]);
    b.feed(&invite.reply(200, &[], ""));
    assert_eq!(b.next("ACK").field("CSeq"), "1 ACK");
    b.ua.hang_up(b.now, session, Content::new());
    assert_eq!(b.next("BYE").field("CSeq"), "5 BYE");
}

#[test]
fn a_reliable_response_to_a_reinvite_is_acknowledged_too() {
    let mut b = bench();
    let (session, _) = b.call_out(&[]);
    b.ua.request_in_session(b.now, session, Method::Invite, offer()).unwrap();
    let reinvite = b.next("INVITE");
    b.feed(&reinvite.reply(183, &[REQUIRED, "RSeq: 1"], ""));
    let prack = b.next("PRACK");
    assert_eq!((prack.field("CSeq"), prack.field("RAck")), ("3 PRACK", "1 2 INVITE"));
}

#[test]
fn ours_are_reliable_only_if_that_is_required() {
    let mut b = bench();
    let session = b.ring(&["Supported: 100rel"]);
    b.ua.answer(b.now, session, Response::new(180));
    assert_eq!(b.next("180").field("RSeq"), "");
    assert!(b.wait(40.0).is_empty());
}

#[test]
fn ours_is_repeated_until_its_prack_and_the_next_waits_for_that() {
    let mut b = bench();
    let session = b.ring(&[REQUIRED]);
    b.ua.answer(b.now, session, Response::new(183));
    b.ua.answer(b.now, session, Response::new(180));
    let sent = b.wait(8.0);
    assert_eq!((times(&sent, "183"), sent.len()), (vec![0, 500, 1500, 3500, 7500], 5));
    let first = &sent[0];
    assert_eq!(first.field("Require"), "100rel");

    b.feed(&prack(first, 2, &[], "").replace("1 INVITE", "2 INVITE"));
    b.expect(["481"]);
    b.feed(&prack(first, 3, &[], ""));
    let [_, second] = b.expect(["200", "180"]);
    let number = |sent: &Sent| sent.field("RSeq").parse::<u32>().unwrap();
    assert_eq!(number(&second), number(first) + 1);

    // Without SDP it does not hold up the 200, and its PRACK is still good after that.
    b.ua.answer(b.now, session, Response::new(200).with_content(offer()));
    let [ok] = b.expect(["200"]);
    b.feed(&Far::of(&ok).bare("ACK", 1));
    assert!(b.wait(5.0).is_empty());
    b.feed(&prack(&second, 4, &[], ""));
    b.expect(["200"]);
}

#[test]
fn without_a_prack_the_invite_fails() {
    let mut b = bench();
    let session = b.ring(&[REQUIRED]);
    b.ua.answer(b.now, session, Response::new(183));
    assert_eq!(times(&b.wait(32.0), "504"), [32_000]);
    assert!(matches!(b.events().last(), Some(Event::Ended { cause: SessionEnd::NoAck, .. })));
    b.assert_nothing_remains();
}

#[test]
fn an_invite_without_an_offer_gets_it_in_the_first_reliable_response() {
    let mut b = bench();
    b.feed(&Far::new("in").request("INVITE", 1, &[REQUIRED], ""));
    let Event::Invite { session, .. } = b.event() else { panic!() };
    b.ua.answer(b.now, session, Response::new(180));
    b.ua.answer(b.now, session, Response::new(183).with_content(offer()));
    b.ua.answer(b.now, session, Response::new(200));
    let [progress] = b.expect(["183"]);
    b.feed(&prack(&progress, 2, &[SDP_TYPE], THEIR_SDP));
    let [acknowledged, answered] = b.expect(["200", "200"]);
    assert_eq!((acknowledged.body(), answered.field("CSeq")), ("", "1 INVITE"));
    assert!(matches!(b.event(), Event::RemoteDescription { sdp, .. } if sdp == THEIR_SDP));
}
