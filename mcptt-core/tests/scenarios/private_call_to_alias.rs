//! A private call to a functional alias goes to its holders in turn.

use mcptt_core::{flow::*, system::UserChange};

use crate::net::*;

/// Ben and Cem hold the alias, and answer by hand. Ben is being called.
fn ringing() -> Net {
    let mut net = Net::plain();
    for holder in ["ben@a", "cem@a"] {
        net.role(holder, "desk").change(holder, UserChange::Aliases(vec![id("watch@a")]));
        net.silent.insert(holder.to_owned());
    }
    net.call(request("ana@a", Participants::Private(id("watch@a")))).run();
    assert_eq!((net.invitations("ben@a"), net.invitations("cem@a")), (1, 0));
    net
}

#[test]
fn the_next_holder_is_called_when_the_first_fails_and_the_first_is_then_left_alone() {
    for refusal in [Refusal::Busy, Refusal::Declined, Refusal::NotRegistered] {
        let mut net = ringing();
        net.refuse("ben@a", refusal).wait(5.0).accept("cem@a", None).wait(20.0);
        assert_eq!((net.joined(), net.invitations("ben@a")), (ids("ana@a cem@a"), 1));
    }
}

#[test]
fn the_next_holder_is_called_when_the_first_does_not_answer() {
    assert_eq!(ringing().wait(31.0).accept("cem@a", None).run().joined(), ids("ana@a cem@a"));
}

#[test]
fn the_caller_is_refused_when_every_holder_has_failed() {
    let mut net = ringing();
    net.refuse("ben@a", Refusal::Busy).run().refuse("cem@a", Refusal::Busy).expect_nothing_left();
    assert_eq!(net.response("ana@a").result, Err(Refusal::Busy));
}
