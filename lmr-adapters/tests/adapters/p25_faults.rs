//! ISSI with lost, damaged and unwanted input.

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::p25_bench::{Kind::*, *};

fn talking(keys: &str) -> (Bench, StreamId) {
    let mut b = Bench::new(keys);
    b.open(HOME_GROUP);
    b.send(0, speech(2, 77, 0));
    let (stream, _) = b.key_up();
    (b, stream)
}

#[test]
fn an_unknown_rfss_group_or_media_address_is_refused() {
    let mut b = Bench::new("");
    assert_eq!(b.call(0, Talkgroup(5)), Some(404));
    assert_eq!(b.register(0, Talkgroup(5), 60), Some(404));
    assert_eq!(b.register(0, FAR_GROUP, 60), Some(404));
    assert_eq!(b.call(1, FAR_GROUP), Some(404));
    let foreign: sip_ua::Uri = "sip:111110021b59@p25dr;user=TIA-P25-SG".parse().unwrap();
    assert_eq!(b.request(0, b.invitation(0, HOME_GROUP, false).with_to(foreign)), Some(404));
    b.far[0].rtp = "127.0.0.33:25000".parse().unwrap();
    assert_eq!(b.call(0, HOME_GROUP), Some(488));
    assert!(b.far[0].responses[0].warnings().count() == 1);
    assert_eq!(b.events(), vec![Event::Dropped(DropCause::NotServed); 6]);

    b.far[1].rtp = "127.0.0.33:25002".parse().unwrap();
    assert_eq!(b.call(1, HOME_GROUP), Some(200));
    b.rfss.handle_rtp(b.now, HOME_GROUP, b.far[0].rtp, &[0x80; 40]);
    // A known name from another RFSS's address, and then from an unknown one.
    b.far[1].away = true;
    for ip in [3, 9] {
        b.far[1].address.set_ip([127, 0, 0, 4].into());
        b.far[0].address.set_ip([127, 0, 0, ip].into());
        assert_eq!(b.register(0, HOME_GROUP, 60), Some(403));
    }
    assert_eq!(b.events(), vec![Event::Dropped(DropCause::UnknownSource); 3]);
}

#[test]
fn an_answer_that_points_at_a_third_party_gets_no_speech() {
    let mut b = Bench::new("");
    b.far[0].rtp = "127.0.0.99:25000".parse().unwrap();
    b.open(HOME_GROUP);
    b.say(Talker::new(DISPATCHER), 3);
    assert_eq!((b.in_call(), b.far[0].kinds()), ([false, true], vec![]));
}

#[test]
fn a_lost_end_frees_the_floor() {
    let (mut b, stream) = talking("stream_timeout = '400ms'");
    b.wait(399);
    assert_eq!(b.events(), []);
    b.wait(1);
    assert_eq!(b.events(), [Event::KeyDown(stream, KeyDownCause::TimedOut)]);
}

#[test]
fn lost_heartbeats_end_the_call_and_a_waiting_request() {
    let mut b = Bench::new("link_timeout = '6s'");
    b.open(HOME_GROUP);
    b.send(0, packet(Request, 2, 77));
    let (stream, _) = b.key_up();
    b.far[0].answers_heartbeats = false;
    b.wait(6000);
    assert_eq!(
        (b.in_call(), b.events()),
        ([false, true], vec![Event::KeyDown(stream, KeyDownCause::LinkLost)])
    );
}

#[test]
fn the_link_follows_the_last_rfss_and_one_that_returns_is_called_again() {
    let mut b = Bench::new("");
    b.open(HOME_GROUP);
    b.far[0].away = true;
    b.wait(60_000);
    assert_eq!(b.events(), []);
    b.far[1].away = true;
    b.wait(600_000);
    assert_eq!(b.events(), [Event::LinkDown]);
    b.far[0].requests.clear();
    b.far[0].away = false;
    b.wait(10_000);
    assert_eq!(b.events(), [Event::LinkUp]);
    let mut requests: Vec<_> = b.far[0]
        .requests
        .iter()
        .map(|it| (GroupId::of(it).unwrap().talkgroup, it.method().as_str()))
        .collect();
    // They concern different groups, and so have no order.
    requests.sort();
    assert_eq!(requests, [(FAR_GROUP, "REGISTER"), (HOME_GROUP, "INVITE")]);
}

