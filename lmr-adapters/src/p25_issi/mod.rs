//! P25 group calls over the Inter-RF Subsystem Interface (TIA-102.BACA). The gateway is an RFSS:
//! home for its own groups, and serving for groups that are homed elsewhere.

pub mod names;
pub mod payload;
pub mod sdp;

mod driver;
mod leg;
mod output;
mod peers;
mod priority;
mod receive;
mod rfss;
mod settings;
mod signalling;
mod spurt;
mod transmit;

use std::{io, time::Instant};

use self::settings::Settings;
pub use self::{output::Output, rfss::Rfss};
use crate::{Adapter, AdapterKind, Capabilities, Codec, Link, Running, Setup, SetupError};

pub(crate) const KIND: AdapterKind = AdapterKind::new("p25-issi", settings::KEYS, |setup| {
    Ok(Box::new(Issi(Settings::read(setup)?)))
});

/// The adapter without its sockets, to be run in virtual time. Each group, in ascending order, has
/// the next even RTP port from the first of `rtp_ports`, or else from 20000.
pub fn machine(now: Instant, setup: &Setup, seed: u64) -> Result<Rfss, Vec<SetupError>> {
    let settings = Settings::read(setup)?;
    let ports = settings.rtp_ports.clone().unwrap_or(20000..=u16::MAX).filter(|port| port % 2 == 0);
    Ok(Rfss::new(now, settings, ports, seed))
}

#[derive(Debug)]
struct Issi(Settings);

impl Adapter for Issi {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            max_radio_id: Some(names::MAX_UNIT),
            max_talkgroup: Some(names::MAX_GROUP),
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
