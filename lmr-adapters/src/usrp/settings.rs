//! The keys of `kind = "usrp"`.

use std::{net::SocketAddr, time::Duration};

use iwf_toml::{Keys, ms, secs};

use crate::{
    SetupError,
    common::keys::{Remote, SetupKeys},
};

/// Every key that [`Settings::read`] reads. The gateway refuses any other.
pub(super) const KEYS: &[&str] = &[
    "listen",
    "remote",
    "any_source_port",
    "detect_dtmf",
    "talker_name",
    "stream_timeout",
    "max_transmission",
    "dscp",
];

/// One analog channel. docs/analog.md explains each key.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub listen: SocketAddr,
    pub remote: Remote,
    /// Whether packets from the IP address of `remote` are accepted from any of its ports.
    pub any_source_port: bool,
    /// Whether to say who talks before each transmission.
    pub talker_name: bool,
    /// Whether to look for DTMF in the audio too.
    pub detect_dtmf: bool,
    /// The silence after which a transmission without an unkey packet is over.
    pub stream_timeout: Duration,
    /// The longest that the channel may talk. After that it is ignored until it unkeys.
    pub max_transmission: Duration,
    pub dscp: Option<u8>,
}

impl Settings {
    pub(super) fn read(table: &toml::Table) -> Result<Self, Vec<SetupError>> {
        let keys = SetupKeys::new(table);
        keys.must_have("listen", "the address that the channel sends to", "\"127.0.0.1:34001\"");
        keys.must_have("remote", "the channel's address", "\"127.0.0.1:32001\"");
        let listen = keys.address("listen", 34001);
        let remote = keys.remote(listen, 32001);
        let any_source_port = keys.get("any_source_port").unwrap_or(false);
        let talker_name = keys.get("talker_name").unwrap_or(true);
        let detect_dtmf = keys.get("detect_dtmf").unwrap_or(true);
        let stream_timeout = keys.duration("stream_timeout", ms(100)..=secs(10));
        let max_transmission = keys.duration("max_transmission", secs(1)..=secs(3600));
        let dscp = keys.dscp();
        keys.finish(listen.zip(remote).map(|(listen, remote)| Self {
            listen,
            remote,
            any_source_port,
            talker_name,
            detect_dtmf,
            stream_timeout: stream_timeout.unwrap_or(ms(500)),
            max_transmission: max_transmission.unwrap_or(secs(180)),
            dscp,
        }))
    }
}
