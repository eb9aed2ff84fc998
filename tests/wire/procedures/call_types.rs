//! Broadcast, upgrade and cancellation, and the ad hoc emergency alert.

use iwf_tests::{
    sim::{
        repeater::{Signal, Talk},
        station::{Event, Station},
    },
    *,
};
use mcptt_core::flow::{Alert, CallType, Message, Modification, Participants};

use super::systems::{ThreeSystems, engine, engine_with, user};
use crate::next_flow;

async fn next_alert(client: &Station) -> Alert {
    client
        .next("an alert", |event| {
            if let Event::Message(Message::Alert(alert)) = event {
                Some(alert.clone())
            } else {
                None
            }
        })
        .await
        .unwrap()
}

#[tokio::test]
async fn in_a_broadcast_only_the_initiator_talks() {
    let setup = ThreeSystems::start(["", &user("sip:cem@b.example", ""), ""]).await;
    let cem = setup.client("cem", 1).await;
    let mut request = setup.ana.request(Participants::List(vec![cem.id().clone(), engine()]));
    request.options.call_type = CallType::Broadcast;
    let call = setup.ana.call(request).await.unwrap();
    let (cems, _) = cem.invitation().await.unwrap();
    setup.wait_for_join(&call, cem.id()).await;
    assert!(cem.take_floor(cems.leg).await.unwrap_err().to_string().contains("DenyCause(5)"));
    setup.repeater.talk(&Talk::group(ENGINE, 9001), &ambe(Clip::Engine)[..18]).await.unwrap();
    setup.nodes[2].wait_for_metric("iwf_radio_transmissions_total outcome=\"denied\"", 1).await;
    setup.all_hear_ana(&call, &[(&cem, &cems)]).await;
    setup.release(&call).await;
}

#[tokio::test]
async fn a_partners_user_upgrades_and_cancels_and_one_without_the_right_cannot() {
    let setup = ThreeSystems::start([
        "rights = { emergency = false }\n",
        &user("sip:cem@b.example", ""),
        "",
    ])
    .await;
    let cem = setup.client("cem", 1).await;
    let call = setup.call(Participants::List(vec![cem.id().clone(), engine()])).await;
    let (cems, _) = cem.invitation().await.unwrap();
    setup.wait_for_join(&call, cem.id()).await;
    assert_eq!(
        setup
            .ana
            .modify(&call, Modification::CallType(CallType::Emergency))
            .await
            .unwrap()
            .unwrap_err()
            .status(),
        403
    );

    for call_type in [CallType::ImminentPeril, CallType::Emergency, CallType::Normal] {
        cem.modify(&cems, Modification::CallType(call_type)).await.unwrap().unwrap();
        let update = next_flow!(setup.ana, call.leg, CallTypeUpdate);
        assert_eq!((&update.user.id, update.call_type), (cem.id(), call_type));
        setup.nodes[2].wait_for_emergency(call_type == CallType::Emergency).await;
        cem.talk(cems.leg, &wide(Clip::Engine)[..6400]).await.unwrap();
        assert_eq!(
            within("speech", setup.repeater.next_transmission()).await.unwrap().emergency,
            call_type == CallType::Emergency
        );
    }
    setup.release(&call).await;
}

#[tokio::test]
async fn an_alert_follows_the_criteria_of_the_call_that_follows_it() {
    let [police, fire] =
        ["police", "fire"].map(|role| format!("attributes = {{ role = '{role}' }}"));
    let setup =
        ThreeSystems::start(["", &user("sip:cem@b.example", &police), &engine_with(&fire)]).await;
    let (ana, cem) = (&setup.ana, setup.client("cem", 1).await);
    let mut alert = Alert::new(ana.id().clone().into(), true);
    alert.participants = Some(Participants::Criteria("role=police".to_owned()));
    ana.tell(Message::Alert(alert)).await.unwrap().unwrap();
    let receipt = ana.next("a receipt", |event| {
        if let Event::Message(Message::AlertReceipt(r)) = event {
            Some(r.group.clone())
        } else {
            None
        }
    });
    let group = receipt.await.unwrap();
    let alert = next_alert(&cem).await;
    assert_eq!(
        (alert.raised, alert.group.as_ref(), &alert.originator.id),
        (true, Some(&group), ana.id())
    );

    let mut request = ana.request(Participants::Group(group.clone()));
    request.options.call_type = CallType::Emergency;
    let call = ana.call(request).await.unwrap();
    assert_eq!(cem.invitation().await.unwrap().0.group, group);
    ana.modify(&call, Modification::Criteria("role=fire".to_owned())).await.unwrap().unwrap();
    assert!(!next_alert(&cem).await.raised);
    assert!(
        matches!(within("a call alert", setup.repeater.next_signal()).await, Some(Signal::Alert { to, .. }) if to.0 == ENGINE)
    );
    setup.wait_for_join(&call, &engine()).await;

    ana.release(&call);
    setup.nodes[0].wait_for_metric("iwf_calls_active", 0).await;
    setup.nodes[2].wait_for_metric("iwf_criteria_watched", 1).await;
    let mut cancel = Alert::new(ana.id().clone().into(), false);
    cancel.group = Some(group);
    ana.tell(Message::Alert(cancel)).await.unwrap().unwrap();
    setup.wait_until_idle().await;
}
