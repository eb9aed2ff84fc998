//! DMR over the Homebrew repeater protocol of MMDVM, as master, as peer, or by OpenBridge.
//!
//! A DMR carrier has two timeslots, and each carries one *burst* every 60 ms. A transmission is a
//! voice header, then *superframes* of six voice bursts (A to F) with three AMBE+2 frames in each,
//! and then a terminator. The header and the terminator hold the *link control* (LC), which says
//! who talks to whom, and whether that is an emergency or encrypted. Bursts B to E repeat the LC in
//! four fragments, for late entry. Homebrew puts each burst into one UDP datagram, `DMRD`. A *site*
//! is whatever exchanges those with the gateway: a repeater, or the server at the far end.
//!
//! # From a voice header to a floor request
//!
//! DMR has no floor control. A radio simply starts to talk, and its voice header takes this way:
//!
//! 1. The driver in `common/udp.rs` reads the datagram and calls `Dmr::handle_datagram`
//!    (`machine.rs`).
//! 2. The configured role in `link/` parses it into a [`packet::Dmrd`], and checks that it comes
//!    from a known site.
//! 3. `Dmr::handle_burst` drops an echo of the gateway's own stream, and passes headers, voice
//!    bursts and terminators to `Receiver::handle_speech` (`receive/mod.rs`).
//! 4. The header belongs to no running stream, so `Receiver::open_stream` (`receive/admission.rs`)
//!    makes a `Stream` with a new [`StreamId`](crate::StreamId) and emits
//!    [`Event::Heard`](crate::Event::Heard). A copy from a second repeater, or a talkgroup on the
//!    wrong timeslot, is marked as discarded here.
//! 5. `Stream::push` decodes the header's LC (`receive/stream/decode.rs`), which shows whether the
//!    speech is clear and whether it is an emergency.
//! 6. `Stream::advance` finds that there is nothing left to wait for, and `Stream::report` emits
//!    [`Event::KeyUp`](crate::Event::KeyUp). Each voice burst then gives three
//!    [`Event::Frame`](crate::Event::Frame)s, and the terminator gives
//!    [`Event::KeyDown`](crate::Event::KeyDown).
//!
//! The adapter's part ends there. In the gateway, `gateway/src/node/radios` takes the key-up, finds
//! or starts the radio's call, and turns it into an MCPTT floor request on that radio's leg. The
//! result comes back as [`Command::Floor`](crate::Command::Floor), which this adapter ignores,
//! because Homebrew cannot tell a radio to stop.
//!
//! # Towards the radios
//!
//! [`Command::Start`](crate::Command::Start) queues a `Transmission` in `transmit/`. That finds the
//! sites of the listeners, takes a timeslot at each, and has a [`writer::StreamWriter`] make the
//! header, a voice burst every 60 ms, and the terminator.
//!
//! # The modules
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | Joins all the others into one state machine without I/O |
//! | `packet` | The Homebrew datagrams |
//! | `air` | The bursts inside them: link control, control blocks, talker alias |
//! | `link` | Logins and keep-alives, and so which sites are connected |
//! | `network` | The state that `receive` and `transmit` share |
//! | `receive` | Turns bursts into events |
//! | `transmit`, `writer` | Turn commands into bursts |
//! | `exchanges` | Pairs a radio's call alert or radio check with its answer |
//! | `reasons` | What the log says about each kind of refusal |
//! | `settings` | The keys of the `[[lmr]]` table |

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

/// Names a site: a repeater's ID, the gateway's own ID as peer, or the OpenBridge network ID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RepeaterId(pub u32);

impl RepeaterId {
    /// Adds this repeater to what a notice is about.
    fn with(self, subject: impl Into<Subject>) -> Subject {
        Subject { repeater: Some(self.0), ..subject.into() }
    }
}

/// One of the two TDMA timeslots of a carrier.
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
    /// The timeslot on which this site carries traffic that belongs on `slot`, if it has one.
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
