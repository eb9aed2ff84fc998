//! What holds for generated values. The seed is fixed; `PROPTEST_CASES` asks for more of them.

use lmr_adapters::{
    dmr_homebrew::{
        air::{Burst, Emb, alias_blocks, alias_text},
        packet::verify,
    },
    p25_issi::{
        names::{GroupId, RfssName, SystemId},
        payload::{Body, HeaderWord, Kind, PacketType, Payload, PttWord, Voice},
        sdp,
    },
    usrp::packet as analog,
};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{select, subsequence},
    test_runner::RngSeed,
};

use crate::bench::*;

fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

fn radio() -> impl Strategy<Value = RadioId> {
    (0..1_u32 << 24).prop_map(RadioId)
}

fn destination() -> impl Strategy<Value = Destination> {
    prop_oneof![radio().prop_map(Destination::Radio), radio().prop_map(|id| group(id.0))]
}

fn call() -> impl Strategy<Value = Call> {
    (radio(), destination(), any::<(bool, bool)>()).prop_map(
        |(source, destination, (emergency, privacy))| Call {
            source,
            destination,
            emergency,
            privacy,
        },
    )
}

fn csbk() -> impl Strategy<Value = Csbk> {
    (radio(), radio(), destination(), any::<u8>()).prop_flat_map(|(from, to, target, remaining)| {
        select(vec![
            Csbk::CallAlert { from, to },
            Csbk::Acknowledgement { from, to },
            Csbk::EmergencyAlarm { from, to: Talkgroup(to.0) },
            Csbk::Preamble { from, to: target, remaining },
        ])
    })
}

/// Three wrong bits in a data burst's payload, three in its slot type, and any in its sync.
fn damage() -> impl Strategy<Value = Vec<usize>> {
    let bits = |before: std::ops::Range<usize>, after| Vec::from_iter(before.chain(after));
    [
        subsequence(bits(0..98, 166..264), 0..=3),
        subsequence(bits(98..108, 156..166), 0..=3),
        subsequence(bits(108..156, 0..0), 0..=48),
    ]
    .prop_map(|fields| fields.concat())
}

fn flip(mut burst: Burst, bits: &[usize]) -> Burst {
    for bit in bits {
        burst.0[bit / 8] ^= 0x80 >> (bit % 8);
    }
    burst
}

prop_compose! {
    fn dmrd()(
        (source, destination) in (radio(), destination()),
        slot in select(vec![Slot::One, Slot::Two]),
        kind in prop_oneof![
            (0..6_u8).prop_map(BurstKind::Voice),
            (0..16_u8).prop_map(|kind| BurstKind::Data(DataType(kind))),
        ],
        (sequence, stream, bytes) in any::<(u8, u32, [u8; 33])>(),
    ) -> Dmrd {
        Dmrd { sequence, source, destination, slot, kind, stream, burst: Burst(bytes) }
    }
}

prop_compose! {
    /// In the ten-thousandths of a degree that a login has room for.
    fn position()(north in -900_000..=900_000_i32, east in 1..=1_800_000_i32, west in any::<bool>()) -> Position {
        let east = if west { -east } else { east };
        Position { latitude: f64::from(north) / 1e4, longitude: f64::from(east) / 1e4 }
    }
}

fn system() -> impl Strategy<Value = SystemId> {
    (0..1_u32 << 20, 0..1_u16 << 12).prop_map(|(wacn, system)| SystemId { wacn, system })
}

