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
    let rig = Rig::with_peer_keys("criteria = false", &tables).await;
    let first = rig.send(rig.invitation("other", busy.clone())).await.unwrap();
    let ana: McpttId = id("sip:ana@mc.example");
    let mut request = rig.mc.request(Participants::Criteria("role=fire".to_owned()));
    request.caller = ana.clone().into();
    rig.mc.call(request).await.unwrap();
    let everyone = [ana, busy, displaced.clone(), steady];
    rig.node.has_joined(&everyone).await;
    let mut emergency = rig.invitation("other", displaced);
    emergency.options.call_type = CallType::Emergency;
    let second = rig.send(emergency).await.unwrap();

    for leg in [first, second] {
        rig.mc.leave(leg, ReleaseReason::UserRequested);
    }
    let freed = Instant::now();
    rig.node.reaches("iwf_calls_active", 1).await;
    rig.node.has_joined(&everyone).await;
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
    let scene = Scene::new(Lab::new().await, &tables).await;
    let (ben, cem) = (scene.place.client("ben").await, scene.place.client("cem").await);
    let call_at = async |client: &Station, priority| {
        let mut request = client.request(Participants::List(vec![radio(ENGINE)]));
        request.options.requested_priority = Some(priority);
        client.call(request).await
    };
    call_at(&ben, 3).await.unwrap();
    for (client, priority) in [(&cem, 9), (&scene.ana, 3)] {
        let refusal = call_at(client, priority).await.unwrap_err();
        assert!(refusal.to_string().starts_with("486"), "{refusal}");
    }
    let call = call_at(&scene.ana, 4).await.unwrap();
    assert_eq!(scene.node.joined().await.iter().filter(|it| **it == radio(ENGINE)).count(), 1);
    scene.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    scene.repeater.hears(Clip::Dispatcher).await;
}

#[tokio::test]
async fn a_peer_adds_a_radio_to_a_call_that_was_handed_to_it_after_the_calling_radio_has_gone() {
    let trigger = "[[trigger]]\nlmr = 'city'\ndial = 9990\ninvite = ['sip:ana@mc.example']\nhost = 'mc.example'\n";
    let rig = Rig::new(trigger).await;
    rig.repeater.call_alert(ENGINE, 9990).await.unwrap();
    let opened = |event: &Event| match event {
        Event::Flow(leg, Flow::CallRequest(request)) => Some((*leg, request.clone())),
        _ => None,
    };
    let (first, request) = rig.mc.next("a call request", opened).await.unwrap();
    let group = Some(id("sip:adhoc-1@mc.example"));
    let response = AdHocGroupCallResponse::new(request.caller, group, Ok(request.sdp_offer));
    rig.mc.send(first, Flow::CallResponse(response));
    rig.node.has_joined(&[radio(ENGINE)]).await;
    rig.mc.leave(first, ReleaseReason::Removed);
    rig.node.has_joined(&[]).await;

    let mut request = rig.invitation("adhoc-1", radio(ENGINE + 1));
    request.caller = radio(ENGINE).into();
    let leg = rig.send(request).await.unwrap();
    assert_eq!(rig.node.joined().await, [radio(ENGINE + 1)]);
    rig.release(&[leg]).await;
}
