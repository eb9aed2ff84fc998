//! RTP to radios: the jitter buffer.

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::*;

fn to_analog(codec: SpeechCodec, packets: &[Rtp]) -> Outcome {
    Script::new([leg(1, codec)]).plan(0, [route(from_leg(1), &[], &[ANALOG])]).rtp(1, packets).run()
}

#[test]
fn every_format_is_heard_evenly_after_the_jitter_delay() {
    let formats = [
        (amr(false, None), 1),
        (amr(true, None), 4),
        (amr(false, None), 12),
        (PCMU, 1),
        (SpeechCodec::Pcma, 2),
    ];
    for (codec, frames) in formats {
        let outcome = to_analog(codec, &talk(codec, &Clip::Dispatcher.wide(), 100, frames));
        let heard = outcome.transmission(ANALOG);
        assert!(heard.is_even() && heard.times[0] == 130, "{codec:?} {:?}", heard.times);
        assert_heard(Clip::Dispatcher, &heard.pcm(), 0.92);
    }
}

#[test]
fn g711_need_not_come_in_whole_frames() {
    let codes = payload::pack(PCMU, &encode(PCMU, &Clip::Engine.wide())).unwrap();
    for ptime in [10, 30] {
        let packets =
            packetise(PCMU, 0, ptime, codes.chunks(8 * ptime as usize).map(<[u8]>::to_vec));
        let frames = to_analog(PCMU, &packets).transmission(ANALOG).frames;
        let heard =
            payload::pack(PCMU, &frames.into_iter().map(Coded::from).collect::<Vec<_>>()).unwrap();
        assert_eq!(payload::unpack(PCMU, &heard[..codes.len()]), payload::unpack(PCMU, &codes));
    }
}

#[test]
fn five_packets_at_a_time_are_paced_evenly_and_none_is_dropped() {
    for phase in 0..5 {
        let mut packets = count(0..100, 20 * phase);
        for packet in &mut packets {
            packet.at = packet.at / 100 * 100 + 80;
        }
        let heard = to_analog(PCMU, &packets).transmission(ANALOG);
        assert!(heard.is_even());
        assert_eq!(numbers(&heard.frames), Vec::from_iter(0..100));
        assert_eq!(numbers(&heard.frames[10..100]).len(), 90, "the buffer has adapted");
    }
}

#[test]
fn reordered_and_repeated_packets_are_played_in_order_once() {
    let mut packets = count(0..50, 0);
    packets[0].at += 25;
    packets[20].at += 25;
    packets.push(Rtp { at: 615, ..packets[30].clone() });
    let outcome = to_analog(PCMU, &packets);
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames[..50]), Vec::from_iter(0..50));
    assert_eq!(outcome.dropped("duplicate"), 1);
    assert_eq!(outcome.metric("iwf_rtp_packets_lost_total"), 0.0);
}

#[test]
fn a_lost_packet_is_concealed_in_its_place_and_counted() {
    let mut packets = count(0..50, 0);
    packets.drain(20..23);
    packets.remove(10);
    let outcome = to_analog(PCMU, &packets);
    let heard = outcome.transmission(ANALOG);
    assert_eq!(numbers(&heard.frames[23..50]), Vec::from_iter(23..50));
    assert!(heard.pcm()[10 * NARROW + 80].abs() > 10_000);
    assert_eq!(outcome.metric("iwf_rtp_packets_lost_total"), 4.0);
}

#[test]
fn a_new_ssrc_or_a_jump_in_timestamps_loses_nothing() {
    let jumps: [fn(&mut Rtp); 4] = [
        |packet| (packet.ssrc, packet.sequence) = (8, packet.sequence.wrapping_add(9_000)),
        |packet| packet.timestamp = packet.timestamp.wrapping_add(1 << 30),
        |packet| packet.timestamp = packet.timestamp.wrapping_sub(1 << 30),
        |packet| packet.timestamp = packet.timestamp.wrapping_sub(800),
    ];
    for jump in jumps {
        let mut packets = count(0..60, 0);
        for packet in &mut packets[30..] {
            jump(packet);
        }
        let heard = to_analog(PCMU, &packets).transmission(ANALOG);
        assert_eq!(numbers(&heard.frames[..60]), Vec::from_iter(0..60));
    }
}

