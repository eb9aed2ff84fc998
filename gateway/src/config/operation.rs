//! `[ops]`, `[records]` and `[shutdown]`.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use iwf_common::Secret;
use toml::de::DeTable;

use super::{ConfigError, problem::Report, secrets, table::Table, text};

#[derive(Debug, Clone)]
pub(crate) struct Operation {
    /// Without `[ops]` there is no HTTP server.
    pub listen: Option<SocketAddr>,
    pub token: Option<Secret>,
    pub records: Option<PathBuf>,
    pub drain_timeout: Duration,
}

/// The address and the token of `[ops]`, whatever is wrong in the rest of the file. An operator
/// asks for the status just when a reload has failed, and without the node's environment.
pub(crate) fn load_ops(path: &Path) -> Result<(Option<SocketAddr>, Option<Secret>), ConfigError> {
    let name = path.display().to_string();
    let text = text::read(path).map_err(|why| ConfigError::one(&name, None, why))?.text;
    let report = Report::new(&name, path.parent().unwrap_or(path), &text);
    let document = DeTable::parse(&text).map_err(|error| report.syntax_error(&error))?;
    let ops = {
        let root = Table::root(document.get_ref(), &report);
        root.keys();
        read_ops(&root)
    };
    report.finish(Some(ops)).map(|(ops, _)| ops)
}

fn read_ops(root: &Table<'_>) -> (Option<SocketAddr>, Option<Secret>) {
    let ops = root.table("ops");
    let listen: SocketAddr = ops.get("listen").unwrap_or(([127, 0, 0, 1], 9464).into());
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

    let mut drain_timeout = Duration::from_secs(30);
    root.table("shutdown").set_duration("drain_timeout", 0..=86_400_000, &mut drain_timeout);
    Operation { listen, token, records, drain_timeout }
}
