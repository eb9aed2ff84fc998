//! What DVSwitch adds to an analog channel: the talker's name, and whole dial strings.

use iwf_tests::*;

#[tokio::test]
async fn the_channel_is_told_who_talks_and_a_dial_string_ends_its_call() {
    let user = "[[user]]\nid = 'sip:ana@mc.example'\nname = 'Zoë'\n";
    let setup = Rig::with_peer(user).await;
    let legs = [setup.invite("marine").await];
    setup.say("sip:ana@mc.example", &legs, &wide(Clip::Dispatcher)).await;
    let heard = within("speech", setup.analog.next_transmission()).await.unwrap();
    assert_heard(Clip::Dispatcher, &heard.samples).await;
    assert_eq!(heard.talkers, [(0, "Zoe".to_owned())]);
    setup.analog.dial_string("73#").await.unwrap();
    setup.node.wait_until_idle().await;
}
