//! The whole adapter as one state machine.

use std::{net::SocketAddr, time::Instant};

use super::{
    RepeaterId,
    air::{Csbk, DataType},
    network::Network,
    packet::{BurstKind, Dmrd},
    receive::Receiver,
    settings::Settings,
    transmit::Transmitter,
};
use crate::{
    Command, DropCause, Event,
    tables::earliest,
    udp::{Machine, Output},
};

pub(super) struct Dmr {
    network: Network,
    receiver: Receiver,
    transmitter: Transmitter,
    link_up: bool,
}

impl Dmr {
    pub(super) fn new(now: Instant, settings: Settings, seed: u64) -> Self {
        let mut dmr = Self {
            network: Network::new(now, settings, seed),
            receiver: Receiver::new(),
            transmitter: Transmitter::new(),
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
            return receiver.ignore(now, site, &dmrd, DropCause::Echo, network);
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
                None => receiver.ignore(now, site, &dmrd, DropCause::Malformed, network),
            },
            BurstKind::Data(_) => receiver.handle_data(now, site, &dmrd, network),
        }
    }

    fn handle_csbk(&mut self, now: Instant, site: RepeaterId, dmrd: &Dmrd, csbk: Csbk) {
        let Self { network, receiver, transmitter, .. } = self;
        let (radio, event) = match csbk {
            Csbk::Preamble { .. } => return,
            Csbk::Other => return receiver.handle_data(now, site, dmrd, network),
            _ if receiver.is_copy(now, site, dmrd, csbk) => {
                return network.out.dropped(DropCause::Duplicate);
            }
            Csbk::CallAlert { from, to } => (from, Event::Alert { from, to }),
            Csbk::EmergencyAlarm { from, to } => (from, Event::EmergencyAlarm(from, to)),
            Csbk::Acknowledgement { from, to } => match transmitter.acknowledged(now, from, to) {
                Some(radio) => (radio, Event::AlertAcknowledged(radio)),
                // With the order of its addresses in doubt, it does not even show who is there.
                None => return network.out.dropped(DropCause::NotServed),
            },
        };
        network.hear(now, radio, site, dmrd.slot);
        network.out.event(event);
    }
}

impl Machine for Dmr {
    fn handle_command(&mut self, now: Instant, command: Command) {
        self.transmitter.handle_command(now, command, &self.receiver, &mut self.network);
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
}
