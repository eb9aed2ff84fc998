//! RTP that comes before the plan which lets it be played.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::Packet;

/// How far RTP may run ahead of the host's Floor Taken. If that message is lost just after a Floor
/// Idle, signalling first takes the RTP for late packets of the previous talker. It accepts a new
/// talker at the third `MediaEvent::Speech`, 400 ms after the first packet, and this time covers
/// that.
const MAX_LEAD: Duration = Duration::from_millis(500);
/// How far RTP may run ahead of a grant or an answer, which this node handles itself and so without
/// delay.
const MAX_LEAD_OF_GRANT: Duration = Duration::from_millis(100);
const MAX_UNROUTED: usize = 64;

/// The latest packets of a party that has no route, in case one is on its way.
#[derive(Debug, Default)]
pub(in crate::bridge) struct Unrouted {
    packets: VecDeque<Packet>,
}

impl Unrouted {
    pub(in crate::bridge) fn push(&mut self, packet: Packet) {
        self.packets.push_back(packet);
    }

    pub(in crate::bridge) fn poll_timeout(&self) -> Option<Instant> {
        Some(self.packets.front()?.arrival + MAX_LEAD)
    }

    /// Drops what is too old or too much, and counts it.
    pub(in crate::bridge) fn expire(&mut self, now: Instant) -> usize {
        let before = self.packets.len();
        while self.packets.len() > MAX_UNROUTED || self.poll_timeout().is_some_and(|t| t <= now) {
            self.packets.pop_front();
        }
        if self.packets.is_empty() {
            self.packets.shrink_to_fit();
        }
        before - self.packets.len()
    }

    /// Gives the packets that a new route is to play, and the number that are dropped. If this node
    /// `granted` the floor and the party began well before that, it talked without the floor, and
    /// none of them is played.
    pub(in crate::bridge) fn claim(&mut self, now: Instant, granted: bool) -> (Vec<Packet>, usize) {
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
