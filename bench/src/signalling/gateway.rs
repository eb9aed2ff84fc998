//! A node with one peer, and a DMR system that has a repeater logged in.

use std::{net::UdpSocket, process::Command, time::Duration};

use anyhow::{Context, Result, bail};
use lmr_adapters::dmr_homebrew::{
    RepeaterId, Slots,
    packet::{Config, Packet, login_hash},
};

use crate::node::{DOMAIN, Node, free_address};

const PASSWORD: &str = "in-a-benchmark";

pub(super) struct Gateway {
    pub node: Node,
    /// Connected to the master.
    pub repeater: UdpSocket,
}

impl Gateway {
    /// Radio `n` is `sip:n@lmr.example`. Nothing is shed. `more` is further tables.
    pub(super) fn start(iwf: Command, more: &str) -> Result<Self> {
        let (peer, master, vocoder) = (free_address()?, free_address()?, free_address()?);
        let pool: Vec<_> = (1..=4000).collect();
        let tables = format!(
            "[media]\nports = [12000, 27999]\n\
             [limits]\ncalls = 8000\nrequest_rate = 100000\nbusy_percent = 100\n\
             [calls]\nhang_time = '10m'\n[rights]\nsubscribe = true\n\
             [[peer]]\ndomain = 'mc.example'\npsi = 'sip:cf@mc.example'\naddress = '{peer}'\n\
             may_originate = true\ncriteria = true\n\
             [[lmr]]\nname = 'city'\nkind = 'dmr-homebrew'\nlisten = '{master}'\npassword = '{PASSWORD}'\n\
             link_timeout = '10m'\nvocoder = 'ambeserver'\nambeservers = ['{vocoder}']\ntalkgroup_pool = {pool:?}\n\
             radios = {{ first = 1, last = 9999999, mcptt_id = 'sip:{{id}}@{DOMAIN}' }}\n{more}"
        );
        let node = Node::start(iwf, &tables)?;
        let repeater = UdpSocket::bind("127.0.0.1:0")?;
        repeater.connect(master)?;
        repeater.set_read_timeout(Some(Duration::from_secs(5)))?;
        log_in(&repeater).context("the repeater cannot log in")?;
        let gateway = Self { node, repeater };
        gateway.reaches("iwf_lmr_link_up", 1)?;
        Ok(gateway)
    }

    /// Waits until a gauge has this value.
    pub(super) fn reaches(&self, gauge: &str, value: u32) -> Result<()> {
        for _ in 0..300 {
            if self.node.metric(gauge)? == f64::from(value) {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        bail!("{gauge} is {}, not {value}", self.node.metric(gauge)?)
    }
}

fn log_in(socket: &UdpSocket) -> Result<()> {
    let ask = |packet: Packet| {
        socket.send(&packet.encode())?;
        let mut answer = [0; 64];
        let length = socket.recv(&mut answer)?;
        match Packet::parse(&answer[..length]) {
            Some(Packet::Ack(salt)) => Ok(salt),
            other => bail!("{other:?}"),
        }
    };
    let id = RepeaterId(1);
    let salt = ask(Packet::Login(id))?;
    ask(Packet::Key(id, login_hash(salt, PASSWORD)))?;
    let config =
        Config { callsign: "BENCH".into(), colour_code: 1, position: None, slots: Slots::Both };
    ask(Packet::Config(id, config)).map(drop)
}
