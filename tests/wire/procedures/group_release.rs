//! TS 23.379 10.6.2.4.1.2, and the release conditions.

use iwf_tests::{sim::repeater::Talk, *};
use mcptt_core::flow::{Participants, ReleaseReason};

use super::systems::{ThreeSystems, engine, engine_with, user};
use crate::next_flow;

#[tokio::test]
async fn one_request_releases_the_members_of_a_constituent_group() {
    let member = "affiliations = ['sip:part@c.example']";
    let setup = ThreeSystems::start([
        "affiliations = ['sip:joint@a.example']\n[calls]\nhang_time = '3s'\n[[group]]\nid = 'sip:joint@a.example'\nconstituents = ['sip:part@c.example']\n",
        "",
        &format!("{}{}[[group]]\nid = 'sip:part@c.example'\n", engine_with(member), user("sip:cem@c.example", member)),
    ])
    .await;
    let cem = setup.client("cem", 2).await;
    let call = setup.call(Participants::Prearranged(id("sip:joint@a.example"))).await;
    let (cems, _) = cem.invitation().await.unwrap();
    setup.nodes[0].wait_for_metric("iwf_legs_active", 2).await;
    setup.all_hear_ana(&call, &[(&cem, &cems)]).await;
    setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)).await.unwrap();
    for (client, leg) in [(&setup.ana, call.leg), (&cem, cems.leg)] {
        let heard = client.heard(leg).await.unwrap();
        assert_heard(Clip::Engine, &heard.samples()).await;
        assert_eq!(heard.talker, Some(engine()));
    }
    let release = next_flow!(cem, cems.leg, ReleaseRequest);
    assert_eq!(
        (release.user, release.group, release.reason),
        (None, Some(call.group), ReleaseReason::HangTime)
    );
    setup.wait_until_idle().await;
}

#[tokio::test]
async fn each_condition_releases_the_call_on_every_system() {
    for (policy, ana_leaves, reason) in [
        ("initiator_leaving = true", true, "initiator_left"),
        ("fewer_participants_than = 3", false, "too_few_participants"),
        ("", true, "second_last_participant"),
    ] {
        let setup = ThreeSystems::start([
            &format!("[calls.release_on]\n{policy}\n"),
            &user("sip:cem@b.example", ""),
            "",
        ])
        .await;
        let cem = setup.client("cem", 1).await;
        let call = setup.call(Participants::List(vec![cem.id().clone(), engine()])).await;
        let (cems, _) = cem.invitation().await.unwrap();
        setup.wait_for_join(&call, cem.id()).await;
        setup.wait_for_join(&call, &engine()).await;
        if ana_leaves {
            setup.ana.leave(call.leg, ReleaseReason::UserRequested);
        }
        if reason != "initiator_left" {
            cem.leave(cems.leg, ReleaseReason::UserRequested);
        }
        setup.nodes[0]
            .wait_for_metric(&format!("iwf_calls_ended_total reason=\"{reason}\""), 1)
            .await;
        setup.wait_until_idle().await;
    }
}

#[tokio::test]
async fn without_the_second_last_rule_the_call_lasts_until_the_last_participant_leaves() {
    let setup = ThreeSystems::start([
        "[calls.release_on]\nsecond_last_participant = false\n",
        "",
        "release_dial = 9999\n",
    ])
    .await;
    let call = setup.call(Participants::List(vec![engine()])).await;
    setup.ana.leave(call.leg, ReleaseReason::UserRequested);
    setup.nodes[0].wait_for_metric("iwf_legs_active", 1).await;
    setup.repeater.call_alert(ENGINE, 9999).await.unwrap();
    setup.nodes[0].wait_for_metric("iwf_calls_ended_total reason=\"last_participant\"", 1).await;
    setup.wait_until_idle().await;
}
