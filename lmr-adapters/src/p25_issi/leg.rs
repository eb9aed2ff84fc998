//! A call with one RFSS: its RTP session, its heartbeats, and when it ends.
//!
//! Packets are put in order here, and then go to the `Receiver` if they are about the RFSS's spurts,
//! or to the `Transmitter` if they are about ours.
//!
//! An RFSS that restarts sends no BYE, so a leg watches for silence in two ways. Any leg ends after
//! `link_timeout`. If the RFSS is known to answer heartbeat queries, a few seconds without an answer
//! already lead to a re-INVITE that checks the call.

use std::time::{Duration, Instant};

use rtp_types::RtpPacket;
use sip_ua::SessionId;

use tracing::{debug, trace};

use super::{
    output::Shared,
    payload::{Kind, PacketType, Payload},
    priority::Negotiation,
    reasons,
    receive::Receiver,
    rtp_session::RtpSession,
    sdp::{Description, Local},
    settings::Settings,
    transmit::Transmitter,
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

/// The cause of a leg that has ended because the RFSS fell silent.
pub(super) const HEARTBEATS_LOST: &str = "heartbeats lost";

/// When the gateway ends a leg whose far end is still heard.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Release {
    /// It does not: a channel is open, or the call is the home RFSS's to end.
    Never,
    /// When the leg has been idle for `hang_time`.
    AfterHangTime,
    /// As soon as the leg is idle.
    WhenIdle,
}