#[test]
fn lost_packets_are_lost_frames_and_late_ones_are_dropped() {
    let (mut b, stream) = talking("");
    // Two frames and a heartbeat.
    b.far[0].sequence = b.far[0].sequence.wrapping_add(3);
    b.send(0, speech(2, 77, 3));
    b.wait(60);
    b.far[0].sequence = b.far[0].sequence.wrapping_sub(2);
    b.send(0, speech(2, 77, 2));
    let lost = Event::Frame(stream, Frame::lost(Codec::Imbe));
    assert_eq!(
        b.events(),
        [lost.clone(), lost, Event::Frame(stream, frame(3)), Event::Dropped(DropCause::Duplicate)]
    );
}

#[test]
fn packets_that_overtake_each_other_lose_nothing() {
    let (mut b, stream) = talking("");
    let last = b.far[0].sequence;
    for number in [3, 1, 4, 2] {
        b.far[0].sequence = last.wrapping_add(number - 1);
        b.send(0, speech(2, 77, number as _));
        b.wait(15);
    }
    assert_eq!(b.events(), [1, 2, 3, 4].map(|number| Event::Frame(stream, frame(number))));
}

#[test]
fn an_unknown_or_truncated_block_is_skipped_and_counted() {
    let voice = |number| Body::Voice(Voice::clear(number as usize, [number; 11]));
    let unknown =
        packet(Progress, 2, 77).with(Body::Other(63, vec![1, 2, 3])).with(voice(1)).encode();
    let whole = speech(2, 77, 1).with(voice(2)).encode();
    for bytes in [&unknown[..], &whole[..whole.len() - 1]] {
        let (mut b, stream) = talking("");
        b.send_bytes(0, bytes);
        assert_eq!(
            b.events(),
            [Event::Dropped(DropCause::Malformed), Event::Frame(stream, frame(1))]
        );
    }
}

#[test]
fn encrypted_speech_is_dropped_however_it_shows() {
    let protected = PacketType {
        service_options: PacketType::PROTECTED,
        ..PacketType::new(Progress, 2, false)
    };
    let header = HeaderWord { algorithm: 0x84, ..HeaderWord::clear(HOME_GROUP) };
    let sync = Voice { extra: vec![0x84, 0, 1, 0], ..Voice::clear(14, [0; 11]) };
    let dropped = Event::Dropped(DropCause::Encrypted);
    for payload in [
        Payload::new(protected),
        packet(Progress, 2, 77).with(Body::Header(header)),
        packet(Progress, 2, 77).with(Body::Voice(sync)),
    ] {
        let (mut b, stream) = talking("");
        for far in [0, 1] {
            b.send(far, payload.clone());
            b.send(far, speech(2, 77, 1));
        }
        assert_eq!(
            b.events(),
            [dropped.clone(), Event::KeyDown(stream, KeyDownCause::Encrypted), dropped.clone()]
        );
        assert_eq!(b.far[1].kinds(), [Deny]);
    }
}

#[test]
fn a_stuck_radio_is_cut_off() {
    let (mut b, stream) = talking("max_transmission = '1s'");
    for number in 1..100 {
        b.wait(20);
        b.send(0, speech(2, 77, number));
    }
    let events = b.events();
    assert_eq!(
        (events.len(), events.last()),
        (50, Some(&Event::KeyDown(stream, KeyDownCause::TooLong)))
    );
    assert_eq!(b.far[0].kinds(), [Deny]);
}

#[test]
fn a_unit_of_a_foreign_system_does_not_pass_for_one_of_ours() {
    let (mut b, _) = talking("");
    let foreign = PttWord::new(SystemId { wacn: 1, system: 1 }, 77);
    b.send(1, Payload::new(PacketType::new(Request, 2, false)).with(Body::Ptt(foreign)));
    assert_eq!(b.key_up().1.radio, None);
}

