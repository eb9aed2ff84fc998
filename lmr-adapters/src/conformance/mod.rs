//! Checks that an adapter keeps the promises of [`Command`] and [`Event`].
//!
//! Play the radio system with a [`FarEnd`], and call [`check`] from a test. The suite runs in real
//! time, and takes a few seconds more than the adapter needs to notice a silent radio.

mod checks;
mod session;

use std::io;

use self::session::Session;
#[cfg(doc)]
use crate::Command;
#[cfg(doc)]
use crate::Event;
use crate::{Adapter, Destination, Frame, Priority, RadioId};

/// One transmission, as it is on the air.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Speech {
    /// Who talks, on a system with individual addresses.
    pub radio: Option<RadioId>,
    /// To whom.
    pub destination: Destination,
    /// The priority that it signals.
    pub priority: Priority,
    /// Its frames. The suite ignores silence among those that it is given.
    pub frames: Vec<Frame>,
    /// It ends as the protocol says, not by falling silent.
    pub terminated: bool,
}

impl Speech {
    /// A transmission of normal priority that has no frames and no end yet.
    pub fn new(radio: Option<RadioId>, destination: Destination) -> Self {
        Self {
            radio,
            destination,
            priority: Priority::Normal,
            frames: Vec::new(),
            terminated: false,
        }
    }
}

/// One site of the system that an adapter connects to. Its radio has the ID [`RADIO`] and listens
/// to [`TALKGROUP`].
///
/// The suite calls one method at a time, and allows each check 30 s. [`Self::connect`] comes first,
/// and again when the suite has restarted the adapter.
pub trait FarEnd {
    /// Plays its part in bringing the link up. Called after each start of the adapter.
    fn connect(&mut self) -> impl Future<Output = io::Result<()>>;

    /// Sends `speech` in real time.
    fn talk(&mut self, speech: &Speech) -> impl Future<Output = io::Result<()>>;

    /// Returns the next transmission from the adapter, once it has ended.
    fn listen(&mut self) -> impl Future<Output = io::Result<Speech>>;

    /// Sends `bytes` as they are, the way it sends its packets.
    fn send_raw(&mut self, bytes: &[u8]) -> impl Future<Output = io::Result<()>>;

    /// Waits for a call alert and acknowledges it. Needed only if the adapter has that capability.
    fn acknowledge_alert(&mut self) -> impl Future<Output = io::Result<()>> {
        async { Err(io::ErrorKind::Unsupported.into()) }
    }
}

/// The radio at the far end.
pub const RADIO: RadioId = RadioId(101);
/// The talkgroup that the adapter must be set up to serve.
pub const TALKGROUP: crate::Talkgroup = crate::Talkgroup(9);

/// A promise that was broken.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{check}: {reason}")]
#[non_exhaustive]
pub struct Failure {
    /// The check that failed.
    pub check: &'static str,
    /// What happened.
    pub reason: String,
}

/// Runs every check that the adapter's capabilities call for, and returns their names.
pub async fn check(
    adapter: &dyn Adapter,
    far_end: &mut impl FarEnd,
) -> Result<Vec<&'static str>, Failure> {
    let capabilities = adapter.capabilities();
    let mut passed = Vec::new();
    macro_rules! check {
        ($name:literal, $work:expr) => {{
            let failure = |reason| Failure { check: $name, reason };
            let value = session::in_time($work).await.map_err(failure)?;
            passed.push($name);
            value
        }};
    }
    let mut session = check!("link comes up", Session::start(adapter, far_end));
    check!("speech from a radio", session.radio_is_heard());
    check!("speech to radios", session.radios_hear());
    check!("lost end of speech", session.silent_radio_times_out());
    check!("start and close end speech", session.start_and_close_end_speech());
    check!("no echo", session.relay_does_not_return());
    check!("stale commands", session.stale_commands_are_ignored());
    check!("rubbish", session.rubbish_is_counted());
    if capabilities.emergency {
        check!("emergency", session.emergency_both_ways());
    }
    if capabilities.private_calls {
        check!("private call", session.private_call_both_ways());
    }
    if capabilities.acknowledgement {
        check!("call alert", session.alert_is_acknowledged());
    }
    check!("shutdown", session.shutdown_ends_speech());
    // The gateway starts an adapter again after a failure, so a second start must work too.
    let mut session = check!("restart", Session::start(adapter, far_end));
    check!("speech after a restart", session.radio_is_heard());
    Ok(passed)
}