fn block() -> impl Strategy<Value = Body> {
    use Kind::*;
    let kinds =
        [Request, Grant, Progress, End, Start, Mute, Unmute, Wait, Deny, Heartbeat, HeartbeatQuery];
    prop_oneof![
        (select(kinds.to_vec()), 0..128_u8, any::<(bool, u8, bool, u8)>()).prop_map(
            |(kind, tsn, (mute, service_options, losing_audio, interval))| {
                Body::PacketType(PacketType {
                    mute,
                    kind,
                    service_options,
                    tsn,
                    losing_audio,
                    interval,
                })
            }
        ),
        (system(), radio(), 0..16_u8, 0..16_u8).prop_map(
            |(system, unit, priority_type, priority_level)| {
                Body::Ptt(PttWord { system, unit: unit.0, priority_type, priority_level })
            }
        ),
        any::<([u8; 9], u8, u16, u8, u16, u16, u8)>().prop_map(
            |(message_indicator, algorithm, key, manufacturer, group, nid, flags)| {
                Body::Header(HeaderWord {
                    message_indicator,
                    algorithm,
                    key,
                    manufacturer,
                    group,
                    nid,
                    flags,
                })
            }
        ),
        any::<(usize, [u8; 11])>().prop_map(|(count, imbe)| Body::Voice(Voice::clear(count, imbe))),
        (12..128_u8, any::<Vec<u8>>()).prop_map(|(kind, bytes)| Body::Other(kind, bytes)),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn homebrew_packets_come_back(
        (id, hash) in any::<(u32, [u8; 32])>(),
        dmrd in dmrd(),
        (callsign, options) in ("[!-~]{0,8}", "[!-~]{0,40}"),
        (colour_code, position) in (0..16_u8, prop::option::of(position())),
        slots in select(vec![Slots::Both, Slots::Simplex, Slots::Only(Slot::One), Slots::Only(Slot::Two)]),
    ) {
        let id = RepeaterId(id);
        let with_data = [
            Packet::Data(id, dmrd),
            Packet::Key(id, hash),
            Packet::Config(id, Config { callsign, colour_code, position, slots }),
            Packet::Options(id, options),
            Packet::Moved(id, position),
            Packet::Ack(id.0),
        ];
        let bare = [Packet::Login, Packet::Ping, Packet::Logout, Packet::Nak, Packet::Pong, Packet::Closing];
        for packet in with_data.into_iter().chain(bare.map(|packet| packet(id))) {
            prop_assert_eq!(Packet::parse(&packet.encode()), Some(packet));
        }
    }

    #[test]
    fn openbridge_comes_back_unless_a_bit_is_wrong(dmrd in dmrd(), password in ".{1,80}", bit in 0..73 * 8_usize) {
        let mut signed = dmrd.sign(RepeaterId(7), &password);
        let read = verify(&signed, &password).and_then(Packet::parse);
        prop_assert_eq!(read, Some(Packet::Data(RepeaterId(7), dmrd)));
        signed[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(verify(&signed, &password), None);
    }

    #[test]
    fn a_data_burst_survives_what_each_of_its_codes_can_correct(
        (call, csbk, colour_code) in (call(), csbk(), 0..16_u8),
        damage in damage(),
    ) {
        for kind in [DataType::VOICE_HEADER, DataType::TERMINATOR] {
            let burst = flip(Burst::with_lc(colour_code, kind, &LinkControl::Voice(call)), &damage);
            prop_assert_eq!((burst.slot_type(), burst.lc(kind)), (Some(kind), Some(LinkControl::Voice(call))));
        }
        let burst = flip(Burst::data(colour_code, DataType::CSBK, &csbk.encode()), &damage);
        prop_assert_eq!((burst.slot_type(), burst.csbk()), (Some(DataType::CSBK), Some(csbk)));
    }

    #[test]
    fn a_superframe_survives_what_each_of_its_codes_can_correct(
        (call, colour_code, voice) in (call(), 0..16_u8, any::<[u8; 27]>()),
        in_emb in subsequence(Vec::from_iter((108..116).chain(148..156)), 0..=2),
        in_lc in subsequence(Vec::from_iter(0..128_usize), 0..=2),
    ) {
        let mut writer = StreamWriter::new(call, Slot::One, colour_code, 1);
        let (mut gatherer, mut found) = (EmbeddedLc::default(), Vec::new());
        for index in 0..6_u8 {
            let own = in_lc.iter().filter(|bit| **bit / 32 + 1 == usize::from(index));
            let wrong: Vec<_> = own.map(|bit| 116 + bit % 32).chain(in_emb.clone()).collect();
            let burst = flip(writer.voice(&voice).burst, &wrong);
            prop_assert_eq!(burst.frames().map(|frame| frame.data().unwrap().to_vec()).concat(), voice);
            let emb = Emb { colour_code, privacy: call.privacy };
            prop_assert!(index == 0 || burst.emb() == Some(emb));
            found.extend(gatherer.push(index, &burst));
        }
        prop_assert_eq!(found, [LinkControl::Voice(call)]);
    }

    #[test]
    fn a_gps_position_comes_back_within_its_resolution(sent in position()) {
        let LinkControl::Gps(read) = LinkControl::parse(&LinkControl::Gps(sent).encode()) else { panic!() };
        let east = (read.longitude - sent.longitude).abs();
        prop_assert!((read.latitude - sent.latitude).abs() < 2e-5 && east.min(360.0 - east) < 2e-5);
    }

    #[test]
    fn a_talker_alias_comes_back_without_control_characters(name in "a[\r\n\x1b\u{9b} -~éЖ]{0,12}") {
        let mut blocks = [None; 4];
        for lc in alias_blocks(&name) {
            let LinkControl::Alias(at, text) = LinkControl::parse(&lc.encode()) else { panic!() };
            blocks[usize::from(at)] = Some(text);
        }
        prop_assert_eq!(alias_text(&blocks), Some(name.replace(char::is_control, "")));
    }

    #[test]
    fn an_issi_payload_comes_back(blocks in vec((block(), any::<bool>(), 0..1_u16 << 14), 0..8), signal: bool) {
        let block = |(body, extended, time_offset)| p25_issi::payload::Block { extended, time_offset, body };
        let payload = Payload { signal, blocks: blocks.into_iter().map(block).collect(), truncated: false };
        prop_assert_eq!(Payload::parse(&payload.encode()), Some(payload));
    }

    #[test]
    fn issi_names_come_back(system in system(), (rfss, group, to_home) in any::<(u8, u16, bool)>()) {
        let (name, group) = (RfssName { system, rfss }, GroupId { system, talkgroup: Talkgroup(group.into()) });
        prop_assert_eq!(RfssName::parse(name.uri().host()), Some(name));
        prop_assert_eq!(GroupId::of(&group.invite(name, name, to_home, false)), Some(group));
    }

    #[test]
    fn an_issi_answer_refuses_each_other_stream_in_one_line(port in 1..=u16::MAX, format in "[\t\x1b\u{85} =a-c]{1,4}") {
        let local = ([127, 0, 0, 1], port).into();
        let offer = [sdp::offer(address(1)).body(), format!("m=video 9 x {format}\r\na=x\r\n").as_bytes()].concat();
        let answer = sdp::Description::parse(&offer).unwrap().answer(local, 1);
        let text = str::from_utf8(answer.body()).unwrap();
        prop_assert!(!text.replace("\r\n", "").contains(char::is_control));
        let refusal = text.lines().last().unwrap().strip_prefix("m=video 0 x ");
        prop_assert!(refusal.is_some_and(|formats| !formats.trim().is_empty()));
        prop_assert_eq!(sdp::Description::parse(answer.body()).unwrap().address, local);
    }

    #[test]
    fn usrp_packets_come_back(sequence: u32, samples in vec(any::<u8>(), 320), key in "[0-9A-D*#]") {
        use analog::Body::{Dtmf, Information, Unkey, Unsupported, Voice};
        for body in [Voice(&samples), Dtmf(key.chars().next().unwrap()), Unkey, Information, Unsupported] {
            let packet = analog::Packet { sequence, body };
            let datagram = packet.encode();
            prop_assert_eq!(analog::Packet::parse(&datagram), Some(packet));
        }
    }
}
