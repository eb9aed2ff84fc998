use sip_ua::*;

use crate::bench::*;

#[test]
fn a_slow_answer_is_preceded_by_100_and_retransmissions_are_absorbed() {
    let mut b = Bench::new();
    let session = b.ring(&[]);
    assert_eq!(b.next("100").at.as_millis(), 200);
    b.ua.answer(b.now, session, Response::new(180));
    b.feed(&Far::new("in").bare("INVITE", 1));
    let [ringing, again] = b.expect(["180", "180"]);
    assert_eq!((ringing.field("Contact"), &ringing.text), ("<sip:127.0.0.1:5060>", &again.text));
    assert!(b.events().is_empty());
}

#[test]
fn the_2xx_is_repeated_until_its_ack() {
    let mut b = Bench::new();
    let (_, ok) = b.pick_up(&[]);
    assert_eq!(times(&b.wait(2.0), "200"), [500, 1500]);
    b.feed(&Far::of(&ok).bare("ACK", 1).replace("z9hG4bK1", "z9hG4bKack"));
    assert!(b.wait(60.0).is_empty());
    assert!(matches!(b.event(), Event::Confirmed { .. }));
}

#[test]
fn without_an_ack_the_call_ends_with_bye() {
    let mut b = Bench::new();
    b.pick_up(&[]);
    let sent = b.wait(32.1);
    assert_eq!(
        times(&sent, "200"),
        [500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500]
    );
    assert_eq!(times(&sent, "BYE"), [32000]);
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::NoAck, .. }));
    b.assert_nothing_remains();
}

#[test]
fn our_bye_waits_for_the_ack() {
    let mut b = Bench::new();
    let (session, ok) = b.pick_up(&[]);
    b.ua.hang_up(b.now, session, Content::new());
    b.expect([]);
    b.feed(&Far::of(&ok).bare("ACK", 1));
    let [bye] = b.expect(["BYE"]);
    assert_eq!((bye.field("From"), bye.field("To")), (ok.field("To"), ok.field("From")));
    assert!(b.events().is_empty());
}

#[test]
fn a_bye_before_the_ack_stops_the_2xx() {
    let mut b = Bench::new();
    let (_, ok) = b.pick_up(&[]);
    b.feed(&Far::of(&ok).bare("BYE", 2));
    b.expect(["200"]);
    assert!(b.wait(60.0).is_empty());
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Bye(_), .. }));
}

#[test]
fn cancel_ends_a_ringing_call_but_not_an_answered_one() {
    let mut b = Bench::new();
    b.ring(&[]);
    b.feed(&Far::new("in").bare("CANCEL", 1));
    let [ok, terminated] = b.expect(["200", "487"]);
    assert_eq!(ok.field("To"), terminated.field("To"));
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Cancelled(_), .. }));
    assert_eq!(times(&b.wait(1.0), "487"), [500]);
    b.feed(&Far::of(&terminated).bare("ACK", 1));
    assert!(b.wait(60.0).is_empty());
    b.assert_nothing_remains();

    b.pick_up(&[]);
    b.feed(&Far::new("in").bare("CANCEL", 1));
    b.expect(["200"]);
    assert_eq!((b.events().len(), b.ua.load().sessions), (0, 1));
}

#[test]
fn requests_that_the_application_ignores_end_by_themselves() {
    let mut b = Bench::new();
    b.ring(&[]);
    b.feed(&Far::new("other").bare("MESSAGE", 1));
    let sent = b.wait(180.1);
    assert_eq!((times(&sent, "504"), times(&sent, "480")), (vec![30_000], vec![180_000]));
    assert!(matches!(b.events().last(), Some(Event::Ended { cause: SessionEnd::NoAnswer, .. })));
    b.assert_nothing_remains();
}
