//! Confirmation by call alert, private fan-out, last-heard routing and late entry.

use iwf_tests::{
    sim::repeater::{Signal, Talk},
    *,
};
use lmr_adapters::{Destination, RadioId};
use mcptt_core::flow::{Flow, Participants};

#[tokio::test]
async fn the_initiator_learns_which_radio_did_not_acknowledge() {
    for told in [true, false] {
        let setup = Rig::with_peer(&format!("confirm = 'call-alert'\nalert_attempts = 2\nalert_interval = '1s'\nalert_preambles = 1\n[calls]\nnotify_of_lmr_users = {told}\n")).await;
        setup.repeater.acknowledge_alerts_for([ENGINE]);
        let mut request = setup.mc.request(Participants::List(vec![
            radio(ENGINE),
            radio(ENGINE + 1),
            radio("nobody"),
        ]));
        request.caller.id = id("sip:ana@mc.example");
        let call = setup.mc.call(request).await.unwrap();
        let missing = |flow: &Flow| {
            if let Flow::Notify(notify) = flow {
                Some(notify.not_acknowledged.clone()).filter(|users| !users.is_empty())
            } else {
                None
            }
        };
        let expected =
            if told { vec![radio("nobody"), radio(ENGINE + 1)] } else { vec![radio("nobody")] };
        assert_eq!(setup.mc.flow(call.leg, "a notify", missing).await.unwrap(), expected);
        for to in [ENGINE, ENGINE + 1, ENGINE + 1] {
            assert_eq!(
                within("an alert", setup.repeater.next_signal()).await,
                Some(Signal::Alert { from: RadioId(1), to: RadioId(to) })
            );
        }
        setup.mc.leave(call.leg, mcptt_core::flow::ReleaseReason::UserRequested);
        setup.node.wait_until_idle().await;
    }
}

#[tokio::test]
async fn a_leg_whose_radio_stays_silent_fails_and_frees_its_talkgroup() {
    let setup =
        Rig::with_peer("confirm = 'call-alert'\nalert_attempts = 1\nalert_interval = '300ms'\n")
            .await;
    let refusal = setup.send(setup.invitation("adhoc-1", radio(ENGINE))).await.unwrap_err();
    assert_eq!(refusal.to_string(), "480 the radio did not acknowledge its call alert");
    setup.node.wait_until_idle().await;
}

#[tokio::test]
async fn private_fan_out_takes_no_talkgroup_and_hears_a_private_reply() {
    let setup = Rig::with_peer("reach = 'private'\n").await;
    let legs = [setup.invite(ENGINE).await, setup.invite(ENGINE + 1).await];
    setup.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    let mut reached = Vec::new();
    for _ in legs {
        let heard = within("speech", setup.repeater.next_transmission()).await.unwrap();
        assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
        reached.push(heard.destination);
    }
    reached.sort();
    assert_eq!(reached, [ENGINE, ENGINE + 1].map(|id| Destination::Radio(RadioId(id))));
    setup.node.wait_for_metric("iwf_talkgroups_leased", 0).await;

    // A private call to some other radio is not for the dispatcher's ears.
    setup
        .repeater
        .talk(&Talk::private(ENGINE, ENGINE + 50), &ambe(Clip::Harbour)[..18])
        .await
        .unwrap();
    setup.node.wait_for_metric("iwf_radio_to_radio_total", 1).await;
    assert!(!setup.has_floor_request());
    let (talk, frames) = (Talk::private(ENGINE, 1), ambe(Clip::Engine));
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(0));
    (&setup.mc, legs[0]).hears(Clip::Engine).await;
    setup.release(&legs).await;
}

#[tokio::test]
async fn speech_goes_where_the_members_were_last_heard_and_a_late_member_enters_late() {
    let setup = Rig::with_peer("").await;
    let far_site = setup.rig.repeater(setup.master, 310_002).await;
    setup.repeater.talk(&Talk::group(ENGINE, 8), &ambe(Clip::Engine)[..6]).await.unwrap();
    let leg = setup.invite(ENGINE).await;
    setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    setup.repeater.hears(Clip::Dispatcher).await;
    assert_silent(&far_site).await;

    let late = async {
        pause(900).await;
        setup.invite(ENGINE + 1).await
    };
    let (legs, speech) = ([leg], Clip::Dispatcher.wide());
    let ((), late) = tokio::join!(setup.say("sip:ana@mc.example", &legs, &speech), late);
    let (whole, part) = within("speech", async {
        tokio::join!(setup.repeater.next_transmission(), far_site.next_transmission())
    })
    .await;
    let (whole, part) = (whole.unwrap(), part.unwrap());
    assert!(
        part.header
            && part.terminator
            && (30..whole.frames.len() - 18).contains(&part.frames.len()),
        "{}",
        part.frames.len()
    );
    setup.release(&[leg, late]).await;
}
