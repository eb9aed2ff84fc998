//! Unit-to-unit calls as MCPTT private calls, and unit registration.

use iwf_tests::{
    sim::{
        Tap,
        rfss::{Outcome, Rfss, RfssSettings, Talk, UnitTalk},
        station::Station,
    },
    *,
};
use lmr_adapters::{RadioId, Talkgroup};
use mcptt_core::flow::{CallType, Participants, SessionType};

/// The unit ID that stands for Ana.
const ANA: u32 = 20_001;

struct Setup {
    node: Node,
    rfss: Rfss,
    ana: Station,
    _rig: Rig,
}

/// `more` follows the `[[lmr]]` table.
async fn start(more: &str) -> Setup {
    let rig = Rig::new().await;
    let (system, listen) = (rig.system("lmr.example"), rig.address());
    let rfss = Rfss::start(RfssSettings::new(listen, [7001]), Tap::default()).await.unwrap();
    let ana = format!("{}radio_ids = {{ county = {ANA} }}\n", system.user_table("ana"));
    let node = rig.node(system, &format!("{}{more}{ana}", p25_table(listen, &[&rfss]))).await;
    within("registration", rfss.registered()).await;
    Setup { node, rfss, ana: system.client("ana").await, _rig: rig }
}

async fn radio_hears_ana(rfss: &Rfss) {
    let heard = within("speech", rfss.next_transmission()).await.unwrap();
    assert_eq!((heard.source, heard.unit), (RadioId(ANA), Some(RadioId(7))));
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
}

#[tokio::test]
async fn private_calls_go_both_ways_whoever_is_the_radios_home() {
    let Setup { node, rfss, ana, _rig } = start("unit_calls = true\n").await;
    let (to_ana, speech) = (UnitTalk::new(7, ANA), imbe(Clip::Engine));
    for homed_at_the_gateway in [false, true] {
        if homed_at_the_gateway {
            within("unit registration", rfss.register_unit(7)).await.unwrap();
        }
        let call = ana.call(ana.request(Participants::Private(radio("p25-7")))).await.unwrap();
        ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        radio_hears_ana(&rfss).await;
        assert_eq!(rfss.talk_to_unit(&to_ana, &speech).await.unwrap(), Outcome::Sent);
        (&ana, call.leg).hears(Clip::Engine).await;
        ana.release(&call);
        within("BYE", rfss.unit_in_call(7, false)).await.unwrap();
        node.wait_until_idle().await;

        assert_eq!(rfss.talk_to_unit(&to_ana, &speech).await.unwrap(), Outcome::Sent);
        let (call, invitation) = ana.invitation().await.unwrap();
        assert_eq!(
            (invitation.session_type, invitation.caller.id),
            (SessionType::Private, radio("p25-7"))
        );
        (&ana, call.leg).hears(Clip::Engine).await;
        ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        radio_hears_ana(&rfss).await;
        ana.release(&call);
        within("BYE", rfss.unit_in_call(7, false)).await.unwrap();
        node.wait_until_idle().await;
    }
}

#[tokio::test]
async fn the_radio_is_called_before_anybody_talks_and_ends_the_call_by_hanging_up() {
    let Setup { node, rfss, ana, _rig } = start("unit_calls = true\n").await;
    let call = ana.call(ana.request(Participants::Private(radio("p25-7")))).await.unwrap();
    within("INVITE", rfss.unit_in_call(7, true)).await.unwrap();
    pause(200).await;
    rfss.hang_up(7).await.unwrap();
    within("release", ana.ended(call.leg)).await.unwrap();
    node.wait_until_idle().await;

    rfss.talk_to_unit(&UnitTalk::new(7, ANA), &imbe(Clip::Engine)).await.unwrap();
    let (call, _) = ana.invitation().await.unwrap();
    rfss.hang_up(7).await.unwrap();
    // The radio's last words are not cut off.
    (&ana, call.leg).hears(Clip::Engine).await;
    within("release", ana.ended(call.leg)).await.unwrap();
    node.wait_until_idle().await;
}

