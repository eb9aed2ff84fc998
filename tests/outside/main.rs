//! The second tier: the running gateway against programs and data that this project did not write.

mod chromium;
mod human_speech;
mod kamailio;
mod mcptt_captures;
mod openssl;
mod p25_captures;
mod prometheus;
mod rtpengine;
mod schemas;
mod sipp;
mod tshark;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

/// The root of the repository.
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn project_file(path: &str) -> String {
    std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap()
}

/// A file that may not be redistributed, and so is not in the repository.
fn shared_data(path: &str) -> PathBuf {
    let shared = std::env::var_os("IWF_SHARED_DIR");
    shared.map_or(Path::new(ROOT).join("../shared"), PathBuf::from).join("data").join(path)
}

fn from_hex(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

/// A server that is asked to stop when it is dropped, so that it takes its children along.
struct Daemon(std::process::Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = Command::new("sh").args(["-c", &format!("kill {}", self.0.id())]).status();
        _ = self.0.wait();
    }
}

/// Runs a program that must succeed, and gives what it printed.
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// The `fields` of each packet of a capture that `filter` shows.
fn fields(capture: &Path, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    fields_of(Command::new("tshark"), capture, filter, fields)
}

fn fields_of(
    mut tshark: Command,
    capture: &Path,
    filter: &str,
    fields: &[&str],
) -> Vec<Vec<String>> {
    tshark
        .args(["-n", "-T", "fields", "-Y", filter, "-r"])
        .arg(capture)
        .args(fields.iter().flat_map(|field| ["-e", field]));
    output(&mut tshark).lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect()
}
