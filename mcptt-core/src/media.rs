//! What an SDP offer or answer says about a leg, apart from its addresses.
//!
//! Addresses change at every hop, so the procedures never see them.

/// A speech codec, with the parameters of its RTP payload format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SpeechCodec {
    /// AMR-WB (RFC 4867), the codec that every MCPTT client has.
    AmrWb(AmrWbParameters),
    /// G.711 µ-law.
    Pcmu,
    /// G.711 A-law.
    Pcma,
    /// P25 full-rate IMBE, shared end to end (TS 23.283 10.7): 11-byte frames, back to back.
    Imbe,
    /// DMR AMBE+2, shared likewise: 9-byte frames with their FEC, back to back.
    AmbePlus2,
}

impl SpeechCodec {
    /// RTP timestamp units in a second.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::AmrWb(_) => 16_000,
            Self::Pcmu | Self::Pcma | Self::Imbe | Self::AmbePlus2 => 8_000,
        }
    }
}

/// The `a=fmtp` parameters of AMR-WB (RFC 4867 8.1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct AmrWbParameters {
    /// Octet-aligned packing; otherwise bandwidth-efficient.
    pub octet_align: bool,
    /// Bit `n` is set if mode `n` may be used. `None` allows all nine.
    pub mode_set: Option<u16>,
}

/// A codec under an RTP payload type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SpeechFormat {
    /// The RTP payload type.
    pub payload_type: u8,
    /// What packets of that type hold.
    pub codec: SpeechCodec,
}

/// The `a=fmtp:MCPTT` parameters (TS 24.380 clause 14).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FloorParameters {
    /// `mc_queueing`: in force only if offer and answer both have it.
    pub queueing: bool,
    /// `mc_priority`: the highest floor priority that may be requested.
    pub priority: Option<u8>,
    /// `mc_implicit_request`: the offer also requests the floor; the answer accepts that request.
    pub implicit_request: bool,
    /// `mc_granted`: the offer accepts a grant in the answer; the answer is that grant.
    pub granted: bool,
    /// `mc_ssrc`, in an answer: the RTP SSRC for the implicit requester to use.
    pub ssrc: Option<u32>,
    /// `mc_floor_ssrc`: the SSRC that the other side puts in floor messages to this one.
    pub floor_ssrc: Option<u32>,
}

/// The "SDP offer" and "SDP answer" information elements.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MediaParameters {
    /// The speech formats, most preferred first.
    pub speech: Vec<SpeechFormat>,
    /// Speech is encrypted end to end (RTP/SAVP): it can be relayed, but not transcoded.
    pub encrypted: bool,
    /// The floor control stream, if there is one.
    pub floor: Option<FloorParameters>,
}
