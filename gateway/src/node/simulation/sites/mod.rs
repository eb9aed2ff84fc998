//! The far ends of the radio links, as state machines that exchange real datagrams with the
//! adapters. They share the wire formats with them, and nothing else.

mod analog;
mod repeater;
pub(super) mod rfss;

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use lmr_adapters::{Destination, RadioId, dmr_homebrew::air::Csbk};

use super::{
    cast::{self, Host, LMRS, Place, Radio, SITES},
    utterances::Token,
};

#[derive(Debug)]
pub(super) struct Datagram {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

/// One press of a radio's key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Talk {
    pub radio: Radio,
    pub to: Destination,
    pub length: Duration,
    /// It signals an emergency from this far into the transmission.
    pub emergency_after: Option<Duration>,
    /// A DMR radio embeds this position, if it talks for long enough.
    pub gps: Option<Place>,
}

impl Talk {
    pub(super) fn new(radio: Radio, to: Destination, length: Duration) -> Self {
        Self { radio, to, length, emergency_after: None, gps: None }
    }

    fn id(&self) -> RadioId {
        self.radio.id.expect("a digital radio")
    }

    fn is_emergency_at(&self, elapsed: Duration) -> bool {
        self.emergency_after.is_some_and(|after| after <= elapsed)
    }
}

#[derive(Debug)]
pub(super) enum Output {
    Datagram(Datagram),
    /// Speech from the gateway has gone on the air.
    Speech(Destination, Token),
    /// So has this control block.
    Signal(Csbk),
}

/// A repeater, an RFSS or an analog channel. Drain `poll_output` after every input, and then ask
/// `poll_timeout`.
pub(super) trait Site {
    fn handle_datagram(&mut self, now: Instant, datagram: Datagram);
    fn handle_timeout(&mut self, now: Instant);
    /// Gives false if the radio, or the channel that it needs, is busy.
    fn key_up(&mut self, now: Instant, talk: Talk, token: Token) -> bool;
    /// A radio sends a control block. Only DMR has any.
    fn signal(&mut self, _: Csbk) {}
    /// Whether the gateway has shown, later than `time`, that it knows this site.
    fn is_logged_in_after(&self, time: Instant) -> bool;
    fn poll_timeout(&self) -> Option<Instant>;
    fn poll_output(&mut self) -> Option<Output>;
}

pub(super) fn start(now: Instant, site: usize, seed: u64) -> Box<dyn Site> {
    match SITES[site] {
        cast::MARINE | cast::HARBOUR => Box::new(analog::Channel::new(site)),
        cast::P25_NODE => Box::new(rfss::Rfss::new(now, site, seed)),
        _ => Box::new(repeater::Repeater::new(now, site)),
    }
}

pub(super) fn address(site: usize) -> SocketAddr {
    ([127, 3, 0, site as u8], 5064).into()
}

pub(super) fn at(address: SocketAddr) -> usize {
    match address.ip() {
        IpAddr::V4(ip) if ip.octets()[..3] == [127, 3, 0] => ip.octets()[3].into(),
        _ => panic!("an adapter sends to {address}, where no site is"),
    }
}

pub(super) fn adapter_address(lmr: usize) -> SocketAddr {
    (Host::Node(LMRS[lmr].0).sip().ip(), 6000 + lmr as u16).into()
}

/// A datagram from a site to its adapter's `listen`.
fn to_adapter(site: usize, bytes: Vec<u8>) -> Output {
    Output::Datagram(Datagram { from: address(site), to: adapter_address(SITES[site]), bytes })
}
