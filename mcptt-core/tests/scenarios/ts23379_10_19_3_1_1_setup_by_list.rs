//! Setup by list, in one system and across several (also 10.19.3.2.1, and TS 23.283 10.17.3.5).

use mcptt_core::{flow::*, location::Position, system::UserChange};

use crate::net::*;

#[test]
fn the_first_acceptance_answers_and_the_initiator_is_told_of_each_invitee() {
    let mut net = Net::plain();
    net.silent.extend(["dov@b", "eve@a"].map(String::from));
    net.call(request("ana@a", list("ben@a cem@b ben@a ana@a dov@b eve@a"))).expect(
        "ana@a > a: call request
         a > ana@a: call request return
         a > ben@a: call request for ben@a
         a > b: call request for cem@b
         a > b: call request for dov@b
         a > eve@a: call request for eve@a
         ben@a > a: call response ok
         b > cem@b: call request for cem@b
         b > dov@b: call request for dov@b
         a > ana@a: call response ok
         a > ana@a: call notify joined ben@a
         cem@b > b: call response ok
         b > a: call response ok
         a > ana@a: call notify joined cem@b",
    );
    net.decline("dov@b")
        .expect("dov@b > b: call response declined \n b > a: call response declined");
    net.floor("ana@a", mcptt_core::floor::Body::Request(Default::default())).wait(30.0).expect(
        "a > eve@a: call leave request no_answer
         a > ana@a: call notify missing dov@b eve@a",
    );
    net.release("ana@a").expect_nothing_left();
}

#[test]
fn an_invitation_has_the_initiators_elements_as_far_as_they_are_verified_and_may_be_shared() {
    for (active, shared) in [(true, true), (false, false)] {
        let mut net = Net::new(|a, _, _| profile(a, "ana@a").shares_location = shared);
        net.change(
            "ana@a",
            UserChange::Aliases(active.then(|| id("chief@a")).into_iter().collect()),
        );
        let mut request = request("ana@a", list("cem@b"));
        request.caller.functional_alias = Some(id("chief@a"));
        (request.options.location, request.options.requested_priority) =
            (Position::new(1.0, 2.0), Some(9));
        net.call(request).run();

        let invitation = net.invitation("cem@b");
        assert_eq!(
            (invitation.caller.id, invitation.caller.functional_alias),
            (id("ana@a"), active.then(|| id("chief@a")))
        );
        assert_eq!(
            (invitation.options.location.is_some(), invitation.options.requested_priority),
            (shared, Some(9))
        );
        assert_eq!(Some(&invitation.group), net.response("ana@a").group.as_ref());
        assert_eq!(
            net.last("ana@a", |flow| if let Flow::RequestReturn(r) = flow {
                Some(&r.group)
            } else {
                None
            }),
            invitation.group
        );
    }
}

#[test]
fn an_alias_in_the_list_stands_for_its_holders() {
    let mut net = Net::plain();
    net.change("ben@a", UserChange::Aliases(vec![id("chief@a")]))
        .change("eve@a", UserChange::Aliases(vec![id("chief@a")]));
    net.establish(list("chief@a"));
    net.floor("ana@a", mcptt_core::floor::Body::Request(Default::default())).run();
    assert_eq!(net.listeners("ana@a"), "ben@a eve@a");
}

#[test]
fn each_refusal_has_its_warning_and_invites_nobody() {
    let mut net = Net::new(|a, _, _| {
        a.policy.max_participants = 2;
        profile(a, "eve@a").may_initiate = false;
        profile(a, "ben@a").may_declare_emergency = false;
    });
    let mut emergency = request("ben@a", list("ana@a"));
    emergency.options.call_type = CallType::Emergency;
    for (request, code) in [
        (request("eve@a", list("ana@a")), 185),
        (request("ana@a", list("ana@a")), 187),
        (request("ana@a", list("ben@a cem@b dov@b")), 189),
        (request("ana@a", Participants::Group(id("gone@a"))), 163),
        (emergency, 100),
    ] {
        let caller = format!("{}@a", request.caller.id.user());
        let refusal = net.call(request).run().response(&caller).result.unwrap_err();
        assert_eq!(refusal.warning().code, Some(code));
        net.expect(&format!(
            "{caller} > a: call request \n a > {caller}: call response {}",
            refusal.label()
        ))
        .expect_nothing_left();
    }
    net.open("ben@a", Flow::CallRequest(request("ana@a", list("cem@b")))).run();
    assert_eq!(net.response("ben@a").result, Err(Refusal::ForeignDomain));
}

#[test]
fn when_nobody_joins_the_initiator_gets_the_most_telling_refusal() {
    let mut net = Net::new(|_, b, _| profile(b, "cem@b").may_participate = false);
    assert_eq!(
        net.call(request("ana@a", list("x@nowhere"))).run().response("ana@a").result,
        Err(Refusal::UnknownUser)
    );
    assert_eq!(
        net.call(request("ana@a", list("x@nowhere cem@b"))).run().response("ana@a").result,
        Err(Refusal::MayNotParticipate)
    );
    net.expect_nothing_left();
}

#[test]
fn speech_waits_for_a_user_who_must_acknowledge() {
    for abandon in [false, true] {
        let mut net = Net::new(|a, _, _| a.policy.abandon_without_required = abandon);
        net.silent.insert("cem@b".to_owned());
        let mut request = request("ana@a", list("ben@a cem@b"));
        request.required = ids("cem@b");
        net.call(request).expect_floor("").decline("cem@b");
        let rest = match abandon {
            true => {
                "a > ana@a: call response required_user_missing \n a > ben@a: call release request - no_answer"
            }
            false => {
                "a > ana@a: call response ok \n a > ana@a: call notify joined ben@a \n a > ana@a: call notify missing cem@b"
            }
        };
        net.expect(&format!(
            "cem@b > b: call response declined \n b > a: call response declined \n {rest}"
        ));
        assert_eq!(net.response("ana@a").required_missing, !abandon);
    }
}

#[test]
fn a_partners_user_starts_a_call_here_only_if_the_partner_may_originate() {
    for allowed in [false, true] {
        let mut net = Net::new(|a, _, _| a.peers[0].may_originate = allowed);
        let mut request = request("cem@b", list("ana@a dov@b"));
        request.host = "a.example".parse().ok();
        let response = net.call(request).run().response("cem@b");
        assert_eq!(response.result.err(), (!allowed).then_some(Refusal::PeerMayNotOriginate));
        assert_eq!(
            net.systems["b"].call_count(),
            usize::from(allowed),
            "Cem and Dov are in one call"
        );
        net.release("cem@b").expect_nothing_left();
    }
}

#[test]
fn a_member_may_rejoin_and_a_stranger_may_not() {
    let mut net = Net::plain();
    let group = net.establish(list("ben@a cem@b"));
    net.leave("cem@b", ReleaseReason::UserRequested).skip();
    net.call(request("cem@b", Participants::Group(group.clone()))).expect(
        "cem@b > b: call request
         b > a: call request
         a > b: call response ok
         a > ana@a: call notify joined cem@b
         b > cem@b: call response ok",
    );
    assert_eq!(
        net.call(request("dov@b", Participants::Group(group))).run().response("dov@b").result,
        Err(Refusal::MayNotParticipate)
    );
    net.release("ana@a").expect_nothing_left();
}
