//! The far end of a protocol that has no login.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use crate::{keys::Remote, udp::Outbox};

const RETRY: Duration = Duration::from_secs(5);
/// With no connection to lose, nothing else would show that a name has moved.
const REFRESH: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct FixedRemote {
    remote: Remote,
    address: Option<SocketAddr>,
    next_lookup: Option<Instant>,
}

impl FixedRemote {
    pub(crate) fn new(now: Instant, remote: Remote) -> Self {
        match remote {
            Remote::Address(address) => Self { remote, address: Some(address), next_lookup: None },
            Remote::Name(_) => Self { remote, address: None, next_lookup: Some(now) },
        }
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Returns whether this is the first address. A failed look-up keeps the last one.
    pub(crate) fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>) -> bool {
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
