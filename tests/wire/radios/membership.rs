//! Which call a radio is in, as calls compete for it and their members change.

use std::time::{Duration, Instant};

use iwf_tests::{
    sim::station::{Event, Station},
    *,
};
use mcptt_core::{
    McpttId,
    flow::{AdHocGroupCallResponse, CallType, Flow, Participants, ReleaseReason},
};

#[tokio::test]
async fn matching_radios_that_were_busy_or_displaced_come_back_when_they_are_free() {
    let [busy, displaced, steady] = [0, 1, 2].map(|n| radio(ENGINE + n));
    let fire = |radio| format!("[[user]]\nid = '{radio}'\nattributes = {{ role = 'fire' }}\n");
    let tables = fire(&busy) + &fire(&displaced) + &fire(&steady);
    let setup = Rig::with_peer_keys("criteria = false", &tables).await;
    let first = setup.send(setup.invitation("other", busy.clone())).await.unwrap();
    let ana: McpttId = id("sip:ana@mc.example");
    let mut request = setup.mc.request(Participants::Criteria("role=fire".to_owned()));
    request.caller = ana.clone().into();
    setup.mc.call(request).await.unwrap();
    let everyone = [ana, busy, displaced.clone(), steady];
    setup.node.wait_for_participants(&everyone).await;
    let mut emergency = setup.invitation("other", displaced);
    emergency.options.call_type = CallType::Emergency;
    let second = setup.send(emergency).await.unwrap();

    for leg in [first, second] {
        setup.mc.leave(leg, ReleaseReason::UserRequested);
    }
    let freed = Instant::now();
    setup.node.wait_for_metric("iwf_calls_active", 1).await;
    setup.node.wait_for_participants(&everyone).await;
    assert!(freed.elapsed() < Duration::from_secs(10), "{:?}", freed.elapsed());
}

#[tokio::test]
async fn a_requested_priority_takes_a_radio_from_an_equal_call_as_far_as_the_callers_right_goes() {
    let client = |name| format!("[[user]]\nid = '{}'\npassword = '{PASSWORD}'\n", radio(name));
    let tables = format!(
        "rights = {{ call_priority = 9 }}\n{}{}[rights]\ncall_priority = 3\n",
        client("ben"),
        client("cem")
    );
    let setup = Rig::with_client(&tables).await;
    let (ben, cem) = (setup.iwf.client("ben").await, setup.iwf.client("cem").await);
    let call_at = async |client: &Station, priority| {
        let mut request = client.request(Participants::List(vec![radio(ENGINE)]));
        request.options.requested_priority = Some(priority);
        client.call(request).await
    };
    call_at(&ben, 3).await.unwrap();
    for (client, priority) in [(&cem, 9), (&setup.ana, 3)] {
        let refusal = call_at(client, priority).await.unwrap_err();
        assert!(refusal.to_string().starts_with("486"), "{refusal}");
    }
    let call = call_at(&setup.ana, 4).await.unwrap();
    assert_eq!(
        setup.node.participants().await.iter().filter(|it| **it == radio(ENGINE)).count(),
        1
    );
    setup.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    setup.repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_peer_adds_a_radio_to_a_call_that_was_handed_to_it_after_the_calling_radio_has_gone() {
    let trigger = "[[trigger]]\nlmr = 'city'\ndial = 9990\ninvite = ['sip:ana@mc.example']\nhost = 'mc.example'\n";
    let setup = Rig::with_peer(trigger).await;
    setup.repeater.call_alert(ENGINE, 9990).await.unwrap();
    let opened = |event: &Event| match event {
        Event::Flow(leg, Flow::CallRequest(request)) => Some((*leg, request.clone())),
        _ => None,
    };
    let (first, request) = setup.mc.next("a call request", opened).await.unwrap();
    let group = Some(id("sip:adhoc-1@mc.example"));
    let response = AdHocGroupCallResponse::new(request.caller, group, Ok(request.sdp_offer));
    setup.mc.send(first, Flow::CallResponse(response));
    setup.node.wait_for_participants(&[radio(ENGINE)]).await;
    setup.mc.leave(first, ReleaseReason::Removed);
    setup.node.wait_for_participants(&[]).await;

    let mut request = setup.invitation("adhoc-1", radio(ENGINE + 1));
    request.caller = radio(ENGINE).into();
    let leg = setup.send(request).await.unwrap();
    assert_eq!(setup.node.participants().await, [radio(ENGINE + 1)]);
    setup.release(&[leg]).await;
}
