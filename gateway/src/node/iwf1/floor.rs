//! Floor control datagrams, to and from the party that negotiated them.

use std::{net::SocketAddr, time::Instant};

use mcptt_core::{
    LegId,
    floor::{Body, Message, Packet},
};

use super::{Context, Iwf1, Output, leg::Phase};

/// The latest messages are kept for a party whose answer is still to come.
const MAX_HELD: usize = 4;

impl Iwf1 {
    pub(crate) fn handle_floor_datagram(
        &mut self,
        cx: &mut Context<'_>,
        id: LegId,
        from: SocketAddr,
        bytes: &[u8],
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Ok(packets) = Packet::parse(bytes) else {
            return self.meters.floor_dropped("malformed");
        };
        let (learning, before) = (self.settings.nat_learning, leg.negotiation.floor_destination());
        if !packets.is_empty() && !leg.negotiation.admit_floor(cx.now, from, learning) {
            return self.meters.floor_dropped("unknown_source");
        }
        if leg.negotiation.floor_destination() != before {
            self.outputs.push_back(Output::MediaChanged(id));
        }
        for packet in packets {
            self.checks.note_floor_message(id);
            cx.procedures.handle_floor(cx.now, id, packet.message);
        }
    }

    /// [`Self::send_floor`], and a check of the leg if that is a request which gets no answer.
    pub(crate) fn send_floor_and_watch(&mut self, now: Instant, leg: LegId, message: Message) {
        if matches!(message.body, Body::Request(_)) && self.legs.contains_key(&leg) {
            self.checks.note_floor_request(now, leg);
        }
        self.send_floor(leg, message);
    }

    pub(crate) fn send_floor(&mut self, id: LegId, message: Message) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        if let Some((to, ssrc)) = leg.negotiation.floor_destination() {
            let bytes = Packet { ssrc, message }.encode();
            self.outputs.push_back(Output::Floor { leg: id, to, bytes });
        } else if leg.phase == Phase::Answered && !leg.negotiation.is_complete() {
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
