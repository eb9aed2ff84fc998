use std::time::Duration;

use sip_ua::*;

use crate::bench::*;

const TIMEOUT: Duration = Duration::from_secs(8);

#[test]
fn a_peer_that_has_the_session_confirms_it_and_keeps_its_timer() {
    let mut b = Bench::new();
    let (session, _) = b.call_out(&["Session-Expires: 90;refresher=uac"]);
    assert!(b.ua.check_session(b.now, session, TIMEOUT));
    assert!(b.ua.check_session(b.now, session, TIMEOUT));
    let [update] = b.expect(["UPDATE"]);
    assert_eq!((update.field("Session-Expires"), update.body()), ("90;refresher=uac", ""));
    b.feed(&update.reply(200, &["Session-Expires: 90;refresher=uac"], ""));
    assert!(matches!(b.event(), Event::Checked { .. }));
    assert!(b.wait(44.0).is_empty() && b.events().is_empty());
}

#[test]
fn a_peer_that_has_restarted_loses_the_session_at_once() {
    let mut b = Bench::new();
    let (session, _) = b.call_in(&[]);
    b.ua.check_session(b.now, session, TIMEOUT);
    let [update] = b.expect(["UPDATE"]);
    b.feed(&update.reply(481, &[], ""));
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Lost(_), .. }));
    b.assert_nothing_remains();
}

#[test]
fn a_silent_peer_loses_the_session_at_the_earliest_deadline() {
    let mut b = Bench::new();
    let (session, _) = b.call_out(&[]);
    b.ua.check_session(b.now, session, 4 * TIMEOUT);
    b.wait(1.0);
    b.ua.check_session(b.now, session, TIMEOUT);
    assert_eq!(times(&b.wait(8.1), "BYE"), [9000]);
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Lost(_), .. }));
    b.assert_nothing_remains();
}

#[test]
fn a_peer_without_update_is_asked_by_options() {
    let mut b = Bench::new();
    let (session, _) = b.call_out(&[]);
    b.ua.check_session(b.now, session, TIMEOUT);
    let [update] = b.expect(["UPDATE"]);
    b.feed(&update.reply(405, &[], ""));
    let [options] = b.expect(["OPTIONS"]);
    assert!(options.field("To").contains("tag=peer"));
    b.feed(&options.reply(200, &[], ""));
    assert!(matches!(b.event(), Event::Checked { .. }));
}

#[test]
fn a_check_does_not_wait_for_an_open_offer_and_outlasts_a_refused_connection() {
    let mut b = Bench::new();
    let (session, _) = b.call_out(&["Contact: <sip:127.0.0.2:5070;transport=tcp>"]);
    b.ua.request_in_session(b.now, session, Method::Invite, offer()).unwrap();
    b.ua.check_session(b.now, session, TIMEOUT);
    let [_, first] = b.expect(["INVITE", "UPDATE"]);
    b.ua.handle_input(b.now, Input::Undelivered(first.transmit));
    assert!(b.events().is_empty());
    let second = b.next("UPDATE");
    b.feed(&second.reply(200, &[], ""));
    assert!(matches!(b.event(), Event::Checked { .. }));
}

#[test]
fn an_invite_is_repeated_as_often_as_the_setting_says() {
    let mut b = Bench::with(|settings| settings.max_invite_interval = Some(TIMEOUT / 2));
    let (_, invite) = b.dial();
    assert_eq!(times(&b.wait(16.0), "INVITE"), [500, 1500, 3500, 7500, 11_500, 15_500]);
    b.feed(&invite.reply(180, &[], ""));
    assert_eq!(times(&b.wait(9.0), "INVITE"), [20_000, 24_000]);
    b.feed(&invite.reply(486, &[], ""));
    assert_eq!(times(&b.wait(40.0), "INVITE"), []);
}

#[test]
fn with_that_setting_an_invite_on_a_stream_is_repeated_too() {
    let mut b = Bench::with(|settings| settings.max_invite_interval = Some(TIMEOUT / 2));
    let invite = Request::new(Method::Invite, uri("sip:them@b.example")).with_content(offer());
    b.ua.invite(b.now, invite, Hop { transport: Transport::Tcp, ..peer() });
    let [invite] = b.expect(["INVITE"]);
    assert_eq!(times(&b.wait(9.0), "INVITE"), [4000, 8000]);
    b.feed(&invite.reply(486, &[], ""));
    assert_eq!(times(&b.wait(40.0), "INVITE"), []);
}
