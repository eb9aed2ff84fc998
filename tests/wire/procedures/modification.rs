//! TS 23.379 10.19.3.1.4, 10.19.3.1.6, 10.19.3.2.6 and 10.19.3.2.7.

use iwf_tests::*;
use mcptt_core::flow::{Modification, Participants, ReleaseReason};

use super::systems::{Systems, engine, engine_with, user};
use crate::next_flow;

#[tokio::test]
async fn participants_with_partial_success_and_a_new_preconfigured_group() {
    let groups = "[[preconfigured_group]]\nid = 'sip:phones@a.example'\ndomains = ['a.example', 'b.example']\n\
                  [[preconfigured_group]]\nid = 'sip:all@a.example'\n";
    let barred = user("sip:eve@a.example", "rights = { participate = false }");
    let systems = Systems::start([
        &(user("sip:ben@a.example", "") + &barred + groups),
        &user("sip:cem@b.example", ""),
        "",
    ])
    .await;
    let (ben, cem) = (systems.client("ben", 0).await, systems.client("cem", 1).await);
    let call = systems.call(Participants::List(vec![ben.id().clone(), cem.id().clone()])).await;
    let ((bens, invitation), (cems, _)) =
        (ben.invitation().await.unwrap(), cem.invitation().await.unwrap());
    assert_eq!(invitation.preconfigured_group, Some(id("sip:phones@a.example")));
    systems.joined(&call, cem.id()).await;

    let change = Modification::Participants {
        add: vec![engine(), id("sip:eve@a.example")],
        remove: vec![ben.id().clone()],
    };
    let refusal = cem.modify(&cems, change.clone()).await.unwrap().unwrap_err();
    assert_eq!((refusal.status(), refusal.warning().code), (403, Some(190)));
    let modified = systems.ana.modify(&call, change).await.unwrap().unwrap();
    assert_eq!(
        (modified.not_allowed, modified.preconfigured_group),
        (vec![id("sip:eve@a.example")], Some(id("sip:all@a.example")))
    );
    assert_eq!(
        next_flow!(cem, cems.leg, PreconfiguredGroupUpdate).preconfigured_group,
        id("sip:all@a.example")
    );
    assert_eq!(ben.ended(bens.leg).await.unwrap(), ReleaseReason::Removed);
    let rejoin = ben.call(ben.request(Participants::Group(call.group.clone()))).await.unwrap_err();
    assert!(rejoin.to_string().starts_with("403 188"), "{rejoin}");
    systems.joined(&call, &engine()).await;
    systems.all_hear_ana(&call, &[(&cem, &cems)]).await;
    systems.release(&call).await;
}

#[tokio::test]
async fn a_partners_user_changes_the_criteria_and_what_was_done_by_hand_stands() {
    let cem_may_modify = "\n[[user]]\nid = 'sip:cem@b.example'\nrights = { modify = true }\n";
    let [police, fire] =
        ["police", "fire"].map(|role| format!("attributes = {{ role = '{role}' }}"));
    let a = user("sip:ben@a.example", &police) + &user("sip:dov@a.example", &fire) + cem_may_modify;
    let systems = Systems::start([&a, &user("sip:cem@b.example", ""), &engine_with(&fire)]).await;
    let (ben, dov, cem) = (
        systems.client("ben", 0).await,
        systems.client("dov", 0).await,
        systems.client("cem", 1).await,
    );
    let call = systems.call(Participants::Criteria("role=police".to_owned())).await;
    let add = Modification::Participants {
        add: vec![cem.id().clone(), dov.id().clone()],
        remove: Vec::new(),
    };
    systems.ana.modify(&call, add).await.unwrap().unwrap();
    let [(bens, _), (dovs, _), (cems, _)] =
        [ben.invitation().await, dov.invitation().await, cem.invitation().await]
            .map(Result::unwrap);
    systems.joined(&call, cem.id()).await;
    systems
        .ana
        .modify(
            &call,
            Modification::Participants { add: Vec::new(), remove: vec![dov.id().clone()] },
        )
        .await
        .unwrap()
        .unwrap();
    dov.ended(dovs.leg).await.unwrap();

    cem.modify(&cems, Modification::Criteria("role=fire".to_owned())).await.unwrap().unwrap();
    assert_eq!(ben.ended(bens.leg).await.unwrap(), ReleaseReason::NoLongerEligible);
    systems.joined(&call, &engine()).await;
    systems.all_hear_ana(&call, &[(&cem, &cems)]).await;
    systems.nodes[0].reaches("iwf_legs_active", 3).await;
    systems.release(&call).await;
}
