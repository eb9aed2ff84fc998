//! The keys of `kind = "dmr-homebrew"`.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use super::{MAX_ADDRESS, RepeaterId, Slot};
use crate::{
    SetupError, Talkgroup,
    keys::{Keys, Remote, Secret},
};

pub(super) const KEYS: &[&str] = &[
    "role",
    "listen",
    "remote",
    "password",
    "repeater_id",
    "repeaters",
    "callsign",
    "options",
    "colour_code",
    "slot",
    "other_slot_talkgroups",
    "talker_alias",
    "alert_preambles",
    "stream_timeout",
    "max_transmission",
    "link_timeout",
    "last_heard",
    "dscp",
];

const PORT: u16 = 62031;
/// OpenBridge keys its HMAC with a field of this size.
const MAX_OPENBRIDGE_PASSWORD: usize = 20;

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub role: Role,
    pub listen: SocketAddr,
    pub password: Secret,
    pub colour_code: u8,
    /// The timeslot of every talkgroup but `other_slot_talkgroups`.
    pub slot: Slot,
    pub other_slot_talkgroups: BTreeSet<Talkgroup>,
    pub talker_alias: bool,
    pub alert_preambles: u8,
    /// The silence after which a stream without a terminator is over.
    pub stream_timeout: Duration,
    pub max_transmission: Duration,
    /// The silence after which the far end of a login is gone.
    pub link_timeout: Duration,
    /// How long a radio is taken to stay where it was heard. Zero: never.
    pub last_heard: Duration,
    pub dscp: Option<u8>,
}

#[derive(Debug, Clone)]
pub(super) enum Role {
    /// `allowed`: `None` admits any repeater that knows the password.
    Master {
        allowed: Option<BTreeSet<RepeaterId>>,
    },
    Peer(PeerLogin),
    OpenBridge {
        remote: Remote,
        network: RepeaterId,
    },
}

#[derive(Debug, Clone)]
pub(super) struct PeerLogin {
    pub remote: Remote,
    pub id: RepeaterId,
    pub callsign: String,
    pub options: Option<String>,
}

impl Settings {
    pub(super) fn read(table: &toml::Table) -> Result<Self, Vec<SetupError>> {
        let (ms, secs) = (Duration::from_millis, Duration::from_secs);
        let mut keys = Keys::new(table);
        let listen = keys.address("listen", PORT);
        keys.require("password", "the secret that both ends share", "\"change-me\"");
        let password = keys.secret("password").unwrap_or_default();
        let role = match table.get("role").map_or(Some("master"), toml::Value::as_str) {
            Some("master") => Some(master(&mut keys)),
            Some("peer") => peer(&mut keys, listen),
            Some("openbridge") => openbridge(&mut keys, listen, &password),
            _ => {
                keys.error("role", "must be \"master\", \"peer\" or \"openbridge\"");
                None
            }
        };
        let colour_code = keys.number("colour_code", 0..=15).unwrap_or(1);
        let slot = if keys.number("slot", 1..=2) == Some(1) { Slot::One } else { Slot::Two };
        let other_slot = keys.numbers("other_slot_talkgroups", 1..=MAX_ADDRESS);
        let talker_alias = keys.flag("talker_alias").unwrap_or(true);
        let alert_preambles = keys.number("alert_preambles", 0..=64).unwrap_or(10);
        let stream_timeout = keys.duration("stream_timeout", ms(200)..=secs(10));
        let max_transmission = keys.duration("max_transmission", secs(1)..=secs(3600));
        let link_timeout = keys.duration("link_timeout", secs(1)..=secs(600));
        let last_heard = keys.duration("last_heard", Duration::ZERO..=secs(86_400));
        let dscp = keys.dscp();
        keys.finish(role.map(|role| Self {
            listen: listen.unwrap_or_else(|| any_port(&role)),
            role,
            password,
            colour_code,
            slot,
            other_slot_talkgroups: other_slot.into_iter().flatten().map(Talkgroup).collect(),
            talker_alias,
            alert_preambles,
            stream_timeout: stream_timeout.unwrap_or(secs(1)),
            max_transmission: max_transmission.unwrap_or(secs(180)),
            link_timeout: link_timeout.unwrap_or(secs(30)),
            last_heard: last_heard.unwrap_or(secs(600)),
            dscp,
        }))
    }

    pub(super) fn slot_of(&self, talkgroup: Talkgroup) -> Slot {
        if self.other_slot_talkgroups.contains(&talkgroup) { self.slot.other() } else { self.slot }
    }
}

fn master(keys: &mut Keys<'_>) -> Role {
    keys.require("listen", "the address where repeaters log in", "\"0.0.0.0:62031\"");
    keys.forbid(&["remote", "repeater_id", "callsign", "options"], "with role = \"master\"");
    let allowed = keys.numbers("repeaters", 1..=u32::MAX);
    Role::Master { allowed: allowed.map(|ids| ids.into_iter().map(RepeaterId).collect()) }
}

fn peer(keys: &mut Keys<'_>, listen: Option<SocketAddr>) -> Option<Role> {
    keys.require("remote", "the master's address", "\"master.example:62031\"");
    keys.require("repeater_id", "the ID under which the gateway logs in", "310001");
    keys.forbid(&["repeaters", "last_heard"], "with role = \"peer\"");
    let remote = keys.remote(listen, PORT);
    let id = keys.number("repeater_id", 1..=u32::MAX).map(RepeaterId);
    let callsign = keys.ascii("callsign", 8).unwrap_or_else(|| "IWF".to_owned());
    let options = keys.ascii("options", 256);
    Some(Role::Peer(PeerLogin { remote: remote?, id: id?, callsign, options }))
}

fn openbridge(keys: &mut Keys<'_>, listen: Option<SocketAddr>, password: &Secret) -> Option<Role> {
    keys.require("listen", "the address that the other server sends to", "\"0.0.0.0:62035\"");
    keys.require("remote", "the other server's address", "\"server.example:62035\"");
    keys.require("repeater_id", "the network ID agreed with the other server", "3129100");
    keys.forbid(
        &[
            "repeaters",
            "callsign",
            "options",
            "slot",
            "other_slot_talkgroups",
            "link_timeout",
            "last_heard",
        ],
        "with role = \"openbridge\"",
    );
    if password.0.len() > MAX_OPENBRIDGE_PASSWORD {
        keys.error("password", "is too long for OpenBridge; use at most 20 bytes");
    }
    let remote = keys.remote(listen, 62035);
    let network = keys.number("repeater_id", 1..=u32::MAX).map(RepeaterId);
    Some(Role::OpenBridge { remote: remote?, network: network? })
}

/// Where a peer without `listen` binds: no wider than its master needs.
fn any_port(role: &Role) -> SocketAddr {
    let ip: IpAddr = match role {
        Role::Peer(PeerLogin { remote: Remote::Address(master), .. }) => match master.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        },
        _ => Ipv4Addr::UNSPECIFIED.into(),
    };
    SocketAddr::new(ip, 0)
}
