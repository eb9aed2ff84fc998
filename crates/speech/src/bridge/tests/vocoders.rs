//! AMBE+2 and IMBE in software.

use super::*;

#[test]
fn amr_wb_reaches_dmr_and_p25_to_its_last_syllable() {
    let codec = amr(false, None);
    let said = talk(codec, &Clip::Dispatcher.wide(), 0, 1);
    let script = Script::new([leg(1, codec)]).plan(0, [route(from_leg(1), &[], &[DMR, P25])]);
    let outcome = script.rtp(1, &said).plan(said.last().unwrap().at + 1, []).run();
    for lmr in [DMR, P25] {
        let heard = outcome.transmission(lmr);
        assert!(heard.is_even() && heard.frames.len() == said.len() + 3);
        assert_heard(Clip::Dispatcher, &heard.pcm(), ALIKE);
    }
    assert_eq!(outcome.transcoders, 1.0);
}

#[test]
fn a_digital_radio_reaches_everyone_despite_a_late_grant_and_lost_frames() {
    for (lmr, codec, other) in [(DMR, Codec::AmbePlus2, P25), (P25, Codec::Imbe, DMR)] {
        let mut frames = to_frames(codec, &Clip::Engine.narrow()).unwrap();
        for frame in frames.iter_mut().skip(25).step_by(50) {
            *frame = Frame::lost(codec);
        }
        let script = Script::new([leg(1, amr(false, None))]);
        let script =
            script.plan(400, [route(Source::Radio(stream(lmr)), &[1], &[lmr, other, ANALOG])]);
        let outcome = script.radio(lmr, &frames, 400).run();
        assert_heard(Clip::Engine, &listen(amr(false, None), &outcome.packets(1)), ALIKE);
        assert_heard(Clip::Engine, &outcome.transmission(ANALOG).pcm(), ALIKE);
        assert_eq!(outcome.transmission(lmr).frames, frames);
        let converted = outcome.transmission(other);
        assert_heard(Clip::Engine, &converted.pcm(), ALIKE);
        assert_eq!(converted.frames.len(), frames.len(), "no PCM, so no delay to flush");
    }
}
