//! The readers of a table's keys.

use std::{fmt::Display, net::SocketAddr, ops::RangeInclusive, time::Duration};

use humantime::{format_duration, parse_duration};
use toml::Value;

use crate::value::{self, FromToml, Number};

/// A table whose keys are being read, and a place for its mistakes.
///
/// An implementation supplies [`has`](Self::has), [`value`](Self::value) and
/// [`error`](Self::error). The other methods are of three kinds:
///
/// - Readers, such as [`get`](Self::get) and [`within`](Self::within), give `None` for a key that
///   is absent or wrong, and report the one that is wrong.
/// - The `set` methods do the same, and overwrite a default if they have a value.
/// - [`must_have`](Self::must_have) and [`forbid`](Self::forbid) judge only whether a key is there.
///
/// Nothing stops at a mistake. A caller goes on with a default, so that the operator is told of
/// every mistake at once, and uses the result only if none was reported.
pub trait Keys: Sized {
    /// Whether the table has `key`.
    fn has(&self, key: &str) -> bool;

    /// The value of `key`. A table that reports unknown keys takes `key` as known from now on.
    fn value(&self, key: &str) -> Option<Value>;

    /// Reports a mistake. The message follows the key's name, and says how to mend it.
    fn error(&self, key: &str, message: impl Display);

    /// Reads a value with `convert`, whose error is the message.
    fn convert<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&Value) -> Result<T, String>,
    ) -> Option<T> {
        convert(&self.value(key)?).map_err(|why| self.error(key, why)).ok()
    }

    /// Reads a value that has only one message. `expected` completes the words "must be".
    fn read<T>(
        &self,
        key: &str,
        expected: &str,
        convert: impl FnOnce(&Value) -> Option<T>,
    ) -> Option<T> {
        self.convert(key, |value| convert(value).ok_or_else(|| format!("must be {expected}")))
    }

    /// Reads any value of a type.
    fn get<T: FromToml<Self>>(&self, key: &str) -> Option<T> {
        self.convert(key, T::from_toml)
    }

    /// Reads a key that must be there. `example` is a value for it, as it would be written.
    fn require<T: FromToml<Self>>(&self, key: &str, example: &str) -> Option<T> {
        self.must_have(key, "it", example);
        self.get(key)
    }

    /// Reads a number in a range.
    fn within<T: Number>(&self, key: &str, range: RangeInclusive<T>) -> Option<T> {
        self.convert(key, |value| value::number(value, &range))
    }

    /// Reads a list of one or more numbers in a range.
    fn list_within<T: Number>(&self, key: &str, range: RangeInclusive<T>) -> Option<Vec<T>> {
        self.convert(key, |value| match value::list(value, |item| value::number(item, &range))? {
            numbers if numbers.is_empty() => Err("is empty; list a number, or remove it".into()),
            numbers => Ok(numbers),
        })
    }

    /// Reads a duration in a range, written as in `"400ms"` or `"1h"`.
    fn duration(&self, key: &str, range: RangeInclusive<Duration>) -> Option<Duration> {
        self.convert(key, |value| {
            let duration = value.as_str().and_then(|text| parse_duration(text).ok());
            duration.filter(|duration| range.contains(duration)).ok_or_else(|| {
                let [least, most] = [*range.start(), *range.end()].map(format_duration);
                format!("must be a duration from \"{least}\" to \"{most}\"")
            })
        })
    }

    /// Reads an IP address and port. The examples in the message have `usual_port`.
    fn address(&self, key: &str, usual_port: u16) -> Option<SocketAddr> {
        self.convert(key, |value| value::address(value, usual_port))
    }

    /// Reads a list of what [`address`](Self::address) reads.
    fn addresses(&self, key: &str, usual_port: u16) -> Option<Vec<SocketAddr>> {
        self.convert(key, |value| value::list(value, |item| value::address(item, usual_port)))
    }

    /// Reads a DiffServ code point, which has six bits (RFC 2474).
    fn dscp(&self) -> Option<u8> {
        self.within("dscp", 0..=63)
    }

    /// Reads one of some words, and gives its meaning.
    fn choice<T: Clone>(&self, key: &str, choices: &[(&str, T)]) -> Option<T> {
        self.convert(key, |value| {
            let word = value.as_str();
            if let Some((_, meaning)) = choices.iter().find(|(name, _)| Some(*name) == word) {
                return Ok(meaning.clone());
            }
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            let given = word.map(|word| format!(", not {word:?}")).unwrap_or_default();
            Err(format!("must be {}{given}", names.join(" or ")))
        })
    }

    /// Overwrites `setting` with what [`get`](Self::get) reads.
    fn set<T: FromToml<Self>>(&self, key: &str, setting: &mut T) {
        if let Some(value) = self.get(key) {
            *setting = value;
        }
    }

    /// Overwrites `setting` with what [`within`](Self::within) reads.
    fn set_within<T: Number>(&self, key: &str, range: RangeInclusive<T>, setting: &mut T) {
        if let Some(value) = self.within(key, range) {
            *setting = value;
        }
    }

    /// Overwrites `setting` with what [`duration`](Self::duration) reads.
    fn set_duration(&self, key: &str, range: RangeInclusive<Duration>, setting: &mut Duration) {
        if let Some(value) = self.duration(key, range) {
            *setting = value;
        }
    }

    /// Reports `key` if it is missing. `purpose` says what it holds, and `example` is a value.
    fn must_have(&self, key: &str, purpose: &str, example: &str) {
        if !self.has(key) {
            self.error(key, format!("is missing; add {purpose}, as in {key} = {example}"));
        }
    }

    /// Reports `key` if it is set. `reason` completes the words "has no effect".
    fn forbid(&self, key: &str, reason: &str) {
        if self.value(key).is_some() {
            self.error(key, format!("has no effect {reason}; remove it"));
        }
    }

    /// Applies [`forbid`](Self::forbid) to each of `keys`.
    fn forbid_all(&self, keys: &[&str], reason: &str) {
        for key in keys {
            self.forbid(key, reason);
        }
    }
}
