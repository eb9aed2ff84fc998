//! What must hold for any bytes that arrive as speech. Each check panics if it does not.

use mcptt_core::media::SpeechCodec;

use crate::{
    ambeserver::packet::{self, ChipRate, Control},
    bridge::fuzz::check_datagrams,
    codec::{AmrWbCodec, Coding, Decoder, TICKS_PER_PCM_SAMPLE, payload},
};

/// The decoders cost far more than the parsers.
const DECODED_FRAMES: usize = 8;

/// The frames of a stream's RTP payloads survive being packed again, and decode. Each is also
/// taken as a whole datagram, of RTP or RTCP.
pub fn check_speech_payloads<'a>(codec: SpeechCodec, payloads: impl Iterator<Item = &'a [u8]>) {
    let payloads: Vec<_> = payloads.collect();
    check_datagrams(codec, &payloads);
    let mut stream = Vec::new();
    for frames in payloads.iter().filter_map(|bytes| payload::unpack(codec, bytes)) {
        let packed = payload::pack(codec, &frames).expect("what was unpacked can be packed");
        assert_eq!(payload::unpack(codec, &packed).as_ref(), Some(&frames));
        stream.extend(frames);
    }
    let coding = Coding::from(codec);
    let decoders = [AmrWbCodec::Rust, AmrWbCodec::Auto].map(|amr_wb| Decoder::with(coding, amr_wb));
    for mut decoder in decoders.into_iter().flatten() {
        for frame in stream.iter().take(DECODED_FRAMES) {
            let samples = decoder.decode(frame).len();
            assert!(
                samples == coding.samples() || TICKS_PER_PCM_SAMPLE * samples == frame.ticks(),
                "{samples} samples"
            );
        }
    }
}

/// An AMBEserver answer holds at most one kind of thing, and its frame survives being sent back.
pub fn check_ambeserver_answer(datagram: &[u8]) {
    for rate in ChipRate::ALL {
        let codec = rate.codec();
        let controls = [Control::Reset, Control::ParityOff, Control::Rate(rate), Control::Init];
        let outcomes = controls.iter().filter_map(|control| control.outcome(datagram)).count();
        let frame = packet::answer(codec, datagram);
        assert!(outcomes + usize::from(frame.is_some()) <= 1);
        assert!(!packet::has_parity(datagram) || Control::Reset.outcome(datagram) == Some(true));
        if let Some(frame) = frame {
            assert_eq!(packet::answer(codec, &packet::request(codec, &frame)), Some(frame));
        }
    }
}
