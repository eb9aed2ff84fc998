//! The whole adapter as one state machine.
//!
//! It sorts each input: bursts of speech go to the [`Receiver`], control blocks (CSBKs) are handled
//! here with the help of [`Exchanges`], and commands go to the [`Transmitter`].

use std::{net::SocketAddr, time::Instant};

use tracing::{debug, trace};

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

/// One DMR system. It is driven as [`Machine`] describes.
pub(super) struct Dmr {
    network: Network,
    receiver: Receiver,
    transmitter: Transmitter,
    exchanges: Exchanges,
    /// Whether the gateway was last told that the link is up.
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
        dmr.handle_site_changes(now);
        dmr
    }

    /// Ends the streams of each site that has come, gone or logged in again. The link is up while
    /// there is any site.
    fn handle_site_changes(&mut self, now: Instant) {
        while let Some(site) = self.network.link.poll_changed() {
            self.network.version += 1;
            self.receiver.lose_site(now, site, &mut self.network);
            self.transmitter.lose_site(site);
        }
        let has_sites = !self.network.link.sites.is_empty();
        if self.link_up != has_sites {
            self.link_up = has_sites;
            debug!(up = has_sites, "link state changed");
            self.network.out.event(if self.link_up { Event::LinkUp } else { Event::LinkDown });
        }
    }

    /// Passes a burst from a known site to whatever handles its kind.
    fn handle_burst(&mut self, now: Instant, site: RepeaterId, dmrd: Dmrd) {
        let Self { network, receiver, transmitter, .. } = self;
        trace!(
            repeater = site.0,
            radio = %dmrd.source,
            stream_id = dmrd.stream,
            sequence = dmrd.sequence,
            kind = ?dmrd.kind,
            "burst received"
        );
        // A burst under one of our own stream IDs has been looped back by a bridge. An emergency
        // alarm is never taken for that, because the gateway sends none.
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

    /// Reports a radio's request or alarm to the gateway, or handles its answer.
    fn handle_csbk(&mut self, now: Instant, site: RepeaterId, dmrd: &Dmrd, csbk: Csbk) {
        let Self { network, receiver, exchanges, .. } = self;
        // A request is remembered, because the gateway's reply names only the two addresses.
        let mut request = |from, to, query| {
            exchanges.open(now, (from, to), site, csbk, dmrd.burst.payload());
            match query {
                Some(query) => (from, Event::Query { from, to, query }),
                None => (from, Event::Alert { from, to }),
            }
        };
        trace!(repeater = site.0, ?csbk, "control block received");
        let (radio, event) = match csbk {
            // A preamble only wakes radios for the block that follows it.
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
        debug!(repeater = site.0, %radio, ?event, "signal reported");
        // `Event::Heard` goes first, so that the gateway knows where the radio is when it acts.
        network.note_heard(now, radio, site, dmrd.slot);
        network.out.event(event);
    }

    /// Handles a radio's answer. It may answer a request that was passed on from another radio, a
    /// call alert of the gateway's own, or both.
    fn handle_answer(
        &mut self,
        now: Instant,
        site: RepeaterId,
        dmrd: &Dmrd,
        csbk: Csbk,
        pair: (RadioId, RadioId),
    ) {
        let Self { network, transmitter, exchanges, .. } = self;
        let mut answerer = None;
        if let Some((request, radio, answer)) =
            exchanges.pass_back(now, pair, site, csbk, dmrd.burst.payload())
        {
            debug!(%radio, to = %answer.radio, "answer passed back to the radio that asked");
            // Copies of the request may still wait for a timeslot at other sites.
            transmitter.cancel(request);
            transmitter.signal(now, answer, network);
            answerer = Some(radio);
        }
        let is_acknowledgement = matches!(csbk, Csbk::Acknowledgement { .. });
        let alerted = is_acknowledgement.then(|| transmitter.acknowledged(now, pair)).flatten();
        match alerted.or(answerer) {
            Some(radio) => network.note_heard(now, radio, site, dmrd.slot),
            // Vendors disagree on the order of the addresses in an answer. With no request to
            // match, it is not known which radio sent it, so no radio is noted as heard.
            None => network.out.notice(&reasons::UNASKED_ANSWER, site.with(csbk.addresses())),
        }
        if let Some(radio) = alerted {
            debug!(%radio, "call alert acknowledged");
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
                    debug!(%from, %to, "request passed on to another radio");
                    transmitter.signal(now, request, network);
                }
            }
            Command::Acknowledge { radio, dialled } => {
                let answer = exchanges.answer(now, radio, dialled);
                debug!(%radio, ?answer, "request answered by the gateway");
                transmitter.signal(now, Signal::new(now, radio, answer, network), network);
            }
            command => transmitter.handle_command(now, command, network),
        }
        // A command only queues its work. Send at once whatever it has made due.
        transmitter.handle_timeout(now, receiver, network);
    }

    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        let Network { link, out, .. } = &mut self.network;
        match link.handle_datagram(now, from, datagram, out) {
            Some((site, dmrd)) => self.handle_burst(now, site, dmrd),
            // Any other datagram may have been a login or a logout.
            None => self.handle_site_changes(now),
        }
    }

    fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>) {
        self.network.link.handle_resolved(now, address, &mut self.network.out);
        self.handle_site_changes(now);
    }

    fn handle_timeout(&mut self, now: Instant) {
        // The order matters. Sites that have timed out go first, then the radios' streams that
        // have, so that the transmitter sees the timeslots which they leave free.
        self.network.link.handle_timeout(now, &mut self.network.out);
        self.handle_site_changes(now);
        self.receiver.handle_timeout(now, &mut self.network);
        self.transmitter.handle_timeout(now, &self.receiver, &mut self.network);
    }

    fn handle_shutdown(&mut self, now: Instant) {
        // The terminators must leave before the logout, after which a site would ignore them.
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
