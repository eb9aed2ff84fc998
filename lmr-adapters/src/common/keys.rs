//! Reads an adapter's keys, and collects every mistake instead of stopping at the first.
//!
//! The readers of flags, numbers, durations, addresses and secrets are those of [`Keys`], which
//! the gateway uses too. This module adds the few that only adapters need.

use std::{cell::RefCell, fmt::Display, net::SocketAddr};

use iwf_toml::Keys;
use toml::{Table, Value};

use crate::SetupError;

/// The far end of a link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Remote {
    Address(SocketAddr),
    /// A host name and port, to be resolved when it is needed.
    Name(String),
}

impl Remote {
    fn parse(text: &str) -> Option<Self> {
        if let Ok(address) = text.parse::<SocketAddr>() {
            return can_be_sent_to(address).then_some(Self::Address(address));
        }
        let (host, port) = text.rsplit_once(':')?;
        // A name needs a letter, or a mistyped IP address such as 1.2.3.400 would pass for one.
        let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
            && host.contains(|c: char| c.is_ascii_alphabetic());
        (is_name && port.parse::<u16>().ok()? != 0).then(|| Self::Name(text.to_owned()))
    }
}

/// The keys of a [`Setup`](crate::Setup), and the mistakes found in them so far.
///
/// Read every key, and then call [`finish`](Self::finish). A mistake names only its key: the
/// gateway, which has the file, adds the line and refuses keys that the adapter has not listed.
pub(crate) struct SetupKeys<'a> {
    table: &'a Table,
    errors: RefCell<Vec<SetupError>>,
}

impl Keys for SetupKeys<'_> {
    fn has(&self, key: &str) -> bool {
        self.table.contains_key(key)
    }

    fn value(&self, key: &str) -> Option<Value> {
        self.table.get(key).cloned()
    }

    fn error(&self, key: &str, message: impl Display) {
        self.errors.borrow_mut().push(SetupError::new(key, message.to_string()));
    }
}

impl<'a> SetupKeys<'a> {
    pub(crate) fn new(table: &'a Table) -> Self {
        Self { table, errors: RefCell::default() }
    }

    /// Reads printable ASCII, which is all that the fixed fields of radio protocols can hold.
    pub(crate) fn ascii(&self, key: &str, max_len: usize) -> Option<String> {
        self.read(key, &format!("1 to {max_len} ASCII characters, in quotes"), |value| {
            let text = value.as_str()?;
            let printable = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
            (printable && (1..=max_len).contains(&text.len())).then(|| text.to_owned())
        })
    }

    /// Reads `remote`, which must be reachable from a socket bound to `listen`.
    pub(crate) fn remote(&self, listen: Option<SocketAddr>, usual_port: u16) -> Option<Remote> {
        let expected = format!(
            "a host and port, as in \"192.0.2.1:{usual_port}\" or \"radio.example:{usual_port}\""
        );
        let remote = self.read("remote", &expected, |value| Remote::parse(value.as_str()?))?;
        if let (Some(listen), Remote::Address(address)) = (listen, &remote) {
            if !reaches(listen, *address) {
                self.error("remote", "is not of the IP version of `listen`; change one of them");
            } else if listen == *address {
                self.error("remote", "is the same as `listen`; give the address of the far end");
            }
        }
        Some(remote)
    }

    /// Gives the settings if no mistake was reported. `settings` may be `None` only after one.
    pub(crate) fn finish<T>(self, settings: Option<T>) -> Result<T, Vec<SetupError>> {
        let errors = self.errors.into_inner();
        settings.filter(|_| errors.is_empty()).ok_or(errors)
    }
}

/// Whether a socket bound to `local` can send to `remote`. `[::]` serves both IP versions.
pub(crate) fn reaches(local: SocketAddr, remote: SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4() || (local.is_ipv6() && local.ip().is_unspecified())
}

/// A wildcard address or port 0 can be listened on, but is nobody's address.
pub(crate) fn can_be_sent_to(address: SocketAddr) -> bool {
    address.port() != 0 && !address.ip().is_unspecified()
}
