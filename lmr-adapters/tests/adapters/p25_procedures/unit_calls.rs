//! Unit-to-unit calls in both directions.

use lmr_adapters::p25_issi::sdp;
use sip_ua::{Request, Response};

use crate::p25_bench::{Kind::*, *};

pub(super) const RADIO: RadioId = RadioId(77);
const TO_RADIO: Destination = Destination::Radio(RADIO);

pub(super) fn unit(radio: RadioId) -> UnitId {
    UnitId { system: SYSTEM, radio }
}

/// The dispatcher begins to talk to the radio.
pub(super) fn call_radio(b: &mut Bench) {
    b.command(Command::Open(CHANNEL, Channel::new(TO_RADIO)));
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
}

/// The radio's INVITE to the dispatcher.
fn invite(b: &Bench, route: Option<&str>, emergency: bool, flags: &[(Flag, bool)]) -> Request {
    let body = parameters::with_sdp(sdp::offer(b.far[0].rtp), flags);
    unit(RADIO)
        .invite(unit(DISPATCHER), [b.far[0].name, GATEWAY], route, emergency)
        .with_parts([body])
}

/// The gateway takes the radio's call up.
fn take_up(b: &mut Bench) {
    b.command(Command::Acknowledge { radio: RADIO, dialled: DISPATCHER });
    b.command(Command::Open(CHANNEL, Channel::new(TO_RADIO)));
}

fn answered() -> Bench {
    let mut b = Bench::new(SPARE_PORTS);
    b.request(0, invite(&b, Some(CALLED_HOME), false, &[]));
    take_up(&mut b);
    b.events();
    b
}

#[test]
fn a_radios_call_is_answered_once_acknowledged_and_carries_speech_both_ways() {
    for (route, ssrc) in [(CALLED_HOME, 11), (CALLING_HOME, 14)] {
        let mut b = Bench::new(SPARE_PORTS);
        assert_eq!(b.request(0, invite(&b, Some(route), false, &[(Flag::FullDuplex, true)])), None);
        let alert = Event::Alert { from: RADIO, to: DISPATCHER };
        let heard = Event::Heard { radio: RADIO, site: None };
        assert_eq!(b.events(), [Event::PrivateCallsSupported, heard, alert]);
        take_up(&mut b);
        let answer = &b.far[0].responses[0];
        assert_eq!((answer.status(), Flag::FullDuplex.of(answer)), (200, Some(false)));
        assert_eq!((b.far[0].call.unwrap().1, b.far[0].datagram[11]), (Port::Spare(0), ssrc));

        // The call says who talks, whatever the packet does.
        b.send(0, packet(Request, 2, 78));
        let (stream, key_up) = b.key_up();
        assert_eq!(
            (key_up.radio, key_up.destination),
            (Some(RADIO), Destination::Radio(DISPATCHER))
        );
        b.command(Command::Floor(stream, FloorVerdict::Granted));
        b.send(0, speech(2, 78, 5));
        b.send(0, packet(End, 2, 78));
        assert_eq!(b.events()[0], Event::Frame(stream, frame(5)));
        b.wait(60_000);
        b.say(Talker::new(DISPATCHER), 3);
        assert_eq!(
            (b.far[0].frames(), b.far[0].kinds()),
            (vec![0, 1, 2], vec![Grant, Start, Progress, End])
        );
        b.command(Command::Close(CHANNEL));
        assert_eq!(b.in_call(), [false; 2]);
    }
}

#[test]
fn the_gateway_calls_the_radios_home_and_asks_it_for_the_floor() {
    let mut b = Bench::new(SPARE_PORTS);
    b.far[0].ringing = Some(Vec::new());
    call_radio(&mut b);
    b.play(0..3);
    b.command(Command::End(CHANNEL));
    let invite = b.far[0].requests.pop().unwrap();
    assert_eq!(invite.uri().as_str(), "sip:abcde00200004d@02.002.abcde.p25dr;user=TIA-P25-SU");
    assert!(
        invite.header("From").unwrap().starts_with("<sip:abcde0020000ca@p25dr;user=TIA-P25-SU>")
    );
    assert_eq!(invite.header("Route"), Some("<sip:TIA-P25-U2Udest@02.002.abcde.p25dr;lr>"));
    assert!(String::from_utf8_lossy(invite.body()).contains("s=TIA-P25-U2UCall\r\n"));

    // The radio rings for longer than a group call may.
    b.wait(20_000);
    let session = b.far[0].ringing.take().unwrap()[0];
    b.far[0].accept(b.now, session);
    b.settle();
    b.send(0, packet(Grant, 2, 0));
    b.wait(200);
    assert_eq!(
        (b.far[0].frames(), b.far[0].kinds()),
        (vec![0, 1, 2], vec![Request, Progress, End])
    );
    assert_eq!(b.far[0].datagram[11], 12);
    b.send(0, speech(3, RADIO.0, 0));
    assert_eq!(b.key_up().1.destination, Destination::Radio(DISPATCHER));
}

