//! Users who must acknowledge, rejoining, aliases, and the conference event package.

use iwf_tests::{
    sim::{
        Tap,
        station::{Answering, Station},
    },
    *,
};
use mcptt_core::flow::{
    AdHocGroupCallResponse, Flow, ParticipantStatus, Participants, ReleaseReason, Subscribe,
};

use super::systems::{ThreeSystems, engine, user};
use crate::next_flow;

async fn manual(setup: &ThreeSystems, name: &str, system: usize) -> Station {
    let mut settings = setup.systems[system].client_settings(name);
    settings.answering = Answering::Ignore;
    Station::start(settings, Tap::default()).await.unwrap()
}

#[tokio::test]
async fn a_call_waits_for_a_required_user_and_then_goes_on_or_is_abandoned() {
    for abandon in [false, true] {
        let policy =
            format!("[calls]\nanswer_timeout = '1s'\nabandon_without_required = {abandon}\n");
        let setup = ThreeSystems::start([&policy, &user("sip:cem@b.example", ""), ""]).await;
        let cem = manual(&setup, "cem", 1).await;
        let mut request = setup.ana.request(Participants::List(vec![cem.id().clone(), engine()]));
        request.required = vec![cem.id().clone()];
        let (started, leg) =
            (std::time::Instant::now(), setup.ana.open(Flow::CallRequest(request)));
        let response = setup.ana.response(leg).await.unwrap();
        assert!(started.elapsed().as_millis() >= 1000);
        match response.result {
            Ok(_) => assert!(!abandon && response.required_missing),
            Err(refusal) => assert!(abandon && refusal.warning().code == Some(112), "{refusal}"),
        }
        let (cems, _) = cem.invitation().await.unwrap();
        cem.ended(cems.leg).await.unwrap();
        setup.ana.leave(leg, ReleaseReason::UserRequested);
        setup.wait_until_idle().await;
    }
}

#[tokio::test]
async fn a_subscriber_sees_who_joins_leaves_and_rejoins_under_which_alias() {
    let chief = "aliases = ['sip:chief@b.example']";
    let watcher = "\n[[user]]\nid = 'sip:dov@b.example'\nrights = { subscribe = true }\n";
    let setup = ThreeSystems::start([
        watcher,
        &(user("sip:cem@b.example", chief) + &user("sip:dov@b.example", "")),
        "",
    ])
    .await;
    let (cem, dov) = (manual(&setup, "cem", 1).await, manual(&setup, "dov", 1).await);
    let call = setup
        .call(Participants::List(vec![
            cem.id().clone(),
            dov.id().clone(),
            engine(),
            id("sip:nobody@c.example"),
        ]))
        .await;
    let mut legs = Vec::new();
    for client in [&cem, &dov] {
        let (own, invitation) = client.invitation().await.unwrap();
        let mut response =
            AdHocGroupCallResponse::to(&invitation, Ok(invitation.sdp_offer.clone()));
        response.responder_alias = Some(id("sip:chief@b.example"));
        client.send(own.leg, Flow::CallResponse(response));
        setup.wait_for_join(&call, client.id()).await;
        legs.push(own.leg);
    }
    let subscribe = |client: &Station| {
        client.open(Flow::Subscribe(Subscribe::new(client.id().clone(), call.group.clone())))
    };
    assert_eq!(
        next_flow!(cem, subscribe(&cem), SubscribeResponse).unwrap_err().warning().code,
        Some(138)
    );
    let subscription = subscribe(&dov);
    let roster = next_flow!(dov, subscription, Roster).users;
    let summary: Vec<_> = roster
        .iter()
        .map(|(user, status)| (user.id.user(), user.functional_alias.is_some(), *status))
        .collect();
    use ParticipantStatus::{Joined, Left, NotAcknowledged};
    assert_eq!(
        summary,
        [
            ("3100101", false, Joined),
            ("ana", false, Joined),
            ("cem", true, Joined),
            ("dov", false, Joined),
            ("nobody", false, NotAcknowledged)
        ]
    );

    cem.leave(legs[0], ReleaseReason::UserRequested);
    assert_eq!(next_flow!(dov, subscription, Roster).users[2].1, Left);
    let again = cem.call(cem.request(Participants::Group(call.group.clone()))).await.unwrap();
    assert_eq!(next_flow!(dov, subscription, Roster).users[2].1, Joined);
    setup.all_hear_ana(&call, &[(&cem, &again)]).await;
    setup.release(&call).await;
    dov.ended(subscription).await.unwrap();
}
