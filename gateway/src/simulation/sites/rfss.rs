//! A P25 RFSS. It is home to the standing talkgroup, whose group a peer of the gateway owns, and
//! serves the talkgroups that are homed at the gateway.

use std::{
    collections::{BTreeMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Codec, Destination, Talkgroup,
    p25_issi::{
        names::{GroupId, RfssName, SystemId},
        payload::{Body, Kind, PacketType, Payload, PttWord, Voice},
        sdp::{self, Description},
    },
};
use rtp_types::{RtpPacket, RtpPacketBuilder};
use sip_ua::{Content, Endpoint, Event, Hop, Incoming, Input, Response, SessionId};

use super::{Datagram, Output, Site, Talk, Token, adapter_address, address, to_adapter};
use crate::simulation::cast::{SITES, STANDING};

pub(in crate::simulation) const SYSTEM: SystemId = SystemId { wacn: 0xABCDE, system: 0x002 };
pub(in crate::simulation) const GATEWAY: RfssName = RfssName { system: SYSTEM, rfss: 1 };
pub(in crate::simulation) const OWN: RfssName = RfssName { system: SYSTEM, rfss: 2 };

const RTP_PORT: u16 = 30_000;
const FRAMES_PER_PACKET: usize = 3;
const PACKET_INTERVAL: Duration = Duration::from_millis(60);
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
/// After so many requests without an answer, it takes the call for dead and sets it up again.
const REQUEST_ATTEMPTS: u32 = 3;
/// A user who gets no grant lets go after this.
const PATIENCE: Duration = Duration::from_secs(6);
/// A call in which the gateway is silent for this long is lost.
const HEARTBEAT_SECONDS: u8 = 30;
/// A spurt of the gateway whose end is lost holds the floor for this long.
const STREAM_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Rfss {
    site: usize,
    sip: Endpoint,
    calls: BTreeMap<Talkgroup, Call>,
    spurts: Vec<Spurt>,
    spurt_count: usize,
    /// Until when the gateway has the floor of the standing talkgroup.
    gateway_talks_until: Instant,
    /// When the gateway last sent a SIP message.
    heard: Option<Instant>,
    outputs: VecDeque<Output>,
}

struct Call {
    session: SessionId,
    /// The gateway's RTP address, once it is known.
    remote: Option<SocketAddr>,
    sequence: u16,
    lost_at: Instant,
}

struct Spurt {
    talk: Talk,
    token: Token,
    group: Talkgroup,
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

fn group_id(talkgroup: Talkgroup) -> GroupId {
    GroupId { system: SYSTEM, talkgroup }
}

impl Rfss {
    /// It registers for no group, since a gateway that starts takes every RFSS to be registered.
    pub(super) fn new(now: Instant, site: usize, seed: u64) -> Self {
        let mut sip = sip_ua::Settings::new(address(site));
        (sip.host_name, sip.session_expires, sip.force_rport) = (Some(OWN.to_string()), None, true);
        let (calls, spurts, spurt_count, heard, outputs) = Default::default();
        let sip = Endpoint::new(sip, seed);
        Self { site, sip, calls, spurts, spurt_count, gateway_talks_until: now, heard, outputs }
    }

    fn rtp_address(&self) -> SocketAddr {
        (address(self.site).ip(), RTP_PORT).into()
    }

    fn handle_sip_events(&mut self, now: Instant) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                Event::Invite { session, incoming } => self.accept(now, session, &incoming),
                Event::Answered { session, response } => {
                    if let Some(group) = self.group_of(session) {
                        self.connect(now, group, &response);
                    }
                }
                Event::Ended { session, .. } => {
                    if let Some(group) = self.group_of(session) {
                        self.calls.remove(&group);
                        self.spurts.retain(|spurt| spurt.group != group);
                    }
                }
                // The gateway registers when it has restarted, or had lost this RFSS.
                Event::Request(incoming) => {
                    if let Some(group) = GroupId::of(&incoming.request) {
                        self.hang_up(now, group.talkgroup);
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

    fn group_of(&self, session: SessionId) -> Option<Talkgroup> {
        self.calls.iter().find(|(_, call)| call.session == session).map(|(&group, _)| group)
    }

    fn add_call(&mut self, now: Instant, group: Talkgroup, session: SessionId) {
        let lost_at = now + Duration::from_secs(HEARTBEAT_SECONDS.into());
        self.calls.insert(group, Call { session, remote: None, sequence: 0, lost_at });
    }

    fn accept(&mut self, now: Instant, session: SessionId, invite: &Incoming) {
        let group = GroupId::of(&invite.request).expect("a group call").talkgroup;
        // Of two INVITEs that cross, that of the serving RFSS wins.
        if group != STANDING && self.calls.get(&group).is_some_and(|call| call.remote.is_none()) {
            return self.sip.answer(now, session, Response::new(491));
        }
        self.hang_up(now, group);
        self.add_call(now, group, session);
        self.connect(now, group, &invite.request);
        let answer = Response::new(200).with_header("Contact", group_id(group).contact(OWN));
        self.sip.answer(now, session, answer.with_parts([sdp::offer(self.rtp_address())]));
    }

    fn connect(&mut self, now: Instant, group: Talkgroup, message: &Content) {
        let remote = Some(Description::of(message).expect("a session description").address);
        // A gateway that has restarted may give another group the same port.
        if let Some((&stale, _)) = self.calls.iter().find(|(_, call)| call.remote == remote) {
            self.hang_up(now, stale);
        }
        self.calls.entry(group).and_modify(|call| call.remote = remote);
        for spurt in self.spurts.iter_mut().filter(|spurt| spurt.group == group) {
            spurt.next = now;
        }
    }

    fn hang_up(&mut self, now: Instant, group: Talkgroup) {
        if let Some(call) = self.calls.remove(&group) {
            self.sip.hang_up(now, call.session, Content::new());
        }
    }

    fn handle_rtp(&mut self, now: Instant, datagram: &Datagram) {
        let from_it = |(_, call): &(_, &mut Call)| call.remote == Some(datagram.from);
        let Some((&group, call)) = self.calls.iter_mut().find(from_it) else { return };
        call.lost_at = now + Duration::from_secs(HEARTBEAT_SECONDS.into());
        let rtp = RtpPacket::parse(&datagram.bytes).expect("RTP");
        let payload = Payload::parse(rtp.payload()).expect("an ISSI payload");
        let PacketType { kind, tsn, .. } = payload.packet_type().expect("a packet type");
        let own = self.spurts.iter().position(|spurt| (spurt.group, spurt.tsn) == (group, tsn));
        match (kind, own.map(|at| &mut self.spurts[at])) {
            (Kind::HeartbeatQuery, _) => {
                let heartbeat = PacketType::heartbeat(Kind::Heartbeat, HEARTBEAT_SECONDS);
                self.send(group, &Payload::new(heartbeat));
            }
            (Kind::Request, _) => {
                let is_taken = self.spurts.iter().any(|spurt| spurt.group == group);
                let verdict = if is_taken { Kind::Deny } else { Kind::Grant };
                self.send(group, &Payload::new(PacketType::new(verdict, tsn, false)));
            }
            (Kind::Grant, Some(spurt @ Spurt { state: State::Asking { .. }, .. })) => {
                (spurt.state, spurt.next) = (State::Talking { since: now, frames: 0 }, now)
            }
            (Kind::Wait, Some(Spurt { state: State::Asking { unanswered, .. }, .. })) => {
                *unanswered = 0
            }
            (Kind::Deny, Some(spurt)) => {
                let end = spurt.packet(Kind::End, Duration::ZERO);
                self.spurts.retain(|spurt| (spurt.group, spurt.tsn) != (group, tsn));
                self.send(group, &end);
            }
            (Kind::Progress, _) => {
                if group == STANDING {
                    self.gateway_talks_until = now + STREAM_TIMEOUT;
                }
                if let Some(token) = payload.voice().find_map(|voice| Token::read(&voice.imbe)) {
                    self.outputs.push_back(Output::Speech(Destination::Talkgroup(group), token));
                }
            }
            (Kind::End, _) if group == STANDING => self.gateway_talks_until = now,
            _ => {}
        }
    }

    /// Sends what is due of a spurt, and gives whether it goes on.
    fn advance(&mut self, now: Instant, spurt: &mut Spurt) -> bool {
        match spurt.state {
            State::Asking { until, .. } if now >= until => {
                self.send(spurt.group, &spurt.packet(Kind::End, Duration::ZERO));
                return false;
            }
            State::Asking { unanswered, until } => {
                spurt.next = now + REQUEST_INTERVAL;
                if unanswered == REQUEST_ATTEMPTS {
                    self.hang_up(now, spurt.group);
                }
                match self.calls.get(&spurt.group).map(|call| call.remote) {
                    None => {
                        spurt.state = State::Asking { unanswered: 0, until };
                        self.invite(now, spurt);
                    }
                    Some(None) => {}
                    Some(Some(_)) if spurt.group == STANDING => {
                        (spurt.state, spurt.next) = (State::Talking { since: now, frames: 0 }, now);
                        self.send(spurt.group, &spurt.packet(Kind::Start, Duration::ZERO));
                    }
                    Some(Some(_)) => {
                        spurt.state = State::Asking { unanswered: unanswered + 1, until };
                        self.send(spurt.group, &spurt.packet(Kind::Request, Duration::ZERO));
                    }
                }
            }
            State::Talking { since, .. } if now - since > spurt.talk.length => {
                self.send(spurt.group, &spurt.packet(Kind::End, now - since));
                return false;
            }
            State::Talking { since, frames } => {
                let imbe = spurt.token.bytes(Codec::Imbe).try_into().expect("an IMBE frame");
                let counts = frames..frames + FRAMES_PER_PACKET;
                spurt.state = State::Talking { since, frames: counts.end };
                spurt.next = now + PACKET_INTERVAL;
                let voice = counts.map(|count| Body::Voice(Voice::clear(count, imbe)));
                let payload = voice.fold(spurt.packet(Kind::Progress, now - since), Payload::with);
                self.send(spurt.group, &payload);
            }
        }
        true
    }

    fn invite(&mut self, now: Instant, spurt: &Spurt) {
        let emergency = spurt.talk.is_emergency_at(Duration::ZERO);
        let invite = group_id(spurt.group).invite(OWN, GATEWAY, spurt.group != STANDING, emergency);
        let invite = invite.with_parts([sdp::offer(self.rtp_address())]);
        let session = self.sip.invite(now, invite, Hop::udp(adapter_address(SITES[self.site])));
        self.add_call(now, spurt.group, session);
    }

    fn send(&mut self, group: Talkgroup, payload: &Payload) {
        let from = self.rtp_address();
        let Some(Call { remote: Some(to), sequence, .. }) = self.calls.get_mut(&group) else {
            return;
        };
        *sequence += 1;
        let bytes = RtpPacketBuilder::<&[u8], &[u8]>::new()
            .payload_type(sdp::PAYLOAD_TYPE)
            .sequence_number(*sequence)
            .ssrc(group.0)
            .payload(&payload.encode())
            .write_vec_unchecked();
        self.outputs.push_back(Output::Datagram(Datagram { from, to: *to, bytes }));
    }
}

impl Site for Rfss {
    fn handle_datagram(&mut self, now: Instant, datagram: Datagram) {
        if datagram.to.port() == RTP_PORT {
            return self.handle_rtp(now, &datagram);
        }
        self.heard = Some(now);
        let (source, bytes) = (Hop::udp(datagram.from), datagram.bytes.into());
        self.sip.handle_input(now, Input::Message { source, bytes });
        self.handle_sip_events(now);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.sip.handle_timeout(now);
        while let Some((&group, _)) = self.calls.iter().find(|(_, call)| call.lost_at <= now) {
            self.hang_up(now, group);
        }
        let mut spurts = std::mem::take(&mut self.spurts);
        spurts.retain_mut(|spurt| spurt.next > now || self.advance(now, spurt));
        self.spurts = spurts;
        self.handle_sip_events(now);
    }

    fn key_up(&mut self, now: Instant, talk: Talk, token: Token) -> bool {
        let Destination::Talkgroup(group) = talk.to else { return false };
        let is_home = group == STANDING;
        let clashes = |it: &Spurt| it.talk.radio == talk.radio || (is_home && it.group == group);
        if self.spurts.iter().any(clashes) || (is_home && now < self.gateway_talks_until) {
            return false;
        }
        // A home uses odd numbers, and a serving RFSS even ones. Zero is for heartbeats.
        let tsn = 2 + (self.spurt_count % 63) as u8 * 2 + u8::from(is_home);
        self.spurt_count += 1;
        let state = State::Asking { unanswered: 0, until: now + PATIENCE };
        self.spurts.push(Spurt { talk, token, group, tsn, state, next: now });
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
