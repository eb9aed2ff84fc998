//! A peer's address as it is configured: an IP address and port, or a name to look up.

use std::{collections::BTreeMap, net::SocketAddr, str::FromStr};

use mcptt_core::Domain;
use sip_ua::Transport;

/// The `address` or `backup_address` of a peer.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PeerAddress {
    Address(SocketAddr),
    /// A name with a port stands for its A and AAAA records.
    Name(Domain, u16),
    /// A name without a port stands for its SRV records for this transport (RFC 3263 4.2).
    Service(Domain, Transport),
}

/// The addresses that each name last had, in the order of preference.
pub(crate) type Resolved = BTreeMap<PeerAddress, Vec<SocketAddr>>;

impl PeerAddress {
    /// The socket addresses that it stands for. A name that has not been resolved has none.
    pub(crate) fn addresses(&self, resolved: &Resolved) -> Vec<SocketAddr> {
        match self {
            Self::Address(address) => vec![*address],
            Self::Name(..) | Self::Service(..) => resolved.get(self).cloned().unwrap_or_default(),
        }
    }

    /// The same, for a peer that is reached over `transport`. Only SRV records depend on that.
    pub(crate) fn over(self, transport: Transport) -> Self {
        match self {
            Self::Service(name, _) => Self::Service(name, transport),
            other => other,
        }
    }
}

impl FromStr for PeerAddress {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        // A name without any letter is a mistyped IP address.
        let name = |name: &str| name.parse().ok().filter(|_| name.contains(char::is_alphabetic));
        text.parse().map(Self::Address).or_else(|_| match text.split_once(':') {
            Some((host, port)) => {
                let port = port.parse().ok().filter(|&port| port != 0);
                name(host).zip(port).map(|(name, port)| Self::Name(name, port)).ok_or(())
            }
            None => name(text).map(|name| Self::Service(name, Transport::Udp)).ok_or(()),
        })
    }
}
