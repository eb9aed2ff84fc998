//! Where a peer is: an address, or a name for some.

use std::{collections::BTreeMap, net::SocketAddr, str::FromStr};

use mcptt_core::Domain;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Host {
    Address(SocketAddr),
    Name(Domain, u16),
}

/// The addresses that each [`Host::Name`] last had.
pub(crate) type Resolved = BTreeMap<Host, Vec<SocketAddr>>;

impl Host {
    pub(crate) fn addresses(&self, resolved: &Resolved) -> Vec<SocketAddr> {
        match self {
            Self::Address(address) => vec![*address],
            Self::Name(..) => resolved.get(self).cloned().unwrap_or_default(),
        }
    }
}

impl FromStr for Host {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        text.parse().map(Self::Address).or_else(|_| {
            let (name, port) = text.split_once(':').ok_or(())?;
            // All digits is a mistyped address, not a name.
            let name = name.parse().ok().filter(|_| name.contains(char::is_alphabetic));
            let port = port.parse().ok().filter(|&port| port != 0);
            name.zip(port).map(|(name, port)| Self::Name(name, port)).ok_or(())
        })
    }
}
