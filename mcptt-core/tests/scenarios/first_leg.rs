//! The procedures name the leg that has started a call.

use std::{iter, time::Instant};

use mcptt_core::{
    flow::Flow,
    system::{Output, Party, Settings, System},
};

use crate::net::*;

#[test]
fn the_first_leg_is_named_although_a_newer_one_is_open_and_the_call_fails_at_once() {
    let mut system = System::new(Settings::new("a.example".parse().unwrap()), 1);
    let leg = system.open_leg(Party::User(id("ana@a")));
    system.open_leg(Party::User(id("ben@a")));
    system.handle_flow(Instant::now(), leg, Flow::CallRequest(request("ana@a", list("x@nowhere"))));
    assert_eq!(system.call_of(leg), None);
    let outputs: Vec<_> = iter::from_fn(|| system.poll_output()).collect();
    let Output::CallStarted(call, _) = outputs[0] else { panic!("{outputs:?}") };
    assert_eq!(outputs[1], Output::FirstLeg(call, leg));
}
