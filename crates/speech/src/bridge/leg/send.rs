//! The RTP that a leg is sent: relayed packets through [`Leg::relay`], and a transcoder's frames
//! through [`Leg::push`]. Both share one sequence of numbers.

use std::{collections::VecDeque, time::Instant};

use bytes::Bytes;
use mcptt_core::media::SpeechCodec;
use rtp_types::RtpPacketBuilder;

use super::{
    Leg, Packet,
    repacker::{Repacked, Repacker, ticks},
    rtcp::Sent,
};
use crate::{
    bridge::{
        Output,
        context::BurstId,
        timeline::{Placement, Position},
    },
    codec::{Coded, TICKS_PER_SECOND, payload},
};

const TICKS_PER_MILLISECOND: usize = TICKS_PER_SECOND as usize / 1000;
/// The `a=maxptime` of TS 26.179.
const MAX_PACKET_TICKS: usize = 240 * TICKS_PER_MILLISECOND;
/// More G.711 would not fit in an Ethernet frame.
const MAX_G711_PACKET_TICKS: usize = 160 * TICKS_PER_MILLISECOND;

/// The talk burst that a leg is being sent.
pub(super) struct Sending {
    burst: BurstId,
    ssrc: u32,
    marker: bool,
    /// Frames that wait for their packet to fill, and the place of the first.
    frames: Vec<Coded>,
    position: Position,
    /// Added to relayed sequence numbers, so that loss and reordering stay visible.
    offset: u16,
    /// The talker has shown that it uses the leg's `ptime`, so a short packet is its last.
    has_same_ptime: bool,
    /// It is made at the first relayed packet that does not fit the leg's `ptime`, and used for the
    /// rest of the burst.
    repacker: Option<Box<Repacker>>,
}

impl Leg {
    /// How much speech goes into a packet, in ticks. Only G.711 can hold part of a frame.
    fn packet_size(&self) -> usize {
        let wanted = self.terms.ptime.as_millis() as usize * TICKS_PER_MILLISECOND;
        let frame = self.coding.frame_ticks();
        if self.coding.is_pcm() {
            wanted.clamp(frame, MAX_G711_PACKET_TICKS)
        } else {
            (wanted.min(MAX_PACKET_TICKS) / frame).max(1) * frame
        }
    }

    /// Sends `packet` as it is.
    pub(in crate::bridge) fn forward(&self, packet: Bytes) -> Option<Output> {
        let to = self.terms.remote.and(self.speech_source.destination())?;
        Some(Output::Rtp { leg: self.terms.leg, to, packet })
    }

    /// Sends the `frames` of another party's packet, in this leg's packing and `ptime`. Returns
    /// whether any wait for more, or for [`Self::flush_relayed`].
    pub(in crate::bridge) fn relay(
        &mut self,
        ssrc: u32,
        packet: &Packet,
        frames: &[Coded],
        place: Placement,
        outputs: &mut VecDeque<Output>,
    ) -> bool {
        let (now, codec, size) = (packet.arrival, self.terms.send.codec, self.packet_size());
        if self.sending.as_ref().is_some_and(|sending| sending.burst != place.run) {
            self.flush_relayed(now, outputs);
        }
        let next = self.next_sequence;
        let sending = self.sending(place.run, ssrc, next.wrapping_sub(packet.sequence));
        let (length, marker) = (ticks(frames), packet.marker || place.first);
        sending.has_same_ptime |= length == size;
        let may_be_short = sending.has_same_ptime || !frames.last().is_some_and(Coded::is_speech);
        // Repacking renumbers packets and can delay them, so it starts only when it must.
        if sending.repacker.is_some() || length > size || length < size && !may_be_short {
            let repacker = sending.repacker.get_or_insert_with(|| Repacker::new(next).into());
            repacker.push(&Packet { marker, ..packet.clone() }, place.position, frames, size);
            let is_filling = repacker.is_filling();
            self.send_repacked(now, outputs);
            return is_filling;
        }

        let sequence = packet.sequence.wrapping_add(sending.offset);
        (sending.marker, sending.position) = (marker, place.position);
        // A talker's mode request is for this node, not for those who listen.
        let has_request = matches!(codec, SpeechCodec::AmrWb(_))
            && payload::mode_request(&packet.bytes).is_some();
        outputs.extend(match packet.codec == Some(codec) && !has_request {
            true => self.send(now, sequence, &packet.bytes),
            false => payload::pack(codec, frames).and_then(|it| self.send(now, sequence, &it)),
        });
        false
    }

