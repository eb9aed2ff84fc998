//! Speech in both directions, when nothing is in its way.

use crate::bench::*;

fn embedded(packets: &[Dmrd]) -> Vec<LinkControl> {
    let mut gatherer = EmbeddedLc::default();
    let push = |dmrd: &Dmrd| match dmrd.kind {
        BurstKind::Voice(index) => gatherer.push(index, &dmrd.burst),
        BurstKind::Data(_) => None,
    };
    packets.iter().filter_map(push).collect()
}

fn gaps(bench: &Bench) -> Vec<u64> {
    bench.timed_bursts(1).windows(2).map(|pair| pair[1].0 - pair[0].0).collect()
}

#[test]
fn every_repeater_gets_whole_superframes_a_packet_every_60_ms() {
    let mut bench = Bench::master(2, "slot = 1\ncolour_code = 7");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..22));
    bench.wait(2000);
    let lc = LinkControl::Voice(Call::new(DISPATCHER, group(9)));
    for site in [1, 2] {
        let packets = bench.bursts(site);
        assert_eq!((shape(&packets).as_str(), speech(&packets)), ("HABCDEFABCDEFT", ambe(0..22)));
        assert!(
            (0..).zip(&packets).all(|(at, dmrd)| (dmrd.sequence, dmrd.slot) == (at, Slot::One))
        );
        assert_eq!(packets[0].burst.lc(DataType::VOICE_HEADER), Some(lc));
        assert_eq!(packets[13].burst.lc(DataType::TERMINATOR), Some(lc));
        assert_eq!(embedded(&packets), [lc; 2]);
        assert_eq!(packets[2].burst.emb().unwrap().colour_code, 7);
    }
    assert!(bench.sent.iter().all(|(_, to, bytes)| u16::from(bytes[14]) == to.port()));
    assert_eq!((gaps(&bench), bench.take_events()), (vec![60; 13], vec![]));
}

#[test]
fn frames_that_come_five_at_a_time_leave_evenly() {
    let mut bench = Bench::master(1, "");
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.command(Command::Start(A, Talker::new(DISPATCHER)));
    for (at, frame) in (0..).zip(ambe(0..90)) {
        bench.command_in(100 + at / 5 * 100, Command::Frame(A, frame));
    }
    bench.command_in(1801, Command::End(A));
    bench.wait(3000);
    assert_eq!((bench.bursts(1).len(), speech(&bench.bursts(1))), (32, ambe(0..90)));
    // The beat gives way once, to learn how late frames can be.
    assert_eq!(gaps(&bench)[1..4], [80, 60, 60]);
    assert_eq!(gaps(&bench)[4..], [60; 27]);
}

#[test]
fn a_transmission_without_frames_leaves_the_air_and_comes_back() {
    let mut bench = Bench::master(1, "");
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.command(Command::Start(A, Talker::new(DISPATCHER)));
    bench.wait(5000);
    assert!(shape(&bench.bursts(1)).ends_with('T') && bench.sent.last().unwrap().0 < 2200);
    bench.clear();
    let frames = [Frame::lost(Codec::AmbePlus2), Frame::new(Codec::Imbe, vec![1; 11])];
    for frame in frames.into_iter().chain(ambe(0..4)) {
        bench.command(Command::Frame(A, frame));
    }
    bench.command(Command::Close(A));
    bench.wait(1000);
    assert_eq!(
        (shape(&bench.bursts(1)).as_str(), speech(&bench.bursts(1))),
        ("HABCDEFT", ambe(0..4))
    );
}

#[test]
fn a_backlog_is_bounded_and_does_not_outlive_its_channel() {
    let mut bench = Bench::master(1, "");
    bench.command(Command::Open(A, Channel::new(group(9))));
    bench.command(Command::Start(A, Talker::new(DISPATCHER)));
    for frame in ambe(0..255) {
        bench.command(Command::Frame(A, frame));
    }
    bench.command(Command::Close(A));
    bench.wait(6000);
    assert_eq!((speech(&bench.bursts(1)), bench.drops()), (ambe(5..17), vec![DropCause::Overload]));
}

