//! The RTP of a simulated RFSS: what it hears, and how it sends.

use std::{net::SocketAddr, time::Instant};

use iwf_telemetry::Protocol;
use lmr_adapters::{
    Codec, Destination, Frame, RadioId, Talkgroup,
    p25_issi::{
        payload::{Body, Kind, PacketType, Payload},
        sdp,
    },
};
use rtp_types::{RtpPacket, RtpPacketBuilder};

use super::{
    Transmission,
    site::{Call, Site},
};

const HEARTBEAT_SECONDS: u8 = 30;

impl Site {
    pub(super) fn handle_rtp(&mut self, from: SocketAddr, datagram: &[u8]) {
        self.tap.copy(Protocol::Lmr, from, self.rtp_address, datagram);
        let Some((&party, call)) =
            self.calls.iter_mut().find(|(_, call)| call.remote == Some(from))
        else {
            return;
        };
        let Some(payload) =
            RtpPacket::parse(datagram).ok().and_then(|rtp| Payload::parse(rtp.payload()))
        else {
            return;
        };
        let Some(packet @ PacketType { kind, tsn, .. }) = payload.packet_type() else { return };
        match kind {
            Kind::HeartbeatQuery => {
                self.send(
                    party,
                    &Payload::new(PacketType::heartbeat(Kind::Heartbeat, HEARTBEAT_SECONDS)),
                );
            }
            Kind::Request if call.is_master => {
                self.send(party, &Payload::new(PacketType::new(Kind::Grant, tsn, false)));
            }
            Kind::Grant | Kind::Deny if self.asked.contains(&tsn) => {
                self.status.send_modify(|status| _ = status.verdicts.insert(tsn, kind));
            }
            Kind::Start | Kind::Progress => {
                if let Some((_, earlier)) = call.hearing.take_if(|(current, _)| *current != tsn) {
                    let _ = self.heard.try_send(earlier);
                }
                let source = RadioId(payload.ptt().map_or(0, |word| word.unit));
                let (talkgroup, unit) = match party {
                    Destination::Talkgroup(group) => (group, None),
                    Destination::Radio(radio) => (Talkgroup(0), Some(radio)),
                    _ => return,
                };
                let fresh = Transmission {
                    source,
                    talkgroup,
                    unit,
                    emergency: false,
                    frames: Vec::new(),
                    ended: false,
                };
                let (_, transmission) = call.hearing.get_or_insert((tsn, fresh));
                transmission.emergency |= packet.is_emergency();
                let frames = payload
                    .voice()
                    .map(|voice| (Instant::now(), Frame::new(Codec::Imbe, voice.imbe.to_vec())));
                transmission.frames.extend(frames);
            }
            Kind::End => {
                if let Some((_, transmission)) =
                    call.hearing.take_if(|(current, _)| *current == tsn)
                {
                    let _ = self.heard.try_send(Transmission { ended: true, ..transmission });
                }
            }
            // Requests and verdicts for others, and what the simulator does not act on.
            Kind::Request
            | Kind::Grant
            | Kind::Deny
            | Kind::Wait
            | Kind::Mute
            | Kind::Unmute
            | Kind::Heartbeat => {}
        }
    }

    pub(super) fn send(&mut self, party: Destination, payload: &Payload) {
        let Some(Call { remote: Some(remote), sequence, is_master, .. }) =
            self.calls.get_mut(&party)
        else {
            return;
        };
        let mut payload = payload.clone();
        // The master's own spurts have odd numbers.
        if let (Body::PacketType(packet), true) = (&mut payload.blocks[0].body, *is_master) {
            packet.tsn |= u8::from(matches!(packet.kind, Kind::Progress | Kind::End));
        }
        *sequence = sequence.wrapping_add(1);
        let datagram = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(sdp::PAYLOAD_TYPE)
            .sequence_number(*sequence)
            .timestamp((self.started.elapsed().as_millis() * 8) as u32)
            .ssrc(self.ssrc)
            .payload(&payload.encode())
            .write_vec_unchecked();
        self.tap.copy(Protocol::Lmr, self.rtp_address, *remote, &datagram);
        let _ = self.rtp.try_send_to(&datagram, *remote);
    }
}
