//! A P25 emergency gets through although the RFSS names no unit.

use iwf_tests::{
    sim::rfss::{Outcome, Talk},
    *,
};
use mcptt_core::flow::{CallType, Participants};

use super::{EMERGENCY_TRIGGER, P25Setup};

const PATCH: &str =
    "\n[[group]]\nid = 'sip:fire@lmr.example'\ntalkgroups = [{ lmr = 'county', id = 101 }]\n";
const TALKGROUP_TRIGGER: &str =
    "\n[[trigger]]\nlmr = 'county'\ntalkgroup = 300\ninvite = ['sip:ana@lmr.example']\n";

async fn talk(setup: &P25Setup, unit: u32, talkgroup: u32, emergency: bool) -> Outcome {
    let talk = Talk { emergency, ..Talk::group(unit, talkgroup) };
    setup.rfss.talk(&talk, &imbe(Clip::Engine)).await.unwrap()
}

#[tokio::test]
async fn speech_without_a_unit_id_is_carried_only_in_an_emergency() {
    let on = async |tables, talkgroup| {
        let setup = P25Setup::start(tables, &[talkgroup]).await;
        assert_eq!(talk(&setup, 0, talkgroup, false).await, Outcome::Denied);
        assert_eq!(talk(&setup, 0, talkgroup, true).await, Outcome::Sent);
        let (call, invitation) = setup.ana.invitation().await.unwrap();
        assert_eq!(invitation.options.call_type, CallType::Emergency);
        (&setup.ana, call.leg).hears(Clip::Engine).await;
        assert!(!setup.node.log().contains("ERROR"));
    };
    on(PATCH, 101).await;
    on(TALKGROUP_TRIGGER, 300).await;
    on(EMERGENCY_TRIGGER, 7001).await;
}

#[tokio::test]
async fn speech_without_a_unit_id_is_heard_in_the_call_on_its_talkgroup() {
    let setup = P25Setup::start("", &[7001]).await;
    let ana = &setup.ana;
    let call = ana.call(ana.request(Participants::List(vec![radio("p25-7")]))).await.unwrap();
    pause(200).await;
    assert_eq!(talk(&setup, 0, 7001, true).await, Outcome::Sent);
    (ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn an_upgrade_with_nobody_talking_starts_a_call_until_a_radio_names_itself() {
    for (tables, talkgroup) in [(TALKGROUP_TRIGGER, 300), (EMERGENCY_TRIGGER, 7001)] {
        let setup = P25Setup::start(tables, &[talkgroup]).await;
        // This only sets the ISSI call up.
        assert_eq!(talk(&setup, 0, talkgroup, false).await, Outcome::Denied);
        setup.rfss.set_emergency(talkgroup, true).await.unwrap();
        let (first, invitation) = setup.ana.invitation().await.unwrap();
        assert_eq!(
            (invitation.caller.id, invitation.options.call_type),
            (radio("iwf"), CallType::Emergency)
        );
        setup.ana.talk(first.leg, &wide(Clip::Dispatcher)).await.unwrap();
        let heard = within("speech", setup.rfss.next_transmission()).await.unwrap();
        assert_eq!(heard.talkgroup.0, talkgroup);
        assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;

        assert_eq!(talk(&setup, 7, talkgroup, true).await, Outcome::Sent);
        within("release", setup.ana.ended(first.leg)).await.unwrap();
        let (second, invitation) = setup.ana.invitation().await.unwrap();
        assert_eq!(invitation.caller.id, radio("p25-7"));
        (&setup.ana, second.leg).hears(Clip::Engine).await;
        assert!(!setup.node.log().contains("ERROR"));
    }
}

#[tokio::test]
async fn the_rfss_can_cancel_an_emergency_that_has_reached_nobody() {
    let setup = P25Setup::start(&EMERGENCY_TRIGGER.replace("ana@", "p25-none@"), &[7001]).await;
    // This only sets the ISSI call up.
    assert_eq!(talk(&setup, 0, 7001, false).await, Outcome::Denied);
    setup.rfss.set_emergency(7001, true).await.unwrap();
    setup.node.wait_for_metric("iwf_emergencies_waiting", 1).await;
    pause(1500).await;
    setup.rfss.set_emergency(7001, false).await.unwrap();
    setup.node.wait_for_metric("iwf_emergencies_waiting", 0).await;
}

#[tokio::test]
async fn every_spurt_is_the_emergency_until_one_names_its_unit() {
    let setup = P25Setup::start(EMERGENCY_TRIGGER, &[7001]).await;
    // This only sets the ISSI call up.
    assert_eq!(talk(&setup, 0, 7001, false).await, Outcome::Denied);
    setup.rfss.set_emergency(7001, true).await.unwrap();
    let (first, _) = setup.ana.invitation().await.unwrap();
    for _ in 0..2 {
        assert_eq!(talk(&setup, 0, 7001, false).await, Outcome::Sent);
        (&setup.ana, first.leg).hears(Clip::Engine).await;
    }
    assert_eq!(talk(&setup, 7, 7001, false).await, Outcome::Sent);
    let (second, invitation) = setup.ana.invitation().await.unwrap();
    assert_eq!(
        (invitation.caller.id, invitation.options.call_type),
        (radio("p25-7"), CallType::Emergency)
    );
    (&setup.ana, second.leg).hears(Clip::Engine).await;

    setup.node.wait_for_emergency(true).await;
    setup.rfss.set_emergency(7001, false).await.unwrap();
    setup.node.wait_for_emergency(false).await;
}
