//! Makes the packets of one outgoing stream: its header, voice bursts and terminator, or a train of
//! control blocks.

use super::{
    Slot,
    air::{Burst, Call, Csbk, DataType, Emb, LinkControl, VOICE_LEN},
    packet::{BurstKind, Dmrd},
};
use crate::{Codec, common::fec::embedded};

const BURSTS_PER_SUPERFRAME: usize = 6;
/// The extras come round again after this many superframes, for radios that join late.
const EXTRAS_PERIOD: usize = 16;

/// Numbers the packets of a stream, and fills in its link control.
///
/// For speech, call [`Self::header`], then [`Self::voice`] every 60 ms, then [`Self::terminator`].
/// The writer has no clock, so the caller does the pacing.
#[derive(Debug)]
pub struct StreamWriter {
    /// Who talks to whom. The embedded LC shows a change from the next superframe on.
    pub call: Call,
    /// Alias blocks or a position. They alternate with the call in the embedded LC.
    pub extras: Vec<LinkControl>,
    pub slot: Slot,
    pub stream: u32,
    colour_code: u8,
    sequence: u8,
    voice_bursts: usize,
    /// The position in the rotation of the call's LC and the extras.
    turns: usize,
    /// The emergency bit of the last embedded LC.
    emergency_shown: bool,
    /// The embedded LC of the present superframe, for bursts B to E.
    fragments: [u32; 4],
}

impl StreamWriter {
    pub fn new(call: Call, slot: Slot, colour_code: u8, stream: u32) -> Self {
        let (extras, fragments) = (Vec::new(), [0; 4]);
        Self {
            call,
            extras,
            slot,
            stream,
            colour_code,
            sequence: 0,
            voice_bursts: 0,
            turns: 0,
            emergency_shown: false,
            fragments,
        }
    }

    pub fn header(&mut self) -> Dmrd {
        self.with_lc(DataType::VOICE_HEADER)
    }

    pub fn terminator(&mut self) -> Dmrd {
        self.with_lc(DataType::TERMINATOR)
    }

    /// Takes up to three frames, joined, and fills the burst with silence.
    pub fn voice(&mut self, frames: &[u8]) -> Dmrd {
        if self.is_between_superframes() {
            let lc = self.next_embedded();
            self.fragments = embedded::encode(&lc.encode());
        }
        let index = (self.voice_bursts % BURSTS_PER_SUPERFRAME) as u8;
        self.voice_bursts += 1;
        let silence = Codec::AmbePlus2.silence();
        let voice: [u8; VOICE_LEN] =
            std::array::from_fn(|at| *frames.get(at).unwrap_or(&silence[at % silence.len()]));
        let emb = Emb { colour_code: self.colour_code, privacy: self.call.privacy };
        self.packet(BurstKind::Voice(index), Burst::voice(index, &voice, emb, &self.fragments))
    }

    pub fn csbk(&mut self, csbk: &Csbk) -> Dmrd {
        self.data(DataType::CSBK, &csbk.encode())
    }

    pub fn data(&mut self, data_type: DataType, data: &[u8; 12]) -> Dmrd {
        self.packet(BurstKind::Data(data_type), Burst::data(self.colour_code, data_type, data))
    }

    /// Whether the next voice burst is burst A.
    pub fn is_between_superframes(&self) -> bool {
        self.voice_bursts.is_multiple_of(BURSTS_PER_SUPERFRAME)
    }

    /// The LC for the next superframe: the call on even turns, and an extra on odd turns.
    fn next_embedded(&mut self) -> LinkControl {
        let turn = self.turns % EXTRAS_PERIOD;
        let extra = self.extras.get(turn / 2).filter(|_| turn % 2 == 1).copied();
        // The start of an emergency is shown at once. The extra that it displaces keeps its turn.
        let upgraded = self.call.emergency && !self.emergency_shown;
        self.emergency_shown = self.call.emergency;
        if !(upgraded && extra.is_some()) {
            self.turns += 1;
        }
        extra.filter(|_| !upgraded).unwrap_or(LinkControl::Voice(self.call))
    }

    fn with_lc(&mut self, data_type: DataType) -> Dmrd {
        let burst = Burst::with_lc(self.colour_code, data_type, &LinkControl::Voice(self.call));
        self.packet(BurstKind::Data(data_type), burst)
    }

    fn packet(&mut self, kind: BurstKind, burst: Burst) -> Dmrd {
        let Self { call: Call { source, destination, .. }, slot, stream, sequence, .. } = *self;
        self.sequence = sequence.wrapping_add(1);
        Dmrd { sequence, source, destination, slot, kind, stream, burst }
    }
}
