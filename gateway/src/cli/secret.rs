//! The password or token of a command. It is never an argument, since `ps` would show that.

use std::{env, path::Path};

use iwf_common::Secret;

use crate::config;

/// Reads a secret from `file` if one is given, and otherwise from the environment.
pub(super) fn read(file: Option<&Path>, variable: &str) -> Result<Option<Secret>, String> {
    let text = match file {
        Some(file) => Some(config::read_secret(file)?),
        None => env::var(variable).ok().map(|text| text.trim_end_matches('\n').to_owned()),
    };
    Ok(text.map(Secret::new))
}
