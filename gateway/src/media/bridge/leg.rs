//! The RTP session of one SIP leg (RFC 3550).

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use mcptt_core::{LegId, media::SpeechCodec};
use rand::Rng;
use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::{
    Output,
    context::{BurstId, Reports},
    timeline::{Placement, Position},
};
use crate::media::{
    codec::{Coded, Coding, FRAME, payload},
    meters::DropCause,
    plan::RtpLeg,
};

const HEADER_LEN: usize = 12;
const ALL_MODES: u16 = 0x1FF;
/// The `a=maxptime` of TS 26.179, 240 ms.
const MAX_FRAMES: usize = 12;
/// More G.711 would not fit in an Ethernet frame.
const MAX_G711_FRAMES: usize = 8;
/// How far RTP may run ahead of the Floor Taken that lets it be played. If that is lost just
/// after a Floor Idle, the speech is first taken for stragglers, and believed only at its third report.
const MAX_LEAD: Duration = Duration::from_millis(500);
/// How far it may run ahead of a grant or an answer, which this node itself handles.
const MAX_LEAD_OF_GRANT: Duration = Duration::from_millis(100);
const MAX_UNROUTED: usize = 64;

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
    terms: RtpLeg,
    /// The last address in SDP, which outlasts a hold.
    signalled: Option<SocketAddr>,
    /// Where the party's packets come from.
    learned: Option<SocketAddr>,
    mode_request: Option<u8>,
    /// The jitter delay that its earlier talk bursts needed.
    pub needed_delay: Duration,
    pub speech_reports: Reports,
    pub unrouted: Unrouted,
    next_sequence: u16,
    sending: Option<Sending>,
}

/// The talk burst that a leg is being sent.
struct Sending {
    burst: BurstId,
    ssrc: u32,
    marker: bool,
    /// Added to relayed sequence numbers, so that loss and reordering stay visible.
    offset: u16,
    /// Frames that wait for their packet to fill, and the place of the first.
    frames: Vec<Coded>,
    position: Position,
}

impl Leg {
    pub(super) fn new(terms: RtpLeg, rng: &mut impl Rng) -> Self {
        Self {
            signalled: terms.remote,
            terms,
            learned: None,
            mode_request: None,
            needed_delay: Duration::ZERO,
            speech_reports: Reports::default(),
            unrouted: Unrouted::default(),
            // Room to count up, as RFC 3711 3.3.1 advises.
            next_sequence: rng.random_range(..0x8000),
            sending: None,
        }
    }

    pub(super) fn renegotiated(mut self, terms: RtpLeg) -> Self {
        if terms.remote.is_some() && terms.remote != self.signalled {
            (self.signalled, self.learned) = (terms.remote, None);
        }
        if terms.send != self.terms.send {
            (self.sending, self.mode_request) = (None, None);
        }
        Self { terms, ..self }
    }

    pub(super) fn is_listening(&self) -> bool {
        self.terms.remote.is_some()
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.terms.encrypted
    }

    pub(super) fn coding(&self) -> Coding {
        self.terms.send.codec.into()
    }

    /// Bit `n` is set if it may be sent AMR-WB mode `n`.
    pub(super) fn mode_set(&self) -> u16 {
        match self.terms.send.codec {
            SpeechCodec::AmrWb(parameters) => parameters.mode_set.unwrap_or(ALL_MODES),
            _ => 0,
        }
    }

    /// The best AMR-WB mode up to `highest` that the party takes, or else its lowest.
    pub(super) fn mode(&self, highest: u8) -> u8 {
        let highest = self.mode_request.map_or(highest, |requested| requested.min(highest));
        let allowed = || (0..=8).filter(|mode| self.mode_set() & 1 << mode != 0);
        allowed().rfind(|&mode| mode <= highest).or_else(|| allowed().next()).unwrap_or(0)
    }

    pub(super) fn receive(
        &mut self,
        now: Instant,
        from: SocketAddr,
        bytes: Bytes,
        nat_learning: bool,
    ) -> Result<Packet, DropCause> {
        let is = |party: Option<SocketAddr>| {
            party.is_some_and(|party| (party.ip(), party.port()) == (from.ip(), from.port()))
        };
        if !(is(self.signalled) || is(self.learned) || nat_learning && self.learned.is_none()) {
            return Err(DropCause::Stranger);
        }
        let packet = self.parse(now, bytes)?;
        self.learned = Some(from);
        if let Some(SpeechCodec::AmrWb(_)) = packet.codec {
            // RFC 4867 4.3.1: a request holds until the next, and one outside the set is ignored.
            let request = payload::mode_request(&packet.bytes);
            if request.is_none_or(|mode| self.mode_set() & 1 << mode != 0) {
                self.mode_request = request;
            }
        }
        Ok(packet)
    }

    fn parse(&self, arrival: Instant, bytes: Bytes) -> Result<Packet, DropCause> {
        let mut header = *bytes.first_chunk::<HEADER_LEN>().ok_or(DropCause::Malformed)?;
        // SRTP hides the length of its padding, so only its fixed header can be read.
        header[0] &= 0xC0;
        let rtp = RtpPacket::parse(if self.terms.encrypted { &header } else { &bytes[..] });
        let rtp = rtp.map_err(|_| DropCause::Malformed)?;
        let format = self.terms.receive.iter().find(|f| f.payload_type == rtp.payload_type());
        let codec = format.ok_or(DropCause::PayloadType)?.codec;
        let (codec, body) = match self.terms.encrypted {
            true => (None, bytes.clone()),
            false => (Some(codec), bytes.slice_ref(rtp.payload())),
        };
        Ok(Packet {
            leg: self.terms.leg,
            arrival,
            ssrc: rtp.ssrc(),
            sequence: rtp.sequence_number(),
            timestamp: rtp.timestamp(),
            marker: rtp.marker_bit(),
            codec,
            bytes: body,
        })
    }

