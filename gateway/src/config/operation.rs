//! `[ops]`, `[records]` and `[shutdown]`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use iwf_common::Secret;
use iwf_toml::{Keys, secs};
use toml::de::DeTable;

use super::{ConfigError, problem::Report, secrets, table::Table, text};

const OPS_PORT: u16 = 9464;

/// The settings of the node as a service, which its signalling does not need.
#[derive(Debug, Clone)]
pub(crate) struct Operation {
    /// Without `[ops]` there is no HTTP server.
    pub listen: Option<SocketAddr>,
    /// The bearer token of the admin API.
    pub token: Option<Secret>,
    /// The file to which call records are appended.
    pub records: Option<PathBuf>,
    /// How long calls may go on after the node is told to stop.
    pub drain_timeout: Duration,
}

/// Reads only the address and the token of `[ops]`, for `iwf status`.
///
/// The rest of the file is not checked. An operator often asks for the status just after a reload
/// has failed, and from a shell that lacks the environment variables of the node's other secrets.
pub(crate) fn load_ops(path: &Path) -> Result<(Option<SocketAddr>, Option<Secret>), ConfigError> {
    let name = path.display().to_string();
    let text = text::read(path, None).map_err(|why| ConfigError::one(&name, None, why))?.text;
    let report = Report::new(&name, path.parent().unwrap_or(path), &text);
    let document = DeTable::parse(&text).map_err(|error| report.syntax_error(&error))?;
    // The table borrows the report, so it must be dropped before the report is finished.
    let ops = {
        let root = Table::root(document.get_ref(), &report);
        root.accept_all();
        read_ops(&root)
    };
    report.finish(Some(ops)).map(|(ops, _)| ops)
}

fn read_ops(root: &Table<'_>) -> (Option<SocketAddr>, Option<Secret>) {
    let ops = root.table("ops");
    let listen: SocketAddr =
        ops.address("listen", OPS_PORT).unwrap_or(([127, 0, 0, 1], OPS_PORT).into());
    let token = secrets::read(&ops, "token");
    if token.as_ref().is_some_and(|token| !token.expose().bytes().all(|b| b.is_ascii_graphic())) {
        ops.error("token", "goes into an HTTP header, so it must be ASCII without spaces");
    } else if !ops.has("token") && !listen.ip().is_loopback() {
        ops.warning("listen", "is not on loopback, so the admin API and the page need a `token`");
    }
    (root.has("ops").then_some(listen), token)
}

pub(super) fn read(root: &Table<'_>) -> Operation {
    let (listen, token) = read_ops(root);

    let table = root.table("records");
    let records = root.has("records").then(|| table.path("file", "\"calls.jsonl\"")).flatten();
    let is_folder = |path: &Path| path.as_os_str().is_empty() || path.is_dir();
    if records.as_ref().is_some_and(|file| file.is_dir() || !file.parent().is_some_and(is_folder)) {
        table.error("file", "must be a file in a folder that exists");
    }

    let drain_timeout = root.table("shutdown").duration("drain_timeout", secs(0)..=secs(86_400));
    Operation { listen, token, records, drain_timeout: drain_timeout.unwrap_or(secs(30)) }
}
