//! The gateway as the home RFSS of a group.

use crate::p25_bench::{Kind::*, *};

#[test]
fn every_rfss_in_the_call_hears_the_talker_evenly() {
    for per_packet in [1, 3] {
        let mut b = Bench::new(&format!("frames_per_packet = {per_packet}"));
        b.open(HOME_GROUP);
        let invite = b.far[1].requests.last().unwrap();
        assert_eq!(invite.uri().as_str(), "sip:abcde0021b59@03.002.abcde.p25dr;user=TIA-P25-SG");
        assert_eq!(invite.header("To"), Some("<sip:abcde0021b59@p25dr;user=TIA-P25-SG>"));
        assert_eq!(invite.header("Priority"), Some("4;a"));
        b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
        for number in 0..36 {
            b.command(Command::Frame(CHANNEL, frame(number)));
        }
        b.command(Command::End(CHANNEL));
        b.wait(1000);
        for far in &mut b.far {
            assert_eq!(far.frames(), Vec::from_iter(0..36));
            let voice: Vec<_> =
                far.packets.iter().filter(|(_, payload)| payload.voice().count() > 0).collect();
            assert!(
                voice.windows(2).all(|pair| (pair[1].0 - pair[0].0).as_millis() == 20 * per_packet)
            );
            assert!(
                voice.iter().all(|(_, payload)| payload.ptt() == Some(PttWord::new(SYSTEM, 202)))
            );
            assert_eq!(far.kinds(), [Start, Progress, End]);
        }
        b.command(Command::Close(CHANNEL));
        assert_eq!((b.in_call(), b.events()), ([false; 2], vec![]));
    }
}

#[test]
fn only_registered_rfsss_are_invited_once_a_restart_is_past() {
    let mut b = Bench::new("registration_period = '60s'");
    b.wait(60_000);
    assert_eq!(b.register(0, HOME_GROUP, 84_600), Some(200));
    assert_eq!(b.far[0].responses[0].header("Expires"), Some("60"));
    b.open(HOME_GROUP);
    assert_eq!(b.in_call(), [true, false]);

    // One that registers during a transmission joins it.
    b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER)));
    b.play(0..5);
    b.register(1, HOME_GROUP, 60);
    b.play(5..10);
    b.command(Command::Close(CHANNEL));
    b.wait(200);
    assert_eq!(b.far[1].frames(), [5, 6, 7, 8, 9]);

    b.register(0, HOME_GROUP, 0);
    b.wait(60_000);
    b.open(HOME_GROUP);
    b.say(Talker::new(DISPATCHER), 1);
    assert_eq!((b.in_call(), b.events()), ([false; 2], vec![Event::Dropped(DropCause::NotServed)]));
}

#[test]
fn an_rfss_that_answers_late_or_has_left_misses_no_syllable() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    let (session, _) = b.far[0].call.take().unwrap();
    b.far[0].sip.hang_up(b.now, session, Default::default());
    b.far[0].ringing = Some(Vec::new());
    b.wait(100);
    b.say(Talker::new(DISPATCHER), 30);
    let session = b.far[0].ringing.take().unwrap()[0];
    b.far[0].accept(b.now, session);
    b.wait(1000);
    assert_eq!((b.far[0].frames(), b.far[1].frames()), ((0..30).collect(), (0..30).collect()));
}

#[test]
fn a_radio_gets_the_gateways_verdicts_and_is_relayed_only_on_command() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.send(0, packet(Request, 2, 77));
    let (stream, key_up) = b.key_up();
    assert_eq!(key_up, KeyUp::new(Some(RadioId(77)), Destination::Talkgroup(HOME_GROUP)));
    b.command(Command::Floor(stream, FloorVerdict::Wait));
    b.wait(20_000);
    b.command(Command::Floor(stream, FloorVerdict::Granted));
    b.wait(1500);
    b.send(0, speech(2, 77, 0));
    assert_eq!(b.events(), [Event::Frame(stream, frame(0))]);
    assert_eq!(
        (b.far[0].last_tsn(), b.far[0].kinds(), b.far[1].kinds()),
        (2, vec![Wait, Grant], vec![])
    );

    let mut talker = Talker::new(RadioId(77));
    talker.relay_of = Some(stream);
    b.say(talker, 3);
    assert_eq!((b.far[0].frames(), b.far[1].frames()), (vec![], vec![0, 1, 2]));
    b.send(0, packet(End, 2, 77));
    b.send(0, packet(End, 2, 77));
    assert_eq!(b.events(), [Event::KeyDown(stream, KeyDownCause::Ended)]);
}

