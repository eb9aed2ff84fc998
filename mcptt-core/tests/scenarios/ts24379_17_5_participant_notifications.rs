//! Subscriptions to who is in a call.

use mcptt_core::{flow::*, system::UserChange};

use crate::net::*;

#[test]
fn an_entitled_user_follows_the_call_until_its_release() {
    let mut net = Net::new(|a, _, _| profile(a, "boss@a").may_subscribe = true);
    net.silent.extend(["ben@a", "dov@a"].map(String::from));
    let group = net
        .change("ben@a", UserChange::Aliases(vec![id("chief@a")]))
        .establish(list("ben@a dov@a eve@a"));
    net.open("boss@a", Flow::Subscribe(Subscribe::new(id("boss@a"), group))).expect(
        "boss@a > a: subscribe
         a > boss@a: subscribe response ok
         a > boss@a: participants notify ana@a=Joined ben@a=Invited dov@a=Invited eve@a=Joined",
    );
    net.accept("ben@a", Some("chief@a")).decline("dov@a").skip().leave("eve@a", ReleaseReason::UserRequested).expect(
        "eve@a > a: call leave request user_requested
         a > eve@a: call leave response eve@a
         a > ana@a: call notify left eve@a
         a > boss@a: participants notify ana@a=Joined ben@a=Joined dov@a=NotAcknowledged eve@a=Left",
    );
    let roster = net
        .last("boss@a", |flow| if let Flow::Roster(roster) = flow { Some(roster) } else { None });
    assert_eq!(roster.users[1].0.functional_alias, Some(id("chief@a")));
    net.release("ana@a").expect_nothing_left();
    assert_eq!(
        net.last("boss@a", |flow| if let Flow::ReleaseRequest(r) = flow {
            Some(&r.reason)
        } else {
            None
        }),
        ReleaseReason::UserRequested
    );
}

#[test]
fn an_alias_in_a_response_counts_only_if_it_is_active() {
    let mut net = Net::plain();
    net.silent.insert("cem@b".to_owned());
    net.establish(list("ben@a cem@b"));
    assert_eq!(net.accept("cem@b", Some("chief@b")).run().response("a").responder_alias, None);
}

#[test]
fn each_refusal_has_its_code() {
    let subscriber = "boss@a";
    for (call_type, known, code) in [
        (CallType::Normal, true, 138),
        (CallType::Normal, false, 137),
        (CallType::Broadcast, true, 105),
    ] {
        let mut net = Net::plain();
        let mut request = request("ana@a", list("ben@a"));
        request.options.call_type = call_type;
        let group = net
            .call(request)
            .run()
            .response("ana@a")
            .group
            .filter(|_| known)
            .unwrap_or(id("other@a"));
        net.open(subscriber, Flow::Subscribe(Subscribe::new(id(subscriber), group))).run();
        let result = net.last(subscriber, |flow| {
            if let Flow::SubscribeResponse(result) = flow { Some(result) } else { None }
        });
        assert_eq!(result.unwrap_err().warning().code, Some(code));
    }
}
