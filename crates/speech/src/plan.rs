//! What signalling tells the speech path, and what it hears back.
//!
//! A [`Plan`] describes all of one call's speech, never just a change. Signalling sends a new one
//! after every change, and the call's bridge works out the difference. So a plan that is overtaken
//! by the next can be skipped without harm.

use std::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use lmr_adapters::{ChannelId, Codec, StreamId, Talker};
use mcptt_core::{
    CallId, LegId,
    media::{SpeechCodec, SpeechFormat},
};

use crate::codec::Coding;

/// An LMR system of this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LmrId(pub u32);

/// One transmission by a radio.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RadioStream {
    /// The system that the radio is on.
    pub lmr: LmrId,
    /// The adapter's number for the transmission.
    pub id: StreamId,
}

/// A queue with the frames of a transmission.
///
/// Each transmission has two, because MCPTT may answer only after the other radios have begun to
/// hear it. MCPTT is then played the copy, from its first frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Feed {
    /// The queue that is played first.
    Main(RadioStream),
    /// The queue for listeners who join after the main one has begun.
    Copy(RadioStream),
}

impl Feed {
    /// The two feeds of a transmission.
    pub fn both(stream: RadioStream) -> [Self; 2] {
        [Self::Main(stream), Self::Copy(stream)]
    }

    /// The transmission that fills it.
    pub fn stream(self) -> RadioStream {
        let (Self::Main(stream) | Self::Copy(stream)) = self;
        stream
    }
}

/// One playing of a tone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ToneId(pub u64);

/// The owner of a [`Plan`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum BridgeId {
    /// A call, with all of its legs.
    Call(CallId),
    /// A tone for radios.
    Announcement(ToneId),
    /// A transmission that goes to the other radios of a standing group without a call.
    Relay(RadioStream),
}

/// Who talks and who listens. An empty plan ends the bridge.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Plan {
    /// Every SIP leg whose offer and answer are complete.
    pub legs: Vec<RtpLeg>,
    /// No sink or source is in two routes. A route is the same route while [`Source`] says so.
    pub routes: Vec<Route>,
}

/// The negotiated speech stream of a SIP leg.
#[derive(Debug, Clone, PartialEq)]
pub struct RtpLeg {
    /// The leg that it belongs to.
    pub leg: LegId,
    /// The address in the other party's SDP. `None` while it does not want to receive.
    pub remote: Option<SocketAddr>,
    /// The address in its SDP also during a hold. Packets are accepted from there.
    pub source: Option<SocketAddr>,
    /// Where reports go.
    pub rtcp: Rtcp,
    /// Where floor control goes, for its keep-alives.
    pub floor: Option<SocketAddr>,
    /// What is sent.
    pub send: SpeechFormat,
    /// What is accepted.
    pub receive: Vec<SpeechFormat>,
    /// How much speech the other party wants in a packet.
    pub ptime: Duration,
    /// Packets are SRTP under a key that this node lacks, and are relayed untouched.
    pub encrypted: bool,
}

/// Where the RTCP reports of a leg go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rtcp {
    /// The party wants none, has no address for them, or would need them encrypted.
    Off,
    /// To the speech port (RFC 5761).
    Muxed,
    /// To a port of their own.
    At(SocketAddr),
}

/// One talker, and those who listen.
#[derive(Debug, Clone, PartialEq)]
pub struct Route {
    /// The talker.
    pub source: Source,
    /// The SSRC that floor control announced for the talker, if it did.
    pub ssrc: Option<u32>,
    /// The SIP legs that listen.
    pub legs: Vec<LegId>,
    /// The radio channels that listen.
    pub radios: Vec<RadioSink>,
}

