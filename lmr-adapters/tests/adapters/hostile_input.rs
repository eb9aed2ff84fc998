//! Seeded damage and disorder: nothing panics, events stay in order, and everything ends.

use lmr_adapters::usrp::packet::{
    Body, {self as analog},
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::bench::*;

fn shake(mut bench: Bench, codec: Codec, datagrams: &[Vec<u8>], seed: u64) -> Bench {
    let mut rng = StdRng::seed_from_u64(seed);
    for step in 0..600 {
        let mut bytes = datagrams[(step + rng.random_range(0..3)) % datagrams.len()].clone();
        let at = rng.random_range(0..bytes.len().min(56));
        match rng.random_range(0..8) {
            0 => bytes.truncate(at),
            1 | 2 => bytes[at] = rng.random(),
            _ => {}
        }
        bench.datagram_in(0, address(rng.random_range(1..=2)), bytes);
        let id = ChannelId(rng.random_range(0..3));
        let to = *[group(9), group(8), private(101)].choose(&mut rng).unwrap();
        let priority = *[Priority::Normal, Priority::Emergency].choose(&mut rng).unwrap();
        bench.command(match rng.random_range(0..30) {
            0..3 => Command::Open(id, channel(to, priority, &[101])),
            3 => Command::Close(id),
            4..7 => Command::Start(id, Talker::new(DISPATCHER)),
            7 => Command::End(id),
            8 => Command::Alert { to: RadioId(101), from: DISPATCHER },
            _ => Command::Frame(id, numbered(codec, 1..2).remove(0)),
        });
        bench.wait(rng.random_range(0..40));
    }
    bench.wait(25_000);
    assert!(!bench.heard().is_empty() && bench.heard().iter().all(|heard| heard.end.is_some()));
    bench
}

#[test]
fn dmr_keeps_each_slot_to_one_stream_and_ends_them_all() {
    let packets = [101, 102].map(|radio| stream(writer(radio, group(9)), &ambe(0..60))).concat();
    let datagrams: Vec<_> =
        packets.iter().map(|dmrd| Packet::Data(RepeaterId(1), *dmrd).encode()).collect();
    for seed in 0..20 {
        let mut bench = shake(Bench::master(2, ""), Codec::AmbePlus2, &datagrams, seed);
        for (site, slot) in [(1, Slot::One), (1, Slot::Two), (2, Slot::One), (2, Slot::Two)] {
            let mut on_air = None;
            for dmrd in bench.bursts(site).iter().filter(|dmrd| dmrd.slot == slot) {
                let (before, after) = match dmrd.kind {
                    BurstKind::Data(DataType::VOICE_HEADER) => (None, Some(dmrd.stream)),
                    BurstKind::Data(DataType::TERMINATOR) => (Some(dmrd.stream), None),
                    BurstKind::Data(_) => (None, None),
                    BurstKind::Voice(_) => (Some(dmrd.stream), Some(dmrd.stream)),
                };
                assert_eq!(std::mem::replace(&mut on_air, after), before, "seed {seed}");
            }
            assert_eq!(on_air, None, "seed {seed}");
        }
        // The repeaters do not ping, so they are gone after `link_timeout`.
        bench.wait(36_000);
        assert_eq!(bench.machine.poll_timeout(), None, "seed {seed}");
    }
}

#[test]
fn usrp_ends_unkeyed() {
    let body = |sequence| if sequence % 20 == 0 { Body::Unkey } else { Body::Voice(&[9; 320]) };
    let datagrams: Vec<_> = (1..200)
        .map(|sequence| analog::Packet { sequence, body: body(sequence) }.encode())
        .collect();
    for seed in 0..20 {
        let bench = shake(crate::analog_channel::start(""), Codec::Pcm, &datagrams, seed);
        let last = analog::Packet::parse(&bench.sent.last().unwrap().2).unwrap();
        assert_eq!((last.body, bench.machine.poll_timeout()), (Body::Unkey, None), "seed {seed}");
    }
}
