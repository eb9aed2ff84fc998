//! The ISSI's body part beside the SDP, and the session ID by which an RFSS may find its RTP session.

use lmr_adapters::p25_issi::sdp;
use sip_ua::{Content, Part};

use crate::p25_bench::*;

fn text(message: &Content) -> String {
    String::from_utf8_lossy(message.body()).into()
}

#[test]
fn a_confirmed_call_is_told_that_the_gateway_has_resources() {
    for group in [HOME_GROUP, FAR_GROUP] {
        for parameters in ["c-resavail:1\r\nc-groupcalltype:1\r\n", "c-x:?\nC-GCT:1\n"] {
            let mut b = Bench::new("");
            let parts =
                [sdp::offer(b.far[0].rtp), Part::new("application/x-tia-p25-issi", parameters)];
            assert_eq!(b.request(0, b.invitation(0, group, false).with_parts(parts)), Some(200));
            let answer = &b.far[0].responses[0];
            let boundary = "--P25 ISSI body boundary";
            let tail = format!(
                "\r\n{boundary}\r\nContent-Type: application/x-tia-p25-issi\r\n\r\nc-resavail:1\r\n\r\n{boundary}--"
            );
            assert!(text(answer).ends_with(&tail), "{}", text(answer));
            assert!(sdp::Description::of(answer).is_some());
        }
    }
}

#[test]
fn a_plain_offer_gets_a_plain_answer_with_its_session_id() {
    let mut b = Bench::new("");
    b.call(0, HOME_GROUP);
    assert!(text(&b.far[0].responses[0]).starts_with("v=0\r\no=- 25000 "));
}

#[test]
fn each_offer_has_a_session_id_of_its_own() {
    let mut b = Bench::new("");
    let [first, second] = [(); 2].map(|()| {
        b.open(HOME_GROUP);
        b.command(Command::Close(CHANNEL));
        text(&b.far[1].requests.pop().unwrap()).lines().nth(1).unwrap().to_owned()
    });
    assert_ne!(first, second);
}
