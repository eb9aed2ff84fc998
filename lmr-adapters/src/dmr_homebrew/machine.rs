//! The whole adapter as one state machine.

use std::{net::SocketAddr, time::Instant};

use super::{
    RepeaterId,
    air::{Csbk, DataType},
    exchanges::Exchanges,
    network::Network,
    packet::{BurstKind, Dmrd},
    reasons,
    receive::Receiver,
    settings::Settings,
    transmit::{Signal, Transmitter},
};
use crate::{
    Command, Event, Query, RadioId,
    common::{
        notice::Notice,
        tables::earliest,
        udp::{Machine, Output},
    },
};

pub(super) struct Dmr {
    network: Network,
    receiver: Receiver,
    transmitter: Transmitter,
    exchanges: Exchanges,
    link_up: bool,
}

impl Dmr {
    pub(super) fn new(now: Instant, settings: Settings, seed: u64) -> Self {
        let mut dmr = Self {
            receiver: Receiver::new(&settings),
            transmitter: Transmitter::new(&settings),
            network: Network::new(now, settings, seed),
            exchanges: Exchanges::new(),
            link_up: false,
        };
        dmr.follow_sites(now);
        dmr
    }

    fn follow_sites(&mut self, now: Instant) {
        while let Some(site) = self.network.link.poll_changed() {
            self.network.version += 1;
            self.receiver.lose_site(now, site, &mut self.network);
            self.transmitter.lose_site(site);
        }
        if self.link_up == self.network.link.sites.is_empty() {
            self.link_up = !self.link_up;
            self.network.out.event(if self.link_up { Event::LinkUp } else { Event::LinkDown });
        }
    }

    fn handle_burst(&mut self, now: Instant, site: RepeaterId, dmrd: Dmrd) {
        let Self { network, receiver, transmitter, .. } = self;
        // The gateway raises no alarms, so none is an echo.
        let is_alarm = || {
            dmrd.kind == BurstKind::Data(DataType::CSBK)
                && matches!(dmrd.burst.csbk(), Some(Csbk::EmergencyAlarm { .. }))
        };
        if network.is_own(now, &dmrd) && !is_alarm() {
            return receiver.ignore(now, site, &dmrd, &reasons::ECHO, network);
        }
        match dmrd.kind {
            BurstKind::Voice(_)
            | BurstKind::Data(
                DataType::VOICE_HEADER | DataType::PRIVACY_HEADER | DataType::TERMINATOR,
            ) => {
                let is_ours = || transmitter.is_sending(site, dmrd.source, dmrd.destination);
                receiver.handle_speech(now, site, dmrd, is_ours, network);
            }
            BurstKind::Data(DataType::IDLE) => {}
            BurstKind::Data(DataType::CSBK) => match dmrd.burst.csbk() {
                Some(csbk) => self.handle_csbk(now, site, &dmrd, csbk),
                None => receiver.ignore(now, site, &dmrd, &reasons::DAMAGED, network),
            },
            BurstKind::Data(_) => receiver.handle_data(now, site, &dmrd, network),
        }
    }

    fn handle_csbk(&mut self, now: Instant, site: RepeaterId, dmrd: &Dmrd, csbk: Csbk) {
        let Self { network, receiver, exchanges, .. } = self;
        let mut request = |from, to, query| {
            exchanges.open(now, (from, to), site, csbk, dmrd.burst.payload());
            match query {
                Some(query) => (from, Event::Query { from, to, query }),
                None => (from, Event::Alert { from, to }),
            }
        };
        let (radio, event) = match csbk {
            Csbk::Preamble { .. } => return,
            Csbk::Other => return receiver.handle_data(now, site, dmrd, network),
            _ if receiver.is_copy(now, site, dmrd, csbk) => {
                return network.out.notice(&reasons::COPY, site.with(csbk.addresses()));
            }
            Csbk::EmergencyAlarm { from, to } => (from, Event::EmergencyAlarm(from, to)),
            Csbk::CallAlert { from, to } => request(from, to, None),
            Csbk::RadioCheck { from, to } => request(from, to, Some(Query::RadioCheck)),
            Csbk::CallRequest { from, to } => request(from, to, Some(Query::PrivateCall)),
            Csbk::Acknowledgement { from, to }
            | Csbk::RadioCheckAnswer { from, to }
            | Csbk::CallAnswer { from, to }
            | Csbk::Refusal { from, to } => {
                return self.handle_answer(now, site, dmrd, csbk, (from, to));
            }
        };
        network.hear(now, radio, site, dmrd.slot);
        network.out.event(event);
    }

    /// An answer may be for another radio, for the gateway, or for both.
    fn handle_answer(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        csbk: Csbk,
        pair: (RadioId, RadioId),
    ) {
        let Self { network, transmitter, exchanges, .. } = self;
        let passed = exchanges.pass_back(now, pair, site, csbk, dmrd.burst.payload());
        let answerer = passed.map(|(request, answerer, answer)| {
            transmitter.cancel(request);
            transmitter.signal(now, answer, network);
            answerer
        });
        let is_acknowledgement = matches!(csbk, Csbk::Acknowledgement { .. });
        let alerted = is_acknowledgement.then(|| transmitter.acknowledged(now, pair)).flatten();
        match alerted.or(answerer) {
            Some(radio) => network.hear(now, radio, site, dmrd.slot),
            // With the order of its addresses in doubt, it does not even show who is there.
            None => network.out.notice(&reasons::UNASKED_ANSWER, site.with(csbk.addresses())),
        }
        if let Some(radio) = alerted {
            network.out.event(Event::AlertAcknowledged(radio));
        }
    }
}

impl Machine for Dmr {
    fn handle_command(&mut self, now: Instant, command: Command) {
        let Self { network, receiver, transmitter, exchanges, .. } = self;
        match command {
            Command::Alert { to, from } => transmitter.alert(now, to, from, network),
            Command::Forward { to, from } => {
                if let Some(request) = exchanges.pass_on(now, from, to, network) {
                    transmitter.signal(now, request, network);
                }
            }
            Command::Acknowledge { radio, dialled } => {
                let answer = exchanges.answer(now, radio, dialled);
                transmitter.signal(now, Signal::new(now, radio, answer, network), network);
            }
            command => transmitter.handle_command(now, command, network),
        }
        transmitter.handle_timeout(now, receiver, network);
    }

    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        let Network { link, out, .. } = &mut self.network;
        match link.handle_datagram(now, from, datagram, out) {
            Some((site, dmrd)) => self.handle_burst(now, site, dmrd),
            None => self.follow_sites(now),
        }
    }

    fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>) {
        self.network.link.handle_resolved(now, address, &mut self.network.out);
        self.follow_sites(now);
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.network.link.handle_timeout(now, &mut self.network.out);
        self.follow_sites(now);
        self.receiver.handle_timeout(now, &mut self.network);
        self.transmitter.handle_timeout(now, &self.receiver, &mut self.network);
    }

    fn handle_shutdown(&mut self, now: Instant) {
        self.transmitter.handle_shutdown(now, &mut self.network);
        for site in self.network.link.sites.ids().collect::<Vec<_>>() {
            self.receiver.lose_site(now, site, &mut self.network);
        }
        self.network.link.handle_shutdown(&mut self.network.out);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.network.link.poll_timeout(),
            self.receiver.poll_timeout(),
            self.transmitter.poll_timeout(),
        ])
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.network.out.pop()
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.network.out.pop_notice()
    }
}
