//! Invitations whose one leg stands for several radios.

use iwf_tests::{sim::repeater::Talk, *};
use lmr_adapters::{Destination, Talkgroup};
use mcptt_core::{
    McpttId,
    flow::{Flow, Modification, ModifyRequest, SessionType},
};

#[tokio::test]
async fn with_criteria_and_no_invitee_the_radios_that_match_are_called() {
    let role = |number, role| {
        format!("[[user]]\nid = '{}'\nattributes = {{ role = '{role}' }}\n", radio(number))
    };
    let setup = Rig::with_peer(&(role(ENGINE, "fire") + &role(ENGINE + 1, "ems"))).await;
    let mut request = setup.invitation("adhoc-1", radio(ENGINE));
    (request.invitee, request.criteria) = (None, Some("role=fire".to_owned()));
    let leg = setup.send(request).await.unwrap();
    assert_eq!(setup.node.participants().await, [radio(ENGINE)]);
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn with_a_list_every_radio_is_called_and_the_last_can_talk() {
    let setup = Rig::with_peer("").await;
    let radios = [radio(ENGINE), radio(ENGINE + 1)];
    let mut request = setup.invitation("adhoc-1", radio(ENGINE));
    (request.invitee, request.invitees) = (None, radios.to_vec());
    let leg = setup.send(request).await.unwrap();
    setup.node.wait_for_participants(&radios).await;
    let (talk, frames) = (Talk::group(ENGINE + 1, 9001), ambe(Clip::Engine));
    let (_, (_, request)) = tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(0));
    assert_eq!(request.user, Some(radio(ENGINE + 1)));
    (&setup.mc, leg).hears(Clip::Engine).await;
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn a_constituent_group_that_is_patched_to_a_talkgroup_hears_and_is_heard() {
    let patch =
        "[[group]]\nid = 'sip:part@lmr.example'\ntalkgroups = [{ lmr = 'city', id = 101 }]\n";
    let setup = Rig::with_peer(patch).await;
    let mut request = setup.invitation("joint", radio("part"));
    request.session_type = SessionType::Prearranged;
    let leg = setup.send(request).await.unwrap();
    setup.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    let heard = within("speech", setup.repeater.next_transmission()).await.unwrap();
    assert_eq!(heard.destination, Destination::Talkgroup(Talkgroup(101)));
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;

    let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
    let (_, (_, request)) = tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(0));
    assert_eq!(request.user, Some(radio(ENGINE)));
    (&setup.mc, leg).hears(Clip::Engine).await;
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn the_host_adds_and_removes_radios_behind_a_list() {
    let setup = Rig::with_peer("").await;
    let mut request = setup.invitation("adhoc-1", radio(ENGINE));
    let group = request.group.clone();
    (request.invitee, request.invitees) = (None, vec![radio(ENGINE), radio(ENGINE + 1)]);
    let leg = setup.send(request).await.unwrap();
    let (add, remove) = (vec![radio(ENGINE + 2)], vec![radio(ENGINE)]);
    let change = Modification::Participants { add, remove };
    let request = ModifyRequest::new(id::<McpttId>("sip:ana@mc.example").into(), group, change);
    setup.mc.send(leg, Flow::ModifyRequest(request));
    setup.node.wait_for_participants(&[radio(ENGINE + 1), radio(ENGINE + 2)]).await;
    setup.release(&[leg]).await;
}

#[tokio::test]
async fn a_functional_alias_as_the_invitee_calls_its_holder() {
    let alias = "sip:chief@lmr.example";
    let setup =
        Rig::with_peer(&format!("[[user]]\nid = '{}'\naliases = ['{alias}']\n", radio(ENGINE)))
            .await;
    let leg = setup.send(setup.invitation("adhoc-1", id(alias))).await.unwrap();
    assert_eq!(setup.node.participants().await, [radio(ENGINE)]);
    setup.release(&[leg]).await;
}
