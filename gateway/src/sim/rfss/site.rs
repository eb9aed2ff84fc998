//! The task of a simulated RFSS: its SIP, its RTP socket, and what it hears.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Codec, Frame, RadioId, Talkgroup,
    p25_issi::{
        names::{GroupId, RfssName},
        payload::{Kind, PacketType, Payload},
        sdp::{self, Description},
    },
};
use rtp_types::{RtpPacket, RtpPacketBuilder};
use sip_ua::{
    Content, Endpoint, Event, Hop, Input, Method, RegistrationId, Response, SessionId,
    net::{SocketSettings, Sockets},
};
use tokio::{
    net::UdpSocket,
    sync::{mpsc, watch},
    time,
};

use super::{RfssSettings, Transmission};
use crate::tap::{Protocol, Tap};

const MAX_DATAGRAM: usize = 2048;
const HEARTBEAT_SECONDS: u8 = 30;

#[derive(Debug)]
pub(super) enum Order {
    /// Send this request, after setting up the call if need be.
    Request(Talkgroup, Payload),
    Send(Talkgroup, Payload),
    /// Send a re-INVITE with this priority.
    SetEmergency(Talkgroup, bool),
    /// The spurt with this TSN is over.
    Forget(u8),
}

#[derive(Debug, Default)]
pub(super) struct Status {
    pub unregistered: BTreeSet<RegistrationId>,
    /// The last grant or deny, by TSN.
    pub verdicts: BTreeMap<u8, Kind>,
}

#[derive(Debug)]
struct Call {
    session: SessionId,
    /// The gateway's RTP address, once it is known.
    remote: Option<SocketAddr>,
    /// A request that waits for the call.
    request: Option<Payload>,
    sequence: u16,
    hearing: Option<(u8, Transmission)>,
}

#[derive(Debug)]
pub(super) struct Site {
    own: RfssName,
    home: RfssName,
    gateway: Hop,
    sip: Endpoint,
    sockets: Sockets,
    rtp: UdpSocket,
    rtp_address: SocketAddr,
    ssrc: u32,
    started: Instant,
    calls: BTreeMap<Talkgroup, Call>,
    asked: BTreeSet<u8>,
    status: watch::Sender<Status>,
    heard: mpsc::Sender<Transmission>,
    tap: Tap,
}

impl Site {
    pub(super) async fn bind(
        settings: &RfssSettings,
        own: RfssName,
        home: RfssName,
        heard: mpsc::Sender<Transmission>,
        tap: Tap,
    ) -> io::Result<Self> {
        let sockets = Sockets::bind(settings.listen, SocketSettings::default()).await?;
        let rtp = UdpSocket::bind((settings.listen.ip(), 0)).await?;
        rtp.writable().await?;
        let mut sip = sip_ua::Settings::new(sockets.local_addr());
        (sip.host_name, sip.session_expires, sip.force_rport) = (Some(own.to_string()), None, true);
        let (mut sip, gateway, started) =
            (Endpoint::new(sip, rand::random()), Hop::udp(settings.gateway), Instant::now());
        let register = |group: &u32| {
            let group = GroupId { system: home.system, talkgroup: Talkgroup(*group) };
            sip.register(started, group.register(own, home), gateway)
        };
        let status = Status {
            unregistered: settings.talkgroups.iter().map(register).collect(),
            ..Status::default()
        };
        Ok(Self {
            own,
            home,
            gateway,
            sip,
            sockets,
            rtp_address: rtp.local_addr()?,
            rtp,
            ssrc: rand::random(),
            started,
            calls: BTreeMap::new(),
            asked: BTreeSet::new(),
            status: watch::Sender::new(status),
            heard,
            tap,
        })
    }

    pub(super) fn local_addr(&self) -> SocketAddr {
        self.sockets.local_addr()
    }

    pub(super) fn status(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    pub(super) async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut datagram = [0; MAX_DATAGRAM];
        loop {
            while let Some(event) = self.sip.poll_event() {
                self.handle_event(event);
            }
            while let Some(transmit) = self.sip.poll_transmit() {
                self.tap.copy(
                    Protocol::Sip,
                    self.local_addr(),
                    transmit.to.address,
                    &transmit.bytes,
                );
                self.sockets.send(transmit);
            }
            let wake = self.sip.poll_timeout().unwrap_or(Instant::now() + Duration::from_secs(60));
            // Speech comes first: the end of a spurt is sent before the BYE.
            tokio::select! {
                biased;
                Ok((len, from)) = self.rtp.recv_from(&mut datagram) => self.handle_rtp(from, &datagram[..len]),
                input = self.sockets.recv() => {
                    if let Input::Message { source, bytes } = &input {
                        self.tap.copy(Protocol::Sip, source.address, self.local_addr(), bytes);
                    }
                    self.sip.handle_input(Instant::now(), input);
                }
                Some(order) = orders.recv() => self.handle_order(order),
                () = time::sleep_until(wake.into()) => self.sip.handle_timeout(Instant::now()),
            }
        }
    }

