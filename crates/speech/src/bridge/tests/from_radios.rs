//! Radios to RTP and to other radios: the backlog.

use super::*;

fn analog(pcm: &[i16]) -> Vec<Frame> {
    to_frames(Codec::Pcm, pcm).unwrap()
}

fn from_analog(legs: Vec<RtpLeg>, radios: &[LmrId], pcm: &[i16], granted: u64) -> Script {
    let ids: Vec<_> = legs.iter().map(|leg| leg.leg.0).collect();
    let route =
        plan::Route { ssrc: Some(42), ..route(Source::Radio(stream(ANALOG)), &ids, radios) };
    Script::new(legs).plan(granted, [route]).radio(ANALOG, &analog(pcm), granted)
}

fn modes(codec: SpeechCodec, packets: &[Rtp]) -> Vec<u8> {
    let frames = packets.iter().flat_map(|packet| payload::unpack(codec, &packet.payload).unwrap());
    let mut modes: Vec<_> = frames.filter_map(|frame| frame.mode()).collect();
    modes.dedup();
    modes
}

#[test]
fn a_radio_is_heard_in_every_format_as_one_even_stream() {
    for (codec, ptime) in
        [(amr(false, None), 20), (amr(true, None), 100), (PCMU, 40), (SpeechCodec::Pcma, 20)]
    {
        let terms = RtpLeg { ptime: Duration::from_millis(ptime), ..leg(1, codec) };
        let outcome = from_analog(vec![terms], &[], &Clip::Engine.narrow(), 0).run();
        let packets = outcome.packets(1);
        assert_heard(Clip::Engine, &listen(codec, &packets), 0.92);
        assert!(packets[0].marker && packets.iter().all(|packet| packet.ssrc == 42));
        for [a, b] in packets.array_windows() {
            assert_eq!((b.marker, b.sequence.wrapping_sub(a.sequence)), (false, 1));
            assert_eq!(
                b.timestamp.wrapping_sub(a.timestamp),
                ptime as u32 * codec.clock_rate() / 1000
            );
            assert!(b.at - a.at == ptime || b == packets.last().unwrap());
        }
        assert_eq!(
            outcome.times_of(MediaEvent::Drained(stream(ANALOG))),
            [packets.last().unwrap().at]
        );
        assert_eq!(outcome.times_of(MediaEvent::RadioSpeech(stream(ANALOG)))[..3], [0, 200, 400]);
    }
}

#[test]
fn a_late_grant_clips_nothing_and_is_caught_up_in_a_pause() {
    let said = [Clip::Engine.narrow(), vec![0; 8_000], Clip::Harbour.narrow()].concat();
    let packets = from_analog(vec![leg(1, PCMU)], &[], &said, 400).run().packets(1);
    let sent: Vec<_> = packets.iter().flat_map(|packet| packet.payload.clone()).collect();
    assert_eq!(Some(sent), payload::pack(PCMU, &[Coded::Pcm(said.clone())]));
    assert!(packets.array_windows().all(|[a, b]| b.timestamp.wrapping_sub(a.timestamp) == 160));
    assert_eq!(packets[0].at, 400);
    assert!(packets.last().unwrap().at <= said.len() as u64 / 8 + 60);
}

#[test]
fn towards_radios_only_a_long_pause_is_shortened() {
    for (pause, cut) in [(600, 0..=0), (2_000, 15..=20)] {
        let said = [Clip::Engine.narrow(), vec![0; 8 * pause], Clip::Harbour.narrow()].concat();
        let outcome = from_analog(vec![], &[LOUD], &said, 400).run();
        let heard = outcome.transmission(LOUD);
        assert!(heard.is_even() && cut.contains(&(said.len() / NARROW - heard.frames.len())));
        assert!(
            [Clip::Engine, Clip::Harbour]
                .iter()
                .all(|clip| likeness(&clip.narrow(), &heard.pcm()) > 0.97)
        );
        assert!(outcome.times_of(MediaEvent::Drained(stream(ANALOG)))[0] >= heard.end.unwrap());
    }
}

#[test]
fn ten_listeners_cost_one_encoder() {
    let said = Clip::Engine.narrow();
    let legs = (1..=10).map(|id| leg(id, amr(id % 2 == 0, None)));
    let outcome = from_analog(legs.collect(), &[], &said, 0).run();
    let frames = said.len() / NARROW + 1;
    assert!((1..=10).all(|id| outcome.packets(id).len() == frames));
    assert_eq!(
        (outcome.transcoders, outcome.metric("iwf_transcoded_frames_total")),
        (1.0, frames as f64)
    );
}

