//! Takes each packet of a talker once, from one leg at a time.
//!
//! A host sends a copy of the same speech on each radio's leg. One leg is active, and its packets
//! are played. One other is on standby: its packets are kept until the active leg brings them too.
//! If it fails to, the standby leg becomes the active one, and no speech is lost.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use mcptt_core::LegId;

use super::leg::Packet;

/// How many packets are remembered, and how many wait on the standby leg.
const WINDOW: usize = 64;
/// After this much silence a talker may use the same numbers again.
const FORGET_AFTER: Duration = Duration::from_secs(1);
/// The copies of one packet arrive within this time of each other.
const SKEW: Duration = Duration::from_millis(10);
/// Timestamps that differ by less than this are taken to come from one clock.
const SAME_TIMELINE: u32 = 16_000;

/// A packet that has been played.
#[derive(Debug, Clone, Copy)]
struct Seen {
    leg: LegId,
    arrival: Instant,
    ssrc: u32,
    sequence: u16,
    timestamp: u32,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Selector {
    active: Option<LegId>,
    seen: VecDeque<Seen>,
    /// Packets of one other leg that the active one has not brought.
    standby: Vec<Packet>,
}

impl Selector {
    /// Adds to `chosen` what is now to be played. Returns false if one leg repeated a packet.
    pub(super) fn offer(&mut self, packet: Packet, chosen: &mut Vec<Packet>) -> bool {
        if self.seen.back().is_some_and(|last| last.arrival + FORGET_AFTER < packet.arrival) {
            *self = Self::default();
        }
        // A copy on another leg is expected. Only a repeat on the same leg is a duplicate.
        if let Some(seen) = self.find(&packet) {
            return seen.leg != packet.leg;
        }
        // Another leg has moved on to later speech, and the active one has still not brought what
        // waits.
        if self.standby.first().is_some_and(|waiting| waiting.arrival + SKEW < packet.arrival)
            && self.active != Some(packet.leg)
        {
            self.take_over(chosen);
        }
        if self.active == Some(packet.leg) || self.active.is_none() && self.is_new(&packet) {
            self.take(packet, chosen);
            let standby = std::mem::take(&mut self.standby);
            self.standby = standby.into_iter().filter(|waiting| self.is_new(waiting)).collect();
        } else if self.standby.first().is_none_or(|waiting| waiting.leg == packet.leg)
            && self.standby.len() < WINDOW
            && self.is_new(&packet)
        {
            self.standby.push(packet);
        }
        true
    }

    /// Forgets the legs that have left.
    pub(super) fn retain(&mut self, stays: impl Fn(LegId) -> bool, chosen: &mut Vec<Packet>) {
        self.standby.retain(|waiting| stays(waiting.leg));
        if self.active.is_some_and(|active| !stays(active)) {
            self.take_over(chosen);
        }
    }

    /// Stops waiting for the active leg to bring what the standby leg has brought.
    pub(super) fn flush(&mut self, chosen: &mut Vec<Packet>) {
        if !self.standby.is_empty() {
            self.take_over(chosen);
        }
    }

    /// Goes over to the standby leg, or to the next that brings something new.
    fn take_over(&mut self, chosen: &mut Vec<Packet>) {
        tracing::debug!(
            from = ?self.active,
            to = ?self.standby.first().map(|it| it.leg),
            "another leg's copy of the speech takes over"
        );
        self.active = None;
        for packet in std::mem::take(&mut self.standby) {
            if self.find(&packet).is_none() {
                self.take(packet, chosen);
            }
        }
    }

    fn take(&mut self, packet: Packet, chosen: &mut Vec<Packet>) {
        let Packet { leg, arrival, ssrc, sequence, timestamp, .. } = packet;
        if self.seen.len() == WINDOW {
            self.seen.pop_front();
        }
        self.seen.push_back(Seen { leg, arrival, ssrc, sequence, timestamp });
        self.active = Some(leg);
        chosen.push(packet);
    }

    /// The played packet of which this one is a copy. A host may give each leg its own sequence
    /// numbers, so across legs only the timestamp is compared.
    fn find(&self, packet: &Packet) -> Option<&Seen> {
        self.seen.iter().rfind(|seen| {
            (seen.ssrc, seen.timestamp) == (packet.ssrc, packet.timestamp)
                && (seen.leg != packet.leg || seen.sequence == packet.sequence)
        })
    }

    /// Whether another leg's packet holds speech that has not been played. If the host gives each
    /// leg its own timestamps too, only the time of arrival can tell.
    fn is_new(&self, packet: &Packet) -> bool {
        let Some(last) = self.seen.back() else { return true };
        let distance = packet.timestamp.wrapping_sub(last.timestamp).cast_signed().unsigned_abs();
        match packet.ssrc == last.ssrc && distance < SAME_TIMELINE {
            true => self.find(packet).is_none(),
            false => last.arrival + SKEW < packet.arrival,
        }
    }
}
