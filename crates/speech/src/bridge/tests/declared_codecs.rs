//! Codecs that an adapter declares, with frames of other durations than 20 ms.

use super::*;

const OWN: LmrId = LmrId(10);
const OTHER: LmrId = LmrId(11);

/// Linear samples with their bytes inverted, so that taking them for PCM shows. Nothing is lost in
/// it, so the tests can compare sample by sample.
fn toy(name: &'static str, sample_rate: u32, micros: u64) -> Codec {
    let silence = vec![0xFF; (2 * micros * u64::from(sample_rate) / 1_000_000) as usize].leak();
    let description = Codec::describe(name, sample_rate, Duration::from_micros(micros), silence);
    let codec = description.declare(
        || {
            Box::new(|pcm, frame| {
                for (bytes, sample) in frame.as_chunks_mut().0.iter_mut().zip(pcm) {
                    *bytes = (!sample).to_be_bytes();
                }
            })
        },
        || {
            Box::new(|frame, pcm| {
                for (sample, bytes) in pcm.iter_mut().zip(frame.unwrap_or_default().as_chunks().0) {
                    *sample = !i16::from_be_bytes(*bytes);
                }
            })
        },
    );
    codec.unwrap()
}

fn toy_30() -> Codec {
    toy("30 ms", 8_000, 30_000)
}

fn narrowband_toys() -> [Codec; 4] {
    [
        toy("10 ms", 8_000, 10_000),
        toy("22.5 ms", 8_000, 22_500),
        toy_30(),
        toy("60 ms", 8_000, 60_000),
    ]
}

fn all_toys() -> impl Iterator<Item = Codec> {
    narrowband_toys().into_iter().chain([toy("30 ms wideband", 16_000, 30_000)])
}

/// A radio of `OWN` sends each frame in its turn. They wait until `granted`.
fn radio_talks(mut script: Script, frames: &[Frame], granted: u64) -> Script {
    let duration = frames[0].codec().frame_duration();
    for (n, frame) in (0..).zip(frames.iter().cloned().map(Some).chain([None])) {
        let at = granted.max((duration * n).as_millis() as u64);
        script.inputs.push((at, Input::Radio(stream(OWN), frame)));
    }
    script
}

fn without_silent_ends(pcm: &[i16]) -> &[i16] {
    let is_sound = |sample: &i16| *sample != 0;
    &pcm[pcm.iter().position(is_sound).unwrap()..=pcm.iter().rposition(is_sound).unwrap()]
}

#[test]
fn a_sip_talker_reaches_radios_at_the_pace_of_their_frames() {
    let amr = amr(false, None);
    let said = talk(amr, &Clip::Dispatcher.wide()[..90 * 320], 0, 1);
    for codec in all_toys() {
        let script = Script { systems: vec![(OWN, codec)], ..Script::new([leg(1, amr)]) };
        let script = script.plan(0, [route(from_leg(1), &[], &[OWN])]).rtp(1, &said);
        let heard = script.plan(said.last().unwrap().at + 1, []).run().transmission(OWN);
        assert!(heard.is_even(), "{}: {:?}", codec.name(), heard.times);
        let pcm = if codec.sample_rate() == 16_000 { narrowed(&heard.pcm()) } else { heard.pcm() };
        let score = |clip: Clip| likeness(&clip.narrow()[..90 * NARROW], &pcm);
        assert!(score(Clip::Dispatcher) > 0.9 && score(Clip::Harbour) < ALIKE - 0.15);
    }
}

#[test]
fn a_radio_reaches_a_sip_leg_in_packets_of_20_ms_of_which_none_is_late() {
    let amr = amr(false, None);
    for codec in all_toys() {
        let said =
            if codec.sample_rate() == 16_000 { Clip::Engine.wide() } else { Clip::Engine.narrow() };
        let script = Script { systems: vec![(OWN, codec)], ..Script::new([leg(1, amr)]) };
        let script = script.plan(0, [route(Source::Radio(stream(OWN)), &[1], &[])]);
        let outcome = radio_talks(script, &to_frames(codec, &said).unwrap(), 0).run();
        let packets = outcome.packets(1);
        for (n, packet) in (0..).zip(&packets) {
            assert_eq!(packet.timestamp.wrapping_sub(packets[0].timestamp), 320 * n);
            assert!(packet.at <= packets[0].at + 20 * u64::from(n), "{}: {n}", codec.name());
        }
        let (spoken, sent) = (Clip::Engine.narrow().len() as u64 / 8, packets.last().unwrap().at);
        assert!(sent.abs_diff(spoken) <= 60, "{}: {spoken} ms took {sent} ms", codec.name());
        assert_heard(Clip::Engine, &listen(amr, &packets), 0.9);
        assert_eq!(outcome.times_of(MediaEvent::Drained(stream(OWN))).len(), 1);
    }
}