#[test]
fn the_mode_follows_the_setting_the_mode_set_and_requests() {
    let codecs = [
        amr(true, None),
        amr(true, Some(0b11)),
        amr(true, Some(1 << 8)),
        amr(true, Some(0b1_0001)),
    ];
    let legs = (1..).zip(codecs).map(|(id, codec)| leg(id, codec));
    let mut script = from_analog(legs.collect(), &[], &Clip::Engine.narrow(), 0);
    script.settings.amr_wb_mode = 4;
    // Mode 1 is outside the set, and 15 withdraws the request.
    let requests =
        packetise(codecs[3], 500, 500, [0, 1, 15].into_iter().map(|cmr| vec![cmr << 4, 0x7C]));
    let outcome = script.rtp(4, &requests).run();
    let sent = [1, 2, 3, 4].map(|id| modes(codecs[0], &outcome.packets(id)));
    assert_eq!(sent, [vec![4], vec![1], vec![8], vec![4, 0, 4]]);
    assert_eq!(modes(codecs[0], &outcome.packets(4)[26..75]), [0]);
    assert_heard(Clip::Engine, &listen(codecs[3], &outcome.packets(4)), 0.85);
}

#[test]
fn a_revoked_radio_stops_at_once() {
    let script = from_analog(vec![leg(1, PCMU)], &[LOUD], &Clip::Engine.narrow(), 1_000);
    let outcome = script.plan(2_010, []).run();
    assert!(outcome.packets(1).last().unwrap().at < 2_010);
    assert_eq!(outcome.transmission(LOUD).end, Some(2_010));
    assert!(outcome.times_of(MediaEvent::Drained(stream(ANALOG))).is_empty());
}

#[test]
fn a_key_up_with_no_speech_is_drained() {
    let outcome = from_analog(vec![leg(1, amr(false, None))], &[LOUD], &[], 0).run();
    assert_eq!(
        outcome.outputs.last(),
        Some(&(0, Output::Event(MediaEvent::Drained(stream(ANALOG)))))
    );
    assert!(outcome.packets(1).is_empty() && outcome.transmissions(LOUD).is_empty());
}

#[test]
fn gain_from_radios_is_applied() {
    let script = Script::new([]).plan(0, [route(Source::Radio(stream(LOUD)), &[], &[ANALOG])]);
    assert_eq!(
        script.radio(LOUD, &analog(&[1_000; NARROW]), 0).run().transmission(ANALOG).pcm(),
        [501; NARROW]
    );
}

#[test]
fn dmr_reaches_dmr_with_no_vocoder() {
    let mut frames: Vec<_> = (0..50).map(|n| Frame::new(Codec::AmbePlus2, vec![n; 9])).collect();
    frames[7] = Frame::lost(Codec::AmbePlus2);
    let script = Script::new([]).plan(0, [route(Source::Radio(stream(DMR)), &[], &[DMR])]);
    let outcome = script.radio(DMR, &frames, 0).run();
    assert_eq!((outcome.transmission(DMR).frames, outcome.transcoders), (frames, 0.0));
}

#[test]
fn a_leg_that_negotiated_the_radio_codec_needs_no_vocoder_either_way() {
    for (lmr, codec) in [(DMR, SpeechCodec::AmbePlus2), (P25, SpeechCodec::Imbe)] {
        let mbe = Coding::from(codec).frame_codec().unwrap();
        let frames: Vec<_> = (0..50).map(|n| Frame::new(mbe, vec![n; mbe.frame_len()])).collect();
        let terms = RtpLeg { ptime: Duration::from_millis(60), ..leg(1, codec) };
        let script = Script::new([terms]).plan(0, [route(Source::Radio(stream(lmr)), &[1], &[])]);
        let up = script.radio(lmr, &frames, 0).run();
        let script = Script::new([leg(1, codec)]).plan(0, [route(from_leg(1), &[], &[lmr])]);
        let down = script.rtp(1, &up.packets(1)).plan(1_050, []).run();
        assert_eq!(down.transmission(lmr).frames, frames);
        assert!([up, down].iter().all(|o| o.metric("iwf_transcoded_frames_total") == 0.0));
    }
}

#[cfg(not(feature = "soft-vocoder"))]
#[test]
fn with_no_vocoder_dmr_is_not_keyed_and_the_others_still_hear() {
    let outcome = from_analog(vec![], &[DMR, LOUD], &[1_000; 10 * NARROW], 0).run();
    assert!(outcome.transmissions(DMR).is_empty() && outcome.dropped("no_vocoder") >= 10);
    assert_eq!(outcome.transmission(LOUD).frames.len(), 10);
}

#[test]
fn the_failure_tone_is_four_beeps() {
    let outcome = Script::new([]).plan(0, [route(Source::FailureTone, &[], &[ANALOG])]).run();
    let heard = outcome.transmission(ANALOG);
    let mut sounding: Vec<_> = heard.pcm().chunks(NARROW).map(|pcm| pcm[5] > 7_000).collect();
    sounding.dedup();
    assert!(heard.is_even() && sounding.iter().filter(|on| **on).count() == 4);
    assert_eq!(outcome.times_of(MediaEvent::ToneEnded(BridgeId::Call(CallId(1)))).len(), 1);
}
