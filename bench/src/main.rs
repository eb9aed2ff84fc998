//! Runs the release `iwf` beside other tools on loopback, and prints a table in Markdown.
//! docs/performance.md has the method. Linux only.

mod machine;
mod node;
mod process;
mod signalling;
mod speech;
mod table;

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use self::table::Row;

/// Rows that are measured together. It is given the `iwf` binary.
type Group = fn(&Path) -> Result<Vec<Row>>;

/// In the order of the table.
const GROUPS: &[(&str, Group)] = &[
    ("speech-cpu", speech::cpu),
    ("call-cpu", signalling::setup::cost),
    ("call-rate", signalling::setup::rate),
    ("speech-capacity", speech::capacity),
    ("speech-quality", speech::quality),
    ("memory", signalling::memory::measure),
    ("criteria", signalling::criteria::measure),
    ("growth", signalling::growth::measure),
];

/// Measures iwf beside rtpengine and Kamailio.
#[derive(Debug, Parser)]
struct Arguments {
    /// Run only the groups of rows whose name contains one of these.
    filters: Vec<String>,
    /// The binary to measure. Default: a release build of this workspace.
    #[arg(long, value_name = "FILE")]
    iwf: Option<PathBuf>,
}

fn main() -> Result<()> {
    let Arguments { filters, iwf } = Arguments::parse();
    let names: Vec<_> = GROUPS.iter().map(|(name, _)| *name).collect();
    for filter in &filters {
        let is_known = names.iter().any(|name| name.contains(filter));
        ensure!(is_known, "{filter:?} is in none of {}", names.join(", "));
    }
    let iwf = iwf.map_or_else(build, Ok)?;
    let iwf = iwf.canonicalize().with_context(|| iwf.display().to_string())?;

    let (mut rows, mut failed) = (Vec::new(), Vec::new());
    for (name, measure) in GROUPS {
        if filters.is_empty() || filters.iter().any(|filter| name.contains(filter)) {
            eprintln!("== {name}");
            match measure(&iwf) {
                Ok(measured) => rows.extend(measured),
                Err(error) => {
                    eprintln!("error: {error:#}");
                    failed.push(*name);
                }
            }
        }
    }
    println!("{}\n{}", table::render(&rows), machine::describe(&iwf));
    ensure!(failed.is_empty(), "not measured: {}", failed.join(", "));
    Ok(())
}

/// The root of the workspace.
fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn build() -> Result<PathBuf> {
    let status = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["build", "--release", "--locked", "-p", "iwf-gateway"])
        .current_dir(root())
        .status()?;
    ensure!(status.success(), "the gateway does not build");
    Ok(root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into())).join("release/iwf"))
}