    fn handle_order(&mut self, order: Order) {
        match order {
            Order::Request(talkgroup, request) => {
                let packet = request.packet_type();
                self.asked.extend(packet.map(|packet| packet.tsn));
                let call = self.calls.entry(talkgroup).or_insert_with(|| {
                    let group = GroupId { system: self.home.system, talkgroup };
                    let invite = group.invite(
                        self.own,
                        self.home,
                        true,
                        packet.is_some_and(PacketType::is_emergency),
                    );
                    let invite = invite.with_parts([sdp::offer(self.rtp_address)]);
                    Call::new(self.sip.invite(Instant::now(), invite, self.gateway), None)
                });
                match call.remote {
                    Some(_) => self.send(talkgroup, &request),
                    None => call.request = Some(request),
                }
            }
            Order::Send(talkgroup, payload) => self.send(talkgroup, &payload),
            Order::SetEmergency(talkgroup, emergency) => {
                let Some(call) = self.calls.get(&talkgroup) else { return };
                let content = Content::new()
                    .with_header("Priority", if emergency { "4;e" } else { "4;a" })
                    .with_parts([sdp::offer(self.rtp_address)]);
                _ = self.sip.request_in_session(
                    Instant::now(),
                    call.session,
                    Method::Invite,
                    content,
                );
            }
            Order::Forget(tsn) => {
                self.asked.remove(&tsn);
                self.status.send_modify(|status| _ = status.verdicts.remove(&tsn));
            }
        }
    }

    fn handle_event(&mut self, event: Event) {
        let now = Instant::now();
        match event {
            Event::Invite { session, incoming } => {
                let Some((group, remote)) =
                    GroupId::of(&incoming.request).zip(self.media_of(&incoming.request))
                else {
                    return self.sip.answer(now, session, Response::new(488));
                };
                if self.calls.get(&group.talkgroup).is_some_and(|call| call.remote.is_none()) {
                    return self.sip.answer(now, session, Response::new(491));
                }
                self.end_call(group.talkgroup);
                self.calls.insert(group.talkgroup, Call::new(session, Some(remote)));
                let answer = Response::new(200).with_header("Contact", group.contact(self.own));
                self.sip.answer(now, session, answer.with_parts([sdp::offer(self.rtp_address)]));
            }
            Event::Answered { session, response } => {
                let remote = self.media_of(&response);
                if let Some((&group, call)) =
                    self.calls.iter_mut().find(|(_, call)| call.session == session)
                {
                    call.remote = remote;
                    if let Some(request) = call.request.take() {
                        self.send(group, &request);
                    }
                }
            }
            Event::Ended { session, .. } => {
                if let Some((&group, _)) =
                    self.calls.iter().find(|(_, call)| call.session == session)
                {
                    self.end_call(group);
                }
            }
            Event::Registration { registration, response } if response.is_success() => {
                self.status.send_modify(|status| _ = status.unregistered.remove(&registration));
            }
            Event::Request(incoming) => self.sip.respond(now, incoming.id, Response::new(404)),
            _ => {}
        }
    }

    fn media_of(&self, message: &Content) -> Option<SocketAddr> {
        Description::of(message)
            .map(|remote| remote.address)
            .filter(|remote| remote.ip() == self.gateway.address.ip())
    }

    fn end_call(&mut self, group: Talkgroup) {
        let Some(call) = self.calls.remove(&group) else { return };
        self.sip.hang_up(Instant::now(), call.session, Content::new());
        if let Some((_, transmission)) = call.hearing {
            let _ = self.heard.try_send(transmission);
        }
    }

    fn handle_rtp(&mut self, from: SocketAddr, datagram: &[u8]) {
        self.tap.copy(Protocol::Lmr, from, self.rtp_address, datagram);
        let Some((&talkgroup, call)) =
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
                    talkgroup,
                    &Payload::new(PacketType::heartbeat(Kind::Heartbeat, HEARTBEAT_SECONDS)),
                );
            }
            Kind::Grant | Kind::Deny if self.asked.contains(&tsn) => {
                self.status.send_modify(|status| _ = status.verdicts.insert(tsn, kind));
            }
            Kind::Start | Kind::Progress => {
                if let Some((_, earlier)) = call.hearing.take_if(|(current, _)| *current != tsn) {
                    let _ = self.heard.try_send(earlier);
                }
                let source = RadioId(payload.ptt().map_or(0, |word| word.unit));
                let fresh = Transmission {
                    source,
                    talkgroup,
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
            _ => {}
        }
    }

    fn send(&mut self, group: Talkgroup, payload: &Payload) {
        let Some(Call { remote: Some(remote), sequence, .. }) = self.calls.get_mut(&group) else {
            return;
        };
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

impl Call {
    fn new(session: SessionId, remote: Option<SocketAddr>) -> Self {
        Self { session, remote, request: None, sequence: rand::random(), hearing: None }
    }
}
