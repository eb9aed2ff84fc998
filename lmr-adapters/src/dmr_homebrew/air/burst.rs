//! The 264 bits of one timeslot.
//!
//! | Burst | Fields, with their bits |
//! |---|---|
//! | Data | payload 98, slot type 10, sync 48, slot type 10, payload 98 |
//! | Voice A | voice 108, sync 48, voice 108 |
//! | Voice B to F | voice 108, EMB 8, embedded signalling 32, EMB 8, voice 108 |

use super::{Csbk, LinkControl};
use crate::{
    Codec, Frame,
    common::fec::{
        block::{GOLAY_20_8, QR_16_7},
        bptc, embedded, get_bits, reed_solomon, set_bits,
    },
};

/// Three AMBE+2 frames.
pub const VOICE_LEN: usize = 27;

const BASE_VOICE_SYNC: u64 = 0x755F_D7DF_75F7;
const BASE_DATA_SYNC: u64 = 0xDFF5_7D75_DF5D;
/// Where the 48 bits of sync or embedded signalling begin.
const CENTRE: usize = 108;
const AFTER_CENTRE: usize = CENTRE + 48;
/// The LC start/stop field of bursts B to F.
const LCSS: [u32; 5] = [1, 3, 3, 2, 0];

/// What a data burst holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DataType(pub u8);

impl DataType {
    pub const PRIVACY_HEADER: Self = Self(0);
    pub const VOICE_HEADER: Self = Self(1);
    pub const TERMINATOR: Self = Self(2);
    pub const CSBK: Self = Self(3);
    pub const IDLE: Self = Self(9);

    /// What the Reed-Solomon parity is XORed with, so that a header cannot pass for a terminator.
    fn parity_mask(self) -> u8 {
        if self == Self::TERMINATOR { 0x99 } else { 0x96 }
    }
}

/// The signalling in the centre of voice bursts B to F.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Emb {
    pub colour_code: u8,
    pub privacy: bool,
}

/// One burst as it is on the air, with its error correction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Burst(pub [u8; 33]);

impl Burst {
    /// A data burst that carries these 96 bits.
    pub fn data(colour_code: u8, data_type: DataType, data: &[u8; 12]) -> Self {
        let mut bytes = [0; 33];
        let payload = bptc::encode(data);
        copy_bits(&payload, 0, &mut bytes, 0, 98);
        copy_bits(&payload, 98, &mut bytes, AFTER_CENTRE + 10, 98);
        let slot_type = u64::from(GOLAY_20_8.encode((colour_code << 4 | data_type.0).into()));
        set_bits(&mut bytes, 98, 10, slot_type >> 10);
        set_bits(&mut bytes, CENTRE, 48, BASE_DATA_SYNC);
        set_bits(&mut bytes, AFTER_CENTRE, 10, slot_type);
        Self(bytes)
    }

    /// A voice header or a terminator.
    pub fn with_lc(colour_code: u8, data_type: DataType, lc: &LinkControl) -> Self {
        let mut word = reed_solomon::encode(&lc.encode());
        for parity in &mut word[9..] {
            *parity ^= data_type.parity_mask();
        }
        Self::data(colour_code, data_type, &word)
    }

    /// Burst `index` of a superframe, 0 for A, whose embedded LC is `fragments`.
    pub fn voice(index: u8, voice: &[u8; VOICE_LEN], emb: Emb, fragments: &[u32; 4]) -> Self {
        let mut bytes = [0; 33];
        copy_bits(voice, 0, &mut bytes, 0, CENTRE);
        copy_bits(voice, CENTRE, &mut bytes, AFTER_CENTRE, CENTRE);
        // Burst A has the sync pattern in its centre. The others have an LC fragment there (zeros
        // in F), between the two halves of the EMB.
        let centre = usize::from(index % 6).checked_sub(1).map_or(BASE_VOICE_SYNC, |part| {
            let fields = u32::from(emb.colour_code & 15) << 3 | u32::from(emb.privacy) << 2;
            let emb = u64::from(QR_16_7.encode(fields | LCSS[part]));
            let fragment = u64::from(fragments.get(part).copied().unwrap_or(0));
            emb >> 8 << 40 | fragment << 8 | emb & 0xFF
        });
        set_bits(&mut bytes, CENTRE, 48, centre);
        Self(bytes)
    }

