//! A registrar's table (RFC 3261 10.3).

use std::time::Duration;

use sip_ua::*;

use crate::bench::*;

struct Registrar(Bench, Bindings);

impl Registrar {
    fn new() -> Self {
        Self(Bench::new(), Bindings::default())
    }

    fn send_from(&mut self, source: Hop, (call, cseq): (&str, u32), fields: &[&str]) -> Response {
        self.0.feed_from(source, &Far::new(call).request("REGISTER", cseq, fields, ""));
        let Event::Request(incoming) = self.0.event() else { panic!() };
        let allowed = Duration::from_secs(60)..=Duration::from_secs(600);
        let (Ok(response) | Err(response)) = self.1.update(self.0.now, &incoming, allowed);
        self.0.ua.respond_and_forget(incoming.id, &response);
        self.0.sent();
        response
    }

    /// The status and the contacts of the response.
    fn send(&mut self, call: (&str, u32), fields: &[&str]) -> String {
        let response = self.send_from(peer(), call, fields);
        response.list("Contact").fold(response.status().to_string(), |all, one| all + " " + one)
    }

    fn invitation(&mut self) -> Sent {
        let contact = self.1.preferred().unwrap();
        self.0.ua.invite(self.0.now, contact.request(Method::Invite), contact.target());
        self.0.next("INVITE")
    }
}

#[test]
fn every_contact_has_its_own_lifetime_and_every_response_lists_them_all() {
    let mut r = Registrar::new();
    let both = ["m: <sip:a@h>;expires=9999, <sip:b@h>", "Expires: 100"];
    assert_eq!(r.send(("1", 1), &both), "200 <sip:a@h>;expires=600 <sip:b@h>;expires=100");
    r.0.wait(40.0);
    assert_eq!(r.send(("2", 1), &[]), "200 <sip:a@h>;expires=560 <sip:b@h>;expires=60");
    let moved = ["m: <sip:%61@H>;expires=0", "m: <sip:c@h>;expires=70"];
    assert_eq!(r.send(("1", 2), &moved), "200 <sip:c@h>;expires=70 <sip:b@h>;expires=60");
    assert_eq!(r.1.next_expiry(), Some(r.0.now + Duration::from_secs(60)));
    r.0.wait(60.0);
    assert_eq!(r.send(("2", 2), &[]), "200 <sip:c@h>;expires=10");
    assert_eq!(r.send(("2", 3), &["m: *", "Expires: 0"]), "200");
    assert_eq!(r.1.next_expiry(), None);
}

#[test]
fn a_register_that_is_refused_changes_nothing() {
    let mut r = Registrar::new();
    let registered = r.send(("1", 5), &["m: <sip:a@h>"]);
    for (call, fields, status) in [
        (("1", 4), ["m: <sip:b@h>, <sip:a@h>;expires=0", "Expires: 60"], "500"),
        (("1", 5), ["m: *", "Expires: 0"], "500"),
        (("2", 1), ["m: *", "Expires: 60"], "400"),
        (("2", 1), ["m: *, <sip:b@h>", "Expires: 0"], "400"),
        (("2", 1), ["m: <sip:a@h>;expires=0, <sip:b@h>", "Expires: 59"], "423"),
    ] {
        assert_eq!(r.send(call, &fields), status);
        assert_eq!(r.send(("3", 1), &[]), registered);
    }
    // A client that has restarted has another Call-ID, and counts from the start.
    assert_eq!(r.send(("4", 1), &["m: <sip:a@h>;expires=0"]), "200");
}

#[test]
fn the_highest_q_is_called_and_then_the_latest() {
    let mut r = Registrar::new();
    for (contact, called) in [("a@h>;q=0.5", "a"), ("b@h>;q=0.1", "a"), ("c@h>;q=0.500", "c")] {
        r.send((contact, 1), &[&format!("m: <sip:{contact}")]);
        assert!(r.invitation().text.starts_with(&format!("INVITE sip:{called}@h ")));
    }
}

#[test]
fn a_device_replaces_its_own_contact_and_the_table_is_bounded() {
    let mut r = Registrar::new();
    for n in 1..20 {
        r.send(("1", n), &[&format!(r#"m: <sip:a@h:{n}>;+sip.instance="<urn:uuid:1>""#)]);
        assert_eq!(r.1.contacts().len(), 1);
    }
    for n in 1..20 {
        r.send(("2", n), &[&format!("m: <sip:b@h:{n}>")]);
    }
    assert_eq!(r.1.contacts().len(), 8);
}

#[test]
fn requests_follow_the_path_but_go_to_no_other_host_than_the_register_came_from() {
    for (first, port) in [("<sip:127.0.0.2:6000;lr>", 6000), ("<sip:192.0.2.1:6000;lr>", 5070)] {
        let mut r = Registrar::new();
        let fields =
            ["m: <sip:a@h>", &format!("Path: {first}, <sip:edge;lr>"), "Path: <sip:last;lr>"];
        let path = [first, "<sip:edge;lr>", "<sip:last;lr>"];
        assert!(r.send_from(peer(), ("1", 1), &fields).list("Path").eq(path));
        let invite = r.invitation();
        assert_eq!(invite.all("Route"), path);
        assert_eq!(invite.transmit.to, Hop::udp(([127, 0, 0, 2], port).into()));
    }
}

#[test]
fn a_tcp_client_is_reached_on_its_connection_or_else_at_its_contact() {
    let (mut r, source) = (Registrar::new(), Hop::tcp(([127, 0, 0, 2], 40_000).into()));
    r.send_from(source, ("1", 1), &["m: <sip:a@127.0.0.2:5070;transport=tcp>"]);
    let Transmit { to, connection, .. } = r.invitation().transmit;
    assert_eq!((to, connection), (Hop::tcp(peer().address), Some(source.address)));
}
