//! SIPp, as the host of many calls.

use std::{
    fs,
    net::SocketAddr,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::node::free_address;

#[derive(Debug, Clone, Copy)]
pub(super) struct Load {
    /// Calls begun in a second.
    pub rate: u32,
    pub seconds: u32,
    /// From ACK to BYE.
    pub hold: Duration,
}

impl Load {
    pub(super) fn calls(self) -> u32 {
        self.rate * self.seconds
    }

    /// Whether every call succeeded, and at the rate. `sipp` is the program, perhaps behind
    /// `taskset`.
    pub(super) fn is_carried(self, mut sipp: Command, server: SocketAddr) -> Result<bool> {
        let folder = TempDir::new()?;
        fs::write(folder.path().join("call.xml"), include_str!("call.xml"))?;
        let allowed = Duration::from_secs(self.seconds.into()).mul_f32(1.02)
            + self.hold
            + Duration::from_millis(500);
        let options = format!(
            "{server} -sf call.xml -nostdin -bind_local -i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -p {} \
             -buff_size 4194304 -r {} -rp 1000 -m {calls} -l {calls} -d {} -timeout {}s -timeout_error",
            free_address()?.port(),
            self.rate,
            self.hold.as_millis(),
            allowed.as_secs() + 2,
            calls = self.calls(),
        );
        sipp.args(options.split(' ')).current_dir(folder.path()).stdout(Stdio::null());
        let start = Instant::now();
        let output = sipp.output().context("sipp cannot be run")?;
        match output.status.code() {
            Some(0) => Ok(start.elapsed() <= allowed),
            Some(1) => Ok(false),
            _ if start.elapsed() > allowed => Ok(false),
            _ => bail!("sipp: {}", String::from_utf8_lossy(&output.stderr)),
        }
    }
}