/// How the setting up of a call has gone.
#[derive(Debug, Default)]
pub(super) struct Setup {
    /// How many of our INVITEs have failed while its speech has waited.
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

/// A packet that waits to be put in order.
#[derive(Debug)]
struct Arrival {
    ssrc: u32,
    sequence: u16,
    packet: PacketType,
    payload: Payload,
}

/// One call with one RFSS. Change it through `Rfss::with_leg`, which then calls [`Self::advance`].
#[derive(Debug)]
pub(super) struct Leg {
    /// None while it waits for another INVITE, after one that failed for a passing reason.
    pub session: Option<SessionId>,
    pub setup: Setup,
    /// Whether the gateway sent the INVITE.
    pub ours: bool,
    pub release: Release,
    pub rtp: RtpSession,
    pub receiver: Receiver,
    pub transmitter: Transmitter,
    pub local: Local,
    pub negotiation: Negotiation,
    /// None until the far end is known to have our session description.
    next_heartbeat: Option<Instant>,
    /// When the RFSS's last packet came.
    heard: Instant,
    /// When our last heartbeat query left, until it is answered.
    queried: Option<Instant>,
    /// One query has been followed by a heartbeat. A second shows that the RFSS answers queries.
    has_answered: bool,
    /// While the RFSS is known to answer queries: how many have left since it was last heard.
    open_queries: Option<u32>,
    idle_since: Option<Instant>,
    order: Resequencer<Arrival>,
    /// The SSRC and sequence number of the newest packet.
    newest: Option<(u32, u16)>,
    /// The sum of the gaps in the RFSS's sequence numbers.
    lost_packets: usize,
}

impl Leg {
    pub(super) fn new(now: Instant, rtp: RtpSession, local: Local) -> Self {
        Self {
            session: None,
            setup: Setup::default(),
            ours: false,
            release: Release::AfterHangTime,
            receiver: Receiver::default(),
            transmitter: Transmitter::new(rtp.is_master()),
            rtp,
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
        self.setup.partner.is_some() && self.release == Release::WhenIdle
    }

    /// Whether the call, or a talk spurt that is being received in it, is an emergency.
    pub(super) fn is_emergency(&self) -> bool {
        self.negotiation.emergency || self.receiver.has_emergency_spurt()
    }

    /// Keeps the leg up while a channel uses it, unless its partner has left.
    pub(super) fn hold(&mut self) {
        if !self.has_lost_partner() {
            self.release = Release::Never;
        }
    }

    /// Whether the far end is known to have our session description.
    fn is_confirmed(&self) -> bool {
        self.next_heartbeat.is_some()
    }

    /// Whether speech can be sent.
    fn is_ready(&self) -> bool {
        self.is_confirmed() && self.rtp.remote_address().is_some()
    }

    /// How long our INVITE has gone without an answer.
    pub(super) fn unanswered_for(&self, now: Instant) -> Duration {
        if self.is_confirmed() { Duration::ZERO } else { now.saturating_duration_since(self.heard) }
    }

    /// Takes the RFSS's session description, which may move its port, give one, or take it away.
    pub(super) fn connect(&mut self, now: Instant, remote: Description, shared: &mut Shared) {
        let earlier = self.rtp.remote_address();
        if earlier.is_some_and(|earlier| earlier != remote.address) {
            // The new port may number its packets anew. Its SSRC would not show that, since an SSRC
            // names only a role.
            self.order.give_up();
            self.take_packets(now, shared);
            (self.order, self.newest) = (Resequencer::default(), None);
        }
        if remote.address.port() == 0 {
            self.transmitter.suspend(now, &mut self.rtp, shared);
            self.open_queries = None;
        }
        self.rtp.remote = Some(remote);
        // The RFSS has a port at last, so silence counts from now.
        if earlier.is_none() && self.is_ready() {
            self.heard = now;
            self.transmitter.drop_stale(now, &self.rtp, shared);
            self.query(now, shared);
        }
    }

    /// The far end has our session description, so speech and heartbeats may flow.
    pub(super) fn confirm(&mut self, now: Instant, shared: &mut Shared) {
        if !self.is_confirmed() {
            (self.heard, self.next_heartbeat) = (now, Some(now + shared.settings.heartbeat()));
            self.query(now, shared);
        }
    }

    /// Sends a heartbeat query.
    pub(super) fn query(&mut self, now: Instant, shared: &mut Shared) {
        self.queried = Some(now);
        self.heartbeat(now, Kind::HeartbeatQuery, shared);
    }

    fn heartbeat(&mut self, now: Instant, kind: Kind, shared: &mut Shared) {
        let interval = shared.settings.heartbeat_interval();
        self.rtp.send(now, &Payload::new(PacketType::heartbeat(kind, interval)), shared);
    }

    /// Notes a packet, and learns from it whether the RFSS answers queries.
    fn note_heard(&mut self, now: Instant, kind: Kind, shared: &mut Shared) {
        self.open_queries = self.open_queries.map(|_| 0);
        let answered = |sent: &mut Instant| kind == Kind::Heartbeat && now <= *sent + ANSWER_TIME;
        if self.queried.take_if(answered).is_none() {
            return;
        }
        // The first answer may be a heartbeat that the RFSS would have sent anyway, so it is asked
        // once more.
        if std::mem::replace(&mut self.has_answered, true) {
            self.open_queries = Some(0);
        } else {
            self.query(now, shared);
        }
    }

    /// Queries a silent RFSS, and has the call checked by a re-INVITE if it does not answer.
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
                debug!(with = %self.rtp.id().party, "heartbeat queries are unanswered, so the call is checked");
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

    /// Takes a datagram from the RFSS's RTP address.
    pub(super) fn handle_datagram(&mut self, now: Instant, datagram: &[u8], shared: &mut Shared) {
        let expected = self.rtp.remote.as_ref().map(|remote| remote.payload_type);
        let parsed = RtpPacket::parse(datagram)
            .ok()
            .filter(|rtp| Some(rtp.payload_type()) == expected)
            .and_then(|rtp| {
                let payload = Payload::parse(rtp.payload())?;
                Some((rtp, payload.packet_type()?, payload))
            });
        let Some((rtp, packet, payload)) = parsed else {
            return shared.discard(now, self.rtp.id(), &reasons::BAD_RTP);
        };
        if self.rtp.is_echo(&rtp) {
            return shared.discard(now, self.rtp.id(), &reasons::ECHO);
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
        trace!(with = %self.rtp.id().party, sequence, kind = ?packet.kind, tsn = packet.tsn, "ISSI packet");
        if let Some((_, newest)) = self.newest.filter(|(known, _)| *known == ssrc) {
            if newest.wrapping_sub(sequence) <= MAX_MISORDER {
                return shared.discard(now, self.rtp.id(), &reasons::DUPLICATE);
            }
            self.lost_packets += usize::from(sequence.wrapping_sub(newest) - 1);
        }
        (self.newest, self.heard) = (Some((ssrc, sequence)), now);
        self.note_heard(now, packet.kind, shared);
        // A packet shows that the RFSS has our answer, even if its ACK has not arrived.
        self.confirm(now, shared);
        let Self { rtp, receiver, transmitter, .. } = self;
        match packet.kind {
            Kind::HeartbeatQuery => self.heartbeat(now, Kind::Heartbeat, shared),
            Kind::Heartbeat => {}
            Kind::Mute | Kind::Unmute => transmitter.handle_mute(now, packet, rtp, shared),
            Kind::End => receiver.handle_end(now, packet, shared),
            Kind::Grant | Kind::Wait | Kind::Deny if !rtp.is_master() => {
                transmitter.handle_verdict(now, packet, rtp, shared)
            }
            Kind::Request if !rtp.is_master() => {
                shared.discard(now, rtp.id(), &reasons::WRONG_ROLE)
            }
            Kind::Grant | Kind::Wait | Kind::Deny => {
                shared.discard(now, rtp.id(), &reasons::WRONG_ROLE)
            }
            Kind::Start if receiver.has_just_ended(now, packet.tsn) => {}
            Kind::Request | Kind::Start | Kind::Progress => {
                // A master forwards the talker that has lost against ours, which is ignored. Any
                // other new spurt from the master means that we have lost the floor.
                let lost_to_us = transmitter.wins_against(packet);
                if !rtp.is_master() && lost_to_us && !packet.is_emergency() {
                    shared.discard(now, rtp.id(), &reasons::LOSING_TALKER);
                    return receiver.end(now, packet.tsn, KeyDownCause::Ended, shared);
                }
                if !rtp.is_master() && !lost_to_us && !receiver.knows(packet.tsn) {
                    transmitter.yield_to_master(now, rtp, shared);
                }
                receiver.handle_packet(now, packet, &payload, self.lost_packets, rtp, shared);
            }
        }
    }

    /// Takes the gateway's verdict on a radio's spurt.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        stream: StreamId,
        verdict: FloorVerdict,
        shared: &mut Shared,
    ) {
        let gains_floor = self.receiver.handle_verdict(now, stream, verdict, &mut self.rtp, shared);
        // The RFSS takes one spurt at a time, so ours must end now.
        if gains_floor && self.rtp.is_master() {
            self.transmitter.abort(now, &mut self.rtp, shared);
        }
    }

    /// Does what is due. Call it after every change. An error says why the leg is over.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        shared: &mut Shared,
    ) -> Result<(), &'static str> {
        // A spurt is not ended for silence while its packets only wait for a missing one.
        if self.receiver.poll_timeout(&shared.settings).is_some_and(|silent| silent <= now) {
            self.order.give_up();
        }
        self.take_packets(now, shared);
        self.receiver.handle_timeout(now, &mut self.rtp, shared);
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
            self.transmitter.advance(now, &mut self.rtp, shared);
        }
        let busy = self.receiver.is_busy() || (self.is_ready() && self.transmitter.is_busy());
        self.idle_since = (!busy).then(|| self.idle_since.unwrap_or(now));
        match self.release_time(&shared.settings).is_some_and(|time| time <= now) {
            true if self.release == Release::WhenIdle => Err("call released"),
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
        self.transmitter.abort(now, &mut self.rtp, shared);
        self.receiver.end_all(now, KeyDownCause::LinkLost, shared);
    }

    fn release_time(&self, settings: &Settings) -> Option<Instant> {
        match self.release {
            Release::Never => None,
            Release::AfterHangTime => Some(self.idle_since? + settings.hang_time),
            Release::WhenIdle => self.idle_since,
        }
    }
}
