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

async fn next_message(rig: &Rig) -> (&'static str, Vec<mcptt_core::McpttId>) {
    let pick = |event: &Event| match event {
        Event::Message(
            message @ (Message::UserlistResponse(list, _)
            | Message::AddUsers(list)
            | Message::RemoveUsers(list)),
        ) => Some((message.name(), list.users.clone())),
        _ => None,
    };
    rig.mc.next("a userlist", pick).await.unwrap()
}

async fn watch(rig: &Rig, criteria: &str) {
    let request = GetUserlist::new(id("sip:adhoc-1@mc.example"), criteria.to_owned());
    rig.mc.tell(Message::GetUserlist(request)).await.unwrap().unwrap();
    assert_eq!(next_message(rig).await, ("get userlist response", vec![]));
}

#[tokio::test]
async fn a_radio_that_drives_in_is_added_and_removed_when_it_drives_out() {
    let rig = Rig::new("").await;
    watch(&rig, "lmr=city, within=2km@52.52/13.40").await;
    for (latitude, expected) in
        [(52.53, "add user notification"), (52.60, "remove user notification")]
    {
        let talk = Talk {
            position: Some(Position { latitude, longitude: 13.40 }),
            ..Talk::group(ENGINE, 8)
        };
        rig.repeater.talk(&talk, &ambe(Clip::Engine)[..36]).await.unwrap();
        assert_eq!(next_message(&rig).await, (expected, vec![radio(ENGINE)]));
    }
    rig.mc.tell(Message::ReleaseNotification(id("sip:adhoc-1@mc.example"))).await.unwrap().unwrap();
    rig.node.is_left_idle().await;
}

#[tokio::test]
async fn a_radio_without_gps_is_where_its_repeater_is_for_as_long_as_it_was_heard() {
    let rig = Rig::new("").await;
    let mut settings = RepeaterSettings::new(rig.master, 310_002, PASSWORD);
    settings.position = Some(Position { latitude: 48.14, longitude: 11.58 });
    let munich = Repeater::log_in(settings, Tap::default()).await.unwrap();
    watch(&rig, "heard=2s, within=5km@48.15/11.58").await;
    rig.repeater.talk(&Talk::group(ENGINE + 1, 8), &ambe(Clip::Engine)[..6]).await.unwrap();
    munich.talk(&Talk::group(ENGINE, 8), &ambe(Clip::Engine)[..6]).await.unwrap();
    assert_eq!(next_message(&rig).await, ("add user notification", vec![radio(ENGINE)]));
    assert_eq!(next_message(&rig).await, ("remove user notification", vec![radio(ENGINE)]));
}
