//! A relayed listener's `ptime` and mode request.

use super::*;

fn relayed(codec: SpeechCodec, ptime: u64, said: &[Rtp]) -> Vec<Rtp> {
    let listener = RtpLeg { ptime: Duration::from_millis(ptime), ..leg(2, codec) };
    let script = Script::new([leg(1, codec), listener]).plan(0, [route(from_leg(1), &[2], &[])]);
    let outcome = script.rtp(1, said).run();
    assert_eq!(outcome.metric("iwf_transcoded_frames_total"), 0.0);
    outcome.packets(2)
}

/// Each frame of AMR-WB with its time from the first, in the order of the sequence numbers.
fn timed_frames(codec: SpeechCodec, packets: &[Rtp]) -> Vec<(u32, Coded)> {
    let mut sorted = packets.to_vec();
    sorted.sort_by_key(|packet| packet.sequence.wrapping_sub(packets[0].sequence));
    let frames = |packet: Rtp| {
        let start = packet.timestamp.wrapping_sub(packets[0].timestamp);
        (start..).step_by(320).zip(payload::unpack(codec, &packet.payload).unwrap())
    };
    sorted.into_iter().flat_map(frames).collect()
}

fn steps(packets: &[Rtp]) -> Vec<i16> {
    packets.array_windows().map(|[a, b]| b.sequence.wrapping_sub(a.sequence) as i16).collect()
}

#[test]
fn packets_are_split_and_joined_and_no_frame_changes() {
    let codec = amr(false, None);
    for (talker, listener) in [(5, 2), (1, 3), (2, 3), (3, 1), (12, 5)] {
        let said = talk(codec, &Clip::Engine.wide()[..61 * 320], 0, talker);
        let heard = relayed(codec, 20 * listener as u64, &said);
        assert_eq!(timed_frames(codec, &heard), timed_frames(codec, &said));
        assert_eq!(heard.len(), 61_usize.div_ceil(listener), "{talker} to {listener}");
        assert!(steps(&heard).iter().all(|&step| step == 1));
        assert_eq!(heard.iter().rposition(|packet| packet.marker), Some(0));
        // The last frames do not wait long for others.
        assert!(heard.last().unwrap().at <= said.last().unwrap().at + 20 * talker as u64 + 40);
    }
}

#[test]
fn g711_is_cut_at_any_sample() {
    let samples: Vec<u8> = (0..2400).map(|n| (n % 127) as u8).collect();
    for (talker, listener) in [(30, 20), (10, 20), (20, 30), (30, 30)] {
        let said = packetise(PCMU, 0, talker, samples.chunks(8 * talker as usize).map(Vec::from));
        let heard = relayed(PCMU, listener, &said);
        let payloads = heard.iter().map(|packet| &packet.payload[..]);
        assert!(payloads.eq(samples.chunks(8 * listener as usize)), "{talker} to {listener}");
        let is_even =
            |[a, b]: &[Rtp; 2]| b.timestamp.wrapping_sub(a.timestamp) == 8 * listener as u32;
        assert!(heard.array_windows().all(is_even));
    }
}

#[test]
fn loss_and_reordering_stay_visible_in_packets_of_another_size() {
    let codec = amr(true, None);
    for (talker, listener) in [(4, 40), (1, 60)] {
        let mut said = talk(codec, &Clip::Engine.wide()[..60 * 320], 0, talker);
        said[7].at = said[11].at + 1;
        said.remove(4);
        let heard = relayed(codec, listener, &said);
        assert_eq!(timed_frames(codec, &heard), timed_frames(codec, &said));
        let span: i16 = steps(&heard).iter().sum();
        assert_eq!(span as usize + 1 - heard.len(), talker.div_ceil(2), "the lost numbers");
        assert!(steps(&heard).iter().any(|&step| step < 0));
    }
}

#[test]
fn a_listener_that_requests_a_lower_mode_gets_it_for_as_long_as_it_does() {
    let codec = amr(true, None);
    let said = talk(codec, &Clip::Engine.wide()[..90 * 320], 0, 1);
    // No speech, and a request for mode 0; and then the end of that request.
    let requests = packetise(codec, 590, 600, [vec![0x00, 0x7C], vec![0xF0, 0x7C]].into_iter());
    let script = Script::new([1, 2, 3].map(|id| leg(id, codec)));
    let script = script.plan(0, [route(from_leg(1), &[2, 3], &[])]);
    let outcome = script.rtp(1, &said).rtp(2, &requests).run();
    let mode = |packet: &Rtp| payload::unpack(codec, &packet.payload).unwrap()[0].mode().unwrap();
    let heard = outcome.packets(2);
    for packet in &heard {
        assert_eq!(mode(packet), if (590..1190).contains(&packet.at) { 0 } else { 2 });
    }
    assert!(heard.len() >= 88 && steps(&heard).iter().all(|&step| step == 1));
    assert_eq!(timed_frames(codec, &outcome.packets(3)), timed_frames(codec, &said));
    assert!(outcome.times_of(MediaEvent::Speech(LegId(2))).is_empty());
    assert_eq!(outcome.dropped("no_floor"), 0);
}
