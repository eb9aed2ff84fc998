//! A call with one RFSS: its RTP session, its heartbeats, and when it ends.

use std::time::{Duration, Instant};

use rtp_types::RtpPacket;
use sip_ua::SessionId;

use super::{
    output::Shared,
    payload::{Kind, PacketType, Payload},
    priority::Negotiation,
    reasons,
    receive::Receiver,
    sdp::{Description, Local},
    settings::Settings,
    transmit::Transmitter,
    wire::Wire,
};
use crate::{
    FloorVerdict, KeyDownCause, RadioId, StreamId,
    common::{resequencer::Resequencer, tables::earliest},
};

/// A packet further behind than this shows that the sender has started over (RFC 3550 A.1).
const MAX_MISORDER: u16 = 100;
/// An RFSS that answers heartbeat queries is asked after this much silence.
const QUERY_INTERVAL: Duration = Duration::from_secs(2);
/// After so many queries without an answer, a re-INVITE shows whether it has lost the call.
const MAX_QUERIES: u32 = 2;
/// A heartbeat this soon after a query is the answer to it.
const ANSWER_TIME: Duration = Duration::from_millis(500);

/// Why a leg is over, if that is for want of heartbeats.
pub(super) const HEARTBEATS_LOST: &str = "heartbeats lost";

/// What keeps a leg up, for as long as the far end is heard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tenure {
    /// A channel is open, or the call is the home RFSS's to end.
    Held,
    /// It ends when it has been idle for the hang time.
    Hanging,
    /// It ends as soon as it is idle.
    Closing,
}

/// How the setting up of a call has gone.
#[derive(Debug, Default)]
pub(super) struct Setup {
    /// Our INVITEs that have failed, while its speech has waited.
    pub failures: u8,
    /// Our INVITE has had a provisional response.
    pub proceeding: bool,
    /// When the RFSS's INVITE crossed ours.
    pub crossed: Option<Instant>,
    /// The gateway has acknowledged the radio's unit-to-unit call.
    pub acknowledged: bool,
    /// The other radio, if the gateway connects this one to it as their home.
    pub partner: Option<RadioId>,
}

#[derive(Debug)]
struct Arrival {
    ssrc: u32,
    sequence: u16,
    packet: PacketType,
    payload: Payload,
}

#[derive(Debug)]
pub(super) struct Leg {
    /// None while it waits for another INVITE, after one that failed for a passing reason.
    pub session: Option<SessionId>,
    pub setup: Setup,
    /// Whether the gateway sent the INVITE.
    pub ours: bool,
    pub tenure: Tenure,
    pub wire: Wire,
    pub receiver: Receiver,
    pub transmitter: Transmitter,
    pub local: Local,
    pub negotiation: Negotiation,
    /// None until the far end is known to have our session description.
    next_heartbeat: Option<Instant>,
    heard: Instant,
    /// When our last heartbeat query left, until it is answered.
    queried: Option<Instant>,
    has_answered: bool,
    /// While the RFSS is known to answer queries: how many have left since it was last heard.
    open_queries: Option<u32>,
    idle_since: Option<Instant>,
    order: Resequencer<Arrival>,
    /// The SSRC and sequence number of the newest packet.
    newest: Option<(u32, u16)>,
    lost_packets: usize,
}

impl Leg {
    pub(super) fn new(now: Instant, wire: Wire, local: Local) -> Self {
        Self {
            session: None,
            setup: Setup::default(),
            ours: false,
            tenure: Tenure::Hanging,
            receiver: Receiver::default(),
            transmitter: Transmitter::new(wire.is_master()),
            wire,
            local,
            negotiation: Negotiation::default(),
            next_heartbeat: None,
            heard: now,
            queried: None,
            has_answered: false,
            open_queries: None,
            idle_since: None,
            order: Resequencer::default(),
            newest: None,
            lost_packets: 0,
        }
    }

    /// Whether the radio to which this one was connected has left, so that the leg is ending.
    pub(super) fn has_lost_partner(&self) -> bool {
        self.setup.partner.is_some() && self.tenure == Tenure::Closing
    }

    /// Whether the call, or a talk spurt that is being received in it, is an emergency.
    pub(super) fn is_emergency(&self) -> bool {
        self.negotiation.emergency || self.receiver.has_emergency_spurt()
    }

    /// Keeps the leg up while a channel uses it, unless its partner has left.
    pub(super) fn hold(&mut self) {
        if !self.has_lost_partner() {
            self.tenure = Tenure::Held;
        }
    }

    fn is_confirmed(&self) -> bool {
        self.next_heartbeat.is_some()
    }

    /// Whether speech can be sent.
    fn is_ready(&self) -> bool {
        self.is_confirmed() && self.wire.remote_address().is_some()
    }

