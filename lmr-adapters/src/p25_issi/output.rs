//! What the parts of the RFSS hand over, and what they share.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use super::{leg::LegId, names::SystemId, settings::Settings};
use crate::{DropCause, Event, StreamId, Talkgroup, tables::Recent};

/// How long after its end a stream may still be relayed from the gateway's buffer.
const RELAY_DELAY: Duration = Duration::from_secs(300);
const MAX_ORIGINS: usize = 8192;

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
    pub origins: Recent<StreamId, Origin>,
    last_stream: u64,
}

impl Shared {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        let origins = Recent::new(settings.max_transmission + RELAY_DELAY, MAX_ORIGINS);
        // A restarted adapter must not reuse the stream IDs of its last run.
        Self { settings, outputs: VecDeque::new(), origins, last_stream: seed >> 1 }
    }

    pub(super) fn event(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    pub(super) fn dropped(&mut self, cause: DropCause) {
        self.event(Event::Dropped(cause));
    }

    pub(super) fn new_stream(&mut self, now: Instant, origin: Origin) -> StreamId {
        self.last_stream += 1;
        self.origins.insert(now, StreamId(self.last_stream), origin);
        StreamId(self.last_stream)
    }
}
