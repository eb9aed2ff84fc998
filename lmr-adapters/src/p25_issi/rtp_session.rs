//! The sending half of a call's RTP session, and the gateway's role in it.

use std::{collections::VecDeque, net::SocketAddr, time::Instant};

use rand::Rng;
use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::{
    call::{Call, LegId},
    output::Shared,
    payload::Payload,
    ports::Port,
    sdp::Description,
};

const MICROSECONDS_PER_TICK: u128 = 125;
/// So many of our last packets are recognised if they come back.
const ECHO_MEMORY: usize = 64;

/// What the gateway is to the RFSS in one call. The number is the SSRC that it sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    GroupHome = 1,
    GroupServing = 2,
    CalledHomeToCallingHome = 11,
    CallingHomeToCalledHome = 12,
    CalledHomeToCalledServing = 13,
    CallingHomeToCallingServing = 14,
    CalledServingToCalledHome = 15,
}

impl Role {
    /// Whether the gateway is the master media function, which grants the floor. That is the end
    /// nearer to the home of the group, or of the called unit.
    pub(super) fn is_master(self) -> bool {
        !matches!(
            self,
            Self::GroupServing | Self::CallingHomeToCalledHome | Self::CalledServingToCalledHome
        )
    }
}

/// Addresses and numbers the RTP packets of one call.
#[derive(Debug)]
pub(super) struct RtpSession {
    pub call: Call,
    pub port: Port,
    /// The RFSS's session description, once it has sent one.
    pub remote: Option<Description>,
    sequence: u16,
    /// A moment, and its RTP timestamp.
    epoch: (Instant, u32),
    /// The sequence numbers and timestamps of our last packets.
    sent: VecDeque<(u16, u32)>,
}

impl RtpSession {
    pub(super) fn new(now: Instant, call: Call, port: Port, random: &mut impl Rng) -> Self {
        let (sequence, timestamp) = random.random();
        Self { call, port, remote: None, sequence, epoch: (now, timestamp), sent: VecDeque::new() }
    }

    pub(super) fn id(&self) -> LegId {
        self.call.id()
    }

    pub(super) fn is_master(&self) -> bool {
        self.call.role.is_master()
    }

    /// The RFSS's RTP address. None before it has given one, and while it has no port.
    pub(super) fn remote_address(&self) -> Option<SocketAddr> {
        self.remote.as_ref().map(|remote| remote.address).filter(|address| address.port() != 0)
    }

    /// Sends a packet. It is dropped if the RFSS has no RTP address.
    pub(super) fn send(&mut self, now: Instant, payload: &Payload, shared: &mut Shared) {
        let Some((to, remote)) = self.remote_address().zip(self.remote.as_ref()) else { return };
        let (epoch, first_timestamp) = self.epoch;
        let ticks = now.saturating_duration_since(epoch).as_micros() / MICROSECONDS_PER_TICK;
        let timestamp = first_timestamp.wrapping_add(ticks as u32);
        self.sequence = self.sequence.wrapping_add(1);
        self.sent.truncate(ECHO_MEMORY - 1);
        self.sent.push_front((self.sequence, timestamp));
        let datagram = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(remote.payload_type)
            .sequence_number(self.sequence)
            .timestamp(timestamp)
            .ssrc(self.call.role as u32)
            .payload(&payload.encode())
            .write_vec_unchecked();
        shared.send(self.port, to, datagram);
    }

    /// Whether `packet` is one of ours that has come back. The SSRC cannot tell, because it names a
    /// role, and some RFSSs send the same one in every role.
    pub(super) fn is_echo(&self, packet: &RtpPacket<'_>) -> bool {
        self.sent.contains(&(packet.sequence_number(), packet.timestamp()))
    }
}
