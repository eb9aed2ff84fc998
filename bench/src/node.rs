//! A running `iwf`.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    process::Command,
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::process::Process;

/// The node's domain.
pub(crate) const DOMAIN: &str = "lmr.example";

#[derive(Debug)]
pub(crate) struct Node {
    pub process: Process,
    pub sip: SocketAddr,
    pub ops: SocketAddr,
    _folder: TempDir,
}

impl Node {
    /// `iwf` is the binary, perhaps behind `nice` or `taskset`. `tables` is all the configuration
    /// but `[system]`, `[sip]` and `[ops]`. Returns once the node is ready.
    pub(crate) fn start(mut iwf: Command, tables: &str) -> Result<Self> {
        let (sip, ops, folder) = (free_address()?, free_address()?, TempDir::new()?);
        let config = folder.path().join("iwf.toml");
        let own = format!(
            "[system]\ndomain = '{DOMAIN}'\n[sip]\nlisten = '{sip}'\n[ops]\nlisten = '{ops}'\n"
        );
        fs::write(&config, own + tables)?;
        iwf.args(["run", "--config"]).arg(config);
        let mut process = Process::start(&mut iwf, &folder.path().join("iwf.log"))?;
        process.wait_until(|| get(ops, "readyz").is_ok())?;
        Ok(Self { process, sip, ops, _folder: folder })
    }

    /// The sum of the series that start with `prefix`, such as `iwf_rtp_packets_total{`.
    pub(crate) fn metric(&self, prefix: &str) -> Result<f64> {
        let page = get(self.ops, "metrics")?;
        let series = page.lines().filter(|line| line.starts_with(prefix));
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|sum, value| sum + value).with_context(|| format!("no metric {prefix}"))
    }
}

fn get(ops: SocketAddr, path: &str) -> Result<String> {
    let request = ureq::get(format!("http://{ops}/{path}")).config().proxy(None).build();
    Ok(request.call()?.body_mut().read_to_string()?)
}

/// A loopback address that is free for both UDP and TCP just now.
pub(crate) fn free_address() -> Result<SocketAddr> {
    let free = |_| {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
        UdpSocket::bind(listener.local_addr().ok()?).ok()?.local_addr().ok()
    };
    (0..100).find_map(free).context("no port is free")
}