#[test]
fn a_denied_or_revoked_radio_is_told_until_it_stops() {
    for verdict in [FloorVerdict::Denied, FloorVerdict::Revoked] {
        let mut b = Bench::new("");
        b.open(HOME_GROUP);
        b.send(0, speech(2, 77, 0));
        let (stream, _) = b.key_up();
        b.command(Command::Floor(stream, verdict));
        for number in 1..60 {
            b.wait(20);
            b.send(0, speech(2, 77, number));
        }
        assert_eq!(b.events(), [Event::KeyDown(stream, KeyDownCause::Ended)]);
        assert_eq!((b.far[0].packets.len(), b.far[0].kinds()), (3, vec![Deny]));
    }
}

#[test]
fn a_repeated_request_is_one_key_up_and_gets_the_answer_again() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.send(0, packet(Request, 2, 77));
    let (stream, _) = b.key_up();
    b.send(0, packet(Request, 2, 77));
    b.command(Command::Floor(stream, FloorVerdict::Granted));
    assert_eq!(b.far[0].kinds(), [Wait, Grant]);
    b.send(0, packet(Request, 2, 77));
    assert_eq!((b.far[0].kinds(), b.events()), (vec![Grant], vec![]));
}

#[test]
fn a_call_without_a_channel_is_accepted_and_ends_after_the_hang_time() {
    let mut b = Bench::new("hang_time = '5s'");
    assert_eq!(b.call(1, HOME_GROUP), Some(200));
    b.wait(4000);
    b.send(1, speech(2, 77, 0));
    b.send(1, packet(End, 2, 77));
    assert_eq!(b.key_up().1.radio, Some(RadioId(77)));
    b.wait(4900);
    assert_eq!(b.in_call(), [false, true]);
    b.wait(200);
    assert_eq!(b.in_call(), [false, false]);
}

#[test]
fn emergency_and_priority_cross_both_ways() {
    let mut b = Bench::new("");
    b.request(0, b.invitation(0, HOME_GROUP, true));
    let ptt = PttWord {
        priority_type: PttWord::PREEMPTIVE,
        priority_level: 7,
        ..PttWord::new(SYSTEM, 77)
    };
    b.send(0, Payload::new(PacketType::new(Request, 2, false)).with(Body::Ptt(ptt)));
    let (_, first) = b.key_up();
    assert_eq!((first.priority, first.floor_priority), (Priority::Emergency, Some(247)));
    b.send(0, speech(4, 78, 0));
    let (stream, second) = b.key_up();
    assert_eq!(second.priority, Priority::Normal);
    b.send(0, Payload::new(PacketType::new(Progress, 4, true)));
    assert_eq!(b.events(), [Event::Emergency(stream)]);

    let mut channel = Channel::new(Destination::Talkgroup(HOME_GROUP));
    channel.priority = Priority::Emergency;
    b.command(Command::Open(CHANNEL, channel));
    b.say(Talker::new(DISPATCHER), 2);
    assert_eq!(b.far[1].requests.last().unwrap().header("Priority"), Some("4;e"));
    assert!(
        b.far[1].packets.iter().all(|(_, payload)| payload.packet_type().unwrap().is_emergency())
    );
    assert_eq!(b.far[1].packets[0].1.ptt().unwrap().priority_type, PttWord::PREEMPTIVE);
}
