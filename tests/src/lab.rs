//! One scenario's ports and files.

use std::{
    fmt::Debug,
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
};

use iwf_gateway::sim::{
    Tap,
    analog::AnalogChannel,
    ports::PortBlock,
    repeater::{Repeater, RepeaterSettings},
    rfss::Rfss,
    station::{Station, StationSettings},
};
use sip_ua::Hop;
use tempfile::TempDir;

use crate::{Node, pause};

/// The password of every client and repeater.
pub const PASSWORD: &str = "in-a-test";

/// The token of every admin API.
pub const TOKEN: &str = "token-of-a-test";

/// Parses an identity, or anything else.
pub fn id<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// The `[[lmr]]` table of the P25 system `county`, which further keys may follow. Its `sites` are
/// RFSS 2, 3 and so on.
pub fn county(listen: SocketAddr, sites: &[&Rfss]) -> String {
    let peer = |(site, n): (&&Rfss, u8)| {
        format!("{{ name = '{n:02}.002.abcde.p25dr', address = '{}' }}", site.local_addr())
    };
    format!(
        "\n[[lmr]]\nname = 'county'\nkind = 'p25-issi'\nlisten = '{listen}'\nwacn = 0xABCDE\nsystem = 2\nrfss = 1\nrfss_peers = [{}]\n\
         talkgroup_pool = [7001]\nradios = {{ first = 1, last = 9999, mcptt_id = 'sip:p25-{{id}}@lmr.example' }}\n",
        sites.iter().zip(2..).map(peer).collect::<Vec<_>>().join(", "),
    )
}

/// Where a node, or a scripted peer, runs.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    /// Its domain.
    pub domain: &'static str,
    /// Its SIP address.
    pub sip: SocketAddr,
}

impl Place {
    /// The `[[peer]]` table for it, which further keys may follow.
    pub fn peer(self) -> String {
        format!(
            "\n[[peer]]\ndomain = '{0}'\npsi = 'sip:iwf@{0}'\naddress = '{1}'\n",
            self.domain, self.sip
        )
    }

    /// The `[[user]]` table of one of its clients, which further keys may follow.
    pub fn user(self, name: &str) -> String {
        format!("\n[[user]]\nid = 'sip:{name}@{}'\npassword = '{PASSWORD}'\n", self.domain)
    }

    /// The settings of one of its clients.
    pub fn client_settings(self, name: &str) -> StationSettings {
        let (user, node) =
            (format!("sip:{name}@{}", self.domain), format!("sip:iwf@{}", self.domain));
        let mut settings = StationSettings::new(id(&user), id(&node), Hop::udp(self.sip));
        settings.password = Some(PASSWORD.to_owned());
        settings
    }

    /// One of its clients, registered.
    pub async fn client(self, name: &str) -> Station {
        Station::start(self.client_settings(name), Tap::default()).await.unwrap()
    }

    /// The settings of a scripted system in this place, as a peer of `node`.
    pub fn script_settings(self, node: Self) -> StationSettings {
        let [own, theirs] = [self, node].map(|place| id(&format!("sip:iwf@{}", place.domain)));
        let mut settings = StationSettings::new(own, theirs, Hop::udp(node.sip));
        settings.listen = self.sip;
        settings
    }
}

/// Ports and a folder that no other scenario has.
#[derive(Debug)]
pub struct Lab {
    ports: PortBlock,
    folder: TempDir,
}

impl Lab {
    /// Waits, if other scenarios have all the ports.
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

    /// The scenario's folder.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Writes a file into it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder().join(name);
        std::fs::write(&path, content).unwrap();
        path
    }

    /// A place for a system of `domain`.
    pub fn place(&self, domain: &'static str) -> Place {
        Place { domain, sip: self.address() }
    }

    /// Runs a node. `tables` follows the `[media]` table, so it may begin with more of its keys.
    pub async fn node(&self, at: Place, tables: &str) -> Node {
        let (config, ops) = self.configure(at, tables);
        Node::start(config, ops).await
    }

    /// Writes the file of [`Self::node`]. Gives it, and the node's HTTP address.
    pub fn configure(&self, at: Place, tables: &str) -> (PathBuf, SocketAddr) {
        let (ops, Place { domain, sip }) = (self.address(), at);
        let media = if tables.contains("\nports =") {
            String::new()
        } else {
            format!("ports = {:?}\n", self.ports(48))
        };
        let text = format!(
            "[system]\ndomain = '{domain}'\n[sip]\nlisten = '{sip}'\n[ops]\nlisten = '{ops}'\ntoken = '{TOKEN}'\n[media]\n{media}{tables}"
        );
        (self.write(&format!("{domain}.toml"), text), ops)
    }

    /// The `[[lmr]]` table of a DMR master with radios `first` to `first + 999`, which further keys
    /// may follow, and its address.
    pub fn dmr(&self, name: &str, domain: &str, first: u32) -> (String, SocketAddr) {
        let (listen, last) = (self.address(), first + 999);
        let table = format!(
            "\n[[lmr]]\nname = '{name}'\nkind = 'dmr-homebrew'\nlisten = '{listen}'\npassword = '{PASSWORD}'\n\
             talkgroup_pool = [9001, 9002]\nradios = {{ first = {first}, last = {last}, mcptt_id = 'sip:{{id}}@{domain}' }}\n"
        );
        (table, listen)
    }

    /// A repeater, logged in.
    pub async fn repeater(&self, master: SocketAddr, id: u32) -> Repeater {
        Repeater::log_in(RepeaterSettings::new(master, id, PASSWORD), Tap::default()).await.unwrap()
    }

    /// The `[[lmr]]` table of the analog channel `sip:marine@domain`, and the channel.
    pub async fn analog(&self, domain: &str) -> (String, AnalogChannel) {
        let (listen, remote) = (self.address(), self.address());
        let table = format!(
            "\n[[lmr]]\nname = 'marine'\nkind = 'usrp'\nlisten = '{listen}'\nremote = '{remote}'\nmcptt_id = 'sip:marine@{domain}'\n"
        );
        (table, AnalogChannel::bind(remote, listen, Tap::default()).await.unwrap())
    }
}
