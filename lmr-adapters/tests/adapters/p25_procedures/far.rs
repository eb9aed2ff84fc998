//! The scripted RFSS at the far end of the bench.

use std::{net::SocketAddr, time::Instant};

use lmr_adapters::p25_issi::sdp;
use sip_ua::{Content, Endpoint, Method, Request, Response, SessionId};

use crate::p25_bench::*;

/// The gateway's RTP port in a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    Group(Talkgroup),
    Spare(usize),
}

/// With this, the gateway has spare ports after those of its two groups.
pub(crate) const SPARE_PORTS: &str = "rtp_ports = [20000, 20006]\n";

impl Port {
    pub(crate) fn of(message: &Content) -> Self {
        match GroupId::of(message) {
            Some(group) => Self::Group(group.talkgroup),
            None => match sdp::Description::of(message).unwrap().address.port() {
                20000 => Self::Group(FAR_GROUP),
                20002 => Self::Group(HOME_GROUP),
                port => Self::Spare(usize::from(port - 20004) / 2),
            },
        }
    }
}

/// An RFSS that answers SIP and heartbeat queries, and is in one call at a time.
pub(crate) struct Far {
    pub name: RfssName,
    pub address: SocketAddr,
    pub rtp: SocketAddr,
    pub sip: Endpoint,
    pub call: Option<(SessionId, Port)>,
    /// It hears and says nothing.
    pub away: bool,
    pub answers_heartbeats: bool,
    /// Requests with these methods get no answer, and are only counted.
    pub ignores: Vec<Method>,
    pub ignored: usize,
    /// INVITEs that it has left ringing; none if it answers at once.
    pub ringing: Option<Vec<SessionId>>,
    pub requests: Vec<Request>,
    pub responses: Vec<Response>,
    /// The `Priority` of each re-INVITE that it got.
    pub reinvites: Vec<String>,
    /// All but heartbeats.
    pub packets: Vec<(Instant, Payload)>,
    pub heartbeats: Vec<PacketType>,
    /// The last datagram, with its RTP header.
    pub datagram: Vec<u8>,
    pub sequence: u16,
    boots: u64,
}

impl Far {
    pub(crate) fn new(rfss: u8, boots: u64) -> Self {
        let (name, ip) = (RfssName { system: SYSTEM, rfss }, [127, 0, 0, rfss]);
        let mut settings = sip_ua::Settings::new((ip, 5060).into());
        (settings.host_name, settings.session_expires) = (Some(name.to_string()), None);
        Self {
            name,
            address: settings.address,
            rtp: (ip, 25000).into(),
            sip: Endpoint::new(settings, boots << 8 | u64::from(rfss)),
            call: None,
            away: false,
            answers_heartbeats: true,
            ignores: Vec::new(),
            ignored: 0,
            ringing: None,
            requests: Vec::new(),
            responses: Vec::new(),
            reinvites: Vec::new(),
            packets: Vec::new(),
            heartbeats: Vec::new(),
            datagram: Vec::new(),
            sequence: 65_530,
            boots,
        }
    }

    /// It forgets everything, and tells nobody.
    pub(crate) fn restart(&mut self) {
        *self = Self::new(self.name.rfss, 1);
    }

    pub(crate) fn accept(&mut self, now: Instant, session: SessionId) {
        self.sip.answer(now, session, Response::new(200).with_parts([sdp::offer(self.rtp)]));
    }

    pub(crate) fn has_lost_its_call(&self) -> bool {
        self.boots > 0 && self.call.is_none()
    }

    pub(crate) fn react(&mut self, now: Instant) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                sip_ua::Event::Invite { session, incoming } => {
                    self.call = Some((session, Port::of(&incoming.request)));
                    self.requests.push(incoming.request);
                    match &mut self.ringing {
                        Some(ringing) => ringing.push(session),
                        None => self.accept(now, session),
                    }
                }
                sip_ua::Event::Request(incoming) => {
                    self.sip.respond(now, incoming.id, Response::new(200));
                    self.requests.push(incoming.request);
                }
                sip_ua::Event::Ended { session, cause } => {
                    self.call.take_if(|(current, _)| *current == session);
                    if let sip_ua::SessionEnd::Rejected(response) = cause {
                        self.responses.push(response);
                    }
                }
                sip_ua::Event::Answered { session, response } => {
                    if let Some((_, port)) = self.call.as_mut().filter(|call| call.0 == session) {
                        *port = Port::of(&response);
                    }
                    self.responses.push(response);
                }
                sip_ua::Event::Response { response, .. } => self.responses.push(response),
                _ => {}
            }
        }
    }

    /// The kinds of packet that it got since the last call, with repeats folded.
    pub(crate) fn kinds(&mut self) -> Vec<Kind> {
        let mut kinds: Vec<_> = self
            .packets
            .drain(..)
            .map(|(_, payload)| payload.packet_type().unwrap().kind)
            .collect();
        kinds.dedup();
        kinds
    }

    pub(crate) fn frames(&self) -> Vec<u8> {
        self.packets
            .iter()
            .flat_map(|(_, payload)| payload.voice())
            .map(|voice| voice.imbe[0])
            .collect()
    }

    pub(crate) fn last_tsn(&self) -> u8 {
        self.packets.last().unwrap().1.packet_type().unwrap().tsn
    }
}