/// 5% loss, and up to 60 ms of jitter.
pub(super) fn mistreat(packets: &mut Vec<Rtp>, seed: u64) {
    let mut rng = SmallRng::seed_from_u64(seed);
    packets.retain_mut(|packet| {
        packet.at += rng.random_range(0..=60);
        rng.random_ratio(95, 100)
    });
}

#[test]
fn speech_survives_loss_and_jitter() {
    let codec = amr(false, None);
    let clean = talk(codec, &Clip::Dispatcher.wide(), 0, 1);
    for seed in 0..5 {
        let mut packets = clean.clone();
        mistreat(&mut packets, seed);
        let outcome = to_analog(codec, &packets);
        let heard = outcome.transmission(ANALOG);
        assert!(heard.is_even() && outcome.dropped("late") <= 2);
        assert_heard(Clip::Dispatcher, &heard.pcm(), ALIKE);
    }
}

#[test]
fn a_party_with_jitter_starts_its_next_burst_with_more_delay() {
    let mut first = count(0..50, 0);
    first[10].at += 90;
    let outcome = to_analog(PCMU, &[first, count(0..50, 5_000)].concat());
    let starts: Vec<_> = outcome.transmissions(ANALOG).iter().map(|heard| heard.times[0]).collect();
    assert_eq!((starts, outcome.dropped("late")), (vec![30, 5_100], 1));
}

#[test]
fn a_pause_in_dtx_keeps_its_length_and_the_transmitter_keyed() {
    use codec_core::{
        codecs::amr::AmrCodec,
        types::{CodecConfig, FrameKind, VariableRateCodec},
    };
    let said = [Clip::Engine.wide(), vec![0; 32_000], Clip::Harbour.wide()].concat();
    let config = CodecConfig::amr_wb().with_amr_mode_set(&[2]).with_amr_dtx(true);
    let mut encoder = AmrCodec::new(&config).unwrap();
    let payloads = said.chunks(320).map(|pcm| {
        let frame = encoder.encode_frame(pcm).unwrap();
        match frame.kind {
            FrameKind::Speech => [&[0xF0, 2 << 3 | 4], &frame.data[..]].concat(),
            FrameKind::ComfortNoise => [&[0xF0, 9 << 3 | 4], &frame.data[..]].concat(),
            _ => Vec::new(),
        }
    });
    let mut packets = packetise(amr(true, None), 0, 20, payloads);
    packets.retain(|packet| !packet.payload.is_empty());
    for (n, packet) in (0..).zip(&mut packets) {
        packet.sequence = n;
    }
    assert!(packets.len() < said.len() / 320 - 70);

    let outcome = to_analog(amr(true, None), &packets);
    let heard = outcome.transmission(ANALOG);
    assert!(heard.is_even() && likeness(&narrowed(&said), &heard.pcm()) > 0.9);
    assert_eq!(outcome.metric("iwf_rtp_packets_lost_total"), 0.0);
}

#[test]
fn each_system_has_its_own_gain() {
    let script = Script::new([leg(1, PCMU)]).plan(0, [route(from_leg(1), &[], &[ANALOG, LOUD])]);
    let outcome = script.rtp(1, &count(60..70, 0)).run();
    let [plain, loud] = [ANALOG, LOUD].map(|lmr| f32::from(outcome.transmission(lmr).pcm()[0]));
    assert!((loud / plain - 2.0).abs() < 0.01);
}

#[test]
fn no_datagram_stops_the_bridge() {
    let mut rng = SmallRng::seed_from_u64(1);
    for codec in [amr(false, None), amr(true, None), PCMU] {
        let mut script = Script::new([leg(1, codec), leg(2, codec), leg(3, SpeechCodec::Pcma)]);
        script = script.plan(0, [route(from_leg(1), &[2, 3], &[ANALOG])]);
        for packet in talk(codec, &Clip::Engine.wide(), 0, 1) {
            for _ in 0..4 {
                let mut bytes = packet.bytes().to_vec();
                bytes[rng.random_range(0..16)] = rng.random();
                bytes.truncate(rng.random_range(0..4 * bytes.len()));
                script.inputs.push((packet.at, Input::Rtp(LegId(1), party(1), bytes.into())));
            }
        }
        let outcome = script.run();
        assert!(outcome.dropped("malformed") > 0 && outcome.dropped("payload_type") > 0);
    }
}