/// Where a route's speech comes from.
///
/// When a route goes or its source changes, what it has already buffered from RTP is still played
/// to radios, so that a Floor Idle which overtakes the last packets clips nothing. A radio's route
/// ends at once, and a later route goes on with what is left in its feed.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// RTP on one leg. Silence for a while ends a transmission to radios; more RTP starts another.
    Leg(LegId),
    /// Copies of the same RTP on several legs from one host. One is used at a time, and another
    /// takes over with no gap. It is the same route while `burst` is the same.
    Copies {
        /// The legs that bring the copies.
        legs: Vec<LegId>,
        /// Signalling's number for the talk burst.
        burst: u64,
        /// Late copies of what a local radio said carry this SSRC, and are not played.
        echo: Option<u32>,
    },
    /// A radio. While no route names the feed, its frames wait there.
    Radio(Feed),
    /// The tone that tells a radio that its call failed.
    FailureTone,
    /// The tone that tells radios of an emergency alert.
    AlertTone,
}

/// An open channel of an LMR system, as a listener.
#[derive(Debug, Clone, PartialEq)]
pub struct RadioSink {
    /// The system.
    pub lmr: LmrId,
    /// The channel, which signalling has opened at the adapter.
    pub channel: ChannelId,
    /// Whom the radios show. A change during a transmission starts a new one, and loses no speech.
    pub talker: Talker,
}

/// How the speech of an LMR system is converted.
#[derive(Debug, Clone, PartialEq)]
pub struct LmrSpeech {
    /// The codec of the adapter's frames.
    pub codec: Codec,
    /// What codes it, if it [needs a vocoder](Coding::needs_vocoder).
    pub vocoder: Vocoder,
    /// Applied before speech is encoded for this system.
    pub gain_to_radios_db: f32,
    /// Applied after this system's speech is decoded.
    pub gain_from_radios_db: f32,
}

impl LmrSpeech {
    /// The codec under which this system's frames can travel in RTP untouched.
    pub fn lmr_codec(&self) -> Option<SpeechCodec> {
        Coding::from(self.codec).rtp_formats().find(|format| format.is_lmr())
    }
}

/// What turns an LMR codec into PCM and back.
#[derive(Debug, Clone, PartialEq)]
pub enum Vocoder {
    /// Nothing: the codec needs no vocoder, or frames only pass through.
    None,
    /// The vocoder of the cargo feature `soft-vocoder`.
    Software,
    /// A pool of AMBEserver channels, one at each address.
    AmbeServer(Vec<SocketAddr>),
}

/// What the speech path reports.
#[derive(Debug, Clone, PartialEq)]
pub enum MediaEvent {
    /// A datagram on a leg's floor control port, from anyone.
    Floor {
        /// The leg that has the port.
        leg: LegId,
        /// The sender, which has not been checked.
        from: SocketAddr,
        /// The datagram.
        bytes: Bytes,
    },
    /// The leg's party sends RTP, routed or not. Reported at once, then every 200 ms.
    Speech(LegId),
    /// A radio's feed is being played. Reported at once, then every 200 ms.
    RadioSpeech(Feed),
    /// A radio's feed has ended, and its last frame has been played.
    Drained(Feed),
    /// The tone has been played.
    ToneEnded(BridgeId),
}

/// The local addresses of a leg, for its SDP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LocalPorts {
    /// The RTP port.
    pub speech: SocketAddr,
    /// The floor control port.
    pub floor: SocketAddr,
}

impl LocalPorts {
    /// RTCP has the port above speech (RFC 3550 11). Where ports are so few that floor control has
    /// that one, RTCP shares the speech port.
    pub fn rtcp(self) -> SocketAddr {
        let above = self.speech.port().checked_add(1).filter(|&port| port != self.floor.port());
        SocketAddr::new(self.speech.ip(), above.unwrap_or(self.speech.port()))
    }
}

/// One of a leg's ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PortKind {
    Speech,
    Rtcp,
    Floor,
}

/// The source of media ports: real sockets in a running node, numbers in a simulated one.
pub trait Ports {
    /// Gives `leg` its ports, unless none are left.
    fn open(&mut self, leg: LegId) -> Option<LocalPorts>;

    /// Takes them back.
    fn close(&mut self, leg: LegId);
}