    /// Sends the relayed frames that wait for their packet to fill.
    pub(in crate::bridge) fn flush_relayed(
        &mut self,
        now: Instant,
        outputs: &mut VecDeque<Output>,
    ) {
        if let Some(repacker) = self.sending.as_mut().and_then(|it| it.repacker.as_mut()) {
            repacker.flush();
            self.send_repacked(now, outputs);
        }
    }

    fn send_repacked(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        while let Some(sending) = &mut self.sending
            && let Some(Repacked { sequence, marker, position, frames }) =
                sending.repacker.as_mut().and_then(|repacker| repacker.poll_packet())
        {
            (sending.marker, sending.position) = (marker, position);
            let payload = payload::pack(self.terms.send.codec, &frames);
            outputs.extend(payload.and_then(|payload| self.send(now, sequence, &payload)));
        }
    }

    /// Adds a frame to the next packet, and sends that once it holds the leg's `ptime`.
    pub(in crate::bridge) fn push(
        &mut self,
        now: Instant,
        burst: BurstId,
        ssrc: u32,
        position: Position,
        frame: &mut payload::PayloadCache<'_>,
    ) -> Option<Output> {
        let wanted = self.packet_size() / self.coding.frame_ticks();
        let sending = self.sending(burst, ssrc, 0);
        if sending.frames.is_empty() {
            sending.position = position;
            // A packet of one frame is the usual case, and its payload is shared by all such legs.
            if wanted == 1 {
                return self.send(now, self.next_sequence, frame.payload(self.terms.send.codec)?);
            }
        }
        sending.frames.push(frame.frame.clone());
        if sending.frames.len() >= wanted { self.flush(now, burst) } else { None }
    }

    /// Sends the frames of `burst` that wait.
    pub(in crate::bridge) fn flush(&mut self, now: Instant, burst: BurstId) -> Option<Output> {
        let sending = self.sending.as_mut().filter(|s| s.burst == burst && !s.frames.is_empty())?;
        let payload = payload::pack(self.terms.send.codec, &sending.frames);
        sending.frames.clear();
        self.send(now, self.next_sequence, &payload?)
    }

    /// The state of `burst`, which is made anew if the leg was being sent another.
    fn sending(&mut self, burst: BurstId, ssrc: u32, offset: u16) -> &mut Sending {
        self.sending.take_if(|sending| sending.burst != burst);
        let sending = self.sending.get_or_insert_with(|| Sending {
            burst,
            ssrc,
            marker: true,
            frames: Vec::new(),
            position: Position::default(),
            offset,
            has_same_ptime: false,
            repacker: None,
        });
        sending.ssrc = ssrc;
        sending
    }

    fn send(&mut self, now: Instant, sequence: u16, payload: &[u8]) -> Option<Output> {
        let (sending, format) = (self.sending.as_mut()?, self.terms.send);
        // A relayed packet may be a late one, which must not turn the numbering back.
        if sequence.wrapping_sub(self.next_sequence).cast_signed() >= 0 {
            self.next_sequence = sequence.wrapping_add(1);
        }
        let sent = Sent {
            time: now,
            ssrc: sending.ssrc,
            sequence,
            timestamp: sending.position.timestamp(format.codec),
            clock_rate: format.codec.clock_rate(),
            octets: payload.len(),
        };
        tracing::trace!(leg = %self.terms.leg, ssrc = sent.ssrc, sequence, "RTP sent");
        let packet = RtpPacketBuilder::<_, &[u8]>::new()
            .payload_type(format.payload_type)
            .marker_bit(std::mem::take(&mut sending.marker))
            .sequence_number(sequence)
            .timestamp(sent.timestamp)
            .ssrc(sent.ssrc)
            .payload(payload)
            .write_vec();
        self.forward(packet.ok()?.into()).inspect(|_| self.reporter.note_sent(sent))
    }
}
