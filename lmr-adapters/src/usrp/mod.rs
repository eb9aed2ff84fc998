//! An analog channel over the USRP protocol of AllStarLink and DVSwitch.

mod settings;

use std::io;

use self::settings::Settings;
use crate::{Adapter, AdapterKind, Capabilities, Codec, Link, Running};

pub(crate) const KIND: AdapterKind = AdapterKind::new("usrp", settings::KEYS, |setup| {
    Ok(Box::new(Usrp(Settings::read(&setup.keys)?)))
});

#[derive(Debug)]
struct Usrp(Settings);

impl Adapter for Usrp {
    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Codec::Pcm)
    }

    fn start(&self, _: Link) -> io::Result<Running> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