    /// How long our INVITE has gone without an answer.
    pub(super) fn unanswered_for(&self, now: Instant) -> Duration {
        if self.is_confirmed() { Duration::ZERO } else { now.saturating_duration_since(self.heard) }
    }

    /// Takes the RFSS's session description, which may move its port, give one, or take it away.
    pub(super) fn connect(&mut self, now: Instant, remote: Description, shared: &mut Shared) {
        let earlier = self.wire.remote_address();
        if earlier.is_some_and(|earlier| earlier != remote.address) {
            // The new port may count its packets anew, and its SSRC would not show that.
            self.order.give_up();
            self.take_packets(now, shared);
            (self.order, self.newest) = (Resequencer::default(), None);
        }
        if remote.address.port() == 0 {
            self.transmitter.suspend(now, &mut self.wire, shared);
            self.open_queries = None;
        }
        self.wire.remote = Some(remote);
        if earlier.is_none() && self.is_ready() {
            self.heard = now;
            self.transmitter.drop_stale(now, &self.wire, shared);
            self.query(now, shared);
        }
    }

    /// Speech may flow from now on.
    pub(super) fn confirm(&mut self, now: Instant, shared: &mut Shared) {
        if !self.is_confirmed() {
            (self.heard, self.next_heartbeat) = (now, Some(now + shared.settings.heartbeat()));
            self.query(now, shared);
        }
    }

    pub(super) fn query(&mut self, now: Instant, shared: &mut Shared) {
        self.queried = Some(now);
        self.heartbeat(now, Kind::HeartbeatQuery, shared);
    }

    fn heartbeat(&mut self, now: Instant, kind: Kind, shared: &mut Shared) {
        let interval = shared.settings.heartbeat_interval();
        self.wire.send(now, &Payload::new(PacketType::heartbeat(kind, interval)), shared);
    }

    fn note_heard(&mut self, now: Instant, kind: Kind, shared: &mut Shared) {
        self.open_queries = self.open_queries.map(|_| 0);
        let answered = |sent: &mut Instant| kind == Kind::Heartbeat && now <= *sent + ANSWER_TIME;
        if self.queried.take_if(answered).is_none() {
            return;
        }
        // The first may be a heartbeat that the RFSS would have sent anyway.
        if std::mem::replace(&mut self.has_answered, true) {
            self.open_queries = Some(0);
        } else {
            self.query(now, shared);
        }
    }

    /// An RFSS that has restarted sends no BYE. It only stops answering.
    fn check_call(&mut self, now: Instant, shared: &mut Shared) {
        match self.open_queries {
            _ if self.next_check().is_none_or(|due| now < due) => {}
            Some(sent @ ..MAX_QUERIES) => {
                self.open_queries = Some(sent + 1);
                self.query(now, shared);
            }
            _ => {
                self.open_queries = None;
                self.negotiation.verify();
            }
        }
    }

    /// Has the call checked by a re-INVITE, unless the RFSS has only just been heard in it.
    pub(super) fn verify_if_quiet(&mut self, now: Instant) {
        if self.is_confirmed() && now > self.heard + ANSWER_TIME {
            self.negotiation.verify();
        }
    }

    fn next_check(&self) -> Option<Instant> {
        Some(self.heard + QUERY_INTERVAL * (self.open_queries? + 1))
    }

    pub(super) fn handle_datagram(&mut self, now: Instant, datagram: &[u8], shared: &mut Shared) {
        let expected = self.wire.remote.as_ref().map(|remote| remote.payload_type);
        let parsed = RtpPacket::parse(datagram)
            .ok()
            .filter(|rtp| Some(rtp.payload_type()) == expected)
            .and_then(|rtp| {
                let payload = Payload::parse(rtp.payload())?;
                Some((rtp, payload.packet_type()?, payload))
            });
        let Some((rtp, packet, payload)) = parsed else {
            return shared.discard(now, self.wire.id(), &reasons::BAD_RTP);
        };
        if self.wire.is_echo(&rtp) {
            return shared.discard(now, self.wire.id(), &reasons::ECHO);
        }
        let (ssrc, sequence) = (rtp.ssrc(), rtp.sequence_number());
        self.order.push(now, sequence, Arrival { ssrc, sequence, packet, payload });
        self.take_packets(now, shared);
    }

    fn take_packets(&mut self, now: Instant, shared: &mut Shared) {
        while let Some(arrival) = self.order.pop(now) {
            self.handle_packet(now, arrival, shared);
        }
    }

