//! A TOML table that knows its lines, and notices the keys that nobody asked for.

use std::{
    cell::RefCell,
    fmt::Display,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeTable, DeValue, ValueDeserializer},
};

use super::{problem::Report, value::FromToml};

/// Each reader gives `None` for a key that is absent or wrong, and reports what is wrong.
/// Dropping the table reports its unknown keys.
#[derive(Debug)]
pub(super) struct Table<'a> {
    /// The keys above this table, each followed by a dot.
    path: String,
    offset: usize,
    entries: Option<&'a DeTable<'a>>,
    known: RefCell<Vec<&'a str>>,
    report: &'a Report<'a>,
}

impl<'a> Table<'a> {
    pub(super) fn root(entries: &'a DeTable<'a>, report: &'a Report<'a>) -> Self {
        Self {
            path: String::new(),
            offset: 0,
            entries: Some(entries),
            known: RefCell::default(),
            report,
        }
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.entries.is_some_and(|entries| entries.contains_key(key))
    }

    /// The line of `key`, or of the table if it has no such key.
    pub(super) fn line(&self, key: &str) -> usize {
        self.report.line(self.offset_of(key))
    }

    pub(super) fn error(&self, key: &str, message: impl Display) {
        self.report.error(self.offset_of(key), format!("{}{key}: {message}", self.path));
    }

    pub(super) fn warning(&self, key: &str, message: impl Display) {
        self.report.warning(self.offset_of(key), format!("{}{key}: {message}", self.path));
    }

    pub(super) fn get<T: FromToml>(&self, key: &'a str) -> Option<T> {
        let value = toml::Value::deserialize(ValueDeserializer::from(self.entry(key)?.clone()));
        let value = value.map_err(|error| error.message().to_owned());
        value.and_then(|value| T::from_toml(&value)).map_err(|why| self.error(key, why)).ok()
    }

    /// The folder of the configuration file.
    pub(super) fn folder(&self) -> &Path {
        self.report.folder
    }

    /// A required file name. A relative one starts from [`Self::folder`].
    pub(super) fn path(&self, key: &'a str, example: &str) -> Option<PathBuf> {
        self.require::<String>(key, example).map(|name| self.folder().join(name))
    }

    pub(super) fn report(&self) -> &'a Report<'a> {
        self.report
    }

    /// Reads a value ahead of its turn, and reports nothing.
    pub(super) fn peek(&self, key: &str) -> Option<toml::Value> {
        toml::Value::deserialize(ValueDeserializer::from(self.entries?.get(key)?.clone())).ok()
    }

    pub(super) fn require<T: FromToml>(&self, key: &'a str, example: &str) -> Option<T> {
        if !self.has(key) {
            self.error(key, format!("is missing; add it, as in {key} = {example}"));
        }
        self.get(key)
    }

    /// Replaces a default, if the key is there.
    pub(super) fn set<T: FromToml>(&self, key: &'a str, setting: &mut T) {
        if let Some(value) = self.get(key) {
            *setting = value;
        }
    }

    pub(super) fn within<T>(&self, key: &'a str, range: RangeInclusive<T>) -> Option<T>
    where
        T: FromToml + PartialOrd + Display,
    {
        self.checked(
            key,
            |value| range.contains(value),
            || format!("from {} to {}", range.start(), range.end()),
        )
    }

    pub(super) fn set_within<T>(&self, key: &'a str, range: RangeInclusive<T>, setting: &mut T)
    where
        T: FromToml + PartialOrd + Display,
    {
        if let Some(value) = self.within(key, range) {
            *setting = value;
        }
    }

    /// The bounds are in milliseconds.
    pub(super) fn set_duration(
        &self,
        key: &'a str,
        bounds: RangeInclusive<u64>,
        setting: &mut Duration,
    ) {
        let [least, most] = [*bounds.start(), *bounds.end()].map(Duration::from_millis);
        let show = humantime::format_duration;
        let expected = || format!("from \"{}\" to \"{}\"", show(least), show(most));
        if let Some(value) = self.checked(key, |value| (least..=most).contains(value), expected) {
            *setting = value;
        }
    }

    /// One of some words, each with its meaning.
    pub(super) fn choice<T: Clone>(&self, key: &'a str, choices: &[(&str, T)]) -> Option<T> {
        let word: String = self.get(key)?;
        let chosen = choices.iter().find(|(name, _)| *name == word);
        if chosen.is_none() {
            let names: Vec<_> = choices.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            self.error(key, format!("must be {}, not {word:?}", names.join(" or ")));
        }
        chosen.map(|(_, meaning)| meaning.clone())
    }

    /// Reports a key that is set, although it would have no effect.
    pub(super) fn forbid(&self, key: &'a str, reason: &str) {
        if self.entry(key).is_some() {
            self.error(key, format!("has no effect {reason}; remove it"));
        }
    }

    /// The table at `key`, which is empty if the key is absent.
    pub(super) fn table(&self, key: &'a str) -> Self {
        self.child(key, self.entry(key))
    }

    /// The `[[key]]` tables.
    pub(super) fn tables(&self, key: &'a str) -> Vec<Self> {
        match self.entry(key).map(Spanned::get_ref) {
            None => Vec::new(),
            Some(DeValue::Array(items)) => {
                items.iter().map(|item| self.child(key, Some(item))).collect()
            }
            Some(_) => {
                self.error(key, format!("must be a list of tables; write [[{key}]]"));
                Vec::new()
            }
        }
    }

    /// Every key, for a table whose keys are the operator's own. None is then unknown.
    pub(super) fn keys(&self) -> Vec<&'a str> {
        let keys: Vec<_> =
            self.entries.into_iter().flatten().map(|(key, _)| key.get_ref().as_ref()).collect();
        self.known.borrow_mut().extend(&keys);
        keys
    }

    fn checked<T: FromToml>(
        &self,
        key: &'a str,
        valid: impl Fn(&T) -> bool,
        expected: impl Fn() -> String,
    ) -> Option<T> {
        let value = Some(self.get(key)?).filter(valid);
        if value.is_none() {
            self.error(key, format!("must be {}", expected()));
        }
        value
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>) -> Self {
        let entries = value.and_then(|value| value.get_ref().as_table());
        if value.is_some() && entries.is_none() {
            self.error(
                key,
                format!("must be a table; write [{}{key}], or {key} = {{ ... }}", self.path),
            );
        }
        let offset = value.map_or(self.offset, |value| value.span().start);
        Self {
            path: format!("{}{key}.", self.path),
            offset,
            entries,
            known: RefCell::default(),
            report: self.report,
        }
    }

    fn entry(&self, key: &'a str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.known.borrow_mut().push(key);
        self.entries?.get(key)
    }

    fn offset_of(&self, key: &str) -> usize {
        let entry = self.entries.and_then(|entries| entries.get_key_value(key));
        entry.map_or(self.offset, |(key, _)| key.span().start)
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let mut known = self.known.take();
        known.sort_unstable();
        known.dedup();
        for key in self.keys().into_iter().filter(|key| known.binary_search(key).is_err()) {
            let distance =
                |candidate: &&&str| strsim::damerau_levenshtein(&key.to_lowercase(), candidate);
            let mend = match known
                .iter()
                .min_by_key(distance)
                .filter(|best| distance(best) <= 1 + key.len() / 4)
            {
                Some(best) => format!("did you mean `{best}`?"),
                None => format!("remove it, or use one of: {}", known.join(", ")),
            };
            self.error(key, format!("unknown key; {mend}"));
        }
    }
}
