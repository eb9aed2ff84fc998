//! DMR over the Homebrew repeater protocol, as master, as peer, or by OpenBridge.
//!
//! `link` knows who is connected, `receive` turns their bursts into events, `transmit` turns
//! commands into bursts, and `machine` joins the three. `exchanges` pairs the requests of radios with
//! their answers, and `reasons` has all that the log says about what is refused.

pub mod air;
pub mod packet;
pub mod writer;

mod exchanges;
mod link;
mod machine;
mod network;
mod reasons;
mod receive;
mod settings;
mod transmit;

use std::{
    io,
    time::{Duration, Instant},
};

use self::{
    machine::Dmr,
    settings::{Role, Settings},
};
use crate::{
    Adapter, AdapterKind, Capabilities, Codec, Link, Running, Setup, SetupError,
    common::{
        notice::Subject,
        udp::{self, Machine},
    },
};

pub(crate) const KIND: AdapterKind = AdapterKind::new("dmr-homebrew", settings::KEYS, |setup| {
    Ok(Box::new(DmrHomebrew(Settings::read(&setup.keys)?)))
});

/// A timeslot carries one burst in this time.
pub const BURST_INTERVAL: Duration = Duration::from_millis(60);
/// Radio IDs and talkgroups have 24 bits.
const MAX_ADDRESS: u32 = 0xFF_FFFF;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RepeaterId(pub u32);

impl RepeaterId {
    /// Adds this repeater to what a notice is about.
    fn with(self, subject: impl Into<Subject>) -> Subject {
        Subject { repeater: Some(self.0), ..subject.into() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    One,
    Two,
}

impl Slot {
    fn other(self) -> Self {
        if self == Self::One { Self::Two } else { Self::One }
    }
}

/// The timeslots that a repeater has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Slots {
    Both,
    Only(Slot),
    /// A hotspot. It calls its one channel slot 2.
    Simplex,
}

impl Slots {
    /// Where traffic that belongs on `slot` goes.
    fn carry(self, slot: Slot) -> Option<Slot> {
        match self {
            Self::Both => Some(slot),
            Self::Only(only) => (only == slot).then_some(slot),
            Self::Simplex => Some(Slot::Two),
        }
    }
}

/// The adapter without its socket, to be run in virtual time.
pub fn machine(
    now: Instant,
    setup: &Setup,
    seed: u64,
) -> Result<Box<dyn Machine>, Vec<SetupError>> {
    Ok(Box::new(Dmr::new(now, Settings::read(&setup.keys)?, seed)))
}

#[derive(Debug)]
struct DmrHomebrew(Settings);

impl Adapter for DmrHomebrew {
    fn reads_talkgroups(&self) -> bool {
        false
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            max_radio_id: Some(MAX_ADDRESS),
            max_talkgroup: Some(MAX_ADDRESS),
            private_calls: true,
            acknowledgement: true,
            presence: true,
            location: true,
            emergency: true,
            signals_between_radios: true,
            filters_sources: !matches!(self.0.role, Role::Master { .. }),
            ..Capabilities::new(Codec::AmbePlus2)
        }
    }

    fn start(&self, link: Link) -> io::Result<Running> {
        let machine = Dmr::new(Instant::now(), self.0.clone(), rand::random());
        udp::start(self.0.listen, self.0.dscp, machine, link)
    }
}
