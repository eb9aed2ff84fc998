//! From one leg to others.

use super::*;

fn between(legs: impl IntoIterator<Item = RtpLeg>) -> Script {
    let script = Script::new(legs);
    let listeners = Vec::from_iter(2..=script.legs.len() as u64);
    script.plan(0, [route(from_leg(1), &listeners, &[])])
}

#[test]
fn the_same_codec_is_relayed_at_once_in_either_packing() {
    let codecs = [amr(true, None), amr(true, None), amr(false, Some(0b111))];
    let mut said = talk(codecs[0], &Clip::Engine.wide(), 0, 2);
    said.remove(10);
    said[20].payload[0] = 0x10;
    let terms = |(id, codec)| RtpLeg { ptime: Duration::from_millis(40), ..leg(id, codec) };
    let outcome = between((1..).zip(codecs).map(terms)).rtp(1, &said).run();
    assert_eq!(outcome.metric("iwf_transcoded_frames_total"), 0.0);
    for (id, codec) in [(2, codecs[1]), (3, codecs[2])] {
        let heard = outcome.packets(id);
        let essence = |codec, packets: &[Rtp]| -> Vec<_> {
            let essence = |p: &Rtp| {
                let numbers = (
                    p.sequence.wrapping_sub(packets[0].sequence),
                    p.timestamp.wrapping_sub(packets[0].timestamp),
                );
                (p.at, p.marker, p.ssrc, numbers, payload::unpack(codec, &p.payload))
            };
            packets.iter().map(essence).collect()
        };
        assert_eq!(essence(codec, &heard), essence(codecs[0], &said));
        assert!(heard.iter().all(|packet| payload::mode_request(&packet.payload).is_none()));
    }
}

#[test]
fn another_codec_or_a_forbidden_mode_is_transcoded() {
    let codecs = [amr(false, None), PCMU, amr(false, Some(0b11))];
    let script = between((1..).zip(codecs).map(|(id, codec)| leg(id, codec)));
    let outcome = script.rtp(1, &talk(codecs[0], &Clip::Engine.wide(), 0, 1)).run();
    assert_heard(Clip::Engine, &listen(codecs[1], &outcome.packets(2)), 0.92);
    assert_heard(Clip::Engine, &listen(codecs[2], &outcome.packets(3)), 0.85);
    assert_eq!(
        payload::unpack(codecs[2], &outcome.packets(3)[0].payload).unwrap()[0].mode(),
        Some(1)
    );
    assert_eq!(outcome.transcoders, 1.0);
}

#[test]
fn encrypted_packets_go_untouched_and_only_to_those_with_the_key() {
    let secret = |id| RtpLeg { encrypted: true, ..leg(id, PCMU) };
    let script = Script::new([secret(1), secret(2), leg(3, PCMU)]);
    let mut script = script.plan(0, [route(from_leg(1), &[2, 3], &[ANALOG])]);
    // It has padding, of a length that only the key reveals.
    let packet = Bytes::from([&[0xA0], &count(250..251, 0)[0].bytes()[1..]].concat());
    script.inputs.push((0, Input::Rtp(LegId(1), party(1), packet.clone())));
    let outcome = script.run();
    assert_eq!(Vec::from_iter(outcome.datagrams(2)), [(0, party(2), &packet)]);
    assert!(outcome.packets(3).is_empty() && outcome.transmissions(ANALOG).is_empty());
    assert_eq!(outcome.dropped("encrypted"), 1);
}

#[test]
fn only_the_negotiated_party_is_heard() {
    let outcome =
        between([leg(1, PCMU), leg(2, PCMU)]).rtp_from(1, party(9), &count(0..10, 0)).run();
    assert!(outcome.outputs.is_empty());
    assert_eq!(outcome.dropped("stranger"), 10);
}

#[test]
fn with_nat_learning_the_first_source_is_the_party() {
    let mut script = between([leg(1, PCMU), leg(2, PCMU)]);
    script.settings.nat_learning = true;
    let script =
        script.rtp_from(2, party(8), &count(0..1, 0)).rtp_from(2, party(9), &count(1..2, 10));
    let outcome = script.rtp(1, &count(0..1, 20)).run();
    assert_eq!(Vec::from_iter(outcome.datagrams(2).map(|(_, to, _)| to)), [party(8)]);
    assert_eq!(outcome.dropped("stranger"), 1);
}

#[test]
fn a_party_on_hold_is_sent_nothing_but_is_still_heard() {
    let routes = [route(from_leg(1), &[2], &[]), route(from_leg(2), &[1], &[])];
    let mut script = Script::new([leg(1, PCMU), leg(2, PCMU)]).plan(0, routes.clone());
    script.legs[1].remote = None;
    let outcome = script.plan(90, routes).rtp(1, &count(0..10, 0)).rtp(2, &count(0..10, 0)).run();
    assert_eq!((outcome.packets(1).len(), outcome.packets(2).len()), (10, 5));
}

#[test]
fn a_listener_sees_one_numbering_across_talkers() {
    let script =
        Script::new([1, 2, 3].map(|id| leg(id, PCMU))).plan(0, [route(from_leg(1), &[3], &[])]);
    let script =
        script.plan(1_000, [plan::Route { ssrc: Some(42), ..route(from_leg(2), &[3], &[]) }]);
    let heard = script.rtp(1, &count(0..10, 0)).rtp(2, &count(0..10, 1_000)).run().packets(3);
    assert!(heard.array_windows().all(|[a, b]| b.sequence.wrapping_sub(a.sequence) == 1));
    assert_eq!(heard[10].timestamp.wrapping_sub(heard[0].timestamp), 8_000);
    assert_eq!((heard[9].ssrc, heard[10].ssrc, heard[10].marker), (7, 42, true));
}

#[test]
fn packets_that_are_only_buffered_may_wait_and_relayed_ones_may_not() {
    let codec = amr(false, None);
    let mut said = talk(codec, &Clip::Engine.wide(), 0, 1);
    to_radios::mistreat(&mut said, 1);
    for legs in
        [vec![leg(1, codec), leg(2, PCMU)], vec![leg(1, codec), leg(2, PCMU), leg(3, codec)]]
    {
        let [eager, lazy] =
            [false, true].map(|lazy| Script { lazy, ..between(legs.clone()).rtp(1, &said) }.run());
        assert!(eager.datagrams(2).count() > 100);
        assert!([2, 3].into_iter().all(|id| eager.datagrams(id).eq(lazy.datagrams(id))));
        let reports = |outcome: &Outcome| outcome.times_of(MediaEvent::Speech(LegId(1)));
        assert_eq!(reports(&eager) == reports(&lazy), legs.len() == 3, "whether anything waited");
    }
}
