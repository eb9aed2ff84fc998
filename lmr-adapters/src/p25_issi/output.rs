//! The outputs of the RFSS, and the state that all of its legs share.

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

/// How long after its end the gateway may still relay a stream from its buffer.
const RELAY_DELAY: Duration = Duration::from_secs(300);
const MAX_ORIGINS: usize = 8192;

/// What the RFSS has to send or report.
#[derive(Debug, Clone)]
pub enum Output {
    /// A SIP message.
    Sip(sip_ua::Transmit),
    /// A datagram from the RTP port of this group.
    Rtp(Talkgroup, SocketAddr, Vec<u8>),
    /// An event for the gateway.
    Event(Event),
}

/// Where a stream came from.
#[derive(Debug, Clone, Copy)]
pub(super) struct Origin {
    pub leg: LegId,
    /// The system of the talking unit, if it is known.
    pub system: Option<SystemId>,
}

/// What a leg needs from outside itself. It is apart from `Rfss`, so that both can be borrowed at
/// once.
#[derive(Debug)]
pub(super) struct Shared {
    pub settings: Settings,
    pub outputs: VecDeque<Output>,
    pub spare_rtp: VecDeque<(usize, SocketAddr, Vec<u8>)>,
    /// Where recent streams came from, to route a verdict and to keep speech from returning there.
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

    /// Counts something in a call that goes no further, and logs it at a limited rate.
    pub(super) fn discard(&mut self, now: Instant, leg: LegId, reason: &'static Reason) {
        let address = Some(self.settings.peers[leg.peer].address);
        self.notice(now, Subject { address, ..leg.party.into() }, reason);
    }

    /// Counts something outside a call that goes no further, and logs it at a limited rate.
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
