//! New settings take users out of a group.

use mcptt_core::{
    flow::*,
    system::{Group, Settings, UserChange},
};

use crate::net::*;

const OPS: &str = "ops@a";
const EVERYONE: &str = "ana@a ben@a cem@b dan@a eve@a";

fn admit(users: &str) -> impl FnOnce(&mut Settings) {
    let mut group = Group::new(id(OPS));
    group.members = ids(users);
    |settings| settings.groups = vec![group]
}

fn affiliated() -> Net {
    let mut net = Net::new(|a, _, _| admit(EVERYONE)(a));
    for user in EVERYONE.split(' ') {
        net.change(user, UserChange::Affiliated(id(OPS), true));
    }
    net.wait(1.0);
    net
}

fn call(caller: &str) -> AdHocGroupCallRequest {
    request(caller, Participants::Prearranged(id(OPS)))
}

#[test]
fn they_leave_its_call_even_if_they_started_it() {
    let mut net = affiliated();
    net.call(call("ana@a")).run().reconfigure(admit("dan@a eve@a"));
    assert_eq!(net.wait(10.0).joined(), ids("dan@a eve@a"));
}

#[test]
fn one_who_is_still_calling_is_refused() {
    let mut net = affiliated();
    net.silent.extend(EVERYONE.split(' ').map(String::from));
    net.call(call("ana@a")).run().reconfigure(admit("dan@a eve@a"));
    assert_eq!(net.response("ana@a").result, Err(Refusal::NotAMember));
}

#[test]
fn they_are_not_affiliated_not_invited_and_cannot_join() {
    let mut net = affiliated();
    net.reconfigure(admit("ana@a dan@a eve@a"));
    assert_eq!(net.systems["a"].presence(&id("ben@a")), []);
    assert_eq!(net.call(call("ana@a")).run().joined(), ids("ana@a dan@a eve@a"));
    for user in ["ben@a", "cem@b"] {
        let mut join = call(user);
        join.options.chat = true;
        assert_eq!(net.call(join).run().response(user).result, Err(Refusal::NotAMember));
    }
}

#[test]
fn readmission_restores_an_affiliation_that_was_not_withdrawn() {
    let mut net = affiliated();
    net.reconfigure(admit("ana@a dan@a"));
    net.tell("eve@a", "a", Message::Affiliations(Vec::new())).unwrap();
    net.reconfigure(admit(EVERYONE)).wait(30.0);
    assert_eq!(net.call(call("ana@a")).run().joined(), ids("ana@a ben@a cem@b dan@a"));
}
