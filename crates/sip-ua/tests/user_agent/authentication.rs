use std::time::Duration;

use sip_ua::{digest::*, *};

use crate::bench::*;

fn target(password: &str) -> Target {
    Target::from(peer()).with_credentials(Credentials::new("ana", password))
}

/// The request with which our client answers the authenticator's challenge.
fn answer(b: &mut Bench, server: &mut Authenticator, password: &str) -> Request {
    b.ua.request(b.now, Request::new(Method::Message, uri("sip:b.example")), target(password));
    let first = b.next("MESSAGE");
    let challenge = server.challenge(b.now, Denial::Missing);
    let fields: Vec<_> = challenge
        .headers("WWW-Authenticate")
        .map(|value| format!("WWW-Authenticate: {value}"))
        .collect();
    b.feed(&first.reply(401, &fields.iter().map(String::as_str).collect::<Vec<_>>(), ""));
    let Ok(Message::Request(second)) = Message::parse(b.next("MESSAGE").transmit.bytes) else {
        panic!()
    };
    second
}

fn password(user: &str) -> Option<&'static str> {
    (user == "ana").then_some("secret")
}

#[test]
fn the_right_password_works_once_with_the_strongest_algorithm() {
    let (mut b, mut server) = (Bench::new(), Authenticator::new("b.example", [1; 32]));
    let request = answer(&mut b, &mut server, "secret");
    assert!(request.header("Authorization").unwrap().contains("algorithm=SHA-256"));
    assert_eq!(server.verify(b.now, &request, password).as_deref(), Ok("ana"));
    assert_eq!(server.verify(b.now, &request, password), Err(Denial::Stale));
}

#[test]
fn wrong_passwords_unknown_users_and_old_or_foreign_nonces_are_denied() {
    let (mut b, mut server) = (Bench::new(), Authenticator::new("b.example", [1; 32]));
    let wrong = answer(&mut b, &mut server, "");
    assert_eq!(server.verify(b.now, &wrong, password), Err(Denial::Wrong));
    assert_eq!(server.verify(b.now, &wrong, |_| None::<&str>), Err(Denial::Wrong));
    let right = answer(&mut b, &mut server, "secret");
    assert_eq!(
        server.verify(b.now + Duration::from_secs(301), &right, password),
        Err(Denial::Stale)
    );
    // With a made-up nonce, the answer says nothing of the password.
    for request in [&right, &wrong] {
        let mut other = Authenticator::new("b.example", [2; 32]);
        assert_eq!(other.verify(b.now, request, password), Err(Denial::Stale));
    }
    assert_eq!(
        Authenticator::new("c.example", [1; 32]).verify(b.now, &right, password),
        Err(Denial::Missing)
    );
    assert_eq!(
        server.with_algorithms(&[Algorithm::Md5]).verify(b.now, &right, password),
        Err(Denial::Wrong)
    );
}

#[test]
fn a_challenged_invite_is_sent_again_once_and_its_dialog_counts_on() {
    let challenge = [r#"Proxy-Authenticate: Digest realm="b", nonce="n", opaque="o""#];
    for (status, then) in [(407, vec!["ACK"]), (200, vec!["ACK", "BYE"])] {
        let mut b = Bench::new();
        let session = b.ua.invite(
            b.now,
            Request::new(Method::Invite, uri("sip:b.example")),
            target("secret"),
        );
        let first = b.next("INVITE");
        b.feed(&first.reply(407, &challenge, ""));
        let [_, second] = b.expect(["ACK", "INVITE"]);
        assert!(second.field("Proxy-Authorization").contains(r#"opaque="o""#));
        b.feed(&second.reply(status, &challenge, ""));
        b.ua.hang_up(b.now, session, Content::new());
        let sent = b.sent();
        assert_eq!(sent.iter().map(Sent::kind).collect::<Vec<_>>(), then);
        assert!(sent.iter().zip(["2 ACK", "3 BYE"]).all(|(sent, cseq)| sent.field("CSeq") == cseq));
    }
}

#[test]
fn a_request_that_is_corrected_after_its_challenge_answers_a_new_one() {
    let mut b = Bench::new();
    let request = Request::new(Method::Register, uri("sip:b.example")).with_header("Expires", 60);
    b.ua.register(b.now, request, target("secret"));
    let challenge = r#"WWW-Authenticate: Digest realm="b", nonce="n", qop="auth""#;
    for (status, field) in
        [(401, challenge), (423, "Min-Expires: 300"), (401, challenge), (200, "Expires: 300")]
    {
        let register = b.next("REGISTER");
        assert_eq!(
            (register.at.as_secs(), register.field("Authorization").is_empty()),
            (0, status == 401)
        );
        b.feed(&register.reply(status, &[field], ""));
    }
    assert_eq!(b.next("REGISTER").field("Expires"), "300");
}

#[test]
fn a_digest_is_judged_by_its_own_algorithm_whatever_it_is_called() {
    for (offered, outcome) in
        [(Algorithm::Md5, Ok("ana".to_owned())), (Algorithm::Sha256, Err(Denial::Wrong))]
    {
        let mut b = Bench::new();
        let mut server =
            Authenticator::new("b.example", [1; 32]).with_algorithms(&[Algorithm::Md5]);
        let mut request = answer(&mut b, &mut server, "secret");
        let mislabelled = request.header("Authorization").unwrap().replace("=MD5", "=SHA-256");
        request.set_header("Authorization", mislabelled);
        server.set_algorithms(&[offered]);
        assert_eq!(server.verify(b.now, &request, password), outcome);
    }
}

#[test]
fn a_proxy_and_the_server_behind_it_are_both_answered_without_a_replay() {
    let mut b = Bench::new();
    b.ua.request(b.now, Request::new(Method::Message, uri("sip:b.example")), target("secret"));
    let proxy = r#"Proxy-Authenticate: Digest realm="p", nonce="1", qop="auth""#;
    let server = r#"WWW-Authenticate: Digest realm="s", nonce="2", qop="auth-int, auth""#;
    for (status, challenge) in [(407, proxy), (401, server)] {
        let message = b.next("MESSAGE");
        b.feed(&message.reply(status, &[challenge], ""));
    }
    let last = b.next("MESSAGE");
    assert!(last.field("Proxy-Authorization").contains("nc=00000002"), "{}", last.text);
    assert!(last.field("Authorization").contains("nc=00000001"));
    b.feed(&last.reply(401, &[server], ""));
    assert!(matches!(b.event(), Event::Response { response, .. } if response.status() == 401));
}
