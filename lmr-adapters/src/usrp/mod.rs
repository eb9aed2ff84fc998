//! An analog channel over the USRP protocol of AllStarLink and DVSwitch.
//!
//! USRP is 8 kHz PCM in UDP datagrams, with a push-to-talk flag in the header. It has no login, no
//! addresses and no floor control, so the whole channel is one participant. The first voice packet
//! gives [`Event::KeyUp`](crate::Event::KeyUp), which `gateway/src/node/radios` turns into a floor
//! request, and a packet with the flag cleared gives the key-down.
//!
//! | Module | Job |
//! |---|---|
//! | `machine` | Checks and orders each datagram, and joins the others into one state machine |
//! | `packet` | The datagrams |
//! | `receive` | Turns packets into speech and DTMF events |
//! | `dtmf` | Finds DTMF tones in the audio |
//! | `transmit` | Chooses the one call that is heard, and sends its speech |
//! | `reasons` | What the log says about each kind of refusal |
//! | `settings` | The keys of the `[[lmr]]` table |

pub mod dtmf;
pub mod packet;

mod machine;
mod reasons;
mod receive;
mod settings;
mod transmit;

use std::{io, time::Instant};

use self::{machine::Analog, settings::Settings};
use crate::{
    Adapter, AdapterKind, Capabilities, Codec, Link, Running, Setup, SetupError,
    common::udp::{self, Machine},
};

pub(crate) const KIND: AdapterKind = AdapterKind::new("usrp", settings::KEYS, |setup| {
    Ok(Box::new(Usrp(Settings::read(&setup.keys)?)))
});

/// The adapter without its socket, to be run in virtual time.
pub fn machine(
    now: Instant,
    setup: &Setup,
    seed: u64,
) -> Result<Box<dyn Machine>, Vec<SetupError>> {
    Ok(Box::new(Analog::new(now, &Settings::read(&setup.keys)?, seed)))
}

#[derive(Debug)]
struct Usrp(Settings);

impl Adapter for Usrp {
    fn reads_talkgroups(&self) -> bool {
        false
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Codec::Pcm)
    }

    fn start(&self, link: Link) -> io::Result<Running> {
        let machine = Analog::new(Instant::now(), &self.0, rand::random());
        udp::start(self.0.listen, self.0.dscp, machine, link)
    }
}
