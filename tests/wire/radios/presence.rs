//! What radios show of themselves feeds the criteria.

use iwf_tests::{
    sim::{
        Tap,
        repeater::{Repeater, RepeaterSettings, Talk},
        station::Event,
    },
    *,
};
use lmr_adapters::Position;
use mcptt_core::flow::{GetUserlist, Message};

async fn next_message(setup: &PeerSetup) -> (&'static str, Vec<mcptt_core::McpttId>) {
    let pick = |event: &Event| match event {
        Event::Message(
            message @ (Message::UserlistResponse(list, _)
            | Message::AddUsers(list)
            | Message::RemoveUsers(list)),
        ) => Some((message.name(), list.users.clone())),
        _ => None,
    };
    setup.mc.next("a userlist", pick).await.unwrap()
}

async fn watch(setup: &PeerSetup, criteria: &str) {
    let request = GetUserlist::new(id("sip:adhoc-1@mc.example"), criteria.to_owned());
    setup.mc.tell(Message::GetUserlist(request)).await.unwrap().unwrap();
    assert_eq!(next_message(setup).await, ("get userlist response", vec![]));
}

#[tokio::test]
async fn a_radio_that_drives_in_is_added_and_removed_when_it_drives_out() {
    let setup = Rig::with_peer("").await;
    watch(&setup, "lmr=city, within=2km@52.52/13.40").await;
    for (latitude, expected) in
        [(52.53, "add user notification"), (52.60, "remove user notification")]
    {
        let talk = Talk {
            position: Some(Position { latitude, longitude: 13.40 }),
            ..Talk::group(ENGINE, 8)
        };
        setup.repeater.talk(&talk, &ambe(Clip::Engine)[..36]).await.unwrap();
        assert_eq!(next_message(&setup).await, (expected, vec![radio(ENGINE)]));
    }
    setup
        .mc
        .tell(Message::ReleaseNotification(id("sip:adhoc-1@mc.example")))
        .await
        .unwrap()
        .unwrap();
    setup.node.wait_until_idle().await;
}

#[tokio::test]
async fn a_radio_without_gps_is_where_its_repeater_is_for_as_long_as_it_was_heard() {
    let setup = Rig::with_peer("").await;
    let mut settings = RepeaterSettings::new(setup.master, 310_002, PASSWORD);
    settings.position = Some(Position { latitude: 48.14, longitude: 11.58 });
    let munich = Repeater::log_in(settings, Tap::default()).await.unwrap();
    watch(&setup, "heard=2s, within=5km@48.15/11.58").await;
    setup.repeater.talk(&Talk::group(ENGINE + 1, 8), &ambe(Clip::Engine)[..6]).await.unwrap();
    munich.talk(&Talk::group(ENGINE, 8), &ambe(Clip::Engine)[..6]).await.unwrap();
    assert_eq!(next_message(&setup).await, ("add user notification", vec![radio(ENGINE)]));
    assert_eq!(next_message(&setup).await, ("remove user notification", vec![radio(ENGINE)]));
}
