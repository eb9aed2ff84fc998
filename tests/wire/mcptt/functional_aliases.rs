//! A functional alias that one system owns, and a user of another has (TS 24.379 9A.2.2).

use iwf_tests::*;
use mcptt_core::flow::Participants;

use super::*;

const CHIEF: &str = "sip:chief@mc.example";

/// Cem of `lmr.example` wants the alias, which `mc.example` gives to `holder`.
async fn two_systems(rig: &Rig, holder: &str, keys: &str) -> ([Node; 2], [McSystem; 2]) {
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let allowed = format!("[[user]]\nid = '{}'\naliases = ['{CHIEF}']", radio(holder));
    let owner =
        rig.node(mc, &format!("{}{}{allowed}", iwf.peer_table(), mc.user_table("ana"))).await;
    let tables = format!("{}{keys}{}aliases = ['{CHIEF}']", mc.peer_table(), iwf.user_table("cem"));
    ([owner, rig.node(iwf, &tables).await], [mc, iwf])
}

async fn own_aliases(cem: &RawSip) -> SipText {
    cem.subscribe(&[info(&[("request-type", "functional-alias-status-determination")])]).await
}

#[tokio::test]
async fn a_call_to_the_alias_reaches_its_holder_in_the_other_system_while_it_is_active() {
    let rig = Rig::new().await;
    let ([_owner, node], [mc, iwf]) = two_systems(&rig, "cem", "").await;
    let (ana, cem) = tokio::join!(mc.client("ana"), iwf.client("cem"));
    let is_accepted = async || {
        assert_eq!(node.metric("iwf_affiliations_refused").await, 0.0);
        node.api("GET", "status", "").await.1["affiliations"][0]["state"] == "accepted"
    };
    wait_until("the owner to accept the alias", is_accepted).await;
    for to_chief in [Participants::List(vec![id(CHIEF)]), Participants::Private(id(CHIEF))] {
        let call = ana.call(ana.request(to_chief)).await.unwrap();
        assert_eq!(cem.invitation().await.unwrap().1.invitee.as_ref(), Some(cem.id()));
        ana.release(&call);
    }

    cem.tell(mcptt_core::flow::Message::Aliases(Vec::new())).await.unwrap().unwrap();
    pause(500).await;
    let refusal = ana.call(ana.request(Participants::List(vec![id(CHIEF)]))).await.unwrap_err();
    assert!(refusal.to_string().starts_with("404"), "{refusal}");
}

#[tokio::test]
async fn an_owners_refusal_deactivates_the_alias_only_if_the_owner_decides() {
    for (keys, stays) in [("", true), ("decides_aliases = true\n", false)] {
        let rig = Rig::new().await;
        let ([_owner, node], [_, iwf]) = two_systems(&rig, "dan", keys).await;
        node.wait_for_metric("iwf_affiliations_refused", 1).await;
        let notify = own_aliases(&iwf.raw_client("cem").await).await;
        let is_active = notify.contains(&format!("\"{CHIEF}\" status=\"activated\""));
        assert_eq!(is_active, stays, "{notify:?}");
    }
}

#[tokio::test]
async fn a_server_publishes_and_subscribes_in_the_standard_form() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (ana, watch) = ("sip:ana@mc.example", "sip:watch@lmr.example");
    let _node = rig
        .node(iwf, &format!("{}[[user]]\nid = '{ana}'\naliases = ['{watch}']", mc.peer_table()))
        .await;
    let mc = mc.raw_peer(iwf).await;
    assert!(!mc.subscribe(&[about(watch, ana)]).await.contains("<tuple"));
    let activate = async |user: &str| {
        let entry = format!("<f:functionalAlias user='{user}'/>");
        let document = pidf(watch, user, &entry, "<f:p-id-fa>on</f:p-id-fa>");
        mc.request("PUBLISH", &[PRESENCE, FOR_EVER], &[about(watch, user), document]).await
    };
    assert_eq!(activate("sip:ben@mc.example").await.kind(), "403");
    assert_eq!(activate(ana).await.kind(), "200");
    let notify = mc.notified().await;
    assert!(notify.contains(&format!("functionalAlias user=\"{ana}\"")), "{notify:?}");
    assert_eq!(notify.element("mc:p-id-fa"), Some("on"));
}
