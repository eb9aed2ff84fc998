use sip_ua::*;

use crate::bench::*;

#[test]
fn an_unanswered_invite_follows_timers_a_and_b() {
    let mut b = Bench::new();
    b.dial();
    assert_eq!(times(&b.wait(40.0), "INVITE"), [500, 1500, 3500, 7500, 15500, 31500]);
    let Event::Ended { cause: SessionEnd::Rejected(response), .. } = b.event() else { panic!() };
    assert!(response.is_local() && response.status() == 408);
    b.assert_nothing_remains();
}

#[test]
fn a_failure_is_acknowledged_in_its_transaction_each_time() {
    let mut b = Bench::new();
    let (_, invite) = b.dial();
    b.feed(&invite.reply(180, &[], ""));
    assert!(matches!(b.event(), Event::Progress { .. }));
    for _ in 0..2 {
        b.feed(&invite.reply(486, &[r#"Warning: 399 b.example "103 busy, sorry""#], ""));
        let [ack] = b.expect(["ACK"]);
        assert_eq!((ack.field("Via"), ack.field("CSeq")), (invite.field("Via"), "1 ACK"));
        assert!(ack.field("To").ends_with(";tag=peer"));
    }
    let Event::Ended { cause: SessionEnd::Rejected(response), .. } = b.event() else { panic!() };
    assert_eq!(response.warnings().collect::<Vec<_>>(), [(399, "103 busy, sorry".into())]);
    b.assert_nothing_remains();
}

#[test]
fn a_repeated_2xx_gets_the_same_ack_and_a_second_fork_gets_a_bye() {
    let mut b = Bench::new();
    let (_, invite) = b.dial();
    let ok = invite.reply(200, &[], "");
    b.feed(&ok);
    b.feed(&ok);
    let [first, second] = b.expect(["ACK", "ACK"]);
    assert_eq!(first.text, second.text);
    assert_ne!(first.field("Via"), invite.field("Via"));
    b.feed(&ok.replace("tag=peer", "tag=fork"));
    for sent in b.expect(["ACK", "BYE"]) {
        assert!(sent.field("To").ends_with("tag=fork"));
    }
    assert!(matches!(b.event(), Event::Answered { .. }));
    b.wait(100.0);
    assert_eq!((b.ua.load().sessions, b.events().len()), (1, 0));
}

#[test]
fn cancel_waits_for_a_provisional_response() {
    let mut b = Bench::new();
    let (session, invite) = b.dial();
    b.ua.hang_up(b.now, session, Content::new().with_header("Reason", "SIP;cause=200"));
    b.expect([]);
    b.feed(&invite.reply(100, &[], ""));
    let [cancel] = b.expect(["CANCEL"]);
    assert_eq!((cancel.field("Via"), cancel.field("CSeq")), (invite.field("Via"), "1 CANCEL"));
    assert_eq!((cancel.field("To"), cancel.field("Reason")), (invite.field("To"), "SIP;cause=200"));
    b.feed(&cancel.reply(200, &[], ""));
    b.feed(&invite.reply(487, &[], ""));
    b.expect(["ACK"]);
    b.assert_nothing_remains();
    assert!(b.events().is_empty());
}

#[test]
fn a_200_that_crosses_our_cancel_gets_ack_and_bye_through_its_proxy() {
    let mut b = Bench::with(|settings| settings.pin_dialogs = false);
    let (session, invite) = b.dial();
    b.feed(&invite.reply(180, &[], ""));
    b.ua.hang_up(b.now, session, Content::new());
    b.expect(["CANCEL"]);
    b.feed(&invite.reply(
        200,
        &["Record-Route: <sip:127.0.0.3:5080;lr>", "Contact: <sip:far@127.0.0.4>"],
        "",
    ));
    for sent in b.expect(["ACK", "BYE"]) {
        assert_eq!(sent.transmit.to, Hop::udp("127.0.0.3:5080".parse().unwrap()));
        assert_eq!(sent.field("Route"), "<sip:127.0.0.3:5080;lr>");
        assert!(sent.text.contains(" sip:far@127.0.0.4 SIP/2.0\r\n"));
    }
    b.assert_nothing_remains();
}

#[test]
fn a_pinned_dialog_also_ends_a_crossing_200_through_its_proxy() {
    let mut b = Bench::new();
    let (session, invite) = b.dial();
    b.feed(&invite.reply(180, &[], ""));
    b.ua.hang_up(b.now, session, Content::new());
    b.expect(["CANCEL"]);
    let route = format!("<sip:{PEER};lr>");
    let fields = [&format!("Record-Route: {route}"), "Contact: <sip:far@127.0.0.4>"];
    b.feed(&invite.reply(200, &fields, ""));
    for sent in b.expect(["ACK", "BYE"]) {
        assert_eq!((sent.transmit.to, sent.field("Route")), (peer(), route.as_str()));
    }
    b.assert_nothing_remains();
}

#[test]
fn an_invite_that_rings_for_ever_is_cancelled() {
    let mut b = Bench::new();
    let (_, invite) = b.dial();
    b.feed(&invite.reply(100, &[], ""));
    assert_eq!(b.next("CANCEL").at.as_secs(), 180);
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Rejected(_), .. }));
    b.assert_nothing_remains();
}

#[test]
fn crossing_byes_both_succeed() {
    let mut b = Bench::new();
    let (session, far) = b.call_out(&[]);
    b.ua.hang_up(b.now, session, Content::new());
    b.feed(&far.bare("BYE", 1));
    let [bye, _] = b.expect(["BYE", "200"]);
    assert_eq!(bye.field("CSeq"), "2 BYE");
    b.assert_nothing_remains();
    assert!(b.events().is_empty());
}
