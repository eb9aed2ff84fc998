//! What a leg exchanges whether or not anyone talks: RTCP, and keep-alives (RFC 6263).

use std::{
    collections::VecDeque,
    net::SocketAddr,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rtp_types::RtpPacketBuilder;

use super::{
    Leg,
    rtcp::{self, Feedback},
};
use crate::{
    bridge::{Environment, Output},
    meters::DropCause,
    plan::{PortKind, Rtcp},
};

/// The second octet of RTCP, where RTP has its marker and payload type (RFC 5761 4).
const RTCP_PACKET_TYPES: RangeInclusive<u8> = 192..=223;
/// Keep-alives go with reports, so an idle port has one about every 15 s or sooner (RFC 6263 7).
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_millis(7500);
/// A leg that was sent speech this recently is in the middle of a talk burst.
const TALK_BURST_GAP: Duration = Duration::from_millis(500);
/// RFC 3551 leaves it unassigned, so a receiver drops the packet unread (RFC 6263 4.6).
const KEEP_ALIVE_PAYLOAD_TYPE: u8 = 20;

impl Leg {
    /// Whether a datagram on the speech port is RTCP.
    pub(in crate::bridge) fn is_rtcp(&self, bytes: &[u8]) -> bool {
        let is_speech = |octet| self.terms.receive.iter().any(|it| it.payload_type == octet & 0x7F);
        bytes.get(1).is_some_and(|&octet| RTCP_PACKET_TYPES.contains(&octet) && !is_speech(octet))
    }

    /// Takes RTCP from either port. Gives what it says about the speech that the leg was sent.
    pub(in crate::bridge) fn receive_rtcp(
        &mut self,
        now: Instant,
        from: SocketAddr,
        bytes: &[u8],
        env: &Environment,
    ) -> Result<Vec<Feedback>, DropCause> {
        // SRTCP cannot be read without its key.
        if self.terms.encrypted {
            return Ok(Vec::new());
        }
        let reports = rtcp::parse(bytes).ok_or(DropCause::Malformed)?;
        let learning = env.settings.nat_learning;
        let is_party = match self.terms.rtcp {
            Rtcp::Muxed => self.speech_source.admit(now, from, learning, false),
            // Some parties send it from their speech port all the same.
            Rtcp::Off | Rtcp::At(_) if self.speech_source.may_admit(from, false) => true,
            Rtcp::Off | Rtcp::At(_) => self.rtcp_source.admit(now, from, learning, true),
        };
        if !is_party {
            return Err(DropCause::UnknownSource);
        }
        for (ssrc, ntp) in reports.iter().filter_map(|report| report.sender) {
            self.reception.note_sender_report(now, ssrc, rtcp::compact(ntp));
        }
        let blocks = reports.iter().flat_map(|report| &report.blocks);
        Ok(blocks.filter_map(|block| self.reporter.read(now, &env.ntp, block)).collect())
    }

    /// Sends a report, and a keep-alive on each port that needs one.
    pub(in crate::bridge) fn report(
        &mut self,
        now: Instant,
        env: &Environment,
        outputs: &mut VecDeque<Output>,
    ) {
        let leg = self.terms.leg;
        let mut send = |port, to: Option<SocketAddr>, packet: Option<Bytes>| {
            if let (Some(to), Some(packet)) = (to, packet) {
                outputs.push_back(Output::Control { leg, port, to, packet });
            }
        };
        let speech = self.terms.source.and(self.speech_source.destination());
        let rtcp = match self.terms.rtcp {
            Rtcp::Off => None,
            Rtcp::Muxed => Some((PortKind::Speech, speech)),
            Rtcp::At(_) => Some((PortKind::Rtcp, self.rtcp_source.destination())),
        };
        if let Some((port, to)) = rtcp {
            send(port, to, self.reporter.report(now, &env.ntp, self.reception.report(now)));
            env.meters.rtcp_sent.increment(to.is_some().into());
        }

        if now < *self.last_keep_alive.get_or_insert(now) + KEEP_ALIVE_INTERVAL {
            return;
        }
        self.last_keep_alive = Some(now);
        // Muxed reports keep the speech port open by themselves. Without any reports, an idle call
        // would look dead to a border controller, so keep-alives go whatever the setting says.
        let needs_keep_alive = match self.terms.rtcp {
            Rtcp::Off => true,
            Rtcp::Muxed => false,
            Rtcp::At(_) => env.settings.keep_alive,
        };
        let is_talking = self.reporter.last_sent().is_some_and(|last| now < last + TALK_BURST_GAP);
        if needs_keep_alive && !is_talking {
            send(PortKind::Speech, speech, self.keep_alive());
        }
        // Floor control is RTCP, so its receiver knows how to pass over an empty report.
        if env.settings.keep_alive {
            send(PortKind::Floor, self.terms.floor, self.reporter.receiver_report(Vec::new()));
        }
    }

    /// An empty RTP packet. It has the leg's own SSRC, so that it takes no number from a talker's
    /// sequence.
    fn keep_alive(&mut self) -> Option<Bytes> {
        self.keep_alive_sequence = self.keep_alive_sequence.wrapping_add(1);
        let packet = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(KEEP_ALIVE_PAYLOAD_TYPE)
            .sequence_number(self.keep_alive_sequence)
            .ssrc(self.reporter.ssrc);
        packet.write_vec().ok().map(Bytes::from)
    }
}
