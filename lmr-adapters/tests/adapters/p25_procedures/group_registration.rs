//! Group registration: profiles, queries in both directions, and a home that has forgotten us.

use sip_ua::{Method, Request, Response};

use crate::p25_bench::*;

fn query(b: &Bench, far: usize, talkgroup: Talkgroup) -> Request {
    as_query(GroupId { system: SYSTEM, talkgroup }.register(b.far[far].name, GATEWAY))
}

#[test]
fn the_home_gives_its_profile_and_says_who_is_registered() {
    let mut b = Bench::new("");
    let outcome = |b: &Bench| {
        let response = &b.far[1].responses[0];
        let profile = String::from_utf8_lossy(response.body()).contains("g-ec:1\r\n");
        (
            response.header("Expires").unwrap().to_owned(),
            response.header("Contact").is_some(),
            profile,
        )
    };
    b.register(1, HOME_GROUP, 600);
    assert_eq!(outcome(&b), ("600".into(), true, true));
    b.wait(100_000);
    b.request(1, query(&b, 1, HOME_GROUP));
    assert_eq!(outcome(&b), ("500".into(), true, true));
    b.register(1, HOME_GROUP, 0);
    assert_eq!(outcome(&b), ("0".into(), false, false));
    b.request(1, query(&b, 1, HOME_GROUP));
    assert_eq!(outcome(&b), ("0".into(), false, true));
}

#[test]
fn the_homes_query_is_answered_and_may_force_a_registration() {
    for (body, renewed) in
        [("r-force:1\r\n", true), ("r-c:1\r\nR-F: 1\r\n", true), ("r-force:0\r\n", false)]
    {
        let mut b = Bench::new("");
        b.far[0].requests.clear();
        let part = sip_ua::Part::new("application/x-tia-p25-issi", body);
        assert_eq!(b.request(0, query(&b, 0, FAR_GROUP).with_parts([part])), Some(200));
        assert!(b.far[0].responses[0].header("Contact").unwrap().contains("@01.002.abcde.p25dr"));
        assert_eq!(b.far[0].requests.len(), usize::from(renewed), "{body}");
    }
}

#[test]
fn a_query_from_another_rfss_or_for_another_group_is_refused() {
    let mut b = Bench::new("");
    assert_eq!(b.request(1, query(&b, 1, FAR_GROUP)), Some(403));
    assert_eq!(b.request(0, query(&b, 0, Talkgroup(5))), Some(404));
}

#[test]
fn a_registration_that_the_home_removes_is_made_again() {
    let mut b = Bench::new("");
    b.far[0].requests.clear();
    assert_eq!(b.register(0, FAR_GROUP, 0), Some(200));
    b.wait(1000);
    assert_eq!(b.far[0].requests[0].header("Expires"), Some("3600"));
}

#[test]
fn a_home_that_has_forgotten_us_gets_a_registration_and_then_the_whole_speech() {
    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    b.open(FAR_GROUP);
    b.say(Talker::new(DISPATCHER), 3);
    b.far[0].requests.clear();
    let session = b.far[0].ringing.take().unwrap()[0];
    let refusal =
        Response::new(403).with_warning(399, "home", "TIA-P25-ISSI-19: SG not registered");
    b.far[0].sip.answer(b.now, session, refusal);
    b.wait(700);
    let methods: Vec<_> = b.far[0].requests.iter().map(Request::method).collect();
    assert_eq!(methods, [Method::Register, Method::Invite]);
    b.send(0, packet(Kind::Grant, b.far[0].last_tsn(), 0));
    b.wait(200);
    assert_eq!(b.far[0].frames(), [0, 1, 2]);
}

#[test]
fn a_home_that_returns_gets_the_registration_before_the_invite() {
    for seconds in 60..100 {
        let mut b = Bench::new("");
        b.open(FAR_GROUP);
        b.far[0].away = true;
        b.wait(seconds * 1000);
        b.far[0].restart();
        b.wait(10_000);
        assert!(b.in_call()[0] && b.far[0].requests[0].method() == Method::Register, "{seconds} s");
    }
}
