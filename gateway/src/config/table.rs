//! A table of the configuration file, which knows its lines and reports its unknown keys.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    fmt::Display,
    path::{Path, PathBuf},
};

use iwf_toml::Keys;
use serde::Deserialize;
use toml::{
    Spanned, Value,
    de::{DeTable, DeValue, ValueDeserializer},
};

use super::problem::Report;

/// One TOML table. Its values are read with the methods of [`Keys`].
///
/// There is no list of valid keys. A key is known because some code has asked for it, whether or
/// not the file has it, and dropping the table reports each key that nobody asked for. So a reader
/// must ask for all its keys before it returns, even after a mistake. If it cannot, it calls
/// [`Self::accept`] or [`Self::accept_all`]. [`Keys::has`] and [`Self::peek`] do not count as asking.
#[derive(Debug)]
pub(super) struct Table<'a> {
    /// The keys above this table, each followed by a dot.
    path: String,
    /// Where the table starts in the file, or where its parent does if it is absent.
    offset: usize,
    /// `None` for a table that is absent, which reads like an empty one.
    entries: Option<&'a DeTable<'a>>,
    known: RefCell<BTreeSet<String>>,
    report: &'a Report<'a>,
}

impl Keys for Table<'_> {
    fn has(&self, key: &str) -> bool {
        self.entries.is_some_and(|entries| entries.contains_key(key))
    }

    fn value(&self, key: &str) -> Option<Value> {
        let value = Value::deserialize(ValueDeserializer::from(self.entry(key)?.clone()));
        // The parser keeps numbers as text, so one that is too large is found only here.
        value.map_err(|error| self.error(key, error.message())).ok()
    }

    fn error(&self, key: &str, message: impl Display) {
        self.report.error(self.offset_of(key), format!("{}{key}: {message}", self.path));
    }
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

    /// The line of `key`, or of the table if it has no such key.
    pub(super) fn line(&self, key: &str) -> usize {
        self.report.line(self.offset_of(key))
    }

    /// Reports a value that is allowed, but probably not meant.
    pub(super) fn warning(&self, key: &str, message: impl Display) {
        self.report.warning(self.offset_of(key), format!("{}{key}: {message}", self.path));
    }

    /// The folder of the configuration file.
    pub(super) fn folder(&self) -> &Path {
        self.report.folder
    }

    /// Reads a required file name. A relative one starts from [`Self::folder`].
    pub(super) fn path(&self, key: &str, example: &str) -> Option<PathBuf> {
        self.require::<String>(key, example).map(|name| self.folder().join(name))
    }

    /// For reporting the problems of another file.
    pub(super) fn report(&self) -> &'a Report<'a> {
        self.report
    }

    /// Looks at a value that other code reads and checks. It reports nothing.
    pub(super) fn peek(&self, key: &str) -> Option<Value> {
        Value::deserialize(ValueDeserializer::from(self.entries?.get(key)?.clone())).ok()
    }

    /// Whether `key` is `false`, with which some keys that take a duration are turned off.
    pub(super) fn is_off(&self, key: &str) -> bool {
        self.accept(&[key]);
        self.peek(key) == Some(false.into())
    }

    /// The table at `key`, which is empty if the key is absent.
    pub(super) fn table(&self, key: &str) -> Self {
        self.child(key, self.entry(key))
    }

    /// The `[[key]]` tables.
    pub(super) fn tables(&self, key: &str) -> Vec<Self> {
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

    /// Takes `keys` as known without reading them.
    pub(super) fn accept(&self, keys: &[&str]) {
        self.known.borrow_mut().extend(keys.iter().map(|&key| key.to_owned()));
    }

    /// Takes every key as known, and gives them. This is for a table whose keys the operator
    /// chooses, and for one that cannot be judged further after a mistake.
    pub(super) fn accept_all(&self) -> Vec<&'a str> {
        let keys: Vec<_> = self.keys().collect();
        self.accept(&keys);
        keys
    }

    fn keys(&self) -> impl Iterator<Item = &'a str> {
        self.entries.into_iter().flatten().map(|(key, _)| key.get_ref().as_ref())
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

    fn entry(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.accept(&[key]);
        self.entries?.get(key)
    }

    fn offset_of(&self, key: &str) -> usize {
        let entry = self.entries.and_then(|entries| entries.get_key_value(key));
        entry.map_or(self.offset, |(key, _)| key.span().start)
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let known = self.known.take();
        for key in self.keys().filter(|key| !known.contains(*key)) {
            let mend = match misspelt(key, &known) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => {
                    let known: Vec<_> = known.iter().map(String::as_str).collect();
                    format!("remove it, or use one of: {}", known.join(", "))
                }
            };
            self.error(key, format!("unknown key; {mend}"));
        }
    }
}

/// The known key that `key` is closest to, if a typing error can explain the difference.
fn misspelt<'k>(key: &str, known: &'k BTreeSet<String>) -> Option<&'k String> {
    let lower_case = key.to_lowercase();
    let distance = |candidate: &&String| strsim::damerau_levenshtein(&lower_case, candidate);
    known.iter().min_by_key(distance).filter(|closest| distance(closest) <= 1 + key.len() / 4)
}
