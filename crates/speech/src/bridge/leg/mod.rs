//! The RTP session of one SIP leg (RFC 3550).
//!
//! This file has what was negotiated, and checks what arrives. `send` makes the packets that the
//! leg is sent, and `control` its RTCP and keep-alives.

mod control;
mod reception;
mod repacker;
pub(super) mod rtcp;
mod send;
mod unrouted;

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use mcptt_core::{LegId, media::SpeechCodec};
use rand::Rng;
use rtp_types::RtpPacket;

use self::{
    reception::{Received, Reception},
    rtcp::Reporter,
    send::Sending,
    unrouted::Unrouted,
};
use super::context::ReportLimiter;
use crate::{
    codec::{Coding, payload},
    latch::Latch,
    meters::DropCause,
    plan::{Rtcp, RtpLeg},
};

const HEADER_LEN: usize = 12;
/// A bit for each of the nine modes of AMR-WB.
const ALL_MODES: u16 = 0x1FF;

/// A packet from the negotiated party.
#[derive(Debug, Clone)]
pub(super) struct Packet {
    pub leg: LegId,
    pub arrival: Instant,
    pub ssrc: u32,
    pub sequence: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// `None` if it is encrypted.
    pub codec: Option<SpeechCodec>,
    /// The payload, or all of an encrypted packet.
    pub bytes: Bytes,
}

pub(super) struct Leg {
    /// What the last offer and answer agreed.
    terms: RtpLeg,
    /// The row of the codec table for what the leg is sent.
    coding: Coding,
    speech_source: Latch,
    rtcp_source: Latch,
    /// The source, SSRC and sequence number of the packet that would follow the last.
    expected_next: Option<(SocketAddr, u32, u16)>,
    reception: Reception,
    /// The highest AMR-WB mode that the party last asked to be sent.
    mode_request: Option<u8>,
    /// The jitter delay that its earlier talk bursts needed.
    pub needed_delay: Duration,
    pub speech_reports: ReportLimiter,
    pub unrouted: Unrouted,
    next_sequence: u16,
    sending: Option<Sending>,
    reporter: Reporter,
    last_keep_alive: Option<Instant>,
    keep_alive_sequence: u16,
}

impl Leg {
    pub(super) fn new(terms: RtpLeg, rng: &mut impl Rng) -> Self {
        let mut leg = Self {
            coding: terms.send.codec.into(),
            terms: terms.clone(),
            speech_source: Latch::default(),
            rtcp_source: Latch::default(),
            expected_next: None,
            reception: Reception::default(),
            mode_request: None,
            needed_delay: Duration::ZERO,
            speech_reports: ReportLimiter::default(),
            unrouted: Unrouted::default(),
            // It starts in the lower half, so that it does not wrap soon (RFC 3711 3.3.1).
            next_sequence: rng.random_range(..0x8000),
            sending: None,
            reporter: Reporter::new(rng),
            last_keep_alive: None,
            keep_alive_sequence: rng.random(),
        };
        leg.renegotiate(terms);
        leg
    }

    pub(super) fn renegotiate(&mut self, terms: RtpLeg) {
        self.speech_source.signal(terms.source);
        if let Rtcp::At(address) = terms.rtcp {
            self.rtcp_source.signal(Some(address));
        }
        if terms.send != self.terms.send {
            tracing::debug!(leg = %terms.leg, format = ?terms.send, "the leg changes its format");
            (self.sending, self.mode_request) = (None, None);
            self.coding = terms.send.codec.into();
        }
        self.terms = terms;
    }

    pub(super) fn is_listening(&self) -> bool {
        self.terms.remote.is_some()
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.terms.encrypted
    }

    pub(super) fn coding(&self) -> Coding {
        self.coding
    }

    /// Bit `n` is set if its SDP allows AMR-WB mode `n`.
    fn mode_set(&self) -> u16 {
        let SpeechCodec::AmrWb(parameters) = self.terms.send.codec else { return 0 };
        parameters.mode_set.unwrap_or(ALL_MODES)
    }

    /// Bit `n` is set if it may be sent AMR-WB mode `n` now, by its SDP and its mode request.
    pub(super) fn modes(&self) -> u16 {
        self.mode_set() & self.mode_request.map_or(ALL_MODES, |highest| (2 << highest) - 1)
    }

    /// The best AMR-WB mode up to `highest` that the party takes, or else its lowest.
    pub(super) fn mode(&self, highest: u8) -> u8 {
        let allowed = || (0..=8).filter(|mode| self.modes() & 1 << mode != 0);
        allowed().rfind(|&mode| mode <= highest).or_else(|| allowed().next()).unwrap_or(0)
    }

    /// Takes a datagram that is not RTCP. A keep-alive only shows where the party is.
    pub(super) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        bytes: Bytes,
        nat_learning: bool,
    ) -> Result<Received, DropCause> {
        if !self.speech_source.may_admit(from, nat_learning) {
            return Err(DropCause::UnknownSource);
        }
        let (mut packet, payload_type) = self.parse(now, bytes)?;
        let format = self.terms.receive.iter().find(|it| it.payload_type == payload_type);
        // A packet without a payload is a keep-alive, whatever its payload type (RFC 6263 4.6).
        let codec = match format {
            _ if packet.bytes.is_empty() => None,
            Some(format) => Some(format.codec),
            None => return Err(DropCause::PayloadType),
        };
        // Two packets in sequence show a real sender, which one stray packet does not.
        let proven = self.expected_next == Some((from, packet.ssrc, packet.sequence));
        self.expected_next = Some((from, packet.ssrc, packet.sequence.wrapping_add(1)));
        if !self.speech_source.admit(now, from, nat_learning, proven) {
            return Err(DropCause::UnknownSource);
        }
        let Some(codec) = codec else {
            self.reception.note_keep_alive(packet.ssrc, packet.sequence);
            return Ok(Received::default());
        };
        packet.codec = Some(codec).filter(|_| !self.terms.encrypted);
        if let Some(SpeechCodec::AmrWb(_)) = packet.codec {
            // RFC 4867 4.3.1: a request holds until the next, and one outside the set is ignored.
            let request = payload::mode_request(&packet.bytes);
            if request.is_none_or(|mode| self.mode_set() & 1 << mode != 0) {
                self.mode_request = request;
            }
        }
        Ok(self.reception.offer(packet, codec.clock_rate()))
    }

    /// The packet, still without its codec, and its payload type.
    fn parse(&self, arrival: Instant, bytes: Bytes) -> Result<(Packet, u8), DropCause> {
        let mut header = *bytes.first_chunk::<HEADER_LEN>().ok_or(DropCause::Malformed)?;
        // SRTP hides the length of its padding, so only its fixed header can be read.
        header[0] &= 0xC0;
        let is_opaque = self.terms.encrypted && bytes.len() > HEADER_LEN;
        let rtp = RtpPacket::parse(if is_opaque { &header } else { &bytes[..] });
        let rtp = rtp.map_err(|_| DropCause::Malformed)?;
        let packet = Packet {
            leg: self.terms.leg,
            arrival,
            ssrc: rtp.ssrc(),
            sequence: rtp.sequence_number(),
            timestamp: rtp.timestamp(),
            marker: rtp.marker_bit(),
            codec: None,
            bytes: if is_opaque { bytes.clone() } else { bytes.slice_ref(rtp.payload()) },
        };
        Ok((packet, rtp.payload_type()))
    }
}
