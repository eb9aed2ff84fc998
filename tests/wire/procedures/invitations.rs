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
    let rig = Rig::new(&(role(ENGINE, "fire") + &role(ENGINE + 1, "ems"))).await;
    let mut request = rig.invitation("adhoc-1", radio(ENGINE));
    (request.invitee, request.criteria) = (None, Some("role=fire".to_owned()));
    let leg = rig.send(request).await.unwrap();
    assert_eq!(rig.node.joined().await, [radio(ENGINE)]);
    rig.release(&[leg]).await;
}

#[tokio::test]
async fn with_a_list_every_radio_is_called_and_the_last_can_talk() {
    let rig = Rig::new("").await;
    let radios = [radio(ENGINE), radio(ENGINE + 1)];
    let mut request = rig.invitation("adhoc-1", radio(ENGINE));
    (request.invitee, request.invitees) = (None, radios.to_vec());
    let leg = rig.send(request).await.unwrap();
    rig.node.has_joined(&radios).await;
    let (talk, frames) = (Talk::group(ENGINE + 1, 9001), ambe(Clip::Engine));
    let (_, (_, request)) = tokio::join!(rig.repeater.talk(&talk, &frames), rig.arbitrate(0));
    assert_eq!(request.user, Some(radio(ENGINE + 1)));
    (&rig.mc, leg).hears(Clip::Engine).await;
    rig.release(&[leg]).await;
}

#[tokio::test]
async fn a_constituent_group_that_is_patched_to_a_talkgroup_hears_and_is_heard() {
    let patch =
        "[[group]]\nid = 'sip:part@lmr.example'\ntalkgroups = [{ lmr = 'city', id = 101 }]\n";
    let rig = Rig::new(patch).await;
    let mut request = rig.invitation("joint", radio("part"));
    request.session_type = SessionType::Prearranged;
    let leg = rig.send(request).await.unwrap();
    rig.say("sip:ana@mc.example", &[leg], &wide(Clip::Dispatcher)).await;
    let heard = within("speech", rig.repeater.next_transmission()).await.unwrap();
    assert_eq!(heard.destination, Destination::Talkgroup(Talkgroup(101)));
    assert_heard(Clip::Dispatcher, &played(&heard.frames));

    let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
    let (_, (_, request)) = tokio::join!(rig.repeater.talk(&talk, &frames), rig.arbitrate(0));
    assert_eq!(request.user, Some(radio(ENGINE)));
    (&rig.mc, leg).hears(Clip::Engine).await;
    rig.release(&[leg]).await;
}

#[tokio::test]
async fn the_host_adds_and_removes_radios_behind_a_list() {
    let rig = Rig::new("").await;
    let mut request = rig.invitation("adhoc-1", radio(ENGINE));
    let group = request.group.clone();
    (request.invitee, request.invitees) = (None, vec![radio(ENGINE), radio(ENGINE + 1)]);
    let leg = rig.send(request).await.unwrap();
    let (add, remove) = (vec![radio(ENGINE + 2)], vec![radio(ENGINE)]);
    let change = Modification::Participants { add, remove };
    let request = ModifyRequest::new(id::<McpttId>("sip:ana@mc.example").into(), group, change);
    rig.mc.send(leg, Flow::ModifyRequest(request));
    rig.node.has_joined(&[radio(ENGINE + 1), radio(ENGINE + 2)]).await;
    rig.release(&[leg]).await;
}

#[tokio::test]
async fn a_functional_alias_as_the_invitee_calls_its_holder() {
    let alias = "sip:chief@lmr.example";
    let rig =
        Rig::new(&format!("[[user]]\nid = '{}'\naliases = ['{alias}']\n", radio(ENGINE))).await;
    let leg = rig.send(rig.invitation("adhoc-1", id(alias))).await.unwrap();
    assert_eq!(rig.node.joined().await, [radio(ENGINE)]);
    rig.release(&[leg]).await;
}
