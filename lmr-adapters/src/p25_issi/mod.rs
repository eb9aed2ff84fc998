//! P25 group and unit-to-unit calls over the Inter-RF Subsystem Interface (TIA-102.BACA). The
//! gateway is an RFSS: home for its own groups and units, and serving for groups that are homed
//! elsewhere.
//!
//! [`Rfss`] is the whole protocol without I/O. `signalling` hands each SIP message to the procedure
//! that it belongs to: `registration` and `group_call` for groups, `units` and `unit_call` for
//! units. A call with one RFSS is a `leg`, whose `receive` and `transmit` halves carry the talk
//! spurts. `channels` turns the gateway's commands into those.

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
mod settings;
mod signalling;
mod spurt;
mod transmit;
mod unit_call;
mod units;
mod wire;

use std::{io, time::Instant};

use self::settings::Settings;
pub use self::{output::Output, rfss::Rfss};
use crate::{Adapter, AdapterKind, Capabilities, Codec, Link, Running, Setup, SetupError};

pub(crate) const KIND: AdapterKind = AdapterKind::new("p25-issi", settings::KEYS, |setup| {
    Ok(Box::new(Issi(Settings::read(setup)?)))
});

/// The adapter without its sockets, to be run in virtual time. Each group, in ascending order, has
/// the next even RTP port from the first of `rtp_ports`, or else from 20000. Only what the groups
/// leave of `rtp_ports` is spare.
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
