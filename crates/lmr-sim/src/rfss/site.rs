//! The task of a simulated RFSS: its sockets and its SIP.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use iwf_telemetry::{Protocol, Tap};
use lmr_adapters::{
    Destination, RadioId, Talkgroup,
    p25_issi::{
        names::{CALLED_HOME, CALLING_HOME, GroupId, RfssName, UnitId},
        parameters::{self, Flag},
        payload::{Kind, PacketType, Payload},
        sdp::{self, Description},
    },
};
use sip_ua::{
    Content, Endpoint, Event, Hop, Input, Method, RegistrationId, Request, Response, SessionId,
    net::{SocketSettings, Sockets},
};
use tokio::{
    net::UdpSocket,
    sync::{mpsc, watch},
    time,
};

use super::{RfssSettings, Transmission, UnitTalk};

const MAX_DATAGRAM: usize = 2048;

/// What an [`Rfss`](super::Rfss) asks of its task.
#[derive(Debug)]
pub(super) enum Command {
    /// Send this request, after setting up the call if need be.
    Request(Destination, Option<UnitTalk>, Payload),
    Send(Destination, Payload),
    /// Send a re-INVITE with this priority.
    SetEmergency(Destination, bool),
    /// The spurt with this TSN is over.
    Forget(u8),
    RegisterUnit(RadioId),
    HangUp(Destination),
}

/// What the task shows to its [`Rfss`](super::Rfss).
#[derive(Debug, Default)]
pub(super) struct Status {
    pub unregistered: BTreeSet<RegistrationId>,
    /// The radios that are registered at the gateway.
    pub units: BTreeSet<RadioId>,
    pub calls: BTreeSet<Destination>,
    /// The last grant or deny, by TSN.
    pub verdicts: BTreeMap<u8, Kind>,
}

#[derive(Debug)]
pub(super) struct Call {
    session: SessionId,
    /// The gateway's RTP address, once it is known.
    pub remote: Option<SocketAddr>,
    /// It is the home of the called radio, and so grants the floor.
    pub is_master: bool,
    /// A request that waits for the call.
    request: Option<Payload>,
    pub sequence: u16,
    /// The spurt that is coming in, with its TSN.
    pub hearing: Option<(u8, Transmission)>,
}

/// It has one RTP port for all of its calls, as some real RFSSs do.
#[derive(Debug)]
pub(super) struct Site {
    own: RfssName,
    home: RfssName,
    gateway: Hop,
    sip: Endpoint,
    sockets: Sockets,
    pub rtp: UdpSocket,
    pub rtp_address: SocketAddr,
    pub ssrc: u32,
    pub started: Instant,
    /// By group, or by its own radio.
    pub calls: BTreeMap<Destination, Call>,
    /// The TSNs of its own requests. Verdicts on others are ignored.
    pub asked: BTreeSet<u8>,
    pub status: watch::Sender<Status>,
    pub heard: mpsc::Sender<Transmission>,
    pub tap: Tap,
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