    /// Sends `packet` as it is.
    pub(super) fn forward(&self, packet: Bytes) -> Option<Output> {
        let to = self.terms.remote.map(|remote| self.learned.unwrap_or(remote))?;
        Some(Output::Rtp { leg: self.terms.leg, to, packet })
    }

    /// Sends the `frames` of another party's packet at once, in this leg's packing.
    pub(super) fn relay(
        &mut self,
        ssrc: u32,
        packet: &Packet,
        frames: &[Coded],
        place: Placement,
    ) -> Option<Output> {
        let offset = self.next_sequence.wrapping_sub(packet.sequence);
        let sending = self.sending(place.run, ssrc, offset);
        let sequence = packet.sequence.wrapping_add(sending.offset);
        sending.marker = packet.marker || place.first;
        sending.position = place.position;
        // A talker's mode request is for this node, not for those who listen.
        let codec = self.terms.send.codec;
        let has_request =
            self.coding() == Coding::AmrWb && payload::mode_request(&packet.bytes).is_some();
        if packet.codec == Some(codec) && !has_request {
            return self.send(sequence, &packet.bytes);
        }
        self.send(sequence, &payload::pack(codec, frames)?)
    }

    /// Adds a frame to the next packet, and sends that once it holds the leg's `ptime`.
    pub(super) fn push(
        &mut self,
        burst: BurstId,
        ssrc: u32,
        position: Position,
        frame: &mut payload::Shared<'_>,
    ) -> Option<Output> {
        let most = if self.coding() == Coding::Pcm { MAX_G711_FRAMES } else { MAX_FRAMES };
        let wanted = most.min((self.terms.ptime.as_millis() / FRAME.as_millis()) as usize);
        let sending = self.sending(burst, ssrc, 0);
        if sending.frames.is_empty() {
            sending.position = position;
            if wanted <= 1 {
                return self.send(self.next_sequence, frame.payload(self.terms.send.codec)?);
            }
        }
        sending.frames.push(frame.frame.clone());
        if sending.frames.len() >= wanted { self.flush(burst) } else { None }
    }

    /// Sends the frames of `burst` that wait.
    pub(super) fn flush(&mut self, burst: BurstId) -> Option<Output> {
        let sending = self.sending.as_mut().filter(|s| s.burst == burst && !s.frames.is_empty())?;
        let payload = payload::pack(self.terms.send.codec, &sending.frames);
        sending.frames.clear();
        self.send(self.next_sequence, &payload?)
    }

    fn sending(&mut self, burst: BurstId, ssrc: u32, offset: u16) -> &mut Sending {
        self.sending.take_if(|sending| sending.burst != burst);
        let (frames, position) = (Vec::new(), Position::default());
        let new = Sending { burst, ssrc, marker: true, offset, frames, position };
        let sending = self.sending.get_or_insert(new);
        sending.ssrc = ssrc;
        sending
    }

    fn send(&mut self, sequence: u16, payload: &[u8]) -> Option<Output> {
        let sending = self.sending.as_mut()?;
        if sequence.wrapping_sub(self.next_sequence).cast_signed() >= 0 {
            self.next_sequence = sequence.wrapping_add(1);
        }
        let packet = RtpPacketBuilder::<_, &[u8]>::new()
            .payload_type(self.terms.send.payload_type)
            .marker_bit(std::mem::take(&mut sending.marker))
            .sequence_number(sequence)
            .timestamp(sending.position.timestamp(self.terms.send.codec))
            .ssrc(sending.ssrc)
            .payload(payload)
            .write_vec();
        self.forward(packet.ok()?.into())
    }
}

/// The latest packets of a party that has no route, in case one is on its way.
#[derive(Debug, Default)]
pub(super) struct Unrouted {
    packets: VecDeque<Packet>,
}

impl Unrouted {
    pub(super) fn push(&mut self, packet: Packet) {
        self.packets.push_back(packet);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        Some(self.packets.front()?.arrival + MAX_LEAD)
    }

    /// Drops what is too old or too much, and counts it.
    pub(super) fn expire(&mut self, now: Instant) -> usize {
        let before = self.packets.len();
        while self.packets.len() > MAX_UNROUTED || self.poll_timeout().is_some_and(|t| t <= now) {
            self.packets.pop_front();
        }
        if self.packets.is_empty() {
            self.packets.shrink_to_fit();
        }
        before - self.packets.len()
    }

    /// Takes what a new route is to play, and counts the rest. A party that talked for longer than
    /// a grant can lag did so without the floor, and none of that is played.
    pub(super) fn claim(&mut self, now: Instant, granted: bool) -> (Vec<Packet>, usize) {
        let expired = self.expire(now);
        let packets = Vec::from(std::mem::take(&mut self.packets));
        match packets.first() {
            Some(first) if granted && first.arrival + MAX_LEAD_OF_GRANT < now => {
                (Vec::new(), expired + packets.len())
            }
            _ => (packets, expired),
        }
    }
}
