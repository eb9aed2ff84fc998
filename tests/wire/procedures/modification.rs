//! TS 23.379 10.19.3.1.4, 10.19.3.1.6, 10.19.3.2.6 and 10.19.3.2.7.

use iwf_tests::*;
use mcptt_core::flow::{Modification, Participants, ReleaseReason};

use super::systems::{ThreeSystems, engine, engine_with, user};
use crate::next_flow;

#[tokio::test]
async fn participants_with_partial_success_and_a_new_preconfigured_group() {
    let groups = "[[preconfigured_group]]\nid = 'sip:phones@a.example'\ndomains = ['a.example', 'b.example']\n\
                  [[preconfigured_group]]\nid = 'sip:all@a.example'\n";
    let barred = user("sip:eve@a.example", "rights = { participate = false }");
    let setup = ThreeSystems::start([
        &(user("sip:ben@a.example", "") + &barred + groups),
        &user("sip:cem@b.example", ""),
        "",
    ])
    .await;
    let (ben, cem) = (setup.client("ben", 0).await, setup.client("cem", 1).await);
    let call = setup.call(Participants::List(vec![ben.id().clone(), cem.id().clone()])).await;
    let ((bens, invitation), (cems, _)) =
        (ben.invitation().await.unwrap(), cem.invitation().await.unwrap());
    assert_eq!(invitation.preconfigured_group, Some(id("sip:phones@a.example")));
    setup.wait_for_join(&call, cem.id()).await;

    let change = Modification::Participants {
        add: vec![engine(), id("sip:eve@a.example")],
        remove: vec![ben.id().clone()],
    };
    let refusal = cem.modify(&cems, change.clone()).await.unwrap().unwrap_err();
    assert_eq!((refusal.status(), refusal.warning().code), (403, Some(190)));
    let modified = setup.ana.modify(&call, change).await.unwrap().unwrap();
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
    setup.wait_for_join(&call, &engine()).await;
    setup.all_hear_ana(&call, &[(&cem, &cems)]).await;
    setup.release(&call).await;
}

#[tokio::test]
async fn a_partners_user_changes_the_criteria_and_what_was_done_by_hand_stands() {
    let cem_may_modify = "\n[[user]]\nid = 'sip:cem@b.example'\nrights = { modify = true }\n";
    let [police, fire] =
        ["police", "fire"].map(|role| format!("attributes = {{ role = '{role}' }}"));
    let a = user("sip:ben@a.example", &police) + &user("sip:dov@a.example", &fire) + cem_may_modify;
    let setup =
        ThreeSystems::start([&a, &user("sip:cem@b.example", ""), &engine_with(&fire)]).await;
    let (ben, dov, cem) =
        (setup.client("ben", 0).await, setup.client("dov", 0).await, setup.client("cem", 1).await);
    let call = setup.call(Participants::Criteria("role=police".to_owned())).await;
    let add = Modification::Participants {
        add: vec![cem.id().clone(), dov.id().clone()],
        remove: Vec::new(),
    };
    setup.ana.modify(&call, add).await.unwrap().unwrap();
    let [(bens, _), (dovs, _), (cems, _)] =
        [ben.invitation().await, dov.invitation().await, cem.invitation().await]
            .map(Result::unwrap);
    setup.wait_for_join(&call, cem.id()).await;
    setup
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
    setup.wait_for_join(&call, &engine()).await;
    setup.all_hear_ana(&call, &[(&cem, &cems)]).await;
    setup.nodes[0].wait_for_metric("iwf_legs_active", 3).await;
    setup.release(&call).await;
}
