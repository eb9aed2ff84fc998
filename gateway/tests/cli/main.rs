//! The `iwf` command, as an operator runs it.

#![allow(clippy::unwrap_used, reason = "a failed step fails the test")]

mod check;
#[cfg(not(feature = "soft-vocoder"))]
mod default_build;
mod log;
#[cfg(unix)]
mod readiness;
mod roster;

use std::{path::Path, process::Command};

/// Runs `iwf` in `folder`. Gives whether it succeeded, and all that it printed.
fn iwf(folder: &Path, arguments: &[&str]) -> (bool, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_iwf"))
        .args(arguments)
        .current_dir(folder)
        .output()
        .unwrap();
    (output.status.success(), String::from_utf8([output.stderr, output.stdout].concat()).unwrap())
}

/// Runs `iwf check` on a file with this content.
fn check(content: impl AsRef<[u8]>) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("g.toml"), content).unwrap();
    iwf(folder.path(), &["check", "--config", "g.toml"])
}
