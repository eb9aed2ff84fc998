//! An emergency reaches the gateway wherever in a transmission it shows.

use crate::bench::{KeyDownCause::*, Priority::*, *};

fn in_emergency(mut radio: StreamWriter) -> StreamWriter {
    radio.call.emergency = true;
    radio
}

/// Frames 0 to 180, of which those from `from` on are an emergency.
fn upgraded(mut radio: StreamWriter, from: u8) -> Vec<Dmrd> {
    let mut packets = vec![radio.header()];
    packets.extend(voice(&mut radio, &ambe(0..from)));
    radio.call.emergency = true;
    packets.extend(voice(&mut radio, &ambe(from..180)));
    packets.push(radio.terminator());
    packets
}

fn upgrades(bench: &Bench) -> usize {
    bench.events.iter().filter(|event| matches!(event, Event::Emergency(_))).count()
}

/// The last transmission is an emergency from its key-up, with all the speech from frame `from`.
#[track_caller]
fn assert_taken_up(bench: &Bench, from: u8) {
    let heard = bench.heard().pop().unwrap();
    assert_eq!((heard.key_up.priority, heard.end), (Emergency, Some(Ended)));
    assert!(heard.frames.ends_with(&ambe(from..180)));
}

#[test]
fn it_is_reported_once_and_speech_goes_on_after_a_denial() {
    let mut radio = writer(101, group(9));
    let mut by_header = vec![radio.header()];
    by_header.extend(voice(&mut radio, &ambe(0..90)));
    radio.call.emergency = true;
    by_header.push(radio.header());
    radio.call.emergency = false;
    by_header.extend(voice(&mut radio, &ambe(90..180)));
    by_header.push(radio.terminator());
    let mut rewritten = upgraded(writer(555, group(55)), 90);
    rewritten.pop();
    for dmrd in &mut rewritten {
        (dmrd.source, dmrd.destination) = (RadioId(101), group(9));
    }
    let [embedded, terminator] = [90, 180].map(|from| upgraded(writer(101, group(9)), from));
    for packets in [by_header, embedded, terminator, rewritten] {
        let mut bench = Bench::master(1, "");
        bench.play_in(0, 1, &packets);
        bench.wait(100);
        bench.command(Command::Floor(bench.heard()[0].id, FloorVerdict::Denied));
        bench.wait(5000);
        assert_eq!((upgrades(&bench), &bench.heard()[0].frames), (1, &ambe(0..180)));
    }
}

#[test]
fn a_terminator_is_enough_and_its_repeats_add_nothing() {
    let normal = stream(writer(101, group(9)), &ambe(0..18));
    let urgent = stream(in_emergency(writer(101, group(9))), &ambe(0..18));
    for before in [&[][..], &normal, &urgent] {
        let mut bench = Bench::master(1, "");
        bench.play_in(0, 1, &[before, &[urgent[7]; 150]].concat());
        bench.wait(10_000);
        let heard = bench.heard();
        assert_eq!(heard.iter().filter(|heard| heard.key_up.priority == Emergency).count(), 1);
        assert!(heard.iter().all(|heard| heard.end == Some(Ended)));
    }
}

#[test]
fn a_stream_on_the_wrong_slot_or_cut_off_is_taken_up() {
    let mut bench = Bench::master(1, "other_slot_talkgroups = [9]");
    bench.play_in(0, 1, &upgraded(writer(101, group(9)), 90));
    bench.wait(5000);
    assert_taken_up(&bench, 90);
    bench.clear();
    bench.play_in(0, 1, &stream(in_emergency(writer(102, group(9))), &ambe(0..180)));
    bench.wait(5000);
    assert_taken_up(&bench, 0);
    assert_eq!(bench.drops(), []);

    let mut bench = Bench::master(1, "max_transmission = '2s'");
    bench.play_in(0, 1, &upgraded(writer(101, group(9)), 126));
    bench.wait(5000);
    assert_eq!(bench.heard()[0].end, Some(TooLong));
    assert_taken_up(&bench, 126);
}

#[test]
fn an_emergency_under_the_gateways_addresses_is_an_echo_only_if_it_sends_one() {
    for priority in [Normal, Emergency] {
        let mut bench = Bench::master(1, "");
        bench.call_in(0, A, channel(group(9), priority, &[]), &ambe(0..200));
        bench.play_in(200, 1, &upgraded(writer(DISPATCHER.0, group(9)), 90));
        bench.wait(6000);
        match priority {
            Normal => assert_taken_up(&bench, 90),
            _ => bench.assert_heard(&[]),
        }
    }
}

#[test]
fn it_is_heard_at_once_while_the_gateway_and_another_radio_have_the_slot() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..200));
    bench.play_in(0, 1, &stream(writer(102, group(9)), &ambe(0..90)));
    bench.play_in(310, 1, &stream(in_emergency(writer(101, group(9))), &ambe(0..180)));
    bench.wait(310);
    assert_eq!(bench.heard().len(), 2);
    bench.wait(5000);
    assert_taken_up(&bench, 0);
}

#[test]
fn a_second_receiver_supplies_what_the_first_misses() {
    let urgent = upgraded(writer(101, group(9)), 36);
    let mut bench = Bench::master(2, "");
    bench.play_in(0, 1, &stream(writer(101, group(9)), &ambe(0..180)));
    bench.play_in(30, 2, &urgent);
    bench.wait(6000);
    bench.assert_heard(&[(&ambe(0..180), Ended)]);
    assert_eq!(upgrades(&bench), 1);

    let mut bench = Bench::master(2, "");
    bench.play_in(0, 1, &urgent[..25]);
    bench.play_in(30, 2, &urgent);
    bench.wait(6000);
    assert_taken_up(&bench, 72);
}

#[test]
fn it_gets_a_place_at_a_repeater_that_has_too_many_streams() {
    let mut bench = Bench::master(1, "");
    for radio in 1..=8 {
        bench.play_in(0, 1, &stream(writer(radio, group(radio)), &ambe(0..6)));
    }
    bench.play_in(10, 1, &stream(in_emergency(writer(101, group(9))), &ambe(0..180)));
    bench.wait(5000);
    let heard = bench.heard().into_iter().find(|heard| heard.key_up.priority == Emergency);
    assert_eq!(heard.unwrap().frames, ambe(0..180));
}

#[test]
fn an_encrypted_emergency_is_reported_without_its_speech() {
    let mut radio = writer(101, group(9));
    radio.call.privacy = true;
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &upgraded(radio, 90));
    bench.wait(5000);
    bench.assert_heard(&[(&[], Encrypted)]);
    assert_eq!(bench.heard()[0].key_up.priority, Emergency);
}

#[test]
fn towards_radios_it_goes_before_the_talker_alias() {
    let mut talker = Talker::new(DISPATCHER);
    talker.name = Some("Dispatch".into());
    let mut bench = Bench::master(1, "");
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.say_in(0, A, talker, &ambe(0..54));
    bench.command_in(200, Command::Open(A, channel(group(9), Emergency, &[])));
    bench.wait(2000);
    let mut embedded = EmbeddedLc::default();
    let read = |dmrd: Dmrd| match dmrd.kind {
        BurstKind::Voice(index) => embedded.push(index, &dmrd.burst),
        BurstKind::Data(_) => None,
    };
    let shown: Vec<_> = bench.bursts(1).into_iter().filter_map(read).collect();
    assert!(matches!(
        shown[1..],
        [LinkControl::Voice(Call { emergency: true, .. }), LinkControl::Alias(0, _)]
    ));
}
