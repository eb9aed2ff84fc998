use sip_ua::*;

use crate::bench::*;

const CHANGED: &str = "v=0\r\ns=changed\r\n";

#[test]
fn glare_gets_491_and_both_retries_work() {
    let mut b = Bench::new();
    let (session, far) = b.call_out(&[]);
    let id = b.ua.request_in_session(b.now, session, Method::Invite, offer()).unwrap();
    b.feed(&far.request("INVITE", 1, &[SDP_TYPE], CHANGED));
    let [ours, _] = b.expect(["INVITE", "491"]);
    b.feed(&far.bare("ACK", 1));
    b.feed(&ours.reply(491, &[], ""));
    b.expect(["ACK"]);
    assert!(matches!(b.event(), Event::Refused { status: Some(491), .. }));

    b.feed(&far.request("INVITE", 2, &[SDP_TYPE], CHANGED));
    let Event::SessionRequest { incoming, .. } = b.event() else { panic!() };
    b.ua.respond(b.now, incoming.id, Response::new(200).with_content(offer()));
    b.feed(&far.bare("ACK", 2));
    b.expect(["200"]);

    let retry = b.next("INVITE");
    assert!((2100..=4000).contains(&retry.at.as_millis()));
    assert_eq!((retry.field("CSeq"), retry.body()), ("3 INVITE", OUR_SDP));
    b.feed(&retry.reply(200, &[SDP_TYPE], CHANGED));
    assert_eq!(b.expect(["ACK"])[0].field("CSeq"), "3 ACK");
    assert!(
        matches!(b.event(), Event::Response { request, response, .. } if request == id && response.is_success())
    );
}

#[test]
fn the_callee_retries_sooner_than_the_caller() {
    let mut b = Bench::new();
    let (session, _) = b.call_in(&[]);
    b.ua.request_in_session(b.now, session, Method::Update, offer()).unwrap();
    let [update] = b.expect(["UPDATE"]);
    b.feed(&update.reply(491, &[], ""));
    assert!(b.next("UPDATE").at.as_millis() <= 2000);
}

#[test]
fn our_offers_go_one_at_a_time_and_after_the_ack() {
    let mut b = Bench::new();
    let (session, ok) = b.pick_up(&[]);
    b.ua.request_in_session(b.now, session, Method::Invite, offer()).unwrap();
    b.ua.request_in_session(b.now, session, Method::Update, offer()).unwrap();
    b.expect([]);
    b.feed(&Far::of(&ok).bare("ACK", 1));
    let [invite] = b.expect(["INVITE"]);
    b.feed(&invite.reply(488, &[], ""));
    b.expect(["ACK", "UPDATE"]);
}

#[test]
fn an_offerless_reinvite_gets_our_description_and_the_ack_answers_it() {
    let mut b = Bench::new();
    let (_, far) = b.call_in(&[]);
    b.feed(&far.bare("INVITE", 2));
    assert_eq!(b.expect(["200"])[0].body(), OUR_SDP);
    b.feed(&far.request("ACK", 2, &[SDP_TYPE], CHANGED));
    assert!(matches!(b.event(), Event::RemoteDescription { sdp, .. } if sdp == CHANGED));
}

#[test]
fn a_second_offer_before_our_answer_gets_500_and_bye_ends_the_first() {
    let mut b = Bench::new();
    let (_, far) = b.call_in(&[]);
    b.feed(&far.request("INVITE", 2, &[SDP_TYPE], CHANGED));
    b.feed(&far.request("UPDATE", 3, &[SDP_TYPE], CHANGED));
    assert!(b.expect(["500"])[0].field("Retry-After").parse::<u8>().unwrap() <= 10);
    b.feed(&far.bare("BYE", 4));
    assert_eq!(b.expect(["200", "487"])[1].field("CSeq"), "2 INVITE");
    b.assert_nothing_remains();
}

#[test]
fn info_reaches_the_application_unless_it_is_out_of_order() {
    let mut b = Bench::new();
    let (_, far) = b.call_in(&[]);
    b.feed(&far.bare("INFO", 5));
    assert!(matches!(b.event(), Event::SessionRequest { .. }));
    b.feed(&far.bare("INFO", 4));
    b.expect(["500"]);
}

#[test]
fn a_481_ends_the_session() {
    let mut b = Bench::new();
    let (session, _) = b.call_in(&[]);
    b.ua.request_in_session(b.now, session, Method::Info, Content::new()).unwrap();
    let [info] = b.expect(["INFO"]);
    b.feed(&info.reply(481, &[], ""));
    assert!(matches!(
        b.events()[..],
        [Event::Response { .. }, Event::Ended { cause: SessionEnd::Lost(_), .. }]
    ));
    let late = b.ua.request_in_session(b.now, session, Method::Info, Content::new());
    assert_eq!(late, Err(SendError::NotEstablished));
    b.assert_nothing_remains();
}

#[test]
fn an_application_that_writes_each_description_is_asked_even_without_a_new_offer() {
    let mut b = Bench::with(|settings| settings.repeat_sdp = false);
    let (_, far) = b.call_in(&[]);
    b.feed(&far.bare("INVITE", 2));
    let Event::SessionRequest { incoming, .. } = b.event() else { panic!() };
    b.ua.respond(b.now, incoming.id, Response::new(200).with_content(offer()));
    b.feed(&far.request("ACK", 2, &[SDP_TYPE], THEIR_SDP));
    assert!(matches!(b.event(), Event::RemoteDescription { .. }));
}
