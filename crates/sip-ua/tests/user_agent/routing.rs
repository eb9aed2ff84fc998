use sip_ua::*;

use crate::bench::*;

fn bye_after(pinned: bool, fields: &[&str]) -> Sent {
    let mut b = Bench::with(|settings| settings.pin_dialogs = pinned);
    let (session, _) = b.call_out(fields);
    b.ua.hang_up(b.now, session, Content::new());
    b.next("BYE")
}

fn send_large(b: &mut Bench) -> Sent {
    let request = Request::new(Method::Invite, uri("sip:them@b.example"));
    b.ua.invite(b.now, request.with_parts([Part::sdp(vec![b'x'; 2000])]), peer());
    b.next("INVITE")
}

#[track_caller]
fn assert_goes_by(sent: &Sent, transport: Transport, via: &str) {
    assert_eq!(sent.transmit.to, Hop { transport, ..peer() });
    assert!(sent.field("Via").starts_with(via));
}

#[test]
fn a_large_request_goes_by_tcp_and_the_next_small_one_by_udp() {
    let mut b = Bench::new();
    let invite = send_large(&mut b);
    assert_goes_by(&invite, Transport::Tcp, "SIP/2.0/TCP ");
    assert!(b.wait(5.0).is_empty());
    b.feed(&invite.reply(200, &[], ""));
    assert_goes_by(&b.next("ACK"), Transport::Udp, "SIP/2.0/UDP ");
    assert_goes_by(&b.dial().1, Transport::Udp, "SIP/2.0/UDP ");
}

#[test]
fn a_large_request_falls_back_to_udp() {
    let mut b = Bench::new();
    let first = send_large(&mut b);
    b.ua.handle_input(b.now, Input::Undelivered(first.transmit));
    assert_goes_by(&b.next("INVITE"), Transport::Udp, "SIP/2.0/UDP ");
    assert_goes_by(&send_large(&mut b), Transport::Udp, "SIP/2.0/UDP ");
    assert!(b.events().is_empty());
    b.wait(61.0);
    assert_goes_by(&send_large(&mut b), Transport::Tcp, "SIP/2.0/TCP ");
}

#[test]
fn a_pinned_dialog_cannot_be_steered_to_another_host() {
    let elsewhere = ["Contact: <sip:127.0.0.9:9>"];
    assert_eq!(bye_after(true, &elsewhere).transmit.to, peer());
    assert_eq!(bye_after(true, &["Record-Route: <sip:127.0.0.9;lr>"]).transmit.to, peer());
    assert_eq!(bye_after(false, &elsewhere).transmit.to.to_string(), "127.0.0.9:9/UDP");
    let same_host = bye_after(true, &["Contact: <sip:127.0.0.2:6000;transport=TCP>"]);
    assert_eq!(same_host.transmit.to.to_string(), "127.0.0.2:6000/TCP");
    assert_eq!(
        bye_after(false, &["Contact: <sip:[::1]>"]).transmit.to.to_string(),
        "[::1]:5060/UDP"
    );
}

#[test]
fn the_caller_reverses_the_route_set_and_the_callee_does_not() {
    let routes = [
        "Record-Route: <sip:p1.example;lr>, <sip:p2.example;lr>",
        "Record-Route: <sip:p3.example;lr>",
    ];
    let expected = ["<sip:p1.example;lr>", "<sip:p2.example;lr>", "<sip:p3.example;lr>"];
    let bye = bye_after(false, &routes);
    assert!(bye.all("Route").into_iter().eq(expected.into_iter().rev()));
    assert_eq!(bye.transmit.to, peer());

    let mut b = Bench::new();
    let (session, ok) = b.pick_up(&routes);
    assert!(ok.text.contains(&routes.join("\r\n")));
    b.feed(&Far::of(&ok).bare("ACK", 1));
    b.ua.hang_up(b.now, session, Content::new());
    assert_eq!(b.next("BYE").all("Route"), expected);
}

#[test]
fn a_strict_router_becomes_the_request_uri() {
    let bye = bye_after(true, &["Record-Route: <sip:old.example>", "Contact: <sip:far@b.example>"]);
    assert!(bye.text.starts_with("BYE sip:old.example SIP/2.0"));
    assert_eq!(bye.all("Route"), ["<sip:far@b.example>"]);
}

#[test]
fn responses_go_to_the_source_address_and_the_port_that_via_asks_for() {
    let source = Hop::udp("127.0.0.7:4444".parse().unwrap());
    for (parameters, port, stamp) in [
        (";maddr=127.0.0.9", 5070, ";maddr=127.0.0.9;branch=z9hG4bK1;received=127.0.0.7"),
        (";rport;received=127.0.0.9", 4444, ";branch=z9hG4bK1;received=127.0.0.7;rport=4444"),
    ] {
        let mut b = Bench::new();
        b.feed_from(
            source,
            &Far::new("a").bare("OPTIONS", 1).replace(PEER, &format!("{PEER}{parameters}")),
        );
        let ok = b.next("200");
        assert_eq!(ok.transmit.to.address, (source.address.ip(), port).into());
        assert_eq!(ok.field("Via"), format!("SIP/2.0/UDP {PEER}{stamp}"));
    }
}

#[test]
fn a_host_name_can_stand_for_our_address() {
    let mut b = Bench::with(|settings| settings.host_name = Some("01.002.abcde.p25dr".into()));
    let (_, invite) = b.dial();
    assert!(invite.field("Via").starts_with("SIP/2.0/UDP 01.002.abcde.p25dr;branch=z9hG4bK"));
    assert_eq!(invite.field("Contact"), "<sip:01.002.abcde.p25dr>");
}

#[test]
fn a_dialog_follows_a_peer_whose_nat_has_moved_it_to_another_port() {
    for (contact, source, expected) in [
        ("10.0.0.7", "127.0.0.2:4444", "127.0.0.2:4444"),
        ("10.0.0.7", "127.0.0.9:4444", PEER),
        (PEER, "127.0.0.2:4444", PEER),
    ] {
        let mut b = Bench::new();
        let (session, far) = b.call_in(&[&format!("Contact: <sip:{contact}>")]);
        let update =
            far.bare("UPDATE", 2).replace("UDP ", "UDP\t").replace(";branch", ";rport;branch");
        b.feed_from(Hop::udp(source.parse().unwrap()), &update);
        b.expect(["200"]);
        b.ua.hang_up(b.now, session, Content::new());
        assert_eq!(b.next("BYE").transmit.to.address.to_string(), expected);
    }
}
