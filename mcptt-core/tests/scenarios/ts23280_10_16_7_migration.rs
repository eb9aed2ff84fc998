//! Migration during a call by list (10.16.7.3) and by criteria (10.16.7.4).

use mcptt_core::{flow::*, system::UserChange};

use crate::net::*;

/// Ben of `a` may visit `b`, and Cem of `b` may visit `c`.
pub(crate) fn migrants(welcome: bool) -> Net {
    let mut net = Net::new(|a, b, c| {
        (profile(a, "ben@a").may_migrate, profile(b, "cem@b").may_migrate) = (true, true);
        profile(b, "ben@b").primary_id = Some(id("ben@a"));
        let visitor = profile(c, "cem@c");
        (visitor.primary_id, visitor.may_participate) = (Some(id("cem@b")), welcome);
    });
    net.role("ben@a cem@b", "fire");
    net
}

#[test]
fn by_list_the_host_reinvites_its_own_user_and_is_redirected_to_a_partners() {
    let mut net = migrants(true);
    net.establish(list("ben@a cem@b"));
    net.leave("ben@a", ReleaseReason::Migration).run().role("ben@b", "fire").expect(
        "ben@a > a: call leave request migration
         a > ben@a: call leave response ben@a
         a > ana@a: call notify left ben@a
         b > a: migration notification ben@a is ben@b
         a > ana@a: call redirection notify ben@a is ben@b
         a > b: call request for ben@b
         b > ben@b: call request for ben@b
         ben@b > b: call response ok
         b > a: call response ok
         a > ana@a: call notify joined ben@b",
    );
    net.leave("cem@b", ReleaseReason::Migration).run().role("cem@c", "fire").wait(3.0).expect(
        "cem@b > b: call leave request migration
         b > a: call leave request migration
         b > cem@b: call leave response cem@b
         a > b: call leave response cem@b
         a > ana@a: call notify left cem@b
         c > b: migration notification cem@b is cem@c
         a > b: call request for cem@b
         b > a: call redirection notify cem@b is cem@c
         a > ana@a: call redirection notify cem@b is cem@c
         a > c: call request for cem@c
         c > cem@c: call request for cem@c
         cem@c > c: call response ok
         c > a: call response ok
         a > ana@a: call notify joined cem@c",
    );
    assert_eq!(
        net.last("a", |flow| if let Flow::Redirection(notify) = flow {
            Some(&notify.caller)
        } else {
            None
        }),
        id("ana@a")
    );
    net.release("ana@a").run().sign_off("ben@b cem@c").expect_nothing_left();
}

#[test]
fn by_criteria_the_visited_system_reports_the_migrant() {
    let mut net = migrants(true);
    net.establish(criteria("role=fire"));
    net.leave("cem@b", ReleaseReason::Migration).skip().role("cem@c", "fire").wait(10.0).expect(
        "c > b: migration notification cem@b is cem@c
         c > a: add user notification cem@c
         b > a: migration notification cem@b is cem@c
         b > a: remove user notification cem@b
         a > c: call request for cem@c
         c > cem@c: call request for cem@c
         cem@c > c: call response ok
         c > a: call response ok
         a > ana@a: call notify joined cem@c",
    );
    net.leave("ben@a", ReleaseReason::Migration)
        .skip()
        .role("ben@b", "ems")
        .wait(10.0)
        .expect("b > a: migration notification ben@a is ben@b");
    net.release("ana@a").run().sign_off("ben@b cem@c").expect_nothing_left();
}

#[test]
fn the_visited_system_may_refuse_by_its_own_policy() {
    let mut net = migrants(false);
    net.establish(list("ben@a cem@b"));
    net.leave("cem@b", ReleaseReason::Migration)
        .run()
        .role("cem@c", "fire")
        .skip()
        .wait(3.0)
        .expect(
            "a > b: call request for cem@b
         b > a: call redirection notify cem@b is cem@c
         a > ana@a: call redirection notify cem@b is cem@c
         a > c: call request for cem@c
         c > a: call response may_not_participate
         a > ana@a: call notify missing cem@c",
        );
}

#[test]
fn the_call_is_kept_for_a_migrant_past_its_hang_time_but_not_for_ever() {
    let mut net = migrants(true);
    net.establish(list("ben@a"));
    net.leave("ben@a", ReleaseReason::Migration).skip().wait(59.9).expect("");
    net.wait(0.1)
        .expect("a > ana@a: call release request - second_last_participant")
        .expect_nothing_left();
}

#[test]
fn a_redirection_loop_ends() {
    let mut net = Net::plain();
    net.change("cem@b", UserChange::Migrated(Some(id("cem@c"))))
        .change("cem@c", UserChange::Migrated(Some(id("cem@b"))));
    net.call(request("ana@a", list("cem@b"))).expect(
        "ana@a > a: call request
         a > ana@a: call request return
         a > b: call request for cem@b
         b > a: call redirection notify cem@b is cem@c
         a > c: call request for cem@c
         c > a: call redirection notify cem@c is cem@b
         a > ana@a: call response redirection_loop",
    );
    net.expect_nothing_left();
}

