//! An open channel works again within 10 s of an RFSS's return.

use sip_ua::Method;

use crate::p25_bench::*;

fn has_registration(b: &Bench) -> bool {
    b.far[0].requests.iter().any(|request| request.method() == Method::Register)
}

/// Whether the first RFSS has a call, and hears a transmission in it.
fn hears(b: &mut Bench, group: Talkgroup) -> bool {
    if !b.in_call()[0] {
        return false;
    }
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    if group == FAR_GROUP {
        b.send(0, packet(Kind::Grant, b.far[0].last_tsn(), 0));
    }
    b.play(0..3);
    b.command(Command::End(CHANNEL));
    b.wait(200);
    b.far[0].frames() == [0, 1, 2]
}

#[test]
fn after_a_restart_or_a_partition_of_any_length() {
    let mut failures = Vec::new();
    for group in [HOME_GROUP, FAR_GROUP] {
        for (restarts, opened_before) in
            [(true, true), (false, true), (true, false), (false, false)]
        {
            for seconds in 0..70 {
                let mut b = Bench::new("");
                b.wait(3300);
                b.far[0].away = !opened_before;
                b.open(group);
                b.far[0].away = true;
                b.wait(seconds * 1000);
                if restarts {
                    b.far[0].restart();
                }
                b.far[0].away = false;
                b.wait(10_000);
                if !(hears(&mut b, group) && (group == HOME_GROUP || has_registration(&b))) {
                    failures.push((group.0, restarts, opened_before, seconds));
                }
            }
        }
    }
    assert_eq!(failures, []);
}

#[test]
fn a_new_registration_shows_a_restart_at_once() {
    let mut b = Bench::new("");
    b.far[0].answers_heartbeats = false;
    b.register(0, HOME_GROUP, 3600);
    b.open(HOME_GROUP);
    b.wait(1000);
    b.far[0].restart();
    b.register(0, HOME_GROUP, 3600);
    b.wait(1000);
    assert!(hears(&mut b, HOME_GROUP));
}

#[test]
fn a_home_that_restarts_between_calls_is_registered_at_again() {
    let mut b = Bench::new("");
    b.open(FAR_GROUP);
    let (session, _) = b.far[0].call.take().unwrap();
    b.far[0].sip.hang_up(b.now, session, Default::default());
    b.wait(1000);
    b.far[0].restart();
    b.wait(10_000);
    assert!(has_registration(&b));
}

#[test]
fn a_call_that_is_well_is_left_alone() {
    let mut b = Bench::new("");
    b.open(FAR_GROUP);
    b.far[0].requests.clear();
    b.wait(120_000);
    assert!(b.far[0].requests.is_empty() && b.far[0].reinvites.is_empty());
}
