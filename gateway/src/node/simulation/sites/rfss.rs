//! A P25 RFSS. It is home to the standing talkgroup, whose group a peer of the gateway owns, and
//! serves the talkgroups that are homed at the gateway. It is home to its radios.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Codec, Destination, RadioId, Talkgroup,
    p25_issi::{
        names::{CALLED_HOME, GroupId, RfssName, SystemId, UnitId},
        payload::{Body, Kind, PacketType, Payload, PttWord, Voice},
        sdp::{self, Description},
    },
};
use rtp_types::{RtpPacket, RtpPacketBuilder};
use sip_ua::{Content, Endpoint, Event, Hop, Incoming, Input, Response, SessionId};

use super::{Datagram, Output, Site, Talk, Token, adapter_address, address, to_adapter};
use crate::node::simulation::cast::{SITES, STANDING};

pub(in crate::node::simulation) const SYSTEM: SystemId = SystemId { wacn: 0xABCDE, system: 0x002 };
pub(in crate::node::simulation) const GATEWAY: RfssName = RfssName { system: SYSTEM, rfss: 1 };
pub(in crate::node::simulation) const OWN: RfssName = RfssName { system: SYSTEM, rfss: 2 };

/// That of all group calls. Each unit-to-unit call has a higher one.
const RTP_PORT: u16 = 30_000;
const FRAMES_PER_PACKET: usize = 3;
const PACKET_INTERVAL: Duration = Duration::from_millis(60);
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
/// After so many requests without an answer, it takes the call for dead and sets it up again.
const REQUEST_ATTEMPTS: u32 = 3;
/// A user who gets no grant lets go after this.
const GRANT_TIMEOUT: Duration = Duration::from_secs(6);
/// A call in which the gateway is silent for this long is lost.
const HEARTBEAT_SECONDS: u8 = 30;
/// A spurt of the gateway whose end is lost holds the floor for this long.
const STREAM_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Rfss {
    site: usize,
    sip: Endpoint,
    /// By talkgroup, or by its own radio.
    calls: BTreeMap<Destination, Call>,
    call_count: u16,
    spurts: Vec<Spurt>,
    spurt_count: usize,
    /// When the gateway last sent a SIP message.
    heard: Option<Instant>,
    outputs: VecDeque<Output>,
}

struct Call {
    session: SessionId,
    /// The gateway's RTP address, once it is known.
    remote: Option<SocketAddr>,
    port: u16,
    /// It grants the floor, as home of the group or of the called radio.
    is_master: bool,
    /// Until when the gateway has the floor.
    gateway_talks_until: Option<Instant>,
    sequence: u16,
    lost_at: Instant,
}

struct Spurt {
    talk: Talk,
    token: Token,
    party: Destination,
    tsn: u8,
    state: State,
    next: Instant,
}

#[derive(Clone, Copy)]
enum State {
    /// It waits for its call, or for the grant.
    Asking {
        unanswered: u32,
        until: Instant,
    },
    Talking {
        since: Instant,
        frames: usize,
    },
}

impl Spurt {
    fn packet(&self, kind: Kind, elapsed: Duration) -> Payload {
        let packet = PacketType::new(kind, self.tsn, self.talk.is_emergency_at(elapsed));
        Payload::new(packet).with(Body::Ptt(PttWord::new(SYSTEM, self.talk.id().0)))
    }
}

const HOME_GROUP: Destination = Destination::Talkgroup(STANDING);

fn unit_id(radio: RadioId) -> UnitId {
    UnitId { system: SYSTEM, radio }
}

fn group_id(talkgroup: Talkgroup) -> GroupId {
    GroupId { system: SYSTEM, talkgroup }
}

impl Rfss {
    /// It registers for no group, since a gateway that starts takes every RFSS to be registered.
    pub(super) fn new(_: Instant, site: usize, seed: u64) -> Self {
        let mut sip = sip_ua::Settings::new(address(site));
        (sip.host_name, sip.session_expires, sip.force_rport) = (Some(OWN.to_string()), None, true);
        let (calls, call_count, spurts, spurt_count, heard, outputs) = Default::default();
        let sip = Endpoint::new(sip, seed);
        Self { site, sip, calls, call_count, spurts, spurt_count, heard, outputs }
    }

