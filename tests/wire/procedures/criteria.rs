//! TS 23.379 10.19.3.1.3, 10.19.3.1.5 and 10.19.3.2.3 to 10.19.3.2.5.

use iwf_tests::*;
use mcptt_core::flow::{Message, Participants, ReleaseReason};

use super::systems::{ThreeSystems, engine, engine_with, user};

#[tokio::test]
async fn registration_aliases_and_affiliation_move_users_in_and_out_of_a_running_call() {
    let fire = "attributes = { role = 'fire' }";
    let chief = "aliases = ['sip:chief@b.example']";
    let group = "[[group]]\nid = 'sip:g@b.example'\n";
    let setup = ThreeSystems::start([
        &format!("[criteria]\nfire-units = 'role=fire, alias!=sip:chief@b.example, affiliated!=sip:g@b.example'\n{}", user("sip:ben@a.example", fire)),
        &(user("sip:cem@b.example", &format!("{fire}\n{chief}")) + group),
        &engine_with(fire),
    ])
    .await;
    let cem = setup.client("cem", 1).await;
    let call = setup.call(Participants::Criteria("Fire-Units".to_owned())).await;
    setup.wait_for_join(&call, &engine()).await;

    let ben = setup.client("ben", 0).await;
    let (bens, _) = ben.invitation().await.unwrap();
    assert_eq!(
        cem.tell(Message::Aliases(vec![id("sip:king@b.example")]))
            .await
            .unwrap()
            .unwrap_err()
            .status(),
        403
    );
    cem.tell(Message::Aliases(Vec::new())).await.unwrap().unwrap();
    let (cems, _) = cem.invitation().await.unwrap();
    setup.wait_for_join(&call, cem.id()).await;
    setup.all_hear_ana(&call, &[(&ben, &bens), (&cem, &cems)]).await;

    cem.tell(Message::Affiliations(vec![id("sip:g@b.example")])).await.unwrap().unwrap();
    assert_eq!(cem.ended(cems.leg).await.unwrap(), ReleaseReason::NoLongerEligible);
    setup.release(&call).await;
}

#[tokio::test]
async fn a_silent_partner_does_not_hold_up_the_call() {
    let mut setup = ThreeSystems::start([
        "[calls]\nuserlist_timeout = '3s'\n",
        "",
        &engine_with("attributes = { role = 'fire' }"),
    ])
    .await;
    drop(setup.nodes.remove(1));
    let started = std::time::Instant::now();
    let call = setup.call(Participants::Criteria("role=fire".to_owned())).await;
    assert!(started.elapsed().as_millis() < 2500, "the call waited for the silent partner");
    setup.release(&call).await;

    for (criteria, refusal) in [
        ("role=police", "403 187 can't determine the adhoc group participants"),
        (
            "role=fire, within=far",
            "403 187 criteria term 2: expected a distance such as 500m or 2km",
        ),
    ] {
        let request = setup.ana.request(Participants::Criteria(criteria.to_owned()));
        assert_eq!(setup.ana.call(request).await.unwrap_err().to_string(), refusal);
    }
    setup.wait_until_idle().await;
}
