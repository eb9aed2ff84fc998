//! The entry point of a test: its ports and files, and the nodes and radios that use them.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
};

use iwf_gateway::sim::{
    Tap,
    analog::AnalogChannel,
    ports::PortBlock,
    repeater::{Repeater, RepeaterSettings},
    rfss::Rfss,
};
use tempfile::TempDir;

use crate::{McSystem, Node, PASSWORD, TOKEN, pause, wait::bind_when_free};

/// Where every test begins. It owns loopback ports and a folder that no other test has, so that
/// tests can run side by side, and it starts nodes and radios there.
///
/// Keep it until the test ends: dropping it frees the ports and deletes the nodes' logs.
#[derive(Debug)]
pub struct Rig {
    ports: PortBlock,
    folder: TempDir,
}

impl Rig {
    /// An empty rig. It waits if other tests hold all the ports.
    pub async fn new() -> Self {
        for _ in 0..600 {
            match PortBlock::reserve(10_000..21_000) {
                Ok(ports) => return Self { ports, folder: TempDir::new().unwrap() },
                Err(_) => pause(500).await,
            }
        }
        panic!("no ports came free");
    }

    /// A free loopback address.
    pub fn address(&self) -> SocketAddr {
        self.ports.address()
    }

    /// The first and last of `count` free ports.
    pub fn ports(&self, count: u16) -> [u16; 2] {
        let ports = self.ports.take(count);
        [*ports.start(), *ports.end()]
    }

    /// The test's folder.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Writes a file into that folder.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Gives the MC system `domain` a SIP address. Nothing runs there yet.
    pub fn system(&self, domain: &'static str) -> McSystem {
        McSystem { domain, sip: self.address() }
    }

    /// Starts `iwf` as the system `at`. `tables` follows the `[media]` table, so it may begin with more of its keys.
    pub async fn node(&self, at: McSystem, tables: &str) -> Node {
        let (config, ops) = self.configure(at, tables);
        Node::start(config, ops).await
    }

    /// Writes the configuration file of [`Self::node`]. Gives its path, and the node's HTTP address.
    ///
    /// Load shedding is off unless `tables` sets `busy_percent`. A node counts waiting for a core
    /// as being busy, so on a loaded machine it would answer any test's call with 503.
    pub fn configure(&self, at: McSystem, tables: &str) -> (PathBuf, SocketAddr) {
        let (ops, McSystem { domain, sip }) = (self.address(), at);
        let media = if tables.contains("\nports =") {
            String::new()
        } else {
            format!("ports = {:?}\n", self.ports(48))
        };
        let mut text = format!(
            "[system]\ndomain = '{domain}'\n[sip]\nlisten = '{sip}'\n[ops]\nlisten = '{ops}'\ntoken = '{TOKEN}'\n[media]\n{media}{tables}"
        );
        if !text.contains("busy_percent") {
            let limits = "[limits]\nbusy_percent = 100\n";
            text = match text.contains("[limits]\n") {
                true => text.replace("[limits]\n", limits),
                false => limits.to_owned() + &text,
            };
        }
        (self.write(&format!("{domain}.toml"), text), ops)
    }

    /// The `[[lmr]]` table of a DMR master with radios `first` to `first + 999`, which further keys
    /// may follow, and its address.
    pub fn dmr_table(&self, name: &str, domain: &str, first: u32) -> (String, SocketAddr) {
        let (listen, last) = (self.address(), first + 999);
        let table = format!(
            "\n[[lmr]]\nname = '{name}'\nkind = 'dmr-homebrew'\nlisten = '{listen}'\npassword = '{PASSWORD}'\n\
             talkgroup_pool = [9001, 9002]\nradios = {{ first = {first}, last = {last}, mcptt_id = 'sip:{{id}}@{domain}' }}\n"
        );
        (table, listen)
    }

    /// Starts a DMR repeater, and logs it in to `master`.
    pub async fn repeater(&self, master: SocketAddr, id: u32) -> Repeater {
        Repeater::log_in(RepeaterSettings::new(master, id, PASSWORD), Tap::default()).await.unwrap()
    }

    /// Starts the analog channel `sip:marine@domain`. Gives its `[[lmr]]` table too.
    pub async fn analog_channel(&self, domain: &str) -> (String, AnalogChannel) {
        let (listen, remote) = (self.address(), self.address());
        let table = format!(
            "\n[[lmr]]\nname = 'marine'\nkind = 'usrp'\nlisten = '{listen}'\nremote = '{remote}'\nmcptt_id = 'sip:marine@{domain}'\n"
        );
        (
            table,
            bind_when_free(async || AnalogChannel::bind(remote, listen, Tap::default()).await)
                .await,
        )
    }
}

/// The `[[lmr]]` table of the P25 system `county`, which further keys may follow. Its `sites` are
/// RFSS 2, 3 and so on.
pub fn p25_table(listen: SocketAddr, sites: &[&Rfss]) -> String {
    let peer = |(site, n): (&&Rfss, u8)| {
        format!("{{ name = '{n:02}.002.abcde.p25dr', address = '{}' }}", site.local_addr())
    };
    format!(
        "\n[[lmr]]\nname = 'county'\nkind = 'p25-issi'\nlisten = '{listen}'\nwacn = 0xABCDE\nsystem = 2\nrfss = 1\nrfss_peers = [{}]\n\
         talkgroup_pool = [7001]\nradios = {{ first = 1, last = 9999, mcptt_id = 'sip:p25-{{id}}@lmr.example' }}\n",
        sites.iter().zip(2..).map(peer).collect::<Vec<_>>().join(", "),
    )
}