    fn rtp_address(&self, party: Destination) -> SocketAddr {
        (address(self.site).ip(), self.calls[&party].port).into()
    }

    fn handle_sip_events(&mut self, now: Instant) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                Event::Invite { session, incoming } => self.accept(now, session, &incoming),
                Event::Answered { session, response } => {
                    if let Some(party) = self.call_of(session) {
                        self.connect(now, party, &response);
                    }
                }
                Event::Ended { session, .. } => {
                    if let Some(party) = self.call_of(session) {
                        self.calls.remove(&party);
                        self.spurts.retain(|spurt| spurt.party != party);
                    }
                }
                // The gateway registers when it has restarted, or had lost this RFSS.
                Event::Request(incoming) => {
                    if let Some(group) = GroupId::of(&incoming.request) {
                        self.hang_up(now, Destination::Talkgroup(group.talkgroup));
                    }
                    self.sip.respond(now, incoming.id, Response::new(200));
                }
                _ => {}
            }
        }
        while let Some(transmit) = self.sip.poll_transmit() {
            self.outputs.push_back(to_adapter(self.site, transmit.bytes.into()));
        }
    }

    fn call_of(&self, session: SessionId) -> Option<Destination> {
        self.calls.iter().find(|(_, call)| call.session == session).map(|(&party, _)| party)
    }

    fn add_call(&mut self, now: Instant, party: Destination, session: SessionId, is_master: bool) {
        let lost_at = now + Duration::from_secs(HEARTBEAT_SECONDS.into());
        let (port, remote, gateway_talks_until) = (self.next_port(party), None, None);
        self.call_count = (self.call_count + 1) % 1000;
        let new =
            Call { session, remote, port, is_master, gateway_talks_until, sequence: 0, lost_at };
        self.calls.insert(party, new);
    }

    fn next_port(&self, party: Destination) -> u16 {
        RTP_PORT + if let Destination::Radio(_) = party { 2 + 2 * self.call_count } else { 0 }
    }

    fn accept(&mut self, now: Instant, session: SessionId, invite: &Incoming) {
        let (party, contact) = match UnitId::of(&invite.request, "To") {
            Some(unit) => (Destination::Radio(unit.radio), unit.contact(OWN)),
            None => {
                let group = GroupId::of(&invite.request).expect("a group call");
                (Destination::Talkgroup(group.talkgroup), group.contact(OWN))
            }
        };
        // Of two INVITEs that cross, that of the home wins, unless the other is an emergency.
        let is_emergency = invite.request.header("Priority") == Some("4;e");
        let crosses = self.calls.get(&party).is_some_and(|call| call.remote.is_none());
        if crosses && party == HOME_GROUP && !is_emergency {
            return self.sip.answer(now, session, Response::new(603));
        }
        self.hang_up(now, party);
        let is_master = party == HOME_GROUP || matches!(party, Destination::Radio(_));
        self.add_call(now, party, session, is_master);
        self.connect(now, party, &invite.request);
        let answer = Response::new(200).with_header("Contact", contact);
        self.sip.answer(now, session, answer.with_parts([sdp::offer(self.rtp_address(party))]));
    }

    fn connect(&mut self, now: Instant, party: Destination, message: &Content) {
        let remote = Some(Description::of(message).expect("a session description").address);
        // A gateway that has restarted may give another group the same port.
        let ports = (remote, self.calls[&party].port);
        if let Some((&stale, _)) = self.calls.iter().find(|(_, it)| (it.remote, it.port) == ports) {
            self.hang_up(now, stale);
        }
        self.calls.entry(party).and_modify(|call| call.remote = remote);
        for spurt in self.spurts.iter_mut().filter(|spurt| spurt.party == party) {
            spurt.next = now;
        }
    }

    fn hang_up(&mut self, now: Instant, party: Destination) {
        if let Some(call) = self.calls.remove(&party) {
            self.sip.hang_up(now, call.session, Content::new());
        }
    }

    fn handle_rtp(&mut self, now: Instant, datagram: &Datagram) {
        let from_it = |(_, call): &(_, &mut Call)| {
            (call.remote, call.port) == (Some(datagram.from), datagram.to.port())
        };
        let Some((&party, call)) = self.calls.iter_mut().find(from_it) else { return };
        call.lost_at = now + Duration::from_secs(HEARTBEAT_SECONDS.into());
        let rtp = RtpPacket::parse(&datagram.bytes).expect("RTP");
        let payload = Payload::parse(rtp.payload()).expect("an ISSI payload");
        let PacketType { kind, tsn, .. } = payload.packet_type().expect("a packet type");
        let own = self.spurts.iter().position(|spurt| (spurt.party, spurt.tsn) == (party, tsn));
        match (kind, own.map(|at| &mut self.spurts[at])) {
            (Kind::HeartbeatQuery, _) => {
                let heartbeat = PacketType::heartbeat(Kind::Heartbeat, HEARTBEAT_SECONDS);
                self.send(party, &Payload::new(heartbeat));
            }
            (Kind::Request, _) => {
                let is_taken = self.spurts.iter().any(|spurt| spurt.party == party);
                let verdict = if is_taken { Kind::Deny } else { Kind::Grant };
                self.send(party, &Payload::new(PacketType::new(verdict, tsn, false)));
            }
            (Kind::Grant, Some(spurt @ Spurt { state: State::Asking { .. }, .. })) => {
                (spurt.state, spurt.next) = (State::Talking { since: now, frames: 0 }, now)
            }
            (Kind::Wait, Some(Spurt { state: State::Asking { unanswered, .. }, .. })) => {
                *unanswered = 0
            }
            (Kind::Deny, Some(spurt)) => {
                let end = spurt.packet(Kind::End, Duration::ZERO);
                self.spurts.retain(|spurt| (spurt.party, spurt.tsn) != (party, tsn));
                self.send(party, &end);
            }
            (Kind::Progress, _) => {
                call.gateway_talks_until = Some(now + STREAM_TIMEOUT);
                if let Some(token) = payload.voice().find_map(|voice| Token::read(&voice.imbe)) {
                    self.outputs.push_back(Output::Speech(party, token));
                }
            }
            (Kind::End, _) => call.gateway_talks_until = None,
            _ => {}
        }
    }

    /// Sends what is due of a spurt, and gives whether it goes on.
    fn advance(&mut self, now: Instant, spurt: &mut Spurt) -> bool {
        match spurt.state {
            State::Asking { until, .. } if now >= until => {
                self.send(spurt.party, &spurt.packet(Kind::End, Duration::ZERO));
                return false;
            }
            State::Asking { unanswered, until } => {
                spurt.next = now + REQUEST_INTERVAL;
                if unanswered == REQUEST_ATTEMPTS {
                    self.hang_up(now, spurt.party);
                }
                match self.calls.get(&spurt.party).map(|call| (call.remote, call.is_master)) {
                    None => {
                        spurt.state = State::Asking { unanswered: 0, until };
                        self.invite(now, spurt);
                    }
                    Some((None, _)) => {}
                    Some((_, true)) => {
                        spurt.tsn |= 1;
                        (spurt.state, spurt.next) = (State::Talking { since: now, frames: 0 }, now);
                        self.send(spurt.party, &spurt.packet(Kind::Start, Duration::ZERO));
                    }
                    Some(_) => {
                        spurt.state = State::Asking { unanswered: unanswered + 1, until };
                        self.send(spurt.party, &spurt.packet(Kind::Request, Duration::ZERO));
                    }
                }
            }
            State::Talking { since, .. } if now - since > spurt.talk.length => {
                self.send(spurt.party, &spurt.packet(Kind::End, now - since));
                return false;
            }
            State::Talking { since, frames } => {
                let imbe = spurt.token.bytes(Codec::Imbe).try_into().expect("an IMBE frame");
                let counts = frames..frames + FRAMES_PER_PACKET;
                spurt.state = State::Talking { since, frames: counts.end };
                spurt.next = now + PACKET_INTERVAL;
                let voice = counts.map(|count| Body::Voice(Voice::clear(count, imbe)));
                let payload = voice.fold(spurt.packet(Kind::Progress, now - since), Payload::with);
                self.send(spurt.party, &payload);
            }
        }
        true
    }

    fn invite(&mut self, now: Instant, spurt: &Spurt) {
        let emergency = spurt.talk.is_emergency_at(Duration::ZERO);
        let invite = match spurt.talk.to {
            Destination::Radio(dialled) => {
                let (own, called) = (unit_id(spurt.talk.id()), unit_id(dialled));
                own.invite(called, [OWN, GATEWAY], Some(CALLED_HOME), emergency)
            }
            Destination::Talkgroup(id) => {
                group_id(id).invite(OWN, GATEWAY, id != STANDING, emergency)
            }
            other => panic!("a P25 radio cannot call {other}"),
        };
        let offer = sdp::offer((address(self.site).ip(), self.next_port(spurt.party)).into());
        let gateway = Hop::udp(adapter_address(SITES[self.site]));
        let session = self.sip.invite(now, invite.with_parts([offer]), gateway);
        self.add_call(now, spurt.party, session, spurt.party == HOME_GROUP);
    }

    fn send(&mut self, party: Destination, payload: &Payload) {
        let Some(Call { remote: Some(to), port, sequence, .. }) = self.calls.get_mut(&party) else {
            return;
        };
        *sequence += 1;
        let from = (address(self.site).ip(), *port).into();
        let bytes = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(sdp::PAYLOAD_TYPE)
            .sequence_number(*sequence)
            .ssrc(if party == HOME_GROUP { 1 } else { 2 })
            .payload(&payload.encode())
            .write_vec_unchecked();
        self.outputs.push_back(Output::Datagram(Datagram { from, to: *to, bytes }));
    }
}

