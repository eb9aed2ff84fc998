//! P25 group and unit-to-unit calls over the Inter-RF Subsystem Interface (TIA-102.BACA).
//!
//! The ISSI connects RF subsystems (RFSSs) with SIP, and with RTP whose packets carry floor control
//! as well as speech. Each group and each unit (radio) has a *home* RFSS, and any other RFSS that has
//! its radios is a *serving* one. The gateway is an RFSS: home for its own groups and units, and
//! serving for groups that are homed elsewhere. In each call one end is the *master*, which grants
//! the floor. One press of a talk button is a *talk spurt*, numbered by its TSN.
//!
//! [`Rfss`] is the whole protocol without I/O, and `driver` gives it sockets and a clock.
//!
//! | Subject | Modules |
//! |---|---|
//! | SIP as it arrives | `signalling`, which hands each message to a procedure |
//! | Groups | `registration`, `group_call` |
//! | Units | `units`, `unit_call`, `between_radios` |
//! | Emergency calls | `priority` |
//! | Which RFSSs are up | `peers` |
//! | One call with one RFSS | `call`, `leg`, `rtp_session`, `ports` |
//! | Speech from an RFSS | `receive`, `spurt` |
//! | Speech to an RFSS | `channels`, which takes the gateway's commands, and `transmit` |
//! | Formats | [`names`], [`parameters`], [`payload`], [`sdp`] |
//!
//! A radio's request to talk goes from `ports` through `leg` and `receive` to `spurt`, which reports
//! it as `Event::KeyUp`. The gateway's `Command::Floor` comes back there, and becomes the grant or
//! the deny.

pub mod names;
pub mod parameters;
pub mod payload;
pub mod sdp;

mod between_radios;
mod call;
mod channels;
mod driver;
mod group_call;
mod leg;
mod output;
mod peers;
mod ports;
mod priority;
mod reasons;
mod receive;
mod registration;
mod rfss;
mod rtp_session;
mod settings;
mod signalling;
mod spurt;
mod transmit;
mod unit_call;
mod units;

use std::{io, time::Instant};

use self::settings::Settings;
pub use self::{output::Output, rfss::Rfss};
use crate::{Adapter, AdapterKind, Capabilities, Codec, Link, Running, Setup, SetupError};

pub(crate) const KIND: AdapterKind = AdapterKind::new("p25-issi", settings::KEYS, |setup| {
    Ok(Box::new(Issi(Settings::read(setup)?)))
});

/// The adapter without its sockets, to be run in virtual time.
///
/// Each group, in ascending order, has the next even RTP port from the first of `rtp_ports`, or
/// else from 20000. The spare ports for unit-to-unit calls are what the groups leave of
/// `rtp_ports`, so without that key there are none.
pub fn machine(now: Instant, setup: &Setup, seed: u64) -> Result<Rfss, Vec<SetupError>> {
    let settings = Settings::read(setup)?;
    let (range, spare) = match settings.rtp_ports.clone() {
        Some(range) => (range, ports::MAX_SPARE_PORTS),
        None => (20000..=u16::MAX, 0),
    };
    let ports = range.filter(|port| port % 2 == 0).take(settings.groups.len() + spare);
    Ok(Rfss::new(now, settings, ports, seed))
}

#[derive(Debug)]
struct Issi(Settings);

impl Adapter for Issi {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            max_radio_id: Some(names::MAX_UNIT),
            max_talkgroup: Some(names::MAX_GROUP),
            private_calls: self.0.unit_calls,
            private_calls_unconfirmed: self.0.unit_calls_unconfirmed,
            signals_between_radios: self.0.unit_calls,
            floor_control: true,
            presence: true,
            emergency: true,
            ..Capabilities::new(Codec::Imbe)
        }
    }

    fn start(&self, link: Link) -> io::Result<Running> {
        driver::start(self.0.clone(), link)
    }
}