#[test]
fn wrong_keys_are_named() {
    let wrong = |keys: &str| {
        let errors =
            p25_issi::machine(std::time::Instant::now(), &setup(keys), 0).err().unwrap_or_default();
        errors.into_iter().map(|error| error.key).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(wrong(""), "listen wacn system rfss rfss_peers");
    for (from, to, key) in [
        ("127.0.0.1:5062", "0.0.0.0:5062", "advertised_address"),
        ("rfss = 1", "rfss = 3", "rfss_peers"),
        ("03.002", "3.002", "rfss_peers"),
        ("media", "medium", "rfss_peers"),
        ("group_homes", "#", "group_homes"),
        ("rfss = '02", "rfss = '04", "group_homes"),
        (
            "group_homes = [",
            "group_homes = [{ group = 7001, rfss = '02.002.abcde.p25dr' }, ",
            "group_homes",
        ),
        ("rfss = 1", "rfss = 1\nrtp_ports = [30001, 30003]", "rtp_ports"),
    ] {
        assert_eq!(wrong(&KEYS.replace(from, to)), key, "{to}");
    }
    // With one peer, that is the home of every standing group.
    assert_eq!(wrong(&KEYS.replace("group_homes", "#").replace("{ name = '03", "#")), "");
}

#[test]
fn the_session_description_has_the_advertised_address_and_a_port_of_the_range() {
    let mut b = Bench::new("advertised_address = '127.0.0.77'\nrtp_ports = [30001, 30010]");
    b.call(0, HOME_GROUP);
    let answer = p25_issi::sdp::Description::of(&b.far[0].responses[0]).unwrap();
    assert_eq!(answer.address.to_string(), "127.0.0.77:30004");
}

#[test]
fn whatever_arrives_each_key_up_has_one_key_down() {
    for seed in 0..20 {
        let (mut b, mut random) = (Bench::new(""), StdRng::seed_from_u64(seed));
        let group = [HOME_GROUP, FAR_GROUP][seed as usize % 2];
        let (mut running, mut key_ups) = (BTreeSet::new(), 0);
        for step in 0..=600 {
            let far = random.random_range(0..2);
            let kind = [Request, Grant, Progress, Progress, End, Start, Wait, Deny]
                [random.random_range(0..8)];
            let voice = Body::Voice(Voice::clear(step, [0; 11]));
            let mut bytes = packet(kind, random.random_range(0..12), random.random_range(0..12))
                .with(voice)
                .encode();
            let at = random.random_range(0..bytes.len());
            match random.random_range(0..6) {
                0 => bytes.truncate(at),
                1 => bytes[at] = random.random(),
                _ => {}
            }
            match b.far[far].call {
                Some(_) => b.send_bytes(far, &bytes),
                None => _ = b.call(far, group),
            }
            let verdict =
                [FloorVerdict::Granted, FloorVerdict::Wait, FloorVerdict::Denied][step % 3];
            match random.random_range(0..20) {
                0 => b.open(group),
                1 => b.command(Command::Close(CHANNEL)),
                2 | 3 => b.command(Command::Start(CHANNEL, Talker::new(DISPATCHER))),
                4 => b.command(Command::End(CHANNEL)),
                5..8 => b.command(Command::Floor(
                    running.last().copied().unwrap_or(StreamId(0)),
                    verdict,
                )),
                _ => b.command(Command::Frame(CHANNEL, frame(1))),
            }
            b.wait(if step == 600 { 100_000 } else { random.random_range(0..60) });
            for event in b.events() {
                key_ups += usize::from(matches!(event, Event::KeyUp(..)));
                match event {
                    Event::KeyUp(stream, _) => assert!(running.insert(stream)),
                    Event::Frame(stream, _) | Event::Emergency(stream) => {
                        assert!(running.contains(&stream))
                    }
                    Event::KeyDown(stream, _) => assert!(running.remove(&stream)),
                    _ => {}
                }
            }
        }
        assert!(key_ups > 10 && running.is_empty(), "seed {seed}");
    }
}
