//! Each code corrects what it should, on seeded random data.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::index::sample};

use super::{block::*, *};

#[test]
fn block_codes_correct_up_to_their_limit_and_extended_ones_detect_one_more() {
    let mut rng = StdRng::seed_from_u64(1);
    for (code, len, data_bits, max_errors, detects) in [
        (GOLAY_20_8, 20, 8, 3, true),
        (QR_16_7, 16, 7, 2, true),
        (HAMMING_16_11, 16, 11, 1, true),
        (HAMMING_15_11, 15, 11, 1, false),
        (HAMMING_13_9, 13, 9, 1, false),
    ] {
        for errors in (0..1u32 << len).filter(|errors| errors.count_ones() <= max_errors + 1) {
            let data = rng.random_range(0..1 << data_bits);
            let decoded = code.decode(code.encode(data) ^ errors);
            if errors.count_ones() <= max_errors {
                assert_eq!(decoded, Some(data), "({len},{data_bits}) with {errors:#x}");
            } else if detects {
                assert_eq!(decoded, None, "({len},{data_bits}) with {errors:#x}");
            }
        }
    }
}

#[test]
fn bptc_corrects_any_three_errors() {
    let mut rng = StdRng::seed_from_u64(2);
    for round in 0..2000 {
        let data = rng.random();
        let mut coded = bptc::encode(&data);
        for bit in sample(&mut rng, 196, round % 4) {
            coded[bit / 8] ^= 0x80 >> (bit % 8);
        }
        assert_eq!(bptc::decode(&coded), data, "round {round}");
    }
}

#[test]
fn reed_solomon_corrects_one_byte_and_detects_two() {
    let mut rng = StdRng::seed_from_u64(3);
    for round in 0..3000 {
        let (data, errors) = (rng.random(), round % 3);
        let mut word = reed_solomon::encode(&data);
        for byte in sample(&mut rng, 12, errors) {
            word[byte] ^= rng.random_range(1..=255);
        }
        assert_eq!(reed_solomon::decode(word), (errors < 2).then_some(data), "round {round}");
    }
}

#[test]
fn embedded_lc_survives_an_error_in_every_row_and_one_more() {
    let mut rng = StdRng::seed_from_u64(4);
    for round in 0..2000 {
        let lc = rng.random();
        let mut fragments = embedded::encode(&lc);
        for row in 0..8 {
            for column in sample(&mut rng, 16, if row == round % 9 { 2 } else { 1 }) {
                let bit = column * 8 + row;
                fragments[bit / 32] ^= 1 << (31 - bit % 32);
            }
        }
        assert_eq!(embedded::decode(&fragments), Some(lc), "round {round}");
    }
}

#[test]
fn noise_is_not_taken_for_embedded_lc() {
    let mut rng = StdRng::seed_from_u64(5);
    let accepted = (0..5000).filter(|_| embedded::decode(&rng.random()).is_some()).count();
    assert!(accepted <= 15, "{accepted} of 5000");
}