#[test]
fn a_partner_cannot_claim_a_user_who_may_not_migrate_or_name_anothers_id() {
    let mut net = migrants(true);
    net.role("eve@a", "fire");
    let claim = |primary, partner| Message::Migration {
        primary_id: id(primary),
        partner_id: id(partner),
        arrived: true,
    };
    assert_eq!(net.tell("b", "a", claim("eve@a", "eve@b")), Err(Refusal::MayNotMigrate));
    assert_eq!(net.tell("b", "a", claim("ben@a", "ben@c")), Err(Refusal::ForeignDomain));
    net.establish(list("ben@a eve@a"));
    assert_eq!(net.systems["b"].call_count(), 0);
}

#[test]
fn a_member_who_moves_on_and_comes_home_is_followed_and_keeps_their_emergency() {
    let mut net = migrants(true);
    let group = net.establish(list("ben@a"));
    net.modify("ben@a", &group, Modification::CallType(CallType::Emergency)).run();
    net.change("ben@a", UserChange::Available(false)).role("ben@b", "fire").run();
    net.change("ben@a", UserChange::Migrated(Some(id("ben@c")))).run();
    assert_eq!(net.joined(), ids("ana@a ben@c"));
    net.modify("ben@c", &group, Modification::CallType(CallType::Normal)).run();
    assert!(net.modified("ben@c").is_ok());
    net.change("ben@a", UserChange::Available(true)).run();
    assert_eq!(net.joined(), ids("ana@a ben@a"));
}

#[test]
fn a_migrant_who_was_removed_can_be_added_again_by_their_old_id() {
    let mut net = migrants(true);
    let group = net.establish(list("ben@a eve@a"));
    net.role("ben@b", "fire").run();
    let change = |add, remove| Modification::Participants { add, remove };
    net.modify("ana@a", &group, change(vec![], ids("ben@a"))).run();
    assert_eq!(net.joined(), ids("ana@a eve@a"));
    net.modify("ana@a", &group, change(ids("ben@a"), vec![])).run();
    assert_eq!(net.joined(), ids("ana@a ben@b eve@a"));
}

#[test]
fn by_criteria_a_migrant_who_comes_home_is_added_again() {
    let mut net = migrants(true);
    net.establish(criteria("role=fire"));
    net.leave("cem@b", ReleaseReason::Migration).run().role("cem@c", "fire").run();
    net.change("cem@c", UserChange::Available(false)).run();
    assert_eq!(net.joined(), ids("ana@a ben@a cem@b"));
}

#[test]
fn an_invitation_that_is_waiting_is_redirected_as_soon_as_the_new_id_is_known() {
    let mut net = migrants(true);
    net.establish(list("ben@a cem@b"));
    net.silent.insert("cem@b".to_owned());
    net.leave("cem@b", ReleaseReason::Migration).run().wait(4.0).role("cem@c", "fire").run();
    assert_eq!(net.joined(), ids("ana@a ben@a cem@c"));
}

#[test]
fn an_initiator_who_lists_a_user_who_has_migrated_is_told_the_new_id() {
    for (listed, visitor) in [("ben@a", "ben@b"), ("cem@b", "cem@c")] {
        let mut net = migrants(true);
        net.role(visitor, "fire").run().establish(list(listed));
        let notify = net.last("ana@a", |flow| match flow {
            Flow::Redirection(notify) => Some(notify),
            _ => None,
        });
        assert_eq!(notify, RedirectionNotify::new(id("ana@a"), id(listed), id(visitor)));
        assert_eq!(net.joined(), [id("ana@a"), id(visitor)]);
    }
}

#[test]
fn by_criteria_a_user_who_migrates_while_invited_is_called_only_if_they_match_there() {
    for (role, invitations) in [("guest", 0), ("fire", 1)] {
        let mut net = migrants(true);
        net.silent.insert("cem@b".to_owned());
        net.establish(criteria("role=fire"));
        assert_eq!(net.invitations("cem@b"), 1);
        net.role("cem@c", role).wait(25.0);
        assert_eq!(net.invitations("cem@c"), invitations, "{role}");
        assert_eq!(net.joined().contains(&id("cem@c")), invitations == 1, "{role}");
    }
}

#[test]
fn a_partners_user_who_migrates_onward_is_followed() {
    let mut net = Net::new(|a, b, c| {
        profile(b, "cem@b").may_migrate = true;
        profile(c, "cem@c").primary_id = Some(id("cem@b"));
        profile(a, "cem@a").primary_id = Some(id("cem@b"));
    });
    net.role("cem@b", "fire").establish(list("ben@a cem@b"));
    // Cem never says that he leaves, so only his primary system knows where he is.
    for now in ["cem@c", "cem@a"] {
        net.role(now, "fire").wait(4.0);
        assert_eq!(net.joined(), ids(&format!("ana@a ben@a {now}")));
    }
}