    /// The data type that the burst itself claims.
    pub fn slot_type(&self) -> Option<DataType> {
        let word = get_bits(&self.0, 98, 10) << 10 | get_bits(&self.0, AFTER_CENTRE, 10);
        GOLAY_20_8.decode(word as u32).map(|fields| DataType(fields as u8 & 15))
    }

    /// The link control of a header or a terminator. `None` if it is damaged beyond repair.
    pub fn lc(&self, data_type: DataType) -> Option<LinkControl> {
        let mut word = self.payload();
        for parity in &mut word[9..] {
            *parity ^= data_type.parity_mask();
        }
        reed_solomon::decode(word).map(|lc| LinkControl::parse(&lc))
    }

    /// The control block of a CSBK burst. `None` if its checksum is wrong.
    pub fn csbk(&self) -> Option<Csbk> {
        Csbk::parse(&self.payload())
    }

    /// The three frames of a voice burst. The second lies on both sides of the centre.
    pub fn frames(&self) -> [Frame; 3] {
        let mut voice = vec![0; VOICE_LEN];
        copy_bits(&self.0, 0, &mut voice, 0, CENTRE);
        copy_bits(&self.0, AFTER_CENTRE, &mut voice, CENTRE, CENTRE);
        let voice = bytes::Bytes::from(voice);
        [0, 9, 18].map(|start| Frame::new(Codec::AmbePlus2, voice.slice(start..start + 9)))
    }

    /// The EMB field, which only voice bursts B to F have.
    pub fn emb(&self) -> Option<Emb> {
        let word = get_bits(&self.0, CENTRE, 8) << 8 | get_bits(&self.0, AFTER_CENTRE - 8, 8);
        let fields = QR_16_7.decode(word as u32)?;
        Some(Emb { colour_code: (fields >> 3) as u8, privacy: fields & 4 != 0 })
    }

    /// The 96 bits of a data burst, after error correction.
    pub fn payload(&self) -> [u8; 12] {
        let mut coded = [0; 25];
        copy_bits(&self.0, 0, &mut coded, 0, 98);
        copy_bits(&self.0, AFTER_CENTRE + 10, &mut coded, 98, 98);
        bptc::decode(&coded)
    }
}

/// Gathers the link control that bursts B to E carry between them.
#[derive(Debug, Default)]
pub struct EmbeddedLc {
    fragments: [u32; 4],
    gathered: usize,
}

impl EmbeddedLc {
    /// Takes the voice bursts in order, with `index` 0 for A. Returns the LC at burst E, if B to E
    /// have all come and decode.
    pub fn push(&mut self, index: u8, burst: &Burst) -> Option<LinkControl> {
        if index == 1 {
            self.gathered = 0;
        }
        if usize::from(index) != self.gathered + 1 || index > 4 {
            self.gathered = 0;
            return None;
        }
        self.fragments[self.gathered] = get_bits(&burst.0, CENTRE + 8, 32) as u32;
        self.gathered += 1;
        // A sender with nothing to embed sends zeros, which pass every check.
        let complete = self.gathered == 4 && self.fragments != [0; 4];
        complete.then(|| embedded::decode(&self.fragments))?.map(|lc| LinkControl::parse(&lc))
    }
}

fn copy_bits(from: &[u8], source: usize, to: &mut [u8], target: usize, len: usize) {
    for done in (0..len).step_by(64) {
        let step = (len - done).min(64);
        set_bits(to, target + done, step, get_bits(from, source + done, step));
    }
}
