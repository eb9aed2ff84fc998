//! The keys of `kind = "dmr-homebrew"`.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use iwf_common::Secret;
use iwf_toml::{Keys, Number, ms, secs};

use super::{MAX_ADDRESS, RepeaterId, Slot, packet::Frequencies};
use crate::{
    SetupError, Talkgroup,
    common::keys::{Remote, SetupKeys},
};

/// Every key that [`Settings::read`] reads. The gateway refuses any other.
pub(super) const KEYS: &[&str] = &[
    "role",
    "listen",
    "remote",
    "password",
    "repeater_id",
    "repeaters",
    "callsign",
    "options",
    "rx_frequency",
    "tx_frequency",
    "any_source_port",
    "colour_code",
    "slot",
    "other_slot_talkgroups",
    "talker_alias",
    "talker_alias_accents",
    "repeater_delay",
    "alert_preambles",
    "stream_timeout",
    "max_transmission",
    "link_timeout",
    "last_heard",
    "dscp",
];

/// The keys whose values a peer reports to its master when it logs in.
const LOGIN_KEYS: &[&str] = &["callsign", "options", "rx_frequency", "tx_frequency"];

/// The port on which masters usually listen.
const PORT: u16 = 62031;
/// In hertz. The field of the login has nine digits, and a number below this range was most likely
/// meant as megahertz or kilohertz.
const FREQUENCIES: RangeInclusive<u32> = 10_000_000..=999_999_999;
/// OpenBridge keys its HMAC with a field of this size.
const MAX_OPENBRIDGE_PASSWORD: usize = 20;

/// One DMR system. docs/dmr.md explains each key.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub role: Role,
    pub listen: SocketAddr,
    pub password: Secret,
    pub colour_code: u8,
    /// The timeslot of every talkgroup but `other_slot_talkgroups`.
    pub slot: Slot,
    pub other_slot_talkgroups: BTreeSet<Talkgroup>,
    /// Whether the talker's name is sent along with the speech.
    pub talker_alias: bool,
    /// Whether an alias may have the letters of Latin-1 that ASCII lacks.
    pub talker_alias_accents: bool,
    /// How long after a burst has left here a duplex repeater may still be sending it.
    pub repeater_delay: Duration,
    /// How many preambles go before a call alert, to wake a radio that is saving its battery.
    pub alert_preambles: u8,
    /// The silence after which a stream without a terminator is over.
    pub stream_timeout: Duration,
    pub max_transmission: Duration,
    /// The silence after which the far end of a login is gone.
    pub link_timeout: Duration,
    /// How long a radio is assumed to stay at the repeater that last heard it. Zero turns that off.
    pub last_heard: Duration,
    pub dscp: Option<u8>,
}

/// The gateway's part in the Homebrew protocol.
#[derive(Debug, Clone)]
pub(super) enum Role {
    /// Repeaters log in to the gateway.
    Master {
        /// `None` admits any repeater that knows the password.
        allowed: Option<BTreeSet<RepeaterId>>,
    },
    /// The gateway logs in to a master, as a repeater would.
    Peer(PeerLogin),
    /// The gateway and another server exchange signed packets, without a login.
    OpenBridge { remote: Remote, network: RepeaterId, any_source_port: bool },
}

/// Where a peer logs in, and what it says about itself.
#[derive(Debug, Clone)]
pub(super) struct PeerLogin {
    pub remote: Remote,
    pub id: RepeaterId,
    pub callsign: String,
    pub options: Option<String>,
    pub frequencies: Frequencies,
}

impl Settings {
    pub(super) fn read(table: &toml::Table) -> Result<Self, Vec<SetupError>> {
        let keys = SetupKeys::new(table);
        let listen = keys.address("listen", PORT);
        keys.must_have("password", "the secret that both ends share", "\"change-me\"");
        let password: Secret = keys.get("password").unwrap_or_default();
        let role = read_role(&keys, listen, &password);
        let colour_code = keys.within("colour_code", 0..=15).unwrap_or(1);
        let slot = if keys.within::<u8>("slot", 1..=2) == Some(1) { Slot::One } else { Slot::Two };
        let other_slot = keys.list_within("other_slot_talkgroups", 1..=MAX_ADDRESS);
        let talker_alias = keys.get("talker_alias").unwrap_or(true);
        if !talker_alias {
            keys.forbid("talker_alias_accents", "with talker_alias = false");
        }
        let talker_alias_accents = keys.get("talker_alias_accents").unwrap_or(false);
        let repeater_delay = keys.duration("repeater_delay", Duration::ZERO..=ms(1500));
        let alert_preambles = keys.within("alert_preambles", 0..=64).unwrap_or(10);
        let stream_timeout = keys.duration("stream_timeout", ms(200)..=secs(10));
        let max_transmission = keys.duration("max_transmission", secs(1)..=secs(3600));
        let link_timeout = keys.duration("link_timeout", secs(1)..=secs(600));
        let last_heard = keys.duration("last_heard", Duration::ZERO..=secs(86_400));
        let dscp = keys.dscp();
        keys.finish(role.map(|role| Self {
            listen: listen.unwrap_or_else(|| any_port(&role)),
            link_timeout: link_timeout.unwrap_or(match role {
                // DMRGateway pings every 10 s, and itself gives a link up only after 60 s.
                Role::Master { .. } => secs(60),
                Role::Peer(_) | Role::OpenBridge { .. } => secs(30),
            }),
            role,
            password,
            colour_code,
            slot,
            other_slot_talkgroups: other_slot.into_iter().flatten().map(Talkgroup).collect(),
            talker_alias,
            talker_alias_accents,
            // MMDVMHost sends six idle bursts and three headers first, and waits for its timeslot.
            // One burst more allows for jitter.
            repeater_delay: repeater_delay.unwrap_or(ms(660)),
            alert_preambles,
            stream_timeout: stream_timeout.unwrap_or(secs(1)),
            max_transmission: max_transmission.unwrap_or(secs(180)),
            last_heard: last_heard.unwrap_or(secs(600)),
            dscp,
        }))
    }