#[test]
fn an_upgrade_to_emergency_shows_from_the_next_superframe() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..36));
    bench.command_in(200, Command::Open(A, channel(group(9), Priority::Emergency, &[])));
    bench.wait(2000);
    let (packets, normal) = (bench.bursts(1), Call::new(DISPATCHER, group(9)));
    let [normal, emergency] = [normal, Call { emergency: true, ..normal }].map(LinkControl::Voice);
    assert_eq!(embedded(&packets), [normal, emergency]);
    assert_eq!(packets[13].burst.lc(DataType::TERMINATOR), Some(emergency));
}

#[test]
fn the_talker_alias_alternates_with_the_call() {
    let call = LinkControl::Voice(Call::new(DISPATCHER, group(9)));
    let (header, block) =
        (LinkControl::Alias(0, *b"\x50Engine"), LinkControl::Alias(1, *b" 7\0\0\0\0\0"));
    for (keys, wanted) in
        [("", [call, header, call, block, call]), ("talker_alias = false", [call; 5])]
    {
        let (mut bench, mut talker) = (Bench::master(1, keys), Talker::new(DISPATCHER));
        talker.name = Some("Engine 7".into());
        bench.command(Command::Open(A, Channel::new(group(9))));
        bench.say_in(0, A, talker, &ambe(0..90));
        bench.wait(3000);
        assert_eq!(embedded(&bench.bursts(1)), wanted);
    }
}

#[test]
fn an_address_too_wide_for_dmr_is_not_cut_to_fit() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(private(0x0100_0065)), &ambe(0..6));
    bench.wait(500);
    assert_eq!((bench.sent.len(), bench.drops()), (0, vec![DropCause::NotServed]));
}

#[test]
fn a_radio_is_reported_with_its_site_its_position_and_its_emergency() {
    let site = Some(Position { latitude: 52.52, longitude: 13.405 });
    let position = Position { latitude: -45.0, longitude: 90.0 };
    let mut bench = Bench::dmr("");
    bench.log_in(1, config(Slots::Both, site));
    let mut radio = writer(101, group(9));
    radio.extras.push(LinkControl::Gps(position));
    let mut packets = vec![radio.header()];
    packets.extend(voice(&mut radio, &ambe(0..36)));
    radio.call.emergency = true;
    packets.extend(voice(&mut radio, &ambe(36..72)));
    packets.push(radio.terminator());
    bench.play_in(0, 1, &packets);
    bench.wait(2000);
    bench.assert_heard(&[(&ambe(0..72), KeyDownCause::Ended)]);
    // Nothing is repeated unless the gateway says so.
    assert_eq!(bench.bursts(1), []);
    bench.events.retain(|event| !matches!(event, Event::Frame(..)));
    let (id, radio) = (StreamId(1), RadioId(101));
    assert_eq!(
        bench.take_events(),
        [
            Event::LinkUp,
            Event::Heard { radio, site },
            Event::KeyUp(id, KeyUp::new(Some(radio), group(9))),
            Event::Located(radio, position),
            Event::Emergency(id),
            Event::KeyDown(id, KeyDownCause::Ended),
        ]
    );
    bench.ask(address(1), &Packet::Moved(RepeaterId(1), Some(position)));
    bench.play_in(0, 1, &stream(writer(102, group(9)), &[]));
    bench.wait(100);
    assert_eq!(bench.events[0], Event::Heard { radio: RadioId(102), site: Some(position) });
}

#[test]
fn sequence_numbers_wrap() {
    let mut bench = Bench::master(1, "");
    let frames = [ambe(0..255), ambe(0..255), ambe(0..255), ambe(0..255)].concat();
    bench.play_in(0, 1, &stream(writer(101, group(9)), &frames));
    bench.wait(21_000);
    bench.assert_heard(&[(&frames, KeyDownCause::Ended)]);
}
