//! The far end of a protocol that has no login, such as USRP or OpenBridge.
//!
//! The configured address is all that identifies it. If `remote` is a name, it is looked up at the
//! start and then at intervals.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use tracing::debug;

use crate::{
    DropCause,
    common::{keys::Remote, notice::Reason, udp::Outbox},
};

/// The pause between look-ups of a name that has never resolved.
const RETRY: Duration = Duration::from_secs(5);
/// The pause between later look-ups. There is no connection whose loss would show that the name has
/// a new address.
const REFRESH: Duration = Duration::from_secs(60);

const OTHER_HOST: Reason = Reason::fault(
    "packet ignored: it is not from the host of `remote`",
    "set `remote` to the address that the far end sends from",
)
.counted_as(DropCause::UnknownSource);
const OTHER_PORT: Reason = Reason::fault(
    "packet ignored: it is from the host of `remote`, but from another port",
    "correct the port of `remote`; if the far end does not send from the port on which it \
     listens, set any_source_port = true",
)
.counted_as(DropCause::UnknownSource);

/// The far end's address. [`Self::handle_timeout`] asks for a look-up when one is due, and
/// [`Self::handle_resolved`] takes its result.
#[derive(Debug)]
pub(crate) struct FixedRemote {
    remote: Remote,
    any_source_port: bool,
    address: Option<SocketAddr>,
    next_lookup: Option<Instant>,
}

impl FixedRemote {
    pub(crate) fn new(now: Instant, remote: Remote, any_source_port: bool) -> Self {
        let (address, next_lookup) = match remote {
            Remote::Address(address) => (Some(address), None),
            Remote::Name(_) => (None, Some(now)),
        };
        Self { remote, any_source_port, address, next_lookup }
    }

    /// Whether a datagram from `source` is the far end's, or why not.
    pub(crate) fn check_source(&self, source: SocketAddr) -> Result<(), &'static Reason> {
        let address = self.address.filter(|it| it.ip() == source.ip()).ok_or(&OTHER_HOST)?;
        if self.any_source_port || address.port() == source.port() {
            Ok(())
        } else {
            Err(&OTHER_PORT)
        }
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Takes the result of a look-up, and returns whether it is the first address. After a failed
    /// look-up, the last address stays in use.
    pub(crate) fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>) -> bool {
        debug!(?address, previous = ?self.address, "`remote` looked up");
        let first = self.address.is_none() && address.is_some();
        self.address = address.or(self.address);
        self.next_lookup = Some(now + if self.address.is_some() { REFRESH } else { RETRY });
        first
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, out: &mut Outbox) {
        if let Remote::Name(name) = &self.remote
            && self.next_lookup.take_if(|due| *due <= now).is_some()
        {
            out.resolve(name);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.next_lookup
    }
}
