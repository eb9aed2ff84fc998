//! The gateway as a peer of a master, and on OpenBridge.

use lmr_adapters::dmr_homebrew::packet::verify;

use crate::bench::*;

pub(crate) const ID: RepeaterId = RepeaterId(310001);

pub(crate) fn start(role: &str, remote: &str, keys: &str) -> Bench {
    Bench::dmr(&format!("role = '{role}'\nremote = '{remote}'\nrepeater_id = 310001\n{keys}"))
}

fn accept(bench: &mut Bench, master: u32) -> Config {
    assert_eq!(
        bench.sent.last().map(|(_, to, bytes)| (*to, Packet::parse(bytes))),
        Some((address(master), Some(Packet::Login(ID))))
    );
    let key = bench.ask(address(master), &Packet::Ack(77));
    assert_eq!(key, Some(Packet::Key(ID, login_hash(77, PASSWORD))));
    assert_eq!(bench.ask(address(master), &Packet::Ack(77)), None, "the salt again");
    let Some(Packet::Config(ID, config)) = bench.ask(address(master), &Packet::Ack(ID.0)) else {
        panic!()
    };
    bench.ask(address(master), &Packet::Ack(ID.0));
    config
}

fn times_of(bench: &Bench, tag: &[u8]) -> Vec<u64> {
    bench.sent.iter().filter(|sent| sent.2.starts_with(tag)).map(|sent| sent.0).collect()
}

fn wait_for_retry(bench: &mut Bench) {
    bench.sent.clear();
    bench.lookups.clear();
    let deadline = bench.time + 32_000;
    while bench.lookups.is_empty() && times_of(bench, b"RPTL").is_empty() {
        assert!(bench.time < deadline);
        bench.wait(1);
    }
}

#[test]
fn a_peer_logs_in_with_its_options_and_keeps_pinging() {
    let mut bench = start("peer", "127.0.0.1:1", "callsign = 'N0CALL'\noptions = 'TS2=9'");
    assert_eq!(accept(&mut bench, 1).callsign, "N0CALL");
    assert_eq!(Packet::parse(&bench.sent[3].2), Some(Packet::Options(ID, "TS2=9".into())));
    assert_eq!(bench.events, []);
    bench.ask(address(1), &Packet::Ack(ID.0));
    for _ in 0..12 {
        bench.wait(5000);
        bench.ask(address(1), &Packet::Pong(ID));
    }
    bench.ask(address(2), &Packet::Closing(ID));
    assert_eq!(times_of(&bench, b"RPTPING"), (1..=12).map(|n| n * 5000).collect::<Vec<_>>());
    assert_eq!(bench.events, [Event::LinkUp, Event::Dropped(DropCause::UnknownSource)]);
}

#[test]
fn a_master_that_is_away_for_ten_minutes_is_found_again() {
    let mut bench = start("peer", "127.0.0.1:1", "");
    accept(&mut bench, 1);
    bench.clear();
    bench.wait(600_000);
    assert_eq!(bench.take_events(), [Event::LinkDown]);
    let gaps: Vec<_> = times_of(&bench, b"RPTL").windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps[0] <= 4001 && gaps[0] < gaps[1], "{gaps:?}");
    assert!(gaps[2..].iter().all(|gap| (5750..=7001).contains(gap)), "{gaps:?}");
    wait_for_retry(&mut bench);
    accept(&mut bench, 1);
    assert_eq!(bench.events, [Event::LinkUp]);
}

#[test]
fn a_master_that_refuses_the_login_is_asked_seldom() {
    let mut bench = start("peer", "127.0.0.1:1", "");
    let mut gaps = Vec::new();
    for _ in 0..8 {
        bench.ask(address(1), &Packet::Nak(ID));
        let refused = bench.time;
        wait_for_retry(&mut bench);
        gaps.push(bench.time - refused);
    }
    assert!(gaps[..5].is_sorted() && gaps[0] <= 1001, "{gaps:?}");
    assert!(gaps[5..].iter().all(|gap| (22_500..=30_001).contains(gap)), "{gaps:?}");
}

#[test]
fn an_open_channel_works_again_after_the_master_has_restarted() {
    let mut bench = start("peer", "127.0.0.1:1", "");
    accept(&mut bench, 1);
    bench.command(Command::Open(A, channel(group(9), Priority::Normal, &[101])));
    bench.place(101, 1);
    bench.ask(address(1), &Packet::Nak(ID));
    // The acknowledgement of an alarm waits for the link.
    bench.command(Command::AcknowledgeAlarm { radio: RadioId(101), talkgroup: Talkgroup(9) });
    wait_for_retry(&mut bench);
    accept(&mut bench, 1);
    bench.say_in(100, A, Talker::new(DISPATCHER), &ambe(0..18));
    bench.wait(1000);
    assert_eq!(
        (shape(&bench.bursts(1)).as_str(), speech(&bench.bursts(1))),
        ("cHABCDEFT", ambe(0..18))
    );
}

