//! DMR over the Homebrew repeater protocol, as master, as peer, or by OpenBridge.

mod settings;

use std::io;

use self::settings::Settings;
use crate::{Adapter, AdapterKind, Capabilities, Codec, Link, Running};

pub(crate) const KIND: AdapterKind = AdapterKind::new("dmr-homebrew", settings::KEYS, |setup| {
    Ok(Box::new(DmrHomebrew(Settings::read(&setup.keys)?)))
});

const MAX_ADDRESS: u32 = 0xFF_FFFF;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RepeaterId(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Slot {
    One,
    Two,
}

impl Slot {
    fn other(self) -> Self {
        if self == Self::One { Self::Two } else { Self::One }
    }
}

#[derive(Debug)]
struct DmrHomebrew(Settings);

impl Adapter for DmrHomebrew {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            max_radio_id: Some(MAX_ADDRESS),
            max_talkgroup: Some(MAX_ADDRESS),
            private_calls: true,
            acknowledgement: true,
            presence: true,
            location: true,
            emergency: true,
            ..Capabilities::new(Codec::AmbePlus2)
        }
    }

    fn start(&self, _: Link) -> io::Result<Running> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
