use sip_ua::*;

use crate::bench::*;

const SLY: &str = "a\"\\\r\nEvil: 1\r\n\r\n<sip:x>;y=z, ";

#[test]
fn text_stays_inside_the_field_it_was_given_for() {
    let mut b = Bench::new();
    let target = uri("sip:b.example").with_user(SLY).with_parameter(SLY, SLY);
    let from =
        NameAddr::from(uri("sip:us@a.example")).with_display_name(SLY).with_parameter("p", SLY);
    let request = Request::new(Method::Message, target)
        .with_from(from)
        .with_header("Subject", SLY)
        .with_header(SLY, "x")
        .with_header("Content-Length", 1)
        .with_parts([Part::new(SLY, "body")]);
    b.ua.request(b.now, request, peer());
    let sent = b.next("MESSAGE");
    assert_eq!(
        (sent.field("Evil"), sent.body(), sent.all("Content-Length")),
        ("", "body", vec!["4"])
    );

    let Ok(Message::Request(read)) = Message::parse(sent.transmit.bytes) else { panic!() };
    let (from, flattened) = (read.address("From").unwrap(), SLY.replace(['\r', '\n'], " "));
    assert_eq!((read.uri().host(), from.uri().as_str()), ("b.example", "sip:us@a.example"));
    assert_eq!(
        (from.display_name(), from.parameter("p")),
        (Some(&*flattened), Some((&*flattened).into()))
    );
    assert_eq!(from.parameter("y"), None);

    let response = Response::new(403).with_warning(399, SLY, SLY);
    assert_eq!(response.warnings().collect::<Vec<_>>(), [(399, flattened.into())]);
}

#[test]
fn a_uri_cannot_hold_what_would_end_it() {
    for text in ["sip:a@b>", "sip:a b@c", "sip:a@b\r\nEvil: 1", "sip:\"a\"@b", "sip:", "nothing"] {
        assert!(text.parse::<Uri>().is_err(), "{text}");
    }
}

#[test]
fn a_uri_shows_its_pieces() {
    let uri = uri("SIP:a;b?c:secret@[::1]:5070;user=phone;lr?Subject=x");
    assert_eq!((uri.user(), uri.host(), uri.port()), (Some("a;b?c"), "[::1]", Some(5070)));
    assert_eq!(
        ["USER", "lr", "b"].map(|name| uri.parameter(name)),
        [Some("phone"), Some(""), None]
    );
    assert_eq!(uri.address_of_record().as_str(), "sip:a;b?c@[::1]");
}
