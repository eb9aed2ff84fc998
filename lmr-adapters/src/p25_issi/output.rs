//! What the parts of the RFSS hand over, and what they share.

use std::{
    collections::{HashSet, VecDeque},
    fmt,
    net::SocketAddr,
    time::{Duration, Instant},
};

use tracing::warn;

use super::{
    call::LegId, discard::Discard, names::SystemId, ports::Port, settings::Settings,
    units::Locations,
};
use crate::{Event, StreamId, Talkgroup, tables::Recent};

/// How long after its end a stream may still be relayed from the gateway's buffer.
const RELAY_DELAY: Duration = Duration::from_secs(300);
const MAX_ORIGINS: usize = 8192;
/// In this time each line is logged once for each sender, and no more than so many lines are.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const MAX_LOG_LINES: usize = 64;

#[derive(Debug, Clone)]
pub enum Output {
    Sip(sip_ua::Transmit),
    /// A datagram from the RTP port of this group.
    Rtp(Talkgroup, SocketAddr, Vec<u8>),
    Event(Event),
}

/// Where a stream came from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Origin {
    pub leg: LegId,
    /// The system of the talking unit, if it is known.
    pub system: Option<SystemId>,
}

#[derive(Debug)]
pub(super) struct Shared {
    pub settings: Settings,
    pub outputs: VecDeque<Output>,
    pub spare_rtp: VecDeque<(usize, SocketAddr, Vec<u8>)>,
    pub origins: Recent<StreamId, Origin>,
    pub locations: Locations,
    last_stream: u64,
    /// The lines that have been logged since `logged_since`, and about whom.
    logged: HashSet<(&'static str, Option<SocketAddr>)>,
    logged_since: Instant,
}

impl Shared {
    pub(super) fn new(now: Instant, settings: Settings, seed: u64) -> Self {
        Self {
            origins: Recent::new(settings.max_transmission + RELAY_DELAY, MAX_ORIGINS),
            settings,
            outputs: VecDeque::new(),
            spare_rtp: VecDeque::new(),
            locations: Locations::default(),
            // A restarted adapter must not reuse the stream IDs of its last run.
            last_stream: seed >> 1,
            logged: HashSet::new(),
            logged_since: now,
        }
    }

    pub(super) fn event(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(super) fn send(&mut self, from: Port, to: SocketAddr, datagram: Vec<u8>) {
        match from {
            Port::Group(group) => self.outputs.push_back(Output::Rtp(group, to, datagram)),
            Port::Spare(index) => self.spare_rtp.push_back((index, to, datagram)),
        }
    }

    pub(super) fn new_stream(&mut self, now: Instant, origin: Origin) -> StreamId {
        self.last_stream += 1;
        self.origins.insert(now, StreamId(self.last_stream), origin);
        StreamId(self.last_stream)
    }

    /// Counts and logs what is discarded in a call.
    pub(super) fn discard(&mut self, now: Instant, leg: LegId, discard: Discard) {
        let rfss = self.settings.peers[leg.peer].address;
        self.discard_about(now, Some(rfss), leg.party, discard);
    }

    /// The same for what belongs to no call. A sender's ports count as one, since it has many.
    pub(super) fn discard_from(&mut self, now: Instant, source: SocketAddr, discard: Discard) {
        self.discard_about(now, Some((source.ip(), 0).into()), source, discard);
    }

    pub(super) fn discard_about(
        &mut self,
        now: Instant,
        rfss: Option<SocketAddr>,
        about: impl fmt::Display,
        discard: Discard,
    ) {
        self.event(Event::Dropped(discard.cause));
        self.warn(now, rfss, about, discard.text);
    }

    /// Logs `text`, unless that has been done for this `rfss` within the minute.
    pub(super) fn warn(
        &mut self,
        now: Instant,
        rfss: Option<SocketAddr>,
        about: impl fmt::Display,
        text: &'static str,
    ) {
        if now >= self.logged_since + LOG_INTERVAL {
            self.logged.clear();
            self.logged_since = now;
        }
        if self.logged.len() < MAX_LOG_LINES && self.logged.insert((text, rfss)) {
            let peer = self.settings.peers.iter().find(|peer| Some(peer.address) == rfss);
            let rfss = peer.map(|peer| tracing::field::display(peer.name));
            warn!(rfss, about = about.to_string(), "{text}");
        }
    }
}