#[test]
fn every_sample_arrives_in_order_between_any_two_frame_durations() {
    // Loud throughout, and no whole number of any frame.
    let said: Vec<i16> = (0..4_001).map(|n| 5_000 + n).collect();
    let codecs = || narrowband_toys().into_iter().chain([Codec::Pcm]);
    for (from, to) in codecs().flat_map(|from| codecs().map(move |to| (from, to))) {
        let script = Script { systems: vec![(OWN, from), (OTHER, to)], ..Script::default() };
        let script = script.plan(0, [route(Source::Radio(stream(OWN)), &[], &[OTHER])]);
        let heard = radio_talks(script, &to_frames(from, &said).unwrap(), 0).run();
        let (heard, pair) = (heard.transmission(OTHER), (from.name(), to.name()));
        assert!(without_silent_ends(&heard.pcm()) == said, "{pair:?}");
        assert!(heard.is_even(), "{pair:?}: {:?}", heard.times);
    }
}

#[test]
fn radios_of_the_same_codec_get_its_frames_untouched_and_never_those_of_another() {
    let mut frames = to_frames(toy_30(), &Clip::Engine.narrow()[..7_200]).unwrap();
    frames[3] = Frame::lost(toy_30());
    let mut wanted = frames.clone();
    (frames[5], wanted[5]) = (Frame::new(Codec::Imbe, vec![1; 11]), Frame::lost(toy_30()));
    let script = Script { systems: vec![(OWN, toy_30()), (OTHER, toy_30())], ..Script::default() };
    let script = script.plan(0, [route(Source::Radio(stream(OWN)), &[], &[OTHER])]);
    let outcome = radio_talks(script, &frames, 0).run();
    assert_eq!(outcome.transmission(OTHER).frames, wanted);
    assert_eq!(outcome.metric("iwf_transcoded_frames_total"), 0.0);
}

#[test]
fn a_late_grant_clips_nothing_and_is_caught_up_in_a_pause() {
    let said = [vec![5_000; 4_800], vec![0; 9_600], vec![-5_000; 9_600]].concat();
    for codec in narrowband_toys() {
        let script = Script { systems: vec![(OWN, codec)], ..Script::new([leg(1, PCMU)]) };
        let script = script.plan(600, [route(Source::Radio(stream(OWN)), &[1], &[])]);
        let packets = radio_talks(script, &to_frames(codec, &said).unwrap(), 600).run().packets(1);
        assert_eq!(without_silent_ends(&listen(PCMU, &packets)).len(), said.len());
        let end = packets.last().unwrap().at;
        assert!((2_940..3_150).contains(&end), "{}: 3 s of speech ended at {end}", codec.name());
    }
}

#[cfg(feature = "soft-vocoder")]
#[test]
fn frames_of_30_ms_reach_dmr() {
    let script = Script { systems: vec![(OWN, toy_30())], ..Script::default() };
    let script = script.plan(0, [route(Source::Radio(stream(OWN)), &[], &[DMR])]);
    let frames = to_frames(toy_30(), &Clip::Engine.narrow()).unwrap();
    let heard = radio_talks(script, &frames, 0).run().transmission(DMR);
    assert!(heard.is_even());
    assert_heard(Clip::Engine, &heard.pcm(), ALIKE);
}

/// No RTP format has frames of 30 ms yet, so the buffer is driven directly.
#[test]
fn the_jitter_buffer_has_a_slot_for_each_frame_and_ends_after_half_a_second() {
    let (codec, now) = (toy_30(), Instant::now());
    let frame = |n| Coded::from(Frame::new(codec, vec![n; codec.frame_len()]));
    let due = now + Duration::from_millis(100);
    let mut buffer = jitter::JitterBuffer::new(codec.into(), timeline::Position(0), now, due, 9);
    for n in [0, 3, 1] {
        buffer.insert(now, timeline::Position(480 * i64::from(n)), vec![frame(n)]).unwrap();
    }
    let mut played = Vec::new();
    while !buffer.is_over() {
        played.push(buffer.pop().map(|(frame, _)| frame));
        buffer.wait(codec.frame_duration());
    }
    assert_eq!(played[..4], [Some(frame(0)), Some(frame(1)), None, Some(frame(3))]);
    assert_eq!(played[4..], vec![None; 17]);
}