#[tokio::test]
async fn an_emergency_unit_call_is_an_emergency_private_call() {
    let Setup { rfss, ana, node: _node, _rig } = start("unit_calls = true\n").await;
    let mut talk = UnitTalk::new(7, ANA);
    talk.emergency = true;
    assert_eq!(rfss.talk_to_unit(&talk, &imbe(Clip::Engine)).await.unwrap(), Outcome::Sent);
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(
        (invitation.session_type, invitation.options.call_type),
        (SessionType::Private, CallType::Emergency)
    );
    // The INVITE has taken the floor for a moment, before the radio talked.
    (&ana, call.leg).next_burst().await;
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn a_call_to_a_trigger_moves_to_the_pool_and_one_to_nobody_is_refused_with_one_log_line() {
    let trigger = "\n[[trigger]]\nlmr = 'county'\ndial = 29990\ninvite = ['sip:ana@lmr.example']\n";
    let Setup { node, rfss, ana, _rig } = start(trigger).await;
    let speech = imbe(Clip::Engine);
    for _ in 0..2 {
        let outcome = rfss.talk_to_unit(&UnitTalk::new(7, 29_999), &speech).await;
        assert_eq!(outcome.unwrap(), Outcome::Denied);
    }
    node.wait_for_log(&["leads nowhere", "radio_ids"]).await;
    assert_eq!(node.log().matches("leads nowhere").count(), 1);

    assert_eq!(rfss.talk_to_unit(&UnitTalk::new(7, 29_990), &speech).await.unwrap(), Outcome::Sent);
    let (call, _) = ana.invitation().await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
    within("BYE", rfss.unit_in_call(7, false)).await.unwrap();
    assert_eq!(
        rfss.talk(&Talk::group(7, 7001), &imbe(Clip::Harbour)).await.unwrap(),
        Outcome::Sent
    );
    (&ana, call.leg).hears(Clip::Harbour).await;
}

#[tokio::test]
async fn the_gateway_connects_two_radios_whose_home_it_is() {
    let Setup { rfss, node, ana: _ana, _rig } = start("").await;
    let speech = imbe(Clip::Engine);
    let outcome = rfss.talk_to_unit(&UnitTalk::new(7, 8), &speech).await;
    assert_eq!(outcome.unwrap(), Outcome::Denied);
    node.wait_for_log(&["not registered at the gateway"]).await;

    for radio in [7, 8] {
        within("unit registration", rfss.register_unit(radio)).await.unwrap();
    }
    for (from, to) in [(7, 8), (8, 7)] {
        let outcome = rfss.talk_to_unit(&UnitTalk::new(from, to), &speech).await;
        assert_eq!(outcome.unwrap(), Outcome::Sent);
        let heard = within("speech", rfss.next_transmission()).await.unwrap();
        assert_eq!((heard.source, heard.unit), (RadioId(from), Some(RadioId(to))));
        assert_heard(Clip::Engine, &played(&heard.frames)).await;
    }
    rfss.hang_up(7).await.unwrap();
    within("BYE", rfss.unit_in_call(8, false)).await.unwrap();
}

#[tokio::test]
async fn a_radio_that_has_registered_is_found_by_criteria() {
    let Setup { rfss, ana, node, _rig } = start("").await;
    let everyone = ana.request(Participants::Criteria(id("lmr=county")));
    within("unit registration", rfss.register_unit(7)).await.unwrap();
    let is_known = async || {
        let (_, matches) = node.api("GET", "matches?criteria=lmr%3Dcounty", "").await;
        matches["users"][0] == radio("p25-7").as_str()
    };
    wait_until("the radio to be known", is_known).await;
    let call = ana.call(everyone).await.unwrap();
    node.wait_for_participants(&[id("sip:ana@lmr.example"), radio("p25-7")]).await;
    ana.release(&call);
}

#[tokio::test]
async fn without_unit_calls_a_private_call_takes_a_pool_talkgroup() {
    let Setup { rfss, ana, node: _node, _rig } = start("unit_calls = false\n").await;
    let call = ana.call(ana.request(Participants::Private(radio("p25-7")))).await.unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let heard = within("speech", rfss.next_transmission()).await.unwrap();
    assert_eq!((heard.talkgroup, heard.unit), (Talkgroup(7001), None));
}

#[tokio::test]
async fn by_default_a_private_call_takes_a_pool_talkgroup_until_the_core_shows_unit_services() {
    for by_registration in [true, false] {
        let Setup { rfss, ana, node, _rig } = start("").await;
        let private = || ana.request(Participants::Private(radio("p25-7")));
        let call = ana.call(private()).await.unwrap();
        ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        let heard = within("speech", rfss.next_transmission()).await.unwrap();
        assert_eq!((heard.talkgroup, heard.unit), (Talkgroup(7001), None));
        ana.release(&call);
        node.wait_until_idle().await;

        if by_registration {
            within("unit registration", rfss.register_unit(7)).await.unwrap();
        } else {
            rfss.talk_to_unit(&UnitTalk::new(7, ANA), &imbe(Clip::Engine)).await.unwrap();
            let (call, _) = ana.invitation().await.unwrap();
            (&ana, call.leg).hears(Clip::Engine).await;
            ana.release(&call);
            node.wait_until_idle().await;
        }
        let call = ana.call(private()).await.unwrap();
        ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
        radio_hears_ana(&rfss).await;
    }
}
