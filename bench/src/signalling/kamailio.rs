//! Kamailio, answering each request with a stateful 200.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    process::Command,
    time::Duration,
};

use anyhow::Result;
use tempfile::TempDir;

use crate::{node::free_address, process::Process};

pub(super) struct Kamailio {
    pub process: Process,
    pub sip: SocketAddr,
    _folder: TempDir,
}

impl Kamailio {
    /// `kamailio` is the program, perhaps behind `taskset`.
    pub(super) fn start(mut kamailio: Command) -> Result<Self> {
        let (sip, folder) = (free_address()?, TempDir::new()?);
        let config = folder.path().join("kamailio.cfg");
        fs::write(&config, include_str!("kamailio.cfg").replace("ADDRESS", &sip.to_string()))?;
        kamailio.args(["-DD", "-E", "-m", "2048", "-f"]).arg(config).arg("-Y").arg(folder.path());
        let mut process = Process::start(&mut kamailio, &folder.path().join("log"))?;
        let probe = UdpSocket::bind("127.0.0.1:0")?;
        probe.set_read_timeout(Some(Duration::from_millis(100)))?;
        let options = format!(
            "OPTIONS sip:{sip} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\n\
             To: <sip:a@b>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n",
            probe.local_addr()?
        );
        process.wait_until(|| {
            probe.send_to(options.as_bytes(), sip).and_then(|_| probe.recv(&mut [0; 999])).is_ok()
        })?;
        Ok(Self { process, sip, _folder: folder })
    }
}
