//! Serving RFSSs register the units that are homed at the gateway, and calls follow them.

use sip_ua::{Method, Request};

use super::unit_calls::{RADIO, call_radio, unit};
use crate::p25_bench::*;

fn register(b: &Bench, far: usize, unit: UnitId, expires: u32) -> Request {
    unit.register(b.far[far].name, GATEWAY).with_header("Expires", expires)
}

/// The RFSS that a new call to the radio goes to, and whether it is addressed as the radio's home.
fn called_at(b: &mut Bench) -> (usize, bool) {
    call_radio(b);
    let far = b.in_call().iter().position(|in_call| *in_call).unwrap();
    let as_home = b.far[far].requests.last().unwrap().header("Route").is_some();
    b.command(Command::Close(CHANNEL));
    b.wait(4000);
    (far, as_home)
}

#[test]
fn a_registration_shows_the_radio_and_gets_its_profile() {
    let mut b = Bench::new("");
    assert_eq!(b.request(1, register(&b, 1, unit(RADIO), 86_400)), Some(200));
    let heard = Event::Heard { radio: RADIO, site: None };
    assert_eq!(b.events(), [Event::PrivateCallsSupported, heard]);
    let response = &b.far[1].responses[0];
    assert_eq!(response.header("Expires"), Some("3600"));
    assert!(String::from_utf8_lossy(response.body()).contains("u-uc:3\r\n"));
    assert_eq!(called_at(&mut b), (1, false));
}

#[test]
fn a_query_names_the_serving_rfss_until_it_deregisters() {
    let mut b = Bench::new("");
    let serving = |b: &mut Bench| {
        let query = as_query(unit(RADIO).register(b.far[0].name, GATEWAY));
        assert_eq!(b.request(0, query), Some(200));
        b.far[0].responses[0].address("Contact").map(|it| it.uri().host().to_owned())
    };
    assert_eq!(serving(&mut b), None);
    b.request(1, register(&b, 1, unit(RADIO), 600));
    // Only the RFSS that serves it can do that.
    assert_eq!(b.request(0, register(&b, 0, unit(RADIO), 0)), Some(200));
    assert_eq!(serving(&mut b).as_deref(), Some("03.002.abcde.p25dr"));
    b.events();
    assert_eq!(b.request(1, register(&b, 1, unit(RADIO), 0)), Some(200));
    assert_eq!(b.events(), [Event::Deregistered(RADIO)]);
    assert_eq!(serving(&mut b), None);
}

#[test]
fn a_unit_that_has_roamed_is_deregistered_where_it_was() {
    let mut b = Bench::new("");
    b.request(1, register(&b, 1, unit(RADIO), 600));
    for (heard, status) in [(false, 403), (true, 200)] {
        let presence = parameters::write(&[(Flag::Presence, heard)]);
        assert_eq!(
            b.request(0, register(&b, 0, unit(RADIO), 600).with_parts([presence])),
            Some(status)
        );
    }
    let [roamed] = &b.far[1].requests[..] else { panic!() };
    assert_eq!((roamed.method(), roamed.header("Expires")), (Method::Register, Some("0")));
    assert_eq!(UnitId::of(roamed, "To"), Some(unit(RADIO)));
    assert_eq!(called_at(&mut b), (0, false));
}

#[test]
fn a_unit_that_is_homed_elsewhere_is_unknown() {
    let mut b = Bench::new("unit_homes = [{ first = 70, last = 79, rfss = '03.002.abcde.p25dr' }]");
    let foreign = UnitId { system: SystemId { wacn: 1, system: 1 }, radio: RadioId(5) };
    for unit in [unit(RADIO), foreign] {
        assert_eq!(b.request(0, register(&b, 0, unit, 600)), Some(404));
    }
    assert_eq!(called_at(&mut b), (1, true));
}

#[test]
fn without_a_registration_the_radio_is_called_where_it_was_heard() {
    for (keys, as_home) in [
        ("", true),
        ("unit_homes = [{ first = 1, last = 99, rfss = '01.002.abcde.p25dr' }]", false),
    ] {
        let mut b = Bench::new(keys);
        assert_eq!(called_at(&mut b), (0, as_home));
        b.call(1, HOME_GROUP);
        b.send(1, speech(2, RADIO.0, 0));
        b.wait(40_000);
        assert_eq!(called_at(&mut b), (1, as_home));
    }
}

#[test]
fn wrong_unit_homes_are_named() {
    for ranges in [
        "{ first = 9, last = 1, rfss = '02.002.abcde.p25dr' }",
        "{ first = 1, last = 9, rfss = '04.002.abcde.p25dr' }",
        "{ first = 1, last = 9, rfss = '02.002.abcde.p25dr' }, { first = 9, last = 9, rfss = '03.002.abcde.p25dr' }",
    ] {
        let setup = setup(&format!("{KEYS}unit_homes = [{ranges}]"));
        let errors = p25_issi::machine(std::time::Instant::now(), &setup, 0).unwrap_err();
        assert_eq!(errors[0].key, "unit_homes");
    }
}
