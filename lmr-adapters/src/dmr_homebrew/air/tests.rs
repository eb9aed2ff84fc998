//! Known answers: an emergency group call from 3100101 to talkgroup 9, with colour code 1.

use super::*;
use crate::{
    Destination, Position, RadioId, Talkgroup,
    common::fec::{embedded, get_bits},
};

const CALL: LinkControl = LinkControl::Voice(Call {
    source: RadioId(3100101),
    destination: Destination::Talkgroup(Talkgroup(9)),
    emergency: true,
    privacy: false,
});
const HEADER: &str = "036a0eb488f81d4807b05020c46dff57d75df5de31940f282000018042896791fa";
const TERMINATOR: &str = "03050e6088481d3007c05080c4adff57d75df5d964800c1027600dc04a897e91c9";
const FRAGMENTS: [u32; 4] = [0x05060f06, 0x004d0003, 0x0c063048, 0x05713f7d];
const EMB: Emb = Emb { colour_code: 1, privacy: false };

fn hex<const N: usize>(text: &str) -> [u8; N] {
    assert_eq!(text.len(), 2 * N);
    std::array::from_fn(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap())
}

#[test]
fn header_and_terminator_match_the_known_answers() {
    assert_eq!(CALL.encode(), hex("0000800000092f4dc5"));
    for (data_type, known) in [(DataType::VOICE_HEADER, HEADER), (DataType::TERMINATOR, TERMINATOR)]
    {
        let known = Burst(hex(known));
        assert_eq!(Burst::with_lc(1, data_type, &CALL), known);
        assert_eq!((known.slot_type(), known.lc(data_type)), (Some(data_type), Some(CALL)));
    }
    assert_eq!(Burst(hex(HEADER)).lc(DataType::TERMINATOR), None);
}

#[test]
fn a_damaged_header_is_mended() {
    let mut burst = Burst(hex(HEADER));
    for bit in [3, 70, 99, 104, 160, 250] {
        burst.0[bit / 8] ^= 0x80 >> (bit % 8);
    }
    assert_eq!(burst.slot_type(), Some(DataType::VOICE_HEADER));
    assert_eq!(burst.lc(DataType::VOICE_HEADER), Some(CALL));
}

#[test]
fn a_superframe_matches_the_known_answers() {
    assert_eq!(embedded::encode(&CALL.encode()), FRAGMENTS);
    let voice = std::array::from_fn(|at| at as u8 * 9);
    let bursts = [0, 1, 2, 3, 4, 5].map(|index| Burst::voice(index, &voice, EMB, &FRAGMENTS));
    assert_eq!(
        bursts.map(|burst| get_bits(&burst.0, 108, 48)),
        [
            0x755F_D7DF_75F7,
            0x1305_060F_0691,
            0x1700_4D00_0374,
            0x170C_0630_4874,
            0x1505_713F_7D07,
            0x1100_0000_00E2
        ]
    );
    let mut gatherer = EmbeddedLc::default();
    let found: Vec<_> = (0..).zip(&bursts).map(|(at, burst)| gatherer.push(at, burst)).collect();
    assert_eq!(found, [None, None, None, None, Some(CALL), None]);
    assert_eq!(bursts[1].emb(), Some(EMB));
    assert_eq!(bursts[1].frames()[1].data(), Some(&voice[9..18]));
}

#[test]
fn a_call_alert_matches_the_known_answer() {
    let alert = Csbk::CallAlert { from: RadioId(3100101), to: RadioId(3100202) };
    let mut known = hex("9f1000002f4e2a2f4dc50617");
    assert_eq!((alert.encode(), Csbk::parse(&known)), (known, Some(alert)));
    known[5] ^= 1;
    assert_eq!(Csbk::parse(&known), None);
}

#[test]
fn a_radio_check_that_a_radio_sent_is_read_and_answered_in_place() {
    // From an MD-380, in the log of an MMDVM repeater.
    let known = hex("a410000028ecaf28f0c20af5");
    let check = Csbk::RadioCheck { from: RadioId(0x28_ECAF), to: RadioId(0x28_F0C2) };
    assert_eq!((check.encode(), Csbk::parse(&known)), (known, Some(check)));
    let answer = Csbk::RadioCheckAnswer { from: RadioId(0x28_F0C2), to: RadioId(0x28_ECAF) };
    assert_eq!(answer.encode()[..10], hex::<10>("a410008028ecaf28f0c2"));
}

#[test]
fn gps_is_twos_complement_and_zero_is_no_fix() {
    // A quarter turn west and an eighth of a turn south.
    let (known, position) =
        (hex("080001800000c00000"), Position { longitude: -90.0, latitude: -45.0 });
    assert_eq!(LinkControl::parse(&known), LinkControl::Gps(position));
    assert_eq!(LinkControl::Gps(position).encode(), known);
    assert_eq!(LinkControl::parse(&hex("08000e000000000000")), LinkControl::Other);
}

#[test]
fn an_alias_is_cut_to_fit_in_either_format() {
    assert_eq!(
        alias_blocks("Engine 7"),
        [LinkControl::Alias(0, *b"\x50Engine"), LinkControl::Alias(1, *b" 7\0\0\0\0\0")]
    );
    assert_eq!(alias_blocks("\r\n"), []);
    for (name, shown) in [
        ("Löschzug Nord, Einsatzleitung 2", "Löschzug Nord, Einsatzleitu"),
        ("Диспетчер Север", "Диспетчер Сев"),
    ] {
        let mut blocks = [None; 4];
        for lc in alias_blocks(name) {
            assert_eq!(alias_text(&blocks), None);
            let LinkControl::Alias(at, text) = LinkControl::parse(&lc.encode()) else { panic!() };
            blocks[usize::from(at)] = Some(text);
        }
        assert_eq!(alias_text(&blocks).as_deref(), Some(shown));
    }
}
