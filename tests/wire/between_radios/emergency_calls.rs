//! An emergency call to another radio reaches that radio and the dispatcher, every time.

use iwf_tests::{
    sim::{repeater::Talk, rfss::UnitTalk},
    *,
};
use lmr_adapters::{Destination, RadioId};
use mcptt_core::flow::CallType;

use super::{EMERGENCY_TRIGGER, P25Setup, emergency};

#[tokio::test]
async fn on_dmr_later_transmissions_still_reach_the_called_radio() {
    const LADDER: u32 = ENGINE + 1;
    let setup = Rig::with_client(&EMERGENCY_TRIGGER.replace("county", "city")).await;
    let far = setup.rig.repeater(setup.master, 310_002).await;
    let mut talk = Talk::private(ENGINE, LADDER);
    let mut leg = None;
    for is_emergency in [true, true, false] {
        talk.emergency = is_emergency;
        setup.repeater.talk(&talk, &ambe(Clip::Engine)).await.unwrap();
        let heard = within("the private call", far.next_transmission()).await.unwrap();
        assert_eq!(heard.destination, Destination::Radio(RadioId(LADDER)));
        assert_heard(Clip::Engine, &played(&heard.frames)).await;
        if leg.is_none() {
            leg = Some(setup.ana.invitation().await.unwrap().0.leg);
        }
        let ana = (&setup.ana, leg.unwrap());
        match is_emergency {
            true => ana.hears(Clip::Engine).await,
            false => assert_silent(&ana).await,
        }
    }
}

#[tokio::test]
async fn on_p25_the_called_radio_hears_it_and_can_answer() {
    for (reach, is_raised_later) in [("pool", false), ("pool", true), ("private", false)] {
        let setup = P25Setup::start(&format!("reach = '{reach}'\n{EMERGENCY_TRIGGER}"), &[]).await;
        if is_raised_later {
            setup.crosses(&UnitTalk::new(7, 8)).await;
        }
        for _ in 0..2 {
            setup.crosses(&emergency(7, 8)).await;
        }
        let (call, invitation) = setup.ana.invitation().await.unwrap();
        assert_eq!(
            (invitation.caller.id, invitation.options.call_type),
            (radio("p25-7"), CallType::Emergency)
        );
        if !is_raised_later {
            // The INVITE has taken the floor for a moment, before the radio talked.
            (&setup.ana, call.leg).next_burst().await;
        }
        for _ in 0..2 {
            (&setup.ana, call.leg).hears(Clip::Engine).await;
        }
        setup.crosses(&UnitTalk::new(8, 7)).await;
    }
}

#[tokio::test]
async fn on_p25_it_reaches_the_dispatcher_even_with_unit_calls_turned_off() {
    let setup = P25Setup::start(&format!("unit_calls = false\n{EMERGENCY_TRIGGER}"), &[]).await;
    setup.talk(&emergency(7, 8)).await;
    let (call, invitation) = setup.ana.invitation().await.unwrap();
    assert_eq!(invitation.options.call_type, CallType::Emergency);
    // The INVITE has taken the floor for a moment, before the radio talked.
    (&setup.ana, call.leg).next_burst().await;
    (&setup.ana, call.leg).hears(Clip::Engine).await;
}
