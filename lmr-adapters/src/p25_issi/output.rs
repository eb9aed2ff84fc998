//! What the parts of the RFSS hand over, and what they share.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    time::{Duration, Instant},
};

use super::{call::LegId, names::SystemId, ports::Port, settings::Settings, units::Locations};
use crate::{
    Event, StreamId, Talkgroup,
    common::{
        notice::{Notice, NoticeLog, Reason, Subject},
        tables::Recent,
    },
};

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
    pub spare_rtp: VecDeque<(usize, SocketAddr, Vec<u8>)>,
    pub origins: Recent<StreamId, Origin>,
    pub locations: Locations,
    last_stream: u64,
    notices: NoticeLog,
}

impl Shared {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        Self {
            origins: Recent::new(settings.max_transmission + RELAY_DELAY, MAX_ORIGINS),
            settings,
            outputs: VecDeque::new(),
            spare_rtp: VecDeque::new(),
            locations: Locations::default(),
            // A restarted adapter must not reuse the stream IDs of its last run.
            last_stream: seed >> 1,
            notices: NoticeLog::default(),
        }
    }

    pub(super) fn event(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// An RFSS has registered a unit or called one, so its ISSI has unit services.
    pub(super) fn confirm_unit_calls(&mut self) {
        if std::mem::take(&mut self.settings.unit_calls_unconfirmed) {
            self.event(Event::PrivateCallsSupported);
        }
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

    /// Logs, at a bounded rate, what goes no further in a call, and counts it.
    pub(super) fn discard(&mut self, now: Instant, leg: LegId, reason: &'static Reason) {
        let address = Some(self.settings.peers[leg.peer].address);
        self.notice(now, Subject { address, ..leg.party.into() }, reason);
    }

    /// The same outside a call.
    pub(super) fn notice(
        &mut self,
        now: Instant,
        subject: impl Into<Subject>,
        reason: &'static Reason,
    ) {
        self.outputs.extend(reason.cause.map(|cause| Output::Event(Event::Dropped(cause))));
        self.notices.write(now, Notice { reason, subject: subject.into() });
    }
}
