//! Whoever should be in a call is invited again, unless they chose not to be in it.

use mcptt_core::flow::*;

use crate::net::*;

/// Ben and Cem meet the criteria, and Eve is there to keep the call up.
fn responders() -> Net {
    let mut net = Net::new(|a, _, _| a.policy.release_on_hang_time = false);
    net.role("ben@a eve@a cem@b", "fire");
    net
}

/// Each way to have Ben and Cem invited, with each of the two.
fn cases() -> impl Iterator<Item = (Participants, &'static str)> {
    [list("ben@a eve@a cem@b"), criteria("role=fire")]
        .into_iter()
        .flat_map(|participants| ["ben@a", "cem@b"].map(|user| (participants.clone(), user)))
}

#[test]
fn the_pauses_between_invitations_to_a_busy_user_double_up_to_eight_seconds() {
    for (participants, user) in cases() {
        let mut net = responders();
        net.silent.insert(user.to_owned());
        net.establish(participants);
        for (sent, pause) in (1..).zip([1.0, 2.0, 4.0, 8.0, 8.0]) {
            net.refuse(user, Refusal::Busy).wait(pause - 0.25);
            assert_eq!(net.invitations(user), sent, "{user} before {pause} s");
            assert_eq!(net.wait(0.25).invitations(user), sent + 1, "{user} after {pause} s");
        }
        assert!(net.accept(user, None).run().joined().contains(&id(user)));
    }
}

#[test]
fn someone_who_is_displaced_or_cut_off_is_brought_back() {
    for (participants, user) in cases() {
        for reason in [ReleaseReason::Displaced, ReleaseReason::ConnectionLost] {
            let mut net = responders();
            net.establish(participants.clone());
            assert!(!net.leave(user, reason).run().joined().contains(&id(user)));
            assert!(net.wait(1.0).joined().contains(&id(user)), "{user} after {reason:?}");
        }
    }
}

#[test]
fn someone_who_declines_is_left_alone() {
    for (participants, user) in cases() {
        let mut net = responders();
        net.silent.insert(user.to_owned());
        net.establish(participants);
        net.decline(user).wait(300.0);
        assert_eq!((net.invitations(user), net.joined().len()), (1, 3), "{user}");
    }
}

#[test]
fn someone_who_leaves_is_left_alone() {
    for (participants, user) in cases() {
        let mut net = responders();
        net.establish(participants);
        net.leave(user, ReleaseReason::UserRequested).wait(300.0);
        assert_eq!((net.invitations(user), net.joined().len()), (1, 3), "{user}");
    }
}

#[test]
fn a_busy_user_who_stops_matching_is_invited_no_more() {
    for user in ["ben@a", "cem@b"] {
        let mut net = responders();
        net.silent.insert(user.to_owned());
        net.establish(criteria("role=fire"));
        net.refuse(user, Refusal::Busy).run().role(user, "police").wait(300.0);
        assert_eq!(net.invitations(user), 1, "{user}");
    }
}

#[test]
fn a_call_of_two_waits_for_one_who_has_dropped_out_only_in_an_emergency() {
    for (call_type, calls) in [(CallType::Normal, 0), (CallType::Emergency, 1)] {
        let (mut net, mut request) = (Net::plain(), request("ana@a", list("cem@b")));
        request.options.call_type = call_type;
        net.call(request).run().leave("cem@b", ReleaseReason::ConnectionLost).wait(2.0);
        assert_eq!(net.systems["a"].call_count(), calls);
        assert_eq!(net.invitations("cem@b"), 1 + calls);
    }
}
