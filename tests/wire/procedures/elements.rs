//! Elements that a message must have, and those that it must not give away.

use iwf_tests::{
    sim::{Tap, station::Station},
    *,
};
use mcptt_core::{
    McpttId,
    flow::{Modification, Participants},
};
use tokio::net::UdpSocket;

use super::systems::user;
use crate::next_flow;

/// `element` of an mcptt-info body holds `uri`.
#[track_caller]
fn assert_names(message: &str, element: &str, uri: &str) {
    let content = message.split(element).nth(1);
    assert!(content.is_some_and(|it| it.contains(uri)), "no {uri} in {element}: {message}");
}

#[tokio::test]
async fn a_refused_invitation_names_the_caller_and_the_group() {
    let setup = Rig::with_peer("").await;
    let response =
        Invite::default().with("AMR-WB/16000/1", "EVS/16000").by_udp(setup.iwf.sip).await;
    assert_response(&response, 488, "no common speech codec");
    assert_names(&response, "mcptt-calling-user-id", "sip:ana@mc.example");
    assert_names(&response, "mcptt-calling-group-id", "sip:adhoc-9@mc.example");
}

#[tokio::test]
async fn a_refused_modification_names_the_requester_and_the_group() {
    let setup = Rig::with_client(&user("sip:ben@lmr.example", "")).await;
    let (mut settings, (tap, mut received)) = (setup.iwf.client_settings("ben"), Tap::new(256));
    settings.received = tap;
    let ben = Station::start(settings, Tap::default()).await.unwrap();
    setup.call("ben").await.unwrap();
    let (call, _) = ben.invitation().await.unwrap();
    let add = Modification::Participants { add: vec![radio(ENGINE)], remove: vec![] };
    assert_eq!(ben.modify(&call, add).await.unwrap().unwrap_err().status(), 403);
    let texts = sip_texts(&mut received);
    let response = texts.iter().find(|text| text.starts_with("SIP/2.0 403")).unwrap();
    assert_names(response, "mcptt-calling-user-id", ben.id().as_str());
    assert_names(response, "mcptt-calling-group-id", call.group.as_str());
}

#[tokio::test]
async fn criteria_do_not_give_away_the_position_of_a_caller_who_keeps_it_private() {
    let ana = "location = [48.13701, 11.57502]\nrights = { share_location = false }\n";
    let ben = user("sip:ben@lmr.example", "location = [48.138, 11.576]");
    let setup = Rig::with_client(&format!("{ana}{ben}")).await;
    let (mut settings, (tap, mut received)) = (setup.iwf.client_settings("ben"), Tap::new(256));
    settings.received = tap;
    let (ana, ben) = (&setup.ana, Station::start(settings, Tap::default()).await.unwrap());
    let call =
        ana.call(ana.request(Participants::Criteria("within=2km".to_owned()))).await.unwrap();
    let (bens, invitation) = ben.invitation().await.unwrap();
    assert_eq!(
        (invitation.criteria.as_deref(), invitation.options.location),
        (Some("within=2000m"), None)
    );
    ana.modify(&call, Modification::Criteria("within=3km".to_owned())).await.unwrap().unwrap();
    assert_eq!(next_flow!(ben, bens.leg, CriteriaUpdate).criteria, "within=3000m");
    let texts = sip_texts(&mut received).concat();
    assert!(texts.contains("within=") && !texts.contains("48.137"), "{texts}");
}

#[tokio::test]
async fn the_initiator_restores_the_criteria_that_a_dispatcher_has_changed() {
    let role = |number, role| {
        format!("[[user]]\nid = '{}'\nattributes = {{ role = '{role}' }}\n", radio(number))
    };
    let desk =
        user("sip:desk@lmr.example", "attributes = { role = 'desk' }\nrights = { modify = true }");
    let tables = desk + &role(ENGINE, "fire") + &role(ENGINE + 1, "ems");
    let setup = Rig::with_client(&tables).await;
    let (ana, desk) = (&setup.ana, setup.iwf.client("desk").await);
    let anas =
        ana.call(ana.request(Participants::Criteria("role=fire|desk".to_owned()))).await.unwrap();
    let (desks, _) = desk.invitation().await.unwrap();
    setup.node.wait_for_participants(&[radio("ana"), radio("desk"), radio(ENGINE)]).await;

    for (client, call, criteria, matching) in
        [(&desk, &desks, "role=ems|desk", ENGINE + 1), (ana, &anas, "role=fire|desk", ENGINE)]
    {
        client.modify(call, Modification::Criteria(criteria.to_owned())).await.unwrap().unwrap();
        setup.node.wait_for_participants(&[radio("ana"), radio("desk"), radio(matching)]).await;
    }
}

/// A standard party ignores the INFO with the new criteria, and does not mark its own modification.
#[tokio::test]
async fn a_standard_peer_restores_the_criteria_of_its_first_request() {
    let (rig, socket) = (Rig::new().await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let tables = format!(
        "[[peer]]\ndomain = 'mc.example'\naddress = '{}'\nmay_originate = true\ncriteria = false\n{}\
        [[user]]\nid = '{}'\nattributes = {{ role = 'fire' }}\n",
        socket.local_addr().unwrap(),
        user("sip:desk@lmr.example", "attributes = { role = 'desk' }\nrights = { modify = true }"),
        radio(ENGINE),
    );
    let setup = rig.into_client_setup(&tables).await;
    let desk = setup.iwf.client("desk").await;
    let send = async |request: &Invite| {
        let text = request.text(socket.local_addr().unwrap());
        socket.send_to(text.as_bytes(), setup.iwf.sip).await.unwrap();
    };
    let first = Invite::default()
        .with(";isfocus", "")
        .with("Max-Forwards", "Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref\r\nMax-Forwards")
        .with("tag={n}", "tag=1")
        .with("Call-ID: {n}", "Call-ID: restore")
        .with("mcptt-request-uri", "ignored")
        .with("mcptt-calling-group-id", "ignored")
        .with_elements("<call-participants-criterias>role=fire|desk</call-participants-criterias>");
    let answer = first.send_from(&socket, setup.iwf.sip).await;
    assert_response(&answer, 200, "");
    let to = answer.lines().find(|line| line.starts_with("To:")).unwrap();
    let in_dialog = first.with("To: <sip:iwf@lmr.example>", to);
    send(&in_dialog.with("INVITE", "ACK")).await;

    let (call, _) = desk.invitation().await.unwrap();
    desk.modify(&call, Modification::Criteria("role=desk".to_owned())).await.unwrap().unwrap();
    let (ana, desk) = (id::<McpttId>("sip:ana@mc.example"), radio("desk"));
    setup.node.wait_for_participants(&[ana.clone(), desk.clone()]).await;
    send(&in_dialog.with("CSeq: 1", "CSeq: 2")).await;
    setup.node.wait_for_participants(&[ana, desk, radio(ENGINE)]).await;
}
