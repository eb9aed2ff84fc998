//! Setup by criteria (also 10.19.3.1.3), changes by the servers (10.19.3.1.5, 10.19.3.2.4), and the
//! release that stops the partners' evaluation (10.19.3.2.5).

use std::time::Instant;

use mcptt_core::{
    McpttId,
    flow::*,
    location::Position,
    system::{Party, Peer, Settings, System, UserChange},
};

use crate::net::*;

fn fire_call() -> Net {
    let mut net = Net::new(|a, _, _| a.peers[1].shares_criteria = false);
    net.role("ana@a ben@a cem@b", "fire")
        .role("eve@a dov@b", "police")
        .establish(criteria("role=fire"));
    net
}

#[test]
fn setup_asks_each_partner_and_invites_whoever_matches() {
    let mut net = Net::new(|a, _, _| {
        drop(
            a.predefined_criteria
                .insert("near-fire".to_owned(), "role=fire,within=1km".parse().unwrap()),
        )
    });
    net.role("ana@a ben@a cem@b far@b", "fire");
    for user in ["ana@a", "ben@a", "cem@b"] {
        net.change(user, UserChange::Stationed(Position::new(1.0, 2.0).unwrap()));
    }
    net.call(request("ana@a", criteria("near-fire"))).expect(
        "ana@a > a: call request
         a > b: get userlist role=fire,within=1000m@1.000000/2.000000
         a > c: get userlist role=fire,within=1000m@1.000000/2.000000
         a > ana@a: call request return
         a > ben@a: call request for ben@a
         b > a: get userlist response cem@b
         c > a: get userlist response
         ben@a > a: call response ok
         a > b: call request for cem@b
         a > ana@a: call response ok
         a > ana@a: call notify joined ben@a
         b > cem@b: call request for cem@b
         cem@b > b: call response ok
         b > a: call response ok
         a > ana@a: call notify joined cem@b",
    );
    assert_eq!(net.last_message("b").group(), net.response("ana@a").group.as_ref());
    assert_eq!(
        net.invitation("cem@b").criteria.as_deref(),
        Some("role=fire,within=1000m"),
        "an invitee is not told where the caller is"
    );
}

#[test]
fn the_host_adds_and_removes_its_own_users() {
    let mut net = fire_call();
    net.role("eve@a", "fire").expect("a > eve@a: call request for eve@a \n eve@a > a: call response ok \n a > ana@a: call notify joined eve@a");
    net.role("ben@a", "ems").expect(
        "a > ben@a: call leave request no_longer_eligible \n a > ana@a: call notify left ben@a",
    );
    net.role("ana@a", "ems").expect("");
}

#[test]
fn a_partner_reports_its_users_and_the_host_acts() {
    let mut net = fire_call();
    net.role("dov@b", "fire").expect(
        "b > a: add user notification dov@b
         a > b: call request for dov@b
         b > dov@b: call request for dov@b
         dov@b > b: call response ok
         b > a: call response ok
         a > ana@a: call notify joined dov@b",
    );
    net.role("cem@b", "ems").expect(
        "b > a: remove user notification cem@b
         a > b: call leave request no_longer_eligible
         a > ana@a: call notify left cem@b
         b > cem@b: call leave request no_longer_eligible
         b > a: call leave response cem@b",
    );
}

#[test]
fn release_stops_the_partners_evaluation() {
    let mut net = fire_call();
    net.wait(30.0).expect(
        "a > ana@a: call release request - hang_time
         a > ben@a: call release request - hang_time
         a > b: call release request - hang_time
         a > b: release notification
         b > cem@b: call release request - hang_time
         b > a: call release response cem@b",
    );
    net.role("dov@b", "fire").expect("").expect_nothing_left();
}

#[test]
fn a_partner_that_is_silent_or_refuses_holds_nothing_up() {
    let mut net = Net::new(|_, _, c| c.peers[0].shares_criteria = false);
    net.silent.insert("b".to_owned());
    net.role("ben@a", "fire").establish(criteria("role=fire"));
    net.release("ana@a").expect_nothing_left();

    net.call(request("ana@a", criteria("role=police"))).skip().wait(2.9).expect("").wait(0.1);
    assert_eq!(net.response("ana@a").result, Err(Refusal::NoParticipants));
    net.expect_nothing_left();
}

#[test]
fn a_partner_speaks_only_for_its_own_users_in_a_call_that_asked_it() {
    let mut net = fire_call();
    let group = net.response("ana@a").group.unwrap();
    let add = |group, user| Message::AddUsers(Userlist::new(group, ids(user)));
    assert_eq!(net.tell("b", "a", add(group.clone(), "eve@a")), Err(Refusal::ForeignDomain));
    assert_eq!(net.tell("c", "a", add(group.clone(), "x@c")), Err(Refusal::NoSuchCall));
    assert_eq!(net.tell("b", "a", add(id("other@a"), "dov@b")), Err(Refusal::NoSuchCall));
    assert_eq!(net.tell("b", "a", add(group, "cem@b")), Ok(()), "a repeat");
    net.expect("");
}

#[test]
fn one_who_has_left_is_not_called_back_by_the_criteria() {
    let mut net = fire_call();
    let group = net.response("ana@a").group.unwrap();
    net.leave("ben@a", ReleaseReason::UserRequested)
        .skip()
        .modify("ana@a", &group, Modification::Criteria("role=fire|ems".to_owned()))
        .expect(
            "ana@a > a: modify request
         a > b: get userlist role=fire|ems
         a > b: criteria update notify
         b > a: get userlist response cem@b
         b > cem@b: criteria update notify
         a > ana@a: modify response ok",
        );
}

#[test]
fn a_watch_whose_release_notification_is_lost_ends_by_itself() {
    for someone_matches in [true, false] {
        let mut net = fire_call();
        net.role("cem@b", "ems").skip().silent.insert("b".to_owned());
        net.release("ana@a").skip().silent.clear();
        assert_eq!(net.systems["b"].watch_count(), 1);
        if someone_matches { net.role("dov@b", "fire") } else { net.wait(8.0 * 3600.0) }
            .expect_nothing_left();
    }
}

#[test]
fn a_repeated_userlist_replaces_the_last_unless_more_of_it_may_follow() {
    let (now, partner) = (Instant::now(), Party::Peer("b.example".parse().unwrap()));
    let mut settings = Settings::new("a.example".parse().unwrap());
    settings.peers.push(Peer::new("b.example".parse().unwrap()));
    let mut host = System::new(settings, 1);
    let ana: McpttId = "sip:ana@a.example".parse().unwrap();
    let mut alert = Alert::new(ana.clone().into(), true);
    alert.participants = Some(criteria("role=fire"));
    host.handle_message(now, &Party::User(ana), Message::Alert(alert)).unwrap();
    let group = host.selections().next().unwrap().0.clone();
    let mut matches_after = |users: usize| {
        let users = (0..users).map(|n| format!("sip:{n}@b.example").parse().unwrap()).collect();
        let response =
            Message::UserlistResponse(Userlist::new(group.clone(), users), "role=fire".into());
        host.handle_message(now, &partner, response).unwrap();
        host.selections().next().unwrap().2.len()
    };
    assert_eq!([900, Userlist::PART, 3].map(&mut matches_after), [900, 900, 3]);
}