    fn handle_packet(&mut self, now: Instant, arrival: Arrival, shared: &mut Shared) {
        let Arrival { ssrc, sequence, packet, payload } = arrival;
        if let Some((_, newest)) = self.newest.filter(|(known, _)| *known == ssrc) {
            if newest.wrapping_sub(sequence) <= MAX_MISORDER {
                return shared.discard(now, self.wire.id(), &reasons::DUPLICATE);
            }
            self.lost_packets += usize::from(sequence.wrapping_sub(newest) - 1);
        }
        (self.newest, self.heard) = (Some((ssrc, sequence)), now);
        self.note_heard(now, packet.kind, shared);
        self.confirm(now, shared);
        let Self { wire, receiver, transmitter, .. } = self;
        match packet.kind {
            Kind::HeartbeatQuery => self.heartbeat(now, Kind::Heartbeat, shared),
            Kind::Heartbeat => {}
            Kind::Mute | Kind::Unmute => transmitter.handle_mute(now, packet, wire, shared),
            Kind::End => receiver.handle_end(now, packet, shared),
            Kind::Grant | Kind::Wait | Kind::Deny if !wire.is_master() => {
                transmitter.handle_verdict(now, packet, wire, shared)
            }
            Kind::Request if !wire.is_master() => {
                shared.discard(now, wire.id(), &reasons::WRONG_ROLE)
            }
            Kind::Grant | Kind::Wait | Kind::Deny => {
                shared.discard(now, wire.id(), &reasons::WRONG_ROLE)
            }
            Kind::Start if receiver.has_just_ended(now, packet.tsn) => {}
            Kind::Request | Kind::Start | Kind::Progress => {
                let lost_to_us = transmitter.wins_against(packet);
                if !wire.is_master() && lost_to_us && !packet.is_emergency() {
                    shared.discard(now, wire.id(), &reasons::LOSING_TALKER);
                    return receiver.end(now, packet.tsn, KeyDownCause::Ended, shared);
                }
                if !wire.is_master() && !lost_to_us && !receiver.knows(packet.tsn) {
                    transmitter.yield_to_master(now, wire, shared);
                }
                receiver.handle_packet(now, packet, &payload, self.lost_packets, wire, shared);
            }
        }
    }

    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        stream: StreamId,
        verdict: FloorVerdict,
        shared: &mut Shared,
    ) {
        let gains_floor =
            self.receiver.handle_verdict(now, stream, verdict, &mut self.wire, shared);
        if gains_floor && self.wire.is_master() {
            self.transmitter.abort(now, &mut self.wire, shared);
        }
    }

    /// Does what is due. Call it after every change. An error says why the leg is over.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        shared: &mut Shared,
    ) -> Result<(), &'static str> {
        if self.receiver.poll_timeout(&shared.settings).is_some_and(|silent| silent <= now) {
            self.order.give_up();
        }
        self.take_packets(now, shared);
        self.receiver.handle_timeout(now, &mut self.wire, shared);
        if let Some(due) = self.next_heartbeat {
            if now >= self.heard + shared.settings.link_timeout {
                if self.is_ready() {
                    return Err(HEARTBEATS_LOST);
                }
                // Without a port there are no heartbeats, and only SIP can show that the call lasts.
                self.heard = now;
                self.negotiation.verify();
            }
            if now >= due {
                if now >= self.heard + shared.settings.heartbeat() {
                    self.query(now, shared);
                } else {
                    self.heartbeat(now, Kind::Heartbeat, shared);
                }
                self.next_heartbeat = Some(now + shared.settings.heartbeat());
            }
            self.check_call(now, shared);
        }
        if self.is_ready() {
            self.transmitter.advance(now, &mut self.wire, shared);
        }
        let busy = self.receiver.is_busy() || (self.is_ready() && self.transmitter.is_busy());
        self.idle_since = (!busy).then(|| self.idle_since.unwrap_or(now));
        match self.release_time(&shared.settings).is_some_and(|time| time <= now) {
            true if self.tenure == Tenure::Closing => Err("call released"),
            true => Err("hang time over"),
            false => Ok(()),
        }
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Option<Instant> {
        earliest([
            self.next_heartbeat,
            self.next_check(),
            self.order.poll_timeout(),
            self.is_confirmed().then(|| self.heard + settings.link_timeout),
            self.receiver.poll_timeout(settings),
            self.transmitter.poll_timeout(),
            self.release_time(settings),
        ])
    }

    /// Ends the speech in both directions.
    pub(super) fn end(&mut self, now: Instant, shared: &mut Shared) {
        self.order.give_up();
        self.take_packets(now, shared);
        self.transmitter.abort(now, &mut self.wire, shared);
        self.receiver.end_all(now, KeyDownCause::LinkLost, shared);
    }

    fn release_time(&self, settings: &Settings) -> Option<Instant> {
        match self.tenure {
            Tenure::Held => None,
            Tenure::Hanging => Some(self.idle_since? + settings.hang_time),
            Tenure::Closing => self.idle_since,
        }
    }
}
