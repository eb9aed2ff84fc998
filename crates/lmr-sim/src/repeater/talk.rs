//! How a simulated radio transmits, and what goes wrong.

use lmr_adapters::{
    Codec, Destination, Frame, Position, RadioId, Talkgroup,
    dmr_homebrew::{
        air::{Call, LinkControl},
        packet::Dmrd,
    },
};

use super::{Site, Slot};

/// One press of a radio's key. Start from [`Talk::group`] or [`Talk::private`].
#[derive(Debug, Clone)]
pub struct Talk {
    /// Who talks.
    pub radio: RadioId,
    /// To whom.
    pub destination: Destination,
    /// Another timeslot than the repeater's usual one.
    pub slot: Option<Slot>,
    /// The emergency bit is set throughout.
    pub emergency: bool,
    /// The emergency bit is set from the first superframe that starts at or after this frame.
    pub emergency_from: Option<usize>,
    /// Embedded in the second superframe, so the speech must last 33 frames.
    pub position: Option<Position>,
    /// The speech is marked as encrypted.
    pub privacy: bool,
    /// The header gets lost.
    pub no_header: bool,
    /// The terminator gets lost.
    pub no_terminator: bool,
    /// These voice bursts, of three frames each and counted from 0, get lost.
    pub lose: Vec<usize>,
    /// The stream ID, in place of a random one.
    pub stream: Option<u32>,
}

impl Talk {
    /// A group call with no faults.
    pub fn group(radio: u32, talkgroup: u32) -> Self {
        Self {
            radio: RadioId(radio),
            destination: Destination::Talkgroup(Talkgroup(talkgroup)),
            slot: None,
            emergency: false,
            emergency_from: None,
            position: None,
            privacy: false,
            no_header: false,
            no_terminator: false,
            lose: Vec::new(),
            stream: None,
        }
    }

    /// A private call with no faults.
    pub fn private(radio: u32, to: u32) -> Self {
        Self { destination: Destination::Radio(RadioId(to)), ..Self::group(radio, to) }
    }

    pub(super) fn packets(&self, site: &Site, frames: &[Frame]) -> Vec<Option<Dmrd>> {
        let Self { radio: source, destination, emergency, privacy, .. } = *self;
        let call = Call { source, destination, emergency, privacy };
        let mut writer = site.stream(call, self.slot.unwrap_or(site.settings.slot));
        writer.stream = self.stream.unwrap_or(writer.stream);
        writer.extras.extend(self.position.map(LinkControl::Gps));
        let mut packets = vec![Some(writer.header()).filter(|_| !self.no_header)];
        for (burst, frames) in frames.chunks(3).enumerate() {
            writer.call.emergency |= self.emergency_from.is_some_and(|from| from <= burst * 3);
            let frames = frames.iter().map(|f| f.data().unwrap_or(Codec::AmbePlus2.silence()));
            let dmrd = writer.voice(&frames.collect::<Vec<_>>().concat());
            packets.push(Some(dmrd).filter(|_| !self.lose.contains(&burst)));
        }
        packets.push(Some(writer.terminator()).filter(|_| !self.no_terminator));
        packets
    }
}
