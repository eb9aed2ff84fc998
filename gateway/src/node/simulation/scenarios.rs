//! The faults that the simulation has found, each as a short script that shows it. A seed would
//! not last: it gives another run as soon as a node sends one message more.

use std::time::Duration;

use lmr_adapters::Destination;
use mcptt_core::{
    LegId, McpttId,
    flow::{CallType, Modification, Participants},
};

use super::{
    WARM_UP,
    actions::Action,
    cast::{self, Host, Parameters, RADIOS, Radio, client_id, crew, desk},
    sites::Talk,
    tests,
    trace::Trace,
    world::World,
};

/// A client's legs are numbered from 1.
const FIRST: LegId = LegId(1);

/// Takes each action, and then pauses for so many seconds.
fn begin(script: impl IntoIterator<Item = (Action, f64)>) -> World {
    let mut world = World::new(0, Some(Parameters::PLAIN), None, Trace::Print);
    world.pass(WARM_UP).unwrap();
    for (action, pause) in script {
        world.act(action);
        world.pass(seconds(pause)).unwrap();
    }
    world
}

/// Plays a script to the end. `counted` must have happened in it, so that it cannot pass by doing
/// nothing.
fn play(counted: &str, script: impl IntoIterator<Item = (Action, f64)>) {
    let mut world = begin(script);
    let safety = world.wind_down().err();
    let liveness = std::mem::take(&mut world.liveness_violations);
    assert_eq!(tests::selected(liveness.into_iter().chain(safety).collect()), []);
    assert!(world.tally.of(counted) > 0, "no {counted}");
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn call(client: usize, to: Participants, call_type: CallType) -> Action {
    Action::Call { client, to, call_type, talk: None }
}

fn list(clients: &[usize]) -> Participants {
    Participants::List(clients.iter().map(|&client| client_id(client).clone()).collect())
}

fn group(id: &str) -> Participants {
    Participants::Prearranged(cast::group(id))
}

fn call_ems() -> Action {
    call(desk(0), Participants::Criteria("role=ems".into()), CallType::Normal)
}

fn radio(node: usize, index: usize) -> McpttId {
    Radio::digital(node, RADIOS[index]).user().clone()
}

fn set_role(node: usize, user: &McpttId, role: &'static str) -> Action {
    Action::SetRole { node, user: user.clone(), role }
}

fn change_type(client: usize, call_type: CallType) -> Action {
    Action::Modify { client, leg: FIRST, modification: Modification::CallType(call_type) }
}

fn add(user: McpttId) -> Modification {
    Modification::Participants { add: vec![user], remove: Vec::new() }
}

fn talk(client: usize, length: f64) -> Action {
    Action::Talk { client, leg: FIRST, priority: 0, length: seconds(length) }
}

/// Nothing gets from one node to another.
fn cut(from: usize, to: usize, length: f64) -> Action {
    let (from, to) = (Host::Node(from), Some(Host::Node(to)));
    Action::Partition { from, to, both_ways: false, length: seconds(length) }
}

fn crash(node: usize) -> Action {
    Action::RestartNode { node, graceful: false, down: seconds(1.0) }
}

#[test]
fn a_partner_that_restarts_is_given_the_criteria_again() {
    play("matches agreed on", [(call_ems(), 1.0), (crash(1), 0.0)]);
}

#[test]
fn a_match_that_a_partition_hid_is_reported_later() {
    let matches = set_role(1, &radio(1, 1), "ems");
    play("matches agreed on", [(call_ems(), 1.0), (cut(1, 0, 35.0), 0.0), (matches, 0.0)]);
}

#[test]
fn partners_stop_watching_for_a_host_that_has_restarted() {
    play("calls by criteria answered", [(call_ems(), 1.0), (crash(0), 0.0)]);
}

#[test]
fn a_partner_forgets_the_talker_when_every_floor_idle_is_lost() {
    for to in [list(&[desk(1)]), group(cast::ALL)] {
        let call = call(desk(0), to, CallType::Normal);
        let script = [(call, 1.0), (talk(desk(0), 2.0), 1.0), (cut(0, 1, 15.0), 0.0)];
        play("participants agreed on", script);
    }
}

#[test]
fn a_constituent_group_gets_the_floor_again_after_a_request_and_its_release_were_lost() {
    let call = call(desk(0), group(cast::ALL), CallType::Normal);
    let cut_off = Action::Partition {
        from: Host::Client(desk(1)),
        to: None,
        both_ways: false,
        length: seconds(9.0),
    };
    let script = [
        (call, 1.0),
        (cut(1, 0, 5.0), 0.0),
        (talk(desk(1), 1.0), 0.1),
        (cut_off, 10.0),
        (talk(crew(1), 1.0), 0.0),
    ];
    play("floor grants to clients", script);
}

#[test]
fn whoever_enters_an_emergency_call_late_is_told_that_it_is_one() {
    let script = [
        (call(desk(0), group(cast::ALL), CallType::Emergency), 1.0),
        (Action::Leave { client: desk(2), leg: FIRST }, 0.0),
        (Action::Leave { client: crew(2), leg: FIRST }, 1.0),
        (call(desk(2), group(cast::ALL), CallType::Normal), 0.0),
    ];
    play("group calls answered", script);
}

#[test]
fn whoever_cancels_is_told_that_the_emergency_of_another_goes_on() {
    let script = [
        (call(desk(0), list(&[crew(1)]), CallType::Emergency), 1.0),
        (change_type(crew(1), CallType::Emergency), 1.0),
        (change_type(crew(1), CallType::Normal), 0.0),
    ];
    play("modifications made", script);
}

#[test]
fn a_cancellation_that_is_sent_again_does_not_undo_the_upgrade_that_crossed_it() {
    let script = [
        (call(desk(0), list(&[crew(1)]), CallType::Emergency), 1.0),
        // The first 491 is lost too, so the update is repeated while the upgrade is still open.
        (cut(0, 1, 0.495), 0.0),
        (change_type(desk(0), CallType::Normal), 0.4),
        (change_type(crew(1), CallType::Emergency), 0.0),
    ];
    play("modifications made", script);
}

#[test]
fn an_upgrade_that_a_notification_overtakes_is_sent_again() {
    let script = [
        (set_role(0, &radio(0, 0), "fire"), 0.0),
        (set_role(1, client_id(desk(1)), "ems"), 0.0),
        (Action::Dial { radio: Radio::digital(0, RADIOS[2]), to: cast::DIAL_PEER }, 1.0),
        (cut(1, 0, 0.2), 0.0),
        (change_type(desk(1), CallType::Emergency), 0.25),
        (set_role(1, &radio(1, 1), "ems"), 0.0),
    ];
    play("modifications made", script);
}

#[test]
fn a_failure_tone_ends_when_a_call_leases_its_talkgroup() {
    let to = Destination::Talkgroup(cast::POOL[1]);
    let mut talk = Talk::new(Radio::digital(0, RADIOS[0]), to, seconds(0.4));
    talk.emergency_after = Some(Duration::ZERO);
    let no_desks = (0..3).map(|node| (set_role(node, client_id(desk(node)), "fire"), 0.0));
    let script = [
        (Action::KeyUp(talk), 1.0),
        (call(desk(0), Participants::List(vec![radio(0, 1)]), CallType::Normal), 0.0),
    ];
    play("failure tones", no_desks.chain(script));
}

#[test]
fn the_owner_of_a_group_learns_of_a_withdrawal_that_a_partition_hid() {
    let world = begin([
        (cut(1, 0, 35.0), 0.0),
        (Action::Affiliate { client: crew(1), groups: Vec::new() }, 70.0),
        (call(crew(0), group(cast::FIRE), CallType::Normal), 1.0),
    ]);
    assert_eq!(world.legs_of(crew(2)), [FIRST]);
    assert_eq!(world.legs_of(crew(1)), []);
}

#[test]
fn the_primary_system_learns_of_a_migration_that_a_partition_hid() {
    let world = begin([
        (cut(1, 0, 35.0), 0.0),
        (Action::Migrate { node: 0, graceful: true }, 70.0),
        (call(desk(0), list(&[crew(0)]), CallType::Normal), 1.0),
    ]);
    assert_eq!(world.legs_of(cast::crew_abroad(0)), [FIRST]);
}

#[test]
fn a_subscription_does_not_keep_a_call_whose_host_has_restarted() {
    let script = [
        (call(desk(1), list(&[desk(0)]), CallType::Normal), 1.0),
        (Action::Subscribe { client: desk(0), leg: FIRST }, 1.0),
        (crash(1), 0.0),
    ];
    play("rosters", script);
}

#[test]
fn a_client_that_is_not_affiliated_does_not_take_the_place_of_the_radios() {
    let world = begin([(call(desk(1), group(cast::FIRE), CallType::Normal), 1.0)]);
    assert_eq!(world.tally.of("calls refused"), 1);
}

#[test]
fn a_standing_group_that_a_radio_calls_is_the_same_participant_to_both_systems() {
    let to = Destination::Talkgroup(cast::STANDING);
    let talk = Talk::new(Radio::digital(1, RADIOS[0]), to, seconds(1.0));
    play("participants agreed on", [(Action::KeyUp(talk), 0.0)]);
}

#[test]
fn an_invitation_to_the_earlier_call_of_a_radio_does_not_mix_that_with_its_next() {
    let dial = |to| Action::Dial { radio: Radio::digital(0, RADIOS[2]), to };
    let script = [
        (set_role(0, &radio(0, 0), "fire"), 0.0),
        (set_role(1, client_id(desk(1)), "ems"), 0.0),
        (dial(cast::DIAL_PEER), 1.0),
        (cut(0, 1, 2.0), 0.0),
        (dial(cast::DIAL_RELEASE), 1.0),
        (dial(cast::DIAL_PEER), 0.1),
        (Action::Modify { client: desk(1), leg: FIRST, modification: add(radio(0, 1)) }, 2.0),
        (Action::Talk { client: desk(1), leg: LegId(2), priority: 0, length: seconds(1.0) }, 0.0),
    ];
    play("modifications made", script);
}
