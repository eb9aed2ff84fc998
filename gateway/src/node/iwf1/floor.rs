//! Floor control datagrams (TS 24.380), to and from the party that negotiated them.
//!
//! This file only encodes, decodes and checks the source. The floor control state machines are in
//! `mcptt_core::floor`.

use std::{net::SocketAddr, time::Instant};

use mcptt_core::{
    LegId,
    floor::{Body, Message, Packet},
};

use super::{Context, Iwf1, Output, leg::Phase};

/// How many of the latest messages are kept for a party whose SDP answer is still to come.
const MAX_HELD: usize = 4;

impl Iwf1 {
    /// Takes a datagram that has arrived at the floor control port of a leg.
    pub(crate) fn handle_floor_datagram(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        from: SocketAddr,
        bytes: &[u8],
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Ok(packets) = Packet::parse(bytes) else {
            tracing::trace!(leg = %id, %from, "malformed floor control datagram");
            return self.meters.floor_dropped("malformed");
        };
        let (learning, before) = (self.settings.nat_learning, leg.negotiation.floor_destination());
        // A datagram without floor control messages, such as an RTCP report, must not teach us an
        // address.
        if !packets.is_empty() && !leg.negotiation.admit_floor(cx.now, from, learning) {
            tracing::trace!(leg = %id, %from, "floor control from an unknown source");
            return self.meters.floor_dropped("unknown_source");
        }
        if leg.negotiation.floor_destination() != before {
            tracing::debug!(leg = %id, %from, "floor control address learnt");
            self.outputs.push_back(Output::MediaChanged(id));
        }
        for packet in packets {
            tracing::trace!(leg = %id, kind = packet.message.body.name(), "floor control received");
            self.checks.note_floor_message(id);
            cx.procedures.handle_floor(cx.now, id, packet.message);
        }
    }

    /// Sends a floor control message. If it is a floor request and nothing comes back, the leg is
    /// checked, because its host may have lost the call.
    pub(crate) fn send_floor_and_watch(&mut self, now: Instant, leg: LegId, message: Message) {
        if matches!(message.body, Body::Request(_)) && self.legs.contains_key(&leg) {
            self.checks.note_floor_request(now, leg);
        }
        self.send_floor(leg, message);
    }

    /// Sends a floor control message. It is dropped if the leg has no floor control stream.
    pub(crate) fn send_floor(&mut self, id: LegId, message: Message) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        if let Some((to, ssrc)) = leg.negotiation.floor_destination() {
            tracing::trace!(leg = %id, kind = message.body.name(), "floor control sent");
            let bytes = Packet { ssrc, message }.encode();
            self.outputs.push_back(Output::Floor { leg: id, to, bytes });
        } else if leg.phase == Phase::Answered && !leg.negotiation.is_complete() {
            // The INVITE had no offer, so the address comes only with the answer in the ACK.
            if leg.held_floor.len() == MAX_HELD {
                leg.held_floor.remove(0);
            }
            leg.held_floor.push(message);
        }
    }

    /// The answer to a late offer has come, and with it the address for floor control.
    pub(super) fn send_held_floor(&mut self, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        for message in std::mem::take(&mut leg.held_floor) {
            self.send_floor(id, message);
        }
    }
}