#[test]
fn an_emergency_under_an_old_stream_id_is_heard_in_either_role() {
    for role in ["peer", "openbridge"] {
        let mut bench = start(role, "127.0.0.1:1", "");
        if role == "peer" {
            accept(&mut bench, 1);
        }
        let mut radio = writer(101, group(9));
        radio.call.emergency = true;
        let first = stream(writer(101, group(9)), &ambe(0..18));
        for (at, dmrd) in (0..).zip([&first[..], &stream(radio, &ambe(50..86))[1..]].concat()) {
            let bytes = match role {
                "peer" => Packet::Data(ID, dmrd).encode(),
                _ => dmrd.sign(ID, PASSWORD),
            };
            bench.datagram_in(at * 60, address(1), bytes);
        }
        bench.wait(3000);
        bench.assert_heard(&[
            (&ambe(0..18), KeyDownCause::Ended),
            (&ambe(50..86), KeyDownCause::Ended),
        ]);
        assert_eq!(bench.heard()[1].key_up.priority, Priority::Emergency);
    }
}

#[test]
fn a_master_that_closes_or_forgets_ends_streams_and_is_tried_again() {
    for bytes in [Packet::Closing(ID).encode(), b"MSTCL".to_vec(), Packet::Nak(ID).encode()] {
        let mut bench = start("peer", "127.0.0.1:1", "");
        accept(&mut bench, 1);
        bench.play_in(0, 1, &stream(writer(101, group(9)), &ambe(0..6))[..3]);
        bench.wait(150);
        bench.datagram_in(0, address(1), bytes);
        bench.wait(0);
        bench.assert_heard(&[(&ambe(0..6), KeyDownCause::LinkLost)]);
        assert_eq!(bench.take_events().last(), Some(&Event::LinkDown));
        wait_for_retry(&mut bench);
        assert!(bench.time <= 1151);
        bench.ask(address(1), &Packet::Ack(5));
        bench.ask(address(1), &Packet::Nak(ID));
        assert_eq!(bench.events, [Event::Dropped(DropCause::Authentication)]);
    }
}

#[test]
fn the_masters_name_is_resolved_for_every_login() {
    let mut bench = start("peer", "master.example:62031", "");
    assert_eq!(bench.lookups, ["master.example:62031"]);
    bench.resolved(None);
    // The last address serves when a look-up fails.
    for (answer, master) in [(Some(address(1)), 1), (Some(address(2)), 2), (None, 2)] {
        wait_for_retry(&mut bench);
        assert_eq!(bench.lookups.len(), 1);
        bench.resolved(answer);
        accept(&mut bench, master);
        bench.ask(address(master), &Packet::Closing(ID));
    }
}

#[test]
fn openbridge_carries_calls_side_by_side_signed_and_on_slot_1() {
    let mut bench = start("openbridge", "127.0.0.1:1", "");
    for talkgroup in 1..=3 {
        bench.call_in(0, ChannelId(talkgroup.into()), Channel::new(group(talkgroup)), &ambe(0..18));
        for (at, dmrd) in
            (0..).zip(stream(writer(100 + talkgroup, group(10 + talkgroup)), &ambe(0..6)))
        {
            bench.datagram_in(at * 60, address(1), dmrd.sign(ID, PASSWORD));
        }
    }
    bench.wait(1000);
    bench.assert_heard(&[(&ambe(0..6)[..], KeyDownCause::Ended); 3]);
    for (_, _, bytes) in &mut bench.sent {
        *bytes = verify(bytes, PASSWORD).unwrap().to_vec();
    }
    assert!(bench.bursts(1).iter().all(|dmrd| dmrd.slot == Slot::One));
    for talkgroup in 1..=3 {
        assert_eq!(speech(&bench.bursts_to(1, group(talkgroup))), ambe(0..18));
    }
}

#[test]
fn openbridge_takes_only_what_its_remote_has_signed() {
    let mut bench = start("openbridge", "server.example:62035", "");
    assert_eq!((bench.lookups.len(), bench.events.len()), (1, 0));
    bench.resolved(Some(address(1)));
    let header = writer(101, group(9)).header();
    bench.datagram_in(0, address(1), header.sign(ID, "guess"));
    bench.datagram_in(0, address(1), Packet::Data(ID, header).encode());
    bench.datagram_in(0, address(2), header.sign(ID, PASSWORD));
    bench.wait(60_000);
    use DropCause::*;
    assert_eq!(bench.events[0], Event::LinkUp);
    assert_eq!(
        (bench.heard().len(), bench.drops()),
        (0, vec![Authentication, Authentication, UnknownSource])
    );
    assert_eq!(bench.lookups.len(), 2);
    bench.resolved(Some(address(2)));
    bench.datagram_in(0, address(2), header.sign(ID, PASSWORD));
    bench.wait(0);
    assert_eq!(bench.heard().len(), 1);
}