    pub(super) fn slot_of(&self, talkgroup: Talkgroup) -> Slot {
        if self.other_slot_talkgroups.contains(&talkgroup) { self.slot.other() } else { self.slot }
    }
}

/// Reads `role`, and the keys that depend on it. With an unknown role those are not judged.
fn read_role(keys: &SetupKeys<'_>, listen: Option<SocketAddr>, password: &Secret) -> Option<Role> {
    #[derive(Clone)]
    enum Name {
        Master,
        Peer,
        OpenBridge,
    }
    let names = [("master", Name::Master), ("peer", Name::Peer), ("openbridge", Name::OpenBridge)];
    let name = if keys.has("role") { keys.choice("role", &names)? } else { Name::Master };
    match name {
        Name::Master => Some(master(keys)),
        Name::Peer => peer(keys, listen),
        Name::OpenBridge => openbridge(keys, listen, password),
    }
}

fn master(keys: &SetupKeys<'_>) -> Role {
    keys.must_have("listen", "the address where repeaters log in", "\"0.0.0.0:62031\"");
    keys.forbid_all(&["remote", "repeater_id", "any_source_port"], "with role = \"master\"");
    keys.forbid_all(LOGIN_KEYS, "with role = \"master\"");
    let allowed = keys.list_within("repeaters", 1..=u32::MAX);
    Role::Master { allowed: allowed.map(|ids| ids.into_iter().map(RepeaterId).collect()) }
}

fn peer(keys: &SetupKeys<'_>, listen: Option<SocketAddr>) -> Option<Role> {
    keys.must_have("remote", "the master's address", "\"master.example:62031\"");
    keys.must_have("repeater_id", "the ID under which the gateway logs in", "310001");
    keys.forbid_all(&["repeaters", "last_heard", "any_source_port"], "with role = \"peer\"");
    let remote = keys.remote(listen, PORT);
    let id = keys.within("repeater_id", 1..=u32::MAX).map(RepeaterId);
    let callsign = keys.ascii("callsign", 8).unwrap_or_else(|| "IWF".to_owned());
    let options = keys.ascii("options", 256);
    let [rx, tx] = ["rx_frequency", "tx_frequency"].map(|key| {
        keys.read(key, "a frequency in hertz, as in 431400000", |value| {
            u32::from_value(value).filter(|hertz| FREQUENCIES.contains(hertz))
        })
    });
    // With only one frequency the gateway reports a simplex station, which uses it both ways.
    let frequencies = Frequencies { rx: rx.or(tx).unwrap_or(0), tx: tx.or(rx).unwrap_or(0) };
    Some(Role::Peer(PeerLogin { remote: remote?, id: id?, callsign, options, frequencies }))
}

fn openbridge(keys: &SetupKeys<'_>, listen: Option<SocketAddr>, password: &Secret) -> Option<Role> {
    keys.must_have("listen", "the address that the other server sends to", "\"0.0.0.0:62035\"");
    keys.must_have("remote", "the other server's address", "\"server.example:62035\"");
    keys.must_have("repeater_id", "the network ID agreed with the other server", "3129100");
    keys.forbid_all(
        &["repeaters", "slot", "other_slot_talkgroups", "link_timeout", "last_heard"],
        "with role = \"openbridge\"",
    );
    keys.forbid_all(LOGIN_KEYS, "with role = \"openbridge\"");
    if password.expose().len() > MAX_OPENBRIDGE_PASSWORD {
        keys.error("password", "is too long for OpenBridge; use at most 20 bytes");
    }
    let remote = keys.remote(listen, 62035);
    let network = keys.within("repeater_id", 1..=u32::MAX).map(RepeaterId);
    let any_source_port = keys.get("any_source_port").unwrap_or(false);
    Some(Role::OpenBridge { remote: remote?, network: network?, any_source_port })
}

/// The address to which a peer without `listen` binds. It is loopback if the master is on
/// loopback, and otherwise the wildcard of the master's IP version.
fn any_port(role: &Role) -> SocketAddr {
    let ip: IpAddr = match role {
        Role::Peer(PeerLogin { remote: Remote::Address(master), .. }) => match master.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        },
        // The IP version of a name is not known yet, and the other roles require `listen`.
        Role::Peer(_) | Role::Master { .. } | Role::OpenBridge { .. } => {
            Ipv4Addr::UNSPECIFIED.into()
        }
    };
    SocketAddr::new(ip, 0)
}