#[test]
fn as_the_called_serving_rfss_the_gateway_asks_for_the_floor() {
    let mut b = Bench::new("");
    let route = "<sip:TIA-P25-U2UDest@02.002.abcde.p25dr;lr>";
    b.request(0, invite(&b, None, false, &[]).with_header("Record-Route", route));
    take_up(&mut b);
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    assert_eq!((b.far[0].kinds(), b.far[0].datagram[11]), (vec![Request], 15));
}

#[test]
fn a_refusal_by_the_radio_is_reported_and_it_is_not_called_again_unasked() {
    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    call_radio(&mut b);
    let session = b.far[0].ringing.replace(Vec::new()).unwrap()[0];
    b.far[0].sip.answer(b.now, session, Response::new(486));
    b.wait(60_000);
    assert_eq!(
        (b.events(), b.far[0].ringing.take()),
        (vec![Event::HungUp(CHANNEL), Event::Dropped(DropCause::NotServed)], Some(vec![]))
    );
}

#[test]
fn a_call_that_the_gateway_does_not_take_up_is_refused_or_released() {
    for (check, acknowledged, status) in
        [(true, false, 404), (false, false, 200), (true, true, 200)]
    {
        let mut b = Bench::new("");
        b.request(0, invite(&b, Some(CALLED_HOME), false, &[(Flag::AvailabilityCheck, check)]));
        if acknowledged {
            b.command(Command::Acknowledge { radio: RADIO, dialled: DISPATCHER });
        }
        b.wait(1000);
        assert_eq!((b.far[0].responses[0].status(), b.in_call()[0]), (status, false));
        assert_eq!(b.events().contains(&Event::Dropped(DropCause::NotServed)), !acknowledged);
    }
}

#[test]
fn an_encrypted_call_or_a_foreign_caller_or_any_call_without_unit_calls_is_refused() {
    let mut b = Bench::new("");
    assert_eq!(b.request(0, invite(&b, None, false, &[(Flag::Protected, true)])), Some(403));
    let foreign: sip_ua::Uri = "sip:0000100100004d@p25dr;user=TIA-P25-SU".parse().unwrap();
    assert_eq!(b.request(0, invite(&b, None, false, &[]).with_from(foreign)), Some(404));
    let mut b = Bench::new("unit_calls = false");
    assert_eq!(b.request(0, invite(&b, None, false, &[])), Some(403));
}

#[test]
fn an_emergency_is_answered_and_reported_before_anybody_talks() {
    let mut at_setup = Bench::new("");
    let emergency = invite(&at_setup, None, true, &[(Flag::Protected, true)]);
    assert_eq!(at_setup.request(0, emergency), Some(200));
    let mut later = answered();
    assert_eq!(later.reinvite(0, "4;e"), Some(200));
    for mut b in [at_setup, later] {
        let (_, key_up) = b.key_up();
        assert_eq!((key_up.radio, key_up.priority), (Some(RADIO), Priority::Emergency));
        b.send(0, speech(2, RADIO.0, 0));
        assert_eq!(b.key_up().1.priority, Priority::Emergency);
    }
}

#[test]
fn the_gateways_emergency_is_in_the_invite_or_a_reinvite() {
    let mut b = answered();
    let emergency = crate::bench::channel(TO_RADIO, Priority::Emergency, &[]);
    b.command(Command::Open(CHANNEL, emergency.clone()));
    assert_eq!(b.far[0].reinvites, ["4;e"]);

    let mut b = Bench::new("");
    b.far[0].ringing = Some(Vec::new());
    b.command(Command::Open(CHANNEL, emergency));
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    assert_eq!(b.far[0].requests.last().unwrap().header("Priority"), Some("4;e"));
    assert_eq!(b.request(0, invite(&b, None, false, &[])), Some(603));
}

#[test]
fn a_radios_new_call_outlives_the_channel_of_its_last() {
    let mut b = answered();
    assert_eq!(b.request(0, invite(&b, Some(CALLED_HOME), false, &[])), Some(200));
    b.command(Command::Close(CHANNEL));
    b.command(Command::Open(ChannelId(2), Channel::new(TO_RADIO)));
    b.wait(60_000);
    assert_eq!((b.in_call()[0], b.far[0].sip.load().sessions), (true, 1));
}

#[test]
fn the_radio_answers_whoever_has_talked_last() {
    let mut b = answered();
    b.say(Talker::new(RadioId(303)), 3);
    b.send(0, speech(2, RADIO.0, 0));
    assert_eq!(b.key_up().1.destination, Destination::Radio(RadioId(303)));
}

#[test]
fn on_a_shared_port_its_speech_never_mixes_with_a_groups() {
    // There is no spare port, and the RFSS has one port for all of its calls.
    let mut b = Bench::new("");
    call_radio(&mut b);
    assert_eq!(b.far[0].call.unwrap().1, Port::Group(FAR_GROUP));
    assert_eq!(b.call(0, FAR_GROUP), Some(200));
    assert_eq!(
        (b.events(), b.far[0].sip.load().sessions),
        (vec![Event::Dropped(DropCause::Overload)], 1)
    );
    b.send(0, speech(3, 78, 0));
    assert_eq!(b.key_up().1.destination, Destination::Talkgroup(FAR_GROUP));
}
