use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::*;

use crate::bench::*;

#[test]
fn each_fault_gets_its_status_a_warning_and_an_event_and_leaves_no_state() {
    let far = Far::new("a");
    let good = far.bare("MESSAGE", 1);
    for (request, status, field) in [
        (far.bare("REFER", 1), "405", "Allow"),
        (far.request("INVITE", 1, &["Require: timer, 100rel"], ""), "420", "Unsupported"),
        (far.request("MESSAGE", 1, &["c: text/html"], "x"), "415", "Accept"),
        (far.request("MESSAGE", 1, &[SDP_TYPE, "e: gzip"], "x"), "415", "Accept-Encoding"),
        (far.request("MESSAGE", 1, &[], "x"), "400", "To"),
        (far.bare("BYE", 1), "481", "To"),
        (far.bare("CANCEL", 1), "481", "To"),
        (far.bare("SUBSCRIBE", 1), "489", "To"),
        (good.replace("a.example>", "a.example>;tag=1"), "481", "To"),
        (good.replace("MESSAGE sip:", "MESSAGE mailto:"), "416", "To"),
        (good.replace("1 SIP/2.0", "1 SIP/3.0"), "505", "To"),
        (good.replace("1 MESSAGE", "1 INVITE"), "400", "To"),
        (good.replace("1 MESSAGE", "99999999999 MESSAGE"), "400", "To"),
        (good.replace("Call-ID: a\r\n", ""), "400", "To"),
        (good.replace("b.example>", "b.example"), "400", "To"),
        (good.replace("Length: 0", "Length: 10"), "400", "To"),
        (good.replace("MESSAGE sip:us", "MESSAGE  sip:u s"), "400", "To"),
    ] {
        let mut b = Bench::with(|settings| settings.body_types = vec!["application/sdp".into()]);
        b.feed(&request);
        let [response] = b.expect([status]);
        assert!(
            !response.field(field).is_empty() && response.field("Warning").starts_with("399 "),
            "{request}"
        );
        assert!(matches!(b.event(), Event::Refused { status: Some(_), .. }));
        assert_eq!(b.ua.load(), Load::default());
    }
}

#[test]
fn what_cannot_be_answered_is_only_reported() {
    let mut b = Bench::new();
    let bad_ack = Far::new("a").bare("ACK", 1).replace("1 ACK", "x");
    for text in ["rubbish", "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP x\r\n\r\n", &bad_ack] {
        b.feed(text);
        b.expect([]);
        assert!(matches!(b.event(), Event::Refused { status: None, .. }));
    }
    b.feed("\r\n\r\n");
    assert!(b.events().is_empty());
}

#[test]
fn a_merged_request_gets_482_and_another_host_cannot_cancel() {
    let mut b = Bench::new();
    b.ring(&[]);
    b.feed(&Far::new("in").bare("INVITE", 1).replace("z9hG4bK1", "z9hG4bKother"));
    b.feed_from(Hop::udp("127.0.0.9:5070".parse().unwrap()), &Far::new("in").bare("CANCEL", 1));
    b.expect(["482", "481"]);
    assert_eq!(b.ua.load().sessions, 1);
}

#[test]
fn an_unknown_source_is_refused_without_state() {
    let mut b = Bench::new();
    let forbidden = Response::new(403);
    assert!(b.ua.refuse(peer(), Far::new("a").bare("INVITE", 1).as_bytes(), &forbidden));
    assert!(!b.ua.refuse(peer(), Far::new("a").bare("ACK", 1).as_bytes(), &forbidden));
    assert_eq!(b.expect(["403"])[0].field("CSeq"), "1 INVITE");
    assert_eq!((b.ua.load(), b.ua.poll_timeout()), (Load::default(), None));
}

#[test]
fn under_overload_new_requests_get_503_and_calls_can_still_end() {
    for limit in [(1, 9), (9, 1)] {
        let mut b =
            Bench::with(|settings| (settings.max_transactions, settings.max_dialogs) = limit);
        let (_, far) = b.call_in(&[]);
        b.feed(&Far::new("more").bare("INVITE", 1));
        b.feed(&far.bare("BYE", 2));
        assert_eq!(b.expect(["503", "200"])[0].field("Retry-After"), "5");
    }
}

#[test]
fn damaged_messages_never_panic_and_leave_nothing() {
    let mut random = StdRng::seed_from_u64(1);
    let mut b = Bench::new();
    let fields = [
        "m: \"é\\\"\" <sip:a@[::1]:5;x?y=z>;q=1",
        "Record-Route: <sip:p;lr>",
        "x: 90;refresher=uas",
        "o: x",
        "c: multipart/mixed;boundary=b",
    ];
    let mut accepted = 0;
    for round in 0..10_000 {
        let method = ["INVITE", "SUBSCRIBE", "REGISTER"][round % 3];
        let body = "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b\n--b--";
        let mut bytes = Far::new(&round.to_string()).request(method, 1, &fields, body).into_bytes();
        for _ in 0..random.random_range(1..4) {
            let (at, marks) = (random.random_range(0..bytes.len()), b"\r\n\"\\<>;,:@=?[] -0\xc3\0");
            bytes[at] = marks[random.random_range(0..marks.len())];
        }
        b.ua.handle_input(b.now, Input::Message { source: peer(), bytes: bytes.into() });
        for event in b.events() {
            match event {
                Event::Invite { session, .. } => {
                    accepted += 1;
                    b.ua.answer(b.now, session, Response::new(200));
                }
                Event::Request(incoming) => {
                    let _ = Binding::read(
                        &incoming.request,
                        std::time::Duration::ZERO..=std::time::Duration::MAX,
                    );
                    b.ua.accept_subscription(
                        b.now,
                        incoming.id,
                        Response::new(200),
                        Content::new(),
                    );
                }
                _ => {}
            }
        }
        b.wait(0.5);
    }
    assert!(accepted > 100);
    b.assert_nothing_remains();
}
