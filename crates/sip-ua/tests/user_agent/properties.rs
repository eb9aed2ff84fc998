//! What holds for generated values. The seed is fixed; `PROPTEST_CASES` asks for more of them.

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use sip_ua::*;

use crate::bench::*;

/// Rich in what delimits something in SIP.
const TEXT: &str = r#"[\x00-\x20"\\<>;,=:@?%a-c\x7f\u{85}\u{9b}é]{0,12}"#;

fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn part() -> impl Strategy<Value = Part> {
    let body =
        prop::string::bytes_regex(r"(?-u)(\r|\n|--|--boundary|[\x00\xffa: ]){1,12}").unwrap();
    ("[a-c]/[a-c]", body).prop_map(|(kind, body)| Part::new(&kind, body))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_request_comes_back_with_its_text_in_place(
        [user, name, value, subject] in [TEXT; 4],
        parts in vec(part(), 0..4),
    ) {
        let target = uri("sip:b.example").with_user(&user).with_parameter("p", &value);
        let from = NameAddr::from(target.clone()).with_display_name(&name).with_parameter("q", &value);
        let request = Request::new(Method::Message, target.clone())
            .with_from(from)
            .with_header("Subject", &subject)
            .with_parts(parts.clone());
        let mut b = Bench::new();
        b.ua.request(b.now, request, peer());
        let sent = b.next("MESSAGE");

        let Ok(Message::Request(read)) = Message::parse(sent.transmit.bytes) else { panic!() };
        let (from, subject) = (read.address("From").unwrap(), one_line(&subject));
        prop_assert_eq!((read.uri(), from.uri(), target.host()), (&target, &target, "b.example"));
        prop_assert_eq!(from.display_name().unwrap(), one_line(&name));
        prop_assert_eq!(from.parameter("q").unwrap(), one_line(&value));
        prop_assert_eq!(read.header("Subject"), Some(subject.trim()));
        prop_assert_eq!(read.parts(), Ok(parts));
    }

    #[test]
    fn a_response_comes_back_with_its_warnings(status in 300..700_u16, texts in vec(TEXT, 1..3)) {
        let mut b = Bench::new();
        b.feed(&Far::new("a").bare("MESSAGE", 1));
        let Event::Request(incoming) = b.event() else { panic!() };
        let warn = |response: Response, text: &String| response.with_warning(399, "a.example", text);
        b.ua.respond(b.now, incoming.id, texts.iter().fold(Response::new(status), warn));

        let sent = b.sent().remove(0);
        let Ok(Message::Response(read)) = Message::parse(sent.transmit.bytes) else { panic!() };
        let warnings: Vec<_> = read.warnings().map(|(_, text)| text.into_owned()).collect();
        prop_assert_eq!(read.status(), status);
        prop_assert_eq!(warnings, texts.iter().map(|text| one_line(text)).collect::<Vec<_>>());
    }
}
