//! Frames come back from every packing.

use lmr_adapters::{Codec, Frame};
use mcptt_core::media::{AmrWbParameters, SpeechCodec};
use proptest::{collection::vec, prelude::*, sample::select};

use crate::{
    ambeserver::packet,
    codec::{
        Coded, Coding, Decoder, NARROW,
        payload::{pack, unpack},
    },
    seeded,
};

/// Each frame type of AMR-WB with its number of bits (TS 26.201 table 1a and clause 4.2).
const AMR_WB_FRAMES: [(u8, usize); 12] = [
    (0, 132),
    (1, 177),
    (2, 253),
    (3, 285),
    (4, 317),
    (5, 365),
    (6, 397),
    (7, 461),
    (8, 477),
    (9, 40),
    (14, 0),
    (15, 0),
];

/// The type, the quality bit, and the bits.
type AmrBits = (u8, bool, Vec<bool>);

fn amr_wb_frame() -> impl Strategy<Value = AmrBits> {
    select(AMR_WB_FRAMES.to_vec())
        .prop_flat_map(|(kind, bits)| (Just(kind), any::<bool>(), vec(any::<bool>(), bits)))
}

/// RFC 4867 4.3 and 4.4, bit by bit.
fn lay_out(frames: &[AmrBits], octet_align: bool) -> (SpeechCodec, Vec<u8>) {
    let contents = frames.iter().zip(1..).map(|((kind, good, _), count)| {
        vec![
            count < frames.len(),
            kind & 8 != 0,
            kind & 4 != 0,
            kind & 2 != 0,
            kind & 1 != 0,
            *good,
        ]
    });
    let speech = frames.iter().map(|(.., bits)| bits.clone());
    let mut bits = Vec::new();
    for field in [vec![true; 4]].into_iter().chain(contents).chain(speech) {
        bits.extend(field);
        bits.resize(bits.len().next_multiple_of(if octet_align { 8 } else { 1 }), false);
    }
    let octet =
        |bits: &[bool]| bits.iter().zip(0..).map(|(bit, at)| u8::from(*bit) << (7 - at)).sum();
    let mut parameters = AmrWbParameters::default();
    parameters.octet_align = octet_align;
    (SpeechCodec::AmrWb(parameters), bits.chunks(8).map(octet).collect())
}

fn radio_frames() -> impl Strategy<Value = (SpeechCodec, Codec, Vec<Coded>)> {
    let codecs = vec![(SpeechCodec::Imbe, Codec::Imbe), (SpeechCodec::AmbePlus2, Codec::AmbePlus2)];
    select(codecs).prop_flat_map(|(format, codec)| {
        let frame = vec(any::<u8>(), codec.frame_len())
            .prop_map(move |bits| Frame::new(codec, bits).into());
        (Just(format), Just(codec), vec(frame, 1..6))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn amr_wb_frames_pass_from_either_packing_to_the_other(frames in vec(amr_wb_frame(), 1..5)) {
        let packings = [false, true].map(|octet_align| lay_out(&frames, octet_align));
        for (from, payload) in &packings {
            let read = unpack(*from, payload).unwrap();
            for (to, expected) in &packings {
                prop_assert_eq!(&pack(*to, &read).unwrap(), expected);
            }
        }
    }

    #[test]
    fn g711_comes_back_within_its_step(samples in vec(any::<i16>(), 1..400)) {
        let frames: Vec<_> = samples.chunks(NARROW).map(|pcm| Coded::Pcm(pcm.to_vec())).collect();
        for law in [SpeechCodec::Pcmu, SpeechCodec::Pcma] {
            let read = unpack(law, &pack(law, &frames).unwrap()).unwrap();
            let heard: Vec<i16> =
                read.into_iter().flat_map(|frame| if let Coded::Pcm(pcm) = frame { pcm } else { vec![] }).collect();
            prop_assert_eq!(heard.len(), samples.len());
            for (said, heard) in samples.iter().zip(heard) {
                prop_assert!(said.abs_diff(heard) <= 16 + said.unsigned_abs() / 32, "{said}, {heard}");
            }
        }
    }

    #[test]
    fn radio_frames_come_back_from_rtp_and_from_ambeserver_packets(
        (format, codec, frames) in radio_frames(),
        pcm in vec(any::<i16>(), NARROW),
    ) {
        prop_assert_eq!(&unpack(format, &pack(format, &frames).unwrap()).unwrap(), &frames);
        for frame in frames.into_iter().chain([Coded::Pcm(pcm)]) {
            prop_assert_eq!(packet::answer(codec, &packet::request(codec, &frame)), Some(frame));
        }
    }

    #[test]
    fn any_bits_from_a_radio_decode_to_one_frame((_, codec, frames) in radio_frames()) {
        let decoder = Decoder::new(Coding::from(codec));
        prop_assert_eq!(decoder.is_some(), cfg!(feature = "soft-vocoder"));
        if let Some(mut decoder) = decoder {
            prop_assert!(frames.iter().all(|frame| decoder.decode(frame).len() == NARROW));
        }
    }
}