    pub(super) async fn run(mut self, mut commands: mpsc::Receiver<Command>) {
        let mut datagram = [0; MAX_DATAGRAM];
        loop {
            while let Some(event) = self.sip.poll_event() {
                self.handle_event(event);
            }
            self.status.send_if_modified(|status| {
                let calls = BTreeSet::from_iter(self.calls.keys().copied());
                std::mem::replace(&mut status.calls, calls) != status.calls
            });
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
                Some(command) = commands.recv() => self.handle_command(command),
                () = time::sleep_until(wake.into()) => self.sip.handle_timeout(Instant::now()),
            }
        }
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Request(party, unit, request) => {
                let is_open =
                    |it: &PacketType| !self.status.borrow().verdicts.contains_key(&it.tsn);
                let Some(packet) = request.packet_type().filter(is_open) else { return };
                self.asked.insert(packet.tsn);
                if !self.calls.contains_key(&party) {
                    self.invite(party, unit, packet.is_emergency());
                }
                match self.calls.get_mut(&party) {
                    Some(Call { is_master: true, .. }) => self.decide(&request, Kind::Grant),
                    Some(call @ Call { remote: None, .. }) => call.request = Some(request),
                    _ => self.send(party, &request),
                }
            }
            Command::Send(party, payload) => self.send(party, &payload),
            Command::RegisterUnit(radio) => {
                let register = self.unit(radio).register(self.own, self.home);
                self.sip.register(Instant::now(), register, self.gateway);
            }
            Command::HangUp(party) => self.end_call(party),
            Command::SetEmergency(party, emergency) => {
                let Some(call) = self.calls.get(&party) else { return };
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
            Command::Forget(tsn) => {
                self.asked.remove(&tsn);
                self.status.send_modify(|status| _ = status.verdicts.remove(&tsn));
            }
        }
    }

    fn unit(&self, radio: RadioId) -> UnitId {
        UnitId { system: self.home.system, radio }
    }

    fn invite(&mut self, party: Destination, unit: Option<UnitTalk>, emergency: bool) {
        let offer = sdp::offer(self.rtp_address);
        let invite = match (party, unit) {
            (Destination::Talkgroup(talkgroup), _) => {
                let group = GroupId { system: self.home.system, talkgroup };
                group.invite(self.own, self.home, true, emergency).with_parts([offer])
            }
            (Destination::Radio(radio), Some(talk)) => {
                let is_registered = self.status.borrow().units.contains(&radio);
                let route = Some(if is_registered { CALLING_HOME } else { CALLED_HOME });
                let body = parameters::with_sdp(offer, &[(Flag::AvailabilityCheck, !talk.direct)]);
                let called = self.unit(RadioId(talk.to));
                self.unit(radio)
                    .invite(called, [self.own, self.home], route, emergency)
                    .with_parts([body])
            }
            _ => return,
        };
        let session = self.sip.invite(Instant::now(), invite, self.gateway);
        self.calls.insert(party, Call::new(session, None));
    }

    /// Gives its own verdict on a radio's request.
    fn decide(&mut self, request: &Payload, verdict: Kind) {
        if let Some(packet) = request.packet_type() {
            self.status.send_modify(|status| _ = status.verdicts.insert(packet.tsn, verdict));
        }
    }

    fn accept(&mut self, now: Instant, session: SessionId, invite: &Request) {
        let unit = UnitId::of(invite, "To");
        let called =
            unit.map(|it| (Destination::Radio(it.radio), it.contact(self.own))).or_else(|| {
                GroupId::of(invite)
                    .map(|it| (Destination::Talkgroup(it.talkgroup), it.contact(self.own)))
            });
        let Some(((party, contact), remote)) = called.zip(self.media_of(invite)) else {
            return self.sip.answer(now, session, Response::new(488));
        };
        // Its own INVITE for the same party is still unanswered, so the two have crossed.
        if self.calls.get(&party).is_some_and(|call| call.remote.is_none()) {
            return self.sip.answer(now, session, Response::new(491));
        }
        self.end_call(party);
        let is_master = invite.header("Route").is_some_and(|route| route.contains(CALLED_HOME));
        self.calls.insert(party, Call { is_master, ..Call::new(session, Some(remote)) });
        let answer = Response::new(200).with_header("Contact", contact);
        self.sip.answer(now, session, answer.with_parts([sdp::offer(self.rtp_address)]));
    }

    fn handle_event(&mut self, event: Event) {
        let now = Instant::now();
        match event {
            Event::Invite { session, incoming } => self.accept(now, session, &incoming.request),
            Event::Answered { session, response } => {
                let remote = self.media_of(&response);
                if let Some((&party, call)) =
                    self.calls.iter_mut().find(|(_, call)| call.session == session)
                {
                    call.remote = remote;
                    if let Some(request) = call.request.take() {
                        self.send(party, &request);
                    }
                }
            }
            Event::Ended { session, .. } => {
                if let Some((&party, _)) =
                    self.calls.iter().find(|(_, call)| call.session == session)
                {
                    self.end_call(party);
                }
            }
            Event::Registration { registration, response } if response.is_success() => {
                self.status.send_modify(|status| {
                    status.unregistered.remove(&registration);
                    status.units.extend(UnitId::of(&response, "To").map(|unit| unit.radio));
                });
            }
            Event::Request(incoming) => self.sip.respond(now, incoming.id, Response::new(404)),
            // The simulator has no use for these.
            Event::Response { .. }
            | Event::Progress { .. }
            | Event::Confirmed { .. }
            | Event::SessionRequest { .. }
            | Event::RemoteDescription { .. }
            | Event::Checked { .. }
            | Event::Notify { .. }
            | Event::Resubscribed { .. }
            | Event::SubscriptionEnded { .. }
            | Event::Registration { .. }
            | Event::Refused { .. } => {}
            _ => tracing::debug!("the simulated RFSS ignores a SIP event that it does not know"),
        }
    }

    fn media_of(&self, message: &Content) -> Option<SocketAddr> {
        Description::of(message)
            .map(|remote| remote.address)
            .filter(|remote| remote.ip() == self.gateway.address.ip())
    }

    fn end_call(&mut self, party: Destination) {
        let Some(call) = self.calls.remove(&party) else { return };
        self.sip.hang_up(Instant::now(), call.session, Content::new());
        if let (Some(request), Destination::Radio(_)) = (&call.request, party) {
            self.decide(request, Kind::Deny);
        }
        if let Some((_, transmission)) = call.hearing {
            let _ = self.heard.try_send(transmission);
        }
    }
}

impl Call {
    fn new(session: SessionId, remote: Option<SocketAddr>) -> Self {
        Self {
            session,
            remote,
            is_master: false,
            request: None,
            sequence: rand::random(),
            hearing: None,
        }
    }
}
