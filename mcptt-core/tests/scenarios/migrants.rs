//! A migrant is one person under all their IDs (TS 23.280 10.16.7).

use mcptt_core::{flow::*, system::UserChange};

use crate::{net::*, ts23280_10_16_7_migration::migrants};

fn change(add: &[&str], remove: &[&str]) -> Modification {
    let [add, remove] = [add, remove].map(|users| users.iter().map(|user| id(user)).collect());
    Modification::Participants { add, remove }
}

/// The user's own system, and a peer's, each with the ID that they get abroad.
const JOURNEYS: [(&str, &str); 2] = [("ben@a", "ben@b"), ("cem@b", "cem@c")];

#[test]
fn in_a_call_by_criteria_removing_the_first_id_removes_the_migrant() {
    for (home, abroad) in JOURNEYS {
        let mut net = migrants(true);
        let group = net.establish(criteria("role=fire"));
        net.leave(home, ReleaseReason::Migration).run().role(abroad, "fire").wait(4.0);
        assert!(net.joined().contains(&id(abroad)));
        net.modify("ana@a", &group, change(&[], &[home])).run();
        assert!(!net.joined().contains(&id(abroad)), "{abroad}");
    }
}

#[test]
fn someone_who_was_removed_does_not_come_back_by_migrating() {
    for (home, abroad) in JOURNEYS {
        let mut net = migrants(true);
        let group = net.establish(criteria("role=fire"));
        net.modify("ana@a", &group, change(&[], &[home])).run().role(abroad, "fire").wait(10.0);
        assert_eq!(net.joined().len(), 2, "{abroad}");
    }
}

#[test]
fn the_first_id_of_a_migrant_who_has_left_keeps_no_call_alive() {
    let mut net = migrants(true);
    net.establish(criteria("role=fire"));
    net.leave("cem@b", ReleaseReason::Migration).run().role("cem@c", "fire").wait(4.0);
    net.leave("cem@c", ReleaseReason::UserRequested).leave("ben@a", ReleaseReason::UserRequested);
    assert_eq!(net.run().systems["a"].call_count(), 0);
}

#[test]
fn a_migrant_cancels_the_emergency_that_they_declared_at_home() {
    let mut net = migrants(true);
    let group = net.establish(criteria("role=fire"));
    net.modify("ben@a", &group, Modification::CallType(CallType::Emergency)).run();
    net.leave("ben@a", ReleaseReason::Migration).run().role("ben@b", "fire").wait(1.0);
    net.modify("ben@b", &group, Modification::CallType(CallType::Normal)).run();
    assert!(net.modified("ben@b").is_ok());
}

#[test]
fn someone_who_sets_out_and_registers_at_home_again_is_invited_back() {
    for participants in [list("ben@a cem@b"), criteria("role=fire")] {
        let mut net = migrants(true);
        net.establish(participants);
        net.leave("ben@a", ReleaseReason::Migration).wait(1.0);
        assert!(!net.joined().contains(&id("ben@a")));
        net.change("ben@a", UserChange::Registered).run();
        assert!(net.joined().contains(&id("ben@a")));
    }
}

#[test]
fn a_migrant_who_was_removed_and_has_come_home_is_added_at_home() {
    let mut net = migrants(true);
    let group = net.establish(list("ben@a cem@b"));
    net.leave("ben@a", ReleaseReason::Migration).run().role("ben@b", "fire").run();
    net.modify("ana@a", &group, change(&[], &["ben@a"])).run();
    net.change("ben@a", UserChange::Heard).run();
    net.modify("ana@a", &group, change(&["ben@a"], &[])).run();
    assert_eq!(net.joined(), ids("ana@a ben@a cem@b"));
}

#[test]
fn a_visitor_who_has_been_seen_at_home_is_not_answered_for_abroad() {
    let mut net = migrants(true);
    net.role("ben@b", "fire").run().change("ben@a", UserChange::Heard).run();
    net.call(request("ana@a", list("ben@b"))).run();
    assert_eq!(net.response("ana@a").result.map(drop), Err(Refusal::Unreachable));
}

#[test]
fn rights_follow_a_migrant() {
    let mut net = Net::new(|a, b, _| {
        for user in ["ben", "eve"] {
            profile(a, &format!("{user}@a")).may_migrate = true;
            profile(b, &format!("{user}@b")).primary_id = Some(id(&format!("{user}@a")));
        }
        (profile(a, "ben@a").may_modify, profile(a, "eve@a").may_participate) = (true, false);
    });
    net.role("ben@a eve@a", "fire").run().role("ben@b eve@b", "fire").run();
    let group = net.establish(list("ben@a eve@a"));
    assert_eq!(net.joined(), ids("ana@a ben@b"));
    net.modify("ben@b", &group, change(&["fay@c"], &[])).run();
    assert_eq!(net.joined(), ids("ana@a ben@b fay@c"));
}

#[test]
fn a_migrant_who_declines_abroad_is_left_alone() {
    let mut net = migrants(true);
    net.establish(list("ben@a cem@b"));
    net.silent.insert("cem@c".to_owned());
    net.leave("cem@b", ReleaseReason::Migration).run().role("cem@c", "fire").wait(3.0);
    net.decline("cem@c").wait(20.0);
    assert_eq!(net.invitations("cem@c"), 1);
}
