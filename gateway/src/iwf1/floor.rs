//! Floor control datagrams, to and from the party that negotiated them.

use std::{net::SocketAddr, time::Instant};

use mcptt_core::{
    LegId,
    floor::{Body, Message, Packet},
};

use super::{Context, Iwf1, Output};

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
        if !packets.is_empty() && !leg.negotiation.admit_floor(from, self.settings.nat_learning) {
            return self.meters.floor_dropped("unknown_source");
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

    pub(crate) fn send_floor(&mut self, leg: LegId, message: Message) {
        if let Some((to, ssrc)) =
            self.legs.get(&leg).and_then(|leg| leg.negotiation.floor_destination())
        {
            self.outputs.push_back(Output::Floor {
                leg,
                to,
                bytes: Packet { ssrc, message }.encode(),
            });
        }
    }
}
