use sip_ua::*;

use crate::bench::*;

const TIMER: [&str; 2] = ["Supported: timer", "Session-Expires: 90"];

#[test]
fn an_update_at_45_s_keeps_the_call_up_at_100_s() {
    let mut b = Bench::new();
    let (_, far) = b.call_in(&TIMER);
    b.wait(45.0);
    b.feed(&far.request("UPDATE", 2, &TIMER, ""));
    let [ok] = b.expect(["200"]);
    assert_eq!((ok.field("Session-Expires"), ok.field("Require")), ("90;refresher=uac", "timer"));
    assert!(b.wait(55.0).is_empty() && b.events().is_empty());
    assert_eq!(b.next("BYE").at.as_secs(), 105);
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Expired, .. }));
}

#[test]
fn a_reinvite_that_changes_nothing_refreshes_without_the_application() {
    let mut b = Bench::new();
    let (_, far) = b.call_in(&TIMER);
    b.wait(45.0);
    b.feed(&far.request("INVITE", 2, &[TIMER[0], TIMER[1], SDP_TYPE], THEIR_SDP));
    assert_eq!(b.expect(["200"])[0].body(), OUR_SDP);
    b.feed(&far.bare("ACK", 2));
    assert!(b.wait(55.0).is_empty() && b.events().is_empty());
}

#[test]
fn as_refresher_we_try_update_and_then_reinvite() {
    let mut b = Bench::new();
    b.call_out(&["Session-Expires: 90;refresher=uac"]);
    let update = b.next("UPDATE");
    assert_eq!((update.at.as_secs(), update.field("Session-Expires")), (45, "90;refresher=uac"));
    b.feed(&update.reply(405, &[], ""));
    let invite = b.next("INVITE");
    assert_eq!(invite.body(), OUR_SDP);
    b.feed(&invite.reply(200, &["Session-Expires: 120;refresher=uac", SDP_TYPE], THEIR_SDP));
    b.expect(["ACK"]);
    assert_eq!(b.next("INVITE").at.as_secs(), 105);
    assert!(b.events().is_empty());
    b.wait(33.0);
    assert!(matches!(b.event(), Event::Ended { cause: SessionEnd::Lost(_), .. }));
}

#[test]
fn the_callee_refreshes_if_it_wants_to_or_the_caller_cannot() {
    let mut b = Bench::new();
    let session = b.ring(&TIMER);
    b.ua.answer(b.now, session, Response::new(200).with_refresher(Refresher::Uas));
    assert_eq!(b.expect(["200"])[0].field("Session-Expires"), "90;refresher=uas");

    let mut b = Bench::new();
    let (_, ok) = b.pick_up(&["Allow: INVITE, ACK, BYE"]);
    assert_eq!((ok.field("Session-Expires"), ok.field("Require")), ("1800;refresher=uas", ""));
    b.feed(&Far::of(&ok).bare("ACK", 1));
    assert_eq!(b.next("INVITE").at.as_secs(), 900);
}

#[test]
fn too_short_an_interval_gets_422_and_ours_is_raised_after_one() {
    let mut b = Bench::new();
    b.feed(&Far::new("short").request("INVITE", 1, &["k: timer", "x: 30"], ""));
    assert_eq!(b.expect(["422"])[0].field("Min-SE"), "90");

    let (session, invite) = b.dial();
    b.feed(&invite.reply(422, &["Min-SE: 3600"], ""));
    let [_, again] = b.expect(["ACK", "INVITE"]);
    assert_eq!(
        ["Session-Expires", "Min-SE", "CSeq"].map(|name| again.field(name)),
        ["3600", "3600", "2 INVITE"]
    );
    assert_eq!(again.body(), OUR_SDP);
    b.feed(&again.reply(180, &[], ""));
    b.ua.hang_up(b.now, session, Content::new());
    assert_eq!(b.expect(["CANCEL"])[0].field("Via"), again.field("Via"));
}
