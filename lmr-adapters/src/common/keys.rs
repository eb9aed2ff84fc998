//! Reads an adapter's keys, and collects every mistake instead of stopping at the first.

use std::{fmt, net::SocketAddr, ops::RangeInclusive, time::Duration};

use humantime::format_duration;
use iwf_common::Secret;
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
            let usable = address.port() != 0 && !address.ip().is_unspecified();
            return usable.then_some(Self::Address(address));
        }
        let (host, port) = text.rsplit_once(':')?;
        let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
            && host.contains(|c: char| c.is_ascii_alphabetic());
        (is_name && port.parse::<u16>().ok()? != 0).then(|| Self::Name(text.to_owned()))
    }
}

/// Each reader returns `None` for a key that is absent or wrong, and notes what is wrong.
pub(crate) struct Keys<'a> {
    table: &'a Table,
    errors: Vec<SetupError>,
}

impl<'a> Keys<'a> {
    pub(crate) fn new(table: &'a Table) -> Self {
        Self { table, errors: Vec::new() }
    }

    pub(crate) fn error(&mut self, key: &str, message: impl Into<String>) {
        self.errors.push(SetupError::new(key, message));
    }

    /// Notes a missing key. `example` is a value for it.
    pub(crate) fn require(&mut self, key: &str, purpose: &str, example: &str) {
        if !self.table.contains_key(key) {
            self.error(key, format!("is missing; add {purpose}, as in {key} = {example}"));
        }
    }

    /// Notes each of `keys` that is set although it would have no effect.
    pub(crate) fn forbid(&mut self, keys: &[&str], reason: &str) {
        for key in keys.iter().filter(|key| self.table.contains_key(**key)) {
            self.error(key, format!("has no effect {reason}; remove it"));
        }
    }

    /// `expected` completes the sentence "must be ...".
    pub(crate) fn read<T>(
        &mut self,
        key: &str,
        expected: &str,
        convert: impl FnOnce(&'a Value) -> Option<T>,
    ) -> Option<T> {
        let value = convert(self.table.get(key)?);
        if value.is_none() {
            self.error(key, format!("must be {expected}"));
        }
        value
    }

    pub(crate) fn flag(&mut self, key: &str) -> Option<bool> {
        self.read(key, "true or false, without quotes", Value::as_bool)
    }

    pub(crate) fn number<T>(&mut self, key: &str, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + fmt::Display,
    {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.read(key, &expected, |value| within(value, &range))
    }

    pub(crate) fn numbers(&mut self, key: &str, range: RangeInclusive<u32>) -> Option<Vec<u32>> {
        let (first, last) = (range.start(), range.end());
        let expected = format!("a list of one or more whole numbers from {first} to {last}");
        self.read(key, &expected, |value| {
            let list = value.as_array().filter(|list| !list.is_empty())?;
            list.iter().map(|value| within(value, &range)).collect()
        })
    }

    pub(crate) fn duration(
        &mut self,
        key: &str,
        range: RangeInclusive<Duration>,
    ) -> Option<Duration> {
        let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
        self.read(key, &format!("a duration from \"{least}\" to \"{most}\""), |value| {
            humantime::parse_duration(value.as_str()?).ok().filter(|time| range.contains(time))
        })
    }

    /// Printable ASCII, as the fixed fields of radio protocols want it.
    pub(crate) fn ascii(&mut self, key: &str, max_len: usize) -> Option<String> {
        self.read(key, &format!("1 to {max_len} ASCII characters, in quotes"), |value| {
            let text = value.as_str()?;
            let printable = text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
            (printable && (1..=max_len).contains(&text.len())).then(|| text.to_owned())
        })
    }

    pub(crate) fn secret(&mut self, key: &str) -> Option<Secret> {
        self.read(key, "text in quotes, and not empty", |value| {
            value.as_str().filter(|text| !text.is_empty()).map(|text| Secret::new(text.to_owned()))
        })
    }

    pub(crate) fn address(&mut self, key: &str, port: u16) -> Option<SocketAddr> {
        let expected =
            format!("an IP address and port, as in \"0.0.0.0:{port}\" or \"[::]:{port}\"");
        self.read(key, &expected, |value| value.as_str()?.parse().ok())
    }

    /// Reads `remote`, which must be reachable from a socket bound to `listen`.
    pub(crate) fn remote(&mut self, listen: Option<SocketAddr>, port: u16) -> Option<Remote> {
        let expected =
            format!("a host and port, as in \"192.0.2.1:{port}\" or \"radio.example:{port}\"");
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

    pub(crate) fn dscp(&mut self) -> Option<u8> {
        self.number("dscp", 0..=63)
    }

    /// `settings` may be `None` only after a mistake was noted.
    pub(crate) fn finish<T>(self, settings: Option<T>) -> Result<T, Vec<SetupError>> {
        settings.filter(|_| self.errors.is_empty()).ok_or(self.errors)
    }
}

/// Whether a socket bound to `local` can send to `remote`. `[::]` serves both IP versions.
pub(crate) fn reaches(local: SocketAddr, remote: SocketAddr) -> bool {
    local.is_ipv4() == remote.is_ipv4() || (local.is_ipv6() && local.ip().is_unspecified())
}

fn within<T: TryFrom<i64> + PartialOrd>(value: &Value, range: &RangeInclusive<T>) -> Option<T> {
    T::try_from(value.as_integer()?).ok().filter(|number| range.contains(number))
}
