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

/// How SDP names a codec.
struct RtpMap {
    encoding_name: &'static str,
    clock_rate: u32,
    static_payload_type: Option<u8>,
    is_lmr: bool,
}

impl SpeechCodec {
    /// AMR-WB as it is without `a=fmtp`: bandwidth-efficient, in all modes.
    pub const AMR_WB: Self = Self::AmrWb(AmrWbParameters { octet_align: false, mode_set: None });

    /// Every codec, with its default parameters. SDP is read by this list.
    pub const ALL: &[Self] = &[Self::AMR_WB, Self::Pcmu, Self::Pcma, Self::Imbe, Self::AmbePlus2];

    fn rtpmap(self) -> RtpMap {
        let (encoding_name, clock_rate, static_payload_type, is_lmr) = match self {
            Self::AmrWb(_) => ("AMR-WB", 16_000, None, false),
            Self::Pcmu => ("PCMU", 8_000, Some(0), false),
            Self::Pcma => ("PCMA", 8_000, Some(8), false),
            // These two names are this project's own.
            Self::Imbe => ("X-IMBE", 8_000, None, true),
            Self::AmbePlus2 => ("X-AMBE2", 8_000, None, true),
        };
        RtpMap { encoding_name, clock_rate, static_payload_type, is_lmr }
    }

    /// Its name in `a=rtpmap`, where letter case does not matter.
    pub fn encoding_name(self) -> &'static str {
        self.rtpmap().encoding_name
    }

    /// RTP timestamp units in a second.
    pub fn clock_rate(self) -> u32 {
        self.rtpmap().clock_rate
    }

    /// The payload type that RFC 3551 assigns to it, if any.
    pub fn static_payload_type(self) -> Option<u8> {
        self.rtpmap().static_payload_type
    }

    /// Whether it is the codec of a radio system, which both ends must share (TS 23.283 10.7).
    pub fn is_lmr(self) -> bool {
        self.rtpmap().is_lmr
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
