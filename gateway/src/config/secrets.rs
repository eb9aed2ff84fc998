//! Passwords and tokens, which may stand in the configuration, in a file of their own, or in the
//! environment.
//!
//! Only the gateway opens files and reads the environment. An adapter is handed the text itself.

use iwf_common::Secret;
use iwf_toml::Keys;
use toml::Value;

use super::{table::Table, text};

/// Passwords from this project's samples and from other programs' manuals.
const SAMPLES: &[&str] = &["change-me", "changeme", "password", "passw0rd", "secret"];
const FORMS: &str = "must be text in quotes, { file = \"NAME\" } or { env = \"NAME\" }";

pub(super) fn read(table: &Table<'_>, key: &str) -> Option<Secret> {
    let secret = table.convert(key, |value| match fetch(table, value)? {
        text if text.is_empty() => Err("is empty; choose one".to_owned()),
        text => Ok(Secret::new(text)),
    })?;
    if SAMPLES.iter().any(|sample| sample.eq_ignore_ascii_case(secret.expose())) {
        table.warning(key, "is a sample that anyone can look up; choose your own");
    }
    Some(secret)
}

/// Gives the text that `value` is, or that it points to.
fn fetch(table: &Table<'_>, value: &Value) -> Result<String, String> {
    let source = |key| value.as_table().filter(|only| only.len() == 1)?.get(key)?.as_str();
    if let Some(text) = value.as_str() {
        Ok(text.to_owned())
    } else if let Some(file) = source("file") {
        text::read_secret(&table.folder().join(file))
    } else if let Some(name) = source("env") {
        std::env::var(name)
            .map_err(|_| format!("the environment has no {name}; set it for the program"))
    } else {
        Err(FORMS.to_owned())
    }
}