impl Site for Rfss {
    fn handle_datagram(&mut self, now: Instant, datagram: Datagram) {
        if datagram.to.port() >= RTP_PORT {
            return self.handle_rtp(now, &datagram);
        }
        self.heard = Some(now);
        let (source, bytes) = (Hop::udp(datagram.from), datagram.bytes.into());
        self.sip.handle_input(now, Input::Message { source, bytes });
        self.handle_sip_events(now);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.sip.handle_timeout(now);
        while let Some((&party, _)) = self.calls.iter().find(|(_, call)| call.lost_at <= now) {
            self.hang_up(now, party);
        }
        let mut spurts = std::mem::take(&mut self.spurts);
        spurts.retain_mut(|spurt| spurt.next > now || self.advance(now, spurt));
        self.spurts = spurts;
        self.handle_sip_events(now);
    }

    fn key_up(&mut self, now: Instant, talk: Talk, token: Token) -> bool {
        let party = if let Destination::Radio(_) = talk.to {
            Destination::Radio(talk.id())
        } else {
            talk.to
        };
        let clashes =
            |it: &Spurt| it.talk.radio == talk.radio || (party == HOME_GROUP && it.party == party);
        let granted = self.calls.get(&party).filter(|call| call.is_master);
        if self.spurts.iter().any(clashes)
            || granted.is_some_and(|it| Some(now) < it.gateway_talks_until)
        {
            return false;
        }
        // The master makes this odd when it starts the spurt. Zero is for heartbeats.
        let tsn = 2 + (self.spurt_count % 63) as u8 * 2;
        self.spurt_count += 1;
        let state = State::Asking { unanswered: 0, until: now + GRANT_TIMEOUT };
        self.spurts.push(Spurt { talk, token, party, tsn, state, next: now });
        true
    }

    fn is_logged_in_after(&self, time: Instant) -> bool {
        self.heard > Some(time)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        let spurts = self.spurts.iter().map(|spurt| spurt.next);
        spurts
            .chain(self.calls.values().map(|call| call.lost_at))
            .chain(self.sip.poll_timeout())
            .min()
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}
