use std::time::Duration;

use sip_ua::*;

use crate::bench::*;

fn register(b: &mut Bench) -> (RegistrationId, Sent) {
    let request =
        Request::new(Method::Register, uri("sip:b.example")).with_from(uri("sip:ana@b.example"));
    (b.ua.register(b.now, request.with_header("Expires", 60), peer()), b.next("REGISTER"))
}

#[test]
fn a_registration_is_refreshed_halfway_through_what_was_granted() {
    let mut b = Bench::new();
    let (id, first) = register(&mut b);
    assert_eq!(
        (first.field("To"), first.field("Contact")),
        ("<sip:ana@b.example>", "<sip:ana@127.0.0.1:5060>")
    );
    b.feed(&first.reply(423, &["Min-Expires: 300"], ""));
    let second = b.next("REGISTER");
    assert_eq!(second.field("Expires"), "300");
    b.feed(&second.reply(
        200,
        &["Contact: <sip:other@x>;expires=9, <sip:ana@127.0.0.1:5060>;expires=200"],
        "",
    ));
    assert!(matches!(b.event(), Event::Registration { response, .. } if response.is_success()));
    let refresh = b.next("REGISTER");
    assert_eq!((refresh.at.as_secs(), refresh.field("CSeq")), (100, "3 REGISTER"));
    assert_eq!(refresh.field("Call-ID"), first.field("Call-ID"));
    b.ua.unregister(b.now, id);
    assert_eq!(b.next("REGISTER").field("Expires"), "0");
    b.assert_nothing_remains();
}

#[test]
fn a_registrar_that_is_away_for_ten_minutes_is_tried_again() {
    let mut b = Bench::new();
    register(&mut b);
    b.wait(600.0);
    let attempt = b.next("REGISTER");
    assert!(attempt.at.as_secs() <= 660);
    b.feed(&attempt.reply(200, &[], ""));
    assert!(
        matches!(b.events().last(), Some(Event::Registration { response, .. }) if response.is_success())
    );
}

#[test]
fn a_registrar_reads_each_kind_of_register() {
    let read = |fields: &[&str]| {
        let text = Far::new("r").request("REGISTER", 1, fields, "");
        let Ok(Message::Request(request)) = Message::parse(text.into()) else { panic!() };
        Binding::read(&request, Duration::from_secs(60)..=Duration::from_secs(600))
            .map_err(|no| no.status())
    };
    let added = read(&["m: <sip:a@h>;expires=9999;+x", "Expires: 0"]).unwrap();
    assert_eq!(added.user().as_str(), "sip:us@a.example");
    assert_eq!(added.response().header("Contact"), Some("<sip:a@h>;+x;expires=600"));
    assert!(matches!(
        read(&["m: sip:a@h;expires=0"]),
        Ok(Binding::Remove { contact: Some(_), .. })
    ));
    assert!(matches!(read(&["m: *", "Expires: 0"]), Ok(Binding::Remove { contact: None, .. })));
    assert!(matches!(read(&[]), Ok(Binding::Query { .. })));
    assert_eq!((read(&["m: *"]), read(&["m: <sip:a@h>", "Expires: 59"])), (Err(400), Err(423)));
}
