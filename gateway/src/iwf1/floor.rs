//! Floor control datagrams, to and from the party that negotiated them.

use std::net::SocketAddr;

use mcptt_core::{
    LegId,
    floor::{Message, Packet},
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
            cx.procedures.handle_floor(cx.now, id, packet.message);
        }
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
