//! TS 23.280 10.16.7.3 and 10.16.7.4.

use iwf_tests::*;
use mcptt_core::flow::{Flow, Participants, ReleaseReason};

use super::systems::{ThreeSystems, engine, engine_with, user};
use crate::next_flow;

const FIRE: &str = "attributes = { role = 'fire' }";

/// Ben of A may visit B, and Cem of B may visit C, where he has these rights.
async fn start(rights_in_c: &str) -> ThreeSystems {
    let migrant = format!("{FIRE}\nrights = {{ migrate = true }}");
    let visitor = |uri, primary, rights| {
        user(uri, &format!("{FIRE}\nprimary_id = '{primary}'\nrights = {{ {rights} }}"))
    };
    ThreeSystems::start([
        &(user("sip:ben@a.example", &migrant) + "[calls]\nmigration_retry = '500ms'\n"),
        &(user("sip:cem@b.example", &migrant)
            + &visitor("sip:ben@b.example", "sip:ben@a.example", "")),
        &(engine_with(FIRE) + &visitor("sip:cem@c.example", "sip:cem@b.example", rights_in_c)),
    ])
    .await
}

async fn both_migrate(by_list: bool) {
    let setup = start("").await;
    let (ben, cem) = (setup.client("ben", 0).await, setup.client("cem", 1).await);
    let list = Participants::List(vec![ben.id().clone(), cem.id().clone(), engine()]);
    let call = setup
        .call(if by_list { list } else { Participants::Criteria("role=fire".to_owned()) })
        .await;
    let mut migrants = Vec::new();
    for (client, name, to) in [(&ben, "ben", 1), (&cem, "cem", 2)] {
        let (old, _) = client.invitation().await.unwrap();
        setup.wait_for_join(&call, client.id()).await;
        client.leave(old.leg, ReleaseReason::Migration);
        client.sign_off().await;
        let migrant = setup.client(name, to).await;
        let (new, _) = migrant.invitation().await.unwrap();
        assert_eq!(new.group, call.group);
        if by_list {
            let notify = next_flow!(setup.ana, call.leg, Redirection);
            assert_eq!(
                (&notify.caller, &notify.primary_id, &notify.partner_id),
                (setup.ana.id(), client.id(), migrant.id())
            );
        }
        setup.wait_for_join(&call, migrant.id()).await;
        migrants.push((migrant, new));
    }
    setup
        .all_hear_ana(
            &call,
            &migrants.iter().map(|(client, call)| (client, call)).collect::<Vec<_>>(),
        )
        .await;
    setup.release(&call).await;
}

#[tokio::test]
async fn by_list() {
    both_migrate(true).await;
}

#[tokio::test]
async fn by_criteria() {
    both_migrate(false).await;
}

#[tokio::test]
async fn the_visited_system_may_refuse() {
    let setup = start("participate = false").await;
    let visitor = setup.client("cem", 2).await;
    let is_known = async || {
        let (_, user) = setup.nodes[1].api("GET", "users/sip:cem@b.example", "").await;
        user["migrated_to"] == visitor.id().as_str()
    };
    wait_until("the primary system to know", is_known).await;
    let call = setup.call(Participants::List(vec![id("sip:cem@b.example"), engine()])).await;
    let missing = |flow: &Flow| {
        matches!(flow, Flow::Notify(notify) if notify.not_acknowledged == [visitor.id().clone()])
            .then_some(())
    };
    setup.ana.flow(call.leg, "a notify", missing).await.unwrap();
    setup.nodes[2].wait_for_metric("iwf_refusals_total cause=\"may_not_participate\"", 1).await;
    setup.release(&call).await;
}
