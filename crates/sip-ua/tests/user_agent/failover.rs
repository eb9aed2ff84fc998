//! A target with several hops (RFC 3263 4.3).

use sip_ua::{digest::Credentials, *};

use crate::bench::*;

fn backup() -> Hop {
    Hop::udp("127.0.0.3:5070".parse().unwrap())
}

fn target() -> Target {
    Target::from(peer()).with_backups([backup()]).with_credentials(Credentials::new("ana", "pw"))
}

fn request(method: Method) -> Request {
    Request::new(method, uri("sip:them@b.example")).with_header("Event", "presence")
}

fn start(b: &mut Bench, method: Method) -> Sent {
    match method {
        Method::Invite => _ = b.ua.invite(b.now, request(method), target()),
        Method::Subscribe => _ = b.ua.subscribe(b.now, request(method), target()),
        Method::Register => _ = b.ua.register(b.now, request(method), target()),
        _ => _ = b.ua.request(b.now, request(method), target()),
    }
    b.next(method.as_str())
}

fn to_backup(sent: Vec<Sent>) -> Vec<Sent> {
    sent.into_iter().filter(|sent| sent.transmit.to == backup()).collect()
}

const METHODS: [Method; 5] =
    [Method::Invite, Method::Subscribe, Method::Register, Method::Message, Method::Publish];

#[test]
fn every_request_moves_on_after_503_a_transport_error_or_silence() {
    for (method, failure) in METHODS.into_iter().flat_map(|it| [(it, 0), (it, 1), (it, 2)]) {
        let mut b = Bench::new();
        let first = start(&mut b, method);
        match failure {
            0 => b.feed(&first.reply(503, &[], "")),
            1 => b.ua.handle_input(b.now, Input::Undelivered(first.transmit.clone())),
            _ => {}
        }
        let delay: u32 = match failure {
            0 | 1 => 0,
            _ if method == Method::Invite => 2,
            _ => 4,
        };
        let [second] = &to_backup(b.wait(delay.into()))[..] else { panic!("{method} {failure}") };
        assert_eq!(second.at.as_secs(), u64::from(delay));
        assert_ne!(second.field("Via"), first.field("Via"));
        assert_eq!(second.text.replace(second.field("Via"), first.field("Via")), first.text);
        assert!(b.events().is_empty(), "{method} {failure}");
    }
}

#[test]
fn any_other_response_keeps_a_request_where_it_is() {
    for (method, status) in METHODS.into_iter().flat_map(|it| [(it, 100), (it, 486), (it, 500)]) {
        let mut b = Bench::new();
        let first = start(&mut b, method);
        b.feed(&first.reply(status, &[], ""));
        // A registration that has failed starts again by itself.
        let seconds = if method == Method::Register { 4.5 } else { 200.0 };
        assert!(to_backup(b.wait(seconds)).is_empty(), "{method} {status}");
        assert!(status == 100 || b.events().len() == 1);
    }
}

#[test]
fn the_dialog_stays_with_the_backup_and_a_late_answer_of_the_first_hop_is_ended() {
    let mut b = Bench::new();
    let first = start(&mut b, Method::Invite);
    let second = to_backup(b.wait(2.0)).remove(0);
    b.feed(&first.reply(200, &[], "").replace("tag=peer", "tag=late"));
    let [ack, bye] = b.expect(["ACK", "BYE"]);
    assert!(ack.transmit.to == peer() && bye.transmit.to == peer());
    b.feed(&bye.reply(200, &[], ""));
    assert!(b.events().is_empty());

    b.feed_from(backup(), &second.reply(200, &[], ""));
    assert_eq!(b.next("ACK").transmit.to, backup());
    let Event::Answered { session, .. } = b.event() else { panic!() };
    b.ua.hang_up(b.now, session, Content::new());
    let bye = b.next("BYE");
    assert_eq!(bye.transmit.to, backup());
    b.feed(&bye.reply(503, &[], ""));
    b.expect([]);
    b.assert_nothing_remains();
}

#[test]
fn the_first_hop_is_cancelled_if_it_rings_late_and_its_timeout_ends_nothing() {
    for rings in [true, false] {
        let mut b = Bench::new();
        let first = start(&mut b, Method::Invite);
        let second = to_backup(b.wait(2.0)).remove(0);
        b.feed(&second.reply(100, &[], ""));
        if rings {
            b.feed(&first.reply(180, &[], ""));
            assert_eq!(b.next("CANCEL").transmit.to, peer());
        }
        assert!(times(&b.wait(60.0), "INVITE").is_empty() && b.events().is_empty());
        b.feed(&second.reply(200, &[], ""));
        assert!(matches!(b.event(), Event::Answered { .. }));
    }
}

#[test]
fn a_call_that_was_given_up_goes_nowhere_else() {
    for status in [None, Some(503)] {
        let mut b = Bench::new();
        let session = b.ua.invite(b.now, request(Method::Invite), target());
        let first = b.next("INVITE");
        b.ua.hang_up(b.now, session, Content::new());
        if let Some(status) = status {
            b.feed(&first.reply(status, &[], ""));
        }
        assert!(to_backup(b.wait(40.0)).is_empty());
        b.assert_nothing_remains();
    }
}

#[test]
fn a_subscription_that_has_been_notified_stays_although_its_200_is_lost() {
    let mut b = Bench::new();
    let subscribe = start(&mut b, Method::Subscribe);
    let fields = ["Event: presence", "Subscription-State: active;expires=600"];
    b.feed(&Far::of(&subscribe).request("NOTIFY", 1, &fields, ""));
    assert!(matches!(b.event(), Event::Notify { .. }));
    assert!(to_backup(b.wait(10.0)).is_empty());
}

#[test]
fn the_backup_gets_no_answer_to_the_first_hops_challenge_and_its_silence_hides_no_refusal() {
    let mut b = Bench::new();
    let first = start(&mut b, Method::Message);
    b.feed(&first.reply(401, &[r#"WWW-Authenticate: Digest realm="b", nonce="n""#], ""));
    let proven = b.next("MESSAGE");
    b.feed(&proven.reply(503, &[r#"Warning: 399 b "full""#], ""));
    assert_eq!(b.next("MESSAGE").field("Authorization"), "");
    b.wait(32.0);
    let Event::Response { response, .. } = b.event() else { panic!() };
    assert_eq!((response.status(), response.warnings().count()), (503, 1));
}
