//! The keys of `kind = "p25-issi"`.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use iwf_toml::{Keys, Number, ms, secs};
use toml::{Table, Value};

use super::names::{GroupId, MAX_UNIT, RfssName, SystemId};
use crate::{
    RadioId, Setup, SetupError, Talkgroup,
    common::keys::{SetupKeys, can_be_sent_to, reaches},
};

/// Every key that [`Settings::read`] reads. The gateway refuses any other.
pub(super) const KEYS: &[&str] = &[
    "listen",
    "wacn",
    "system",
    "rfss",
    "rfss_peers",
    "group_homes",
    "unit_calls",
    "unit_homes",
    "advertised_address",
    "rtp_ports",
    "frames_per_packet",
    "registration_period",
    "link_timeout",
    "hang_time",
    "stream_timeout",
    "max_transmission",
    "dscp",
];

const PEERS_EXAMPLE: &str = r#"[{ name = "02.002.abcde.p25dr", address = "192.0.2.1:5060" }]"#;
const HOMES_EXAMPLE: &str = r#"[{ group = 101, rfss = "02.002.abcde.p25dr" }]"#;
const UNITS_EXAMPLE: &str = r#"[{ first = 1, last = 999, rfss = "02.002.abcde.p25dr" }]"#;

/// An index into [`Settings::peers`].
pub(super) type PeerId = usize;

/// Another RFSS.
#[derive(Debug, Clone)]
pub(super) struct Peer {
    pub name: RfssName,
    pub address: SocketAddr,
    /// Where its speech may come from and go to, besides the IP address of `address`.
    pub media: Vec<IpAddr>,
}

/// Where a unit is homed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Home {
    Gateway,
    Peer(PeerId),
}

/// One P25 system, in which the gateway is an RFSS. docs/p25-issi.md explains each key.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub listen: SocketAddr,
    /// The address in our session descriptions.
    pub advertised: IpAddr,
    /// The gateway's own name as an RFSS.
    pub name: RfssName,
    pub peers: Vec<Peer>,
    /// Every group that is served, with its home if that is not the gateway.
    pub groups: BTreeMap<Talkgroup, Option<PeerId>>,
    /// Whether unit-to-unit calls are made and accepted.
    pub unit_calls: bool,
    /// Nothing in the configuration says whether the other RFSSs have unit services.
    pub unit_calls_unconfirmed: bool,
    unit_homes: Vec<(RangeInclusive<u32>, Home)>,
    pub rtp_ports: Option<RangeInclusive<u16>>,
    pub frames_per_packet: usize,
    /// The lifetime that the gateway asks a home RFSS for, and the most that it grants to a
    /// serving RFSS.
    pub registration_period: Duration,
    /// The silence after which an RFSS, or a call with one, is lost.
    pub link_timeout: Duration,
    /// How long a call without a channel may be idle.
    pub hang_time: Duration,
    /// The silence after which a talk spurt without an end packet is over.
    pub stream_timeout: Duration,
    pub max_transmission: Duration,
    pub dscp: Option<u8>,
}

impl Settings {
    pub(super) fn read(setup: &Setup) -> Result<Self, Vec<SetupError>> {
        let keys = SetupKeys::new(&setup.keys);
        keys.must_have(
            "listen",
            "the address that the other RFSSs send SIP to",
            "\"127.0.0.1:5062\"",
        );
        let listen = keys.address("listen", 5062);
        let advertised = read_advertised(&keys, listen);
        let name = read_name(&keys);
        let peers = read_peers(&keys, listen, name);
        let groups = read_groups(&keys, setup, peers.as_deref());
        let unit_calls = keys.get::<bool>("unit_calls");
        let unit_homes = read_unit_homes(&keys, name, peers.as_deref());
        let rtp_ports = read_ports(&keys, groups.len());
        let frames_per_packet = keys.within("frames_per_packet", 1..=3).unwrap_or(1);
        let registration_period = keys.duration("registration_period", secs(10)..=secs(86_400));
        // A heartbeat states this time in one byte of seconds.
        let link_timeout = keys.duration("link_timeout", secs(3)..=secs(255));
        let hang_time = keys.duration("hang_time", secs(1)..=secs(3600));
        let stream_timeout = keys.duration("stream_timeout", ms(200)..=secs(10));
        let max_transmission = keys.duration("max_transmission", secs(1)..=secs(3600));
        let dscp = keys.dscp();
        let required = listen.zip(advertised).zip(name.zip(peers));
        keys.finish(required.map(|((listen, advertised), (name, peers))| Self {
            listen,
            advertised,
            name,
            peers,
            groups,
            unit_calls: unit_calls.unwrap_or(true),
            unit_calls_unconfirmed: unit_calls.is_none() && unit_homes.is_empty(),
            unit_homes,
            rtp_ports,
            frames_per_packet,
            registration_period: registration_period.unwrap_or(secs(3600)),
            link_timeout: link_timeout.unwrap_or(secs(30)),
            hang_time: hang_time.unwrap_or(secs(30)),
            stream_timeout: stream_timeout.unwrap_or(secs(1)),
            max_transmission: max_transmission.unwrap_or(secs(180)),
            dscp,
        }))
    }

    /// The pause between heartbeats in a call, and between probes of an RFSS.
    pub(super) fn heartbeat(&self) -> Duration {
        self.link_timeout / 3
    }

    /// The interval that a heartbeat states: the next one comes within this many seconds.
    pub(super) fn heartbeat_interval(&self) -> u8 {
        self.link_timeout.as_secs() as u8
    }

    /// The home RFSS of a group, or `None` if that is the gateway or the group is not served.
    pub(super) fn home_of(&self, talkgroup: Talkgroup) -> Option<PeerId> {
        self.groups.get(&talkgroup).copied().flatten()
    }

    /// The home of a unit, or `None` if `unit_homes` does not list it.
    pub(super) fn home_of_unit(&self, radio: RadioId) -> Option<Home> {
        self.unit_homes.iter().find(|(units, _)| units.contains(&radio.0)).map(|(_, home)| *home)
    }

    /// The full ID of a group, whose WACN and system are those of its home RFSS.
    pub(super) fn group_id(&self, talkgroup: Talkgroup) -> GroupId {
        let home = self.home_of(talkgroup).map_or(self.name, |peer| self.peers[peer].name);
        GroupId { system: home.system, talkgroup }
    }

    /// Whether `system` is the gateway's or a peer's. Only unit IDs of these systems are radio IDs.
    pub(super) fn knows(&self, system: SystemId) -> bool {
        self.name.system == system || self.peers.iter().any(|peer| peer.name.system == system)
    }
}

fn read_name(keys: &SetupKeys<'_>) -> Option<RfssName> {
    keys.must_have("wacn", "the ID of the wide area network", "0xABCDE");
    keys.must_have("system", "the ID of the system", "0x002");
    keys.must_have("rfss", "the gateway's own RFSS ID", "0x01");
    let wacn = keys.within("wacn", 1..=0xF_FFFE);
    let system = keys.within("system", 1..=0xFFE);
    let rfss = keys.within("rfss", 1..=0xFE);
    Some(RfssName { system: SystemId { wacn: wacn?, system: system? }, rfss: rfss? })
}

/// A wildcard cannot go into SDP, so listening on one needs `advertised_address`.
fn read_advertised(keys: &SetupKeys<'_>, listen: Option<SocketAddr>) -> Option<IpAddr> {
    const KEY: &str = "advertised_address";
    let specific = |ip: &IpAddr| !ip.is_unspecified();
    if listen.is_some_and(|listen| listen.ip().is_unspecified()) {
        keys.must_have(KEY, "the address that the other RFSSs send speech to", "\"192.0.2.1\"");
    }
    let given = keys.read(KEY, "an IP address, as in \"192.0.2.1\"", |value| {
        value.as_str()?.parse().ok().filter(specific)
    });
    given.or(listen.map(|listen| listen.ip()).filter(specific))
}

fn read_peers(
    keys: &SetupKeys<'_>,
    listen: Option<SocketAddr>,
    own: Option<RfssName>,
) -> Option<Vec<Peer>> {
    const KEY: &str = "rfss_peers";
    keys.must_have(KEY, "the other RFSSs", PEERS_EXAMPLE);
    let expected = format!("a list such as {PEERS_EXAMPLE}; each may add media = [\"192.0.2.2\"]");
    let peers = keys.read(KEY, &expected, |value| {
        tables(value, &["name", "address", "media"], |table| {
            let address: SocketAddr = table.get("address")?.as_str()?.parse().ok()?;
            let media = table.get("media").map_or(Some(Vec::new()), |list| {
                list.as_array()?.iter().map(|ip| ip.as_str()?.parse().ok()).collect()
            })?;
            let name = RfssName::parse(table.get("name")?.as_str()?)?;
            can_be_sent_to(address).then_some(Peer { name, address, media })
        })
    })?;
    for (index, Peer { name, address, .. }) in peers.iter().enumerate() {
        if own == Some(*name) || listen == Some(*address) {
            keys.error(
                KEY,
                format!("{name} has the gateway's own name or address; change one of them"),
            );
        } else if peers[..index]
            .iter()
            .any(|other| other.name == *name || other.address == *address)
        {
            keys.error(KEY, format!("{name} repeats a name or an address; give each RFSS its own"));
        } else if listen.is_some_and(|listen| !reaches(listen, *address)) {
            keys.error(
                KEY,
                format!("{name} is not of the IP version of `listen`; change one of them"),
            );
        }
    }
    Some(peers)
}

/// Gives each group that the gateway serves, with its home as in [`Settings::groups`].
fn read_groups(
    keys: &SetupKeys<'_>,
    setup: &Setup,
    peers: Option<&[Peer]>,
) -> BTreeMap<Talkgroup, Option<PeerId>> {
    const KEY: &str = "group_homes";
    let homes = keys.read(KEY, &format!("a list such as {HOMES_EXAMPLE}"), |value| {
        tables(value, &["group", "rfss"], |table| {
            let group = Talkgroup(u32::from_value(table.get("group")?)?);
            Some((group, RfssName::parse(table.get("rfss")?.as_str()?)?))
        })
    });
    let mut groups: BTreeMap<_, _> =
        setup.home_talkgroups.iter().map(|group| (*group, None)).collect();
    let Some(peers) = peers else { return groups };
    for (group, name) in homes.unwrap_or_default() {
        let home = peers.iter().position(|peer| peer.name == name);
        if groups.insert(group, home).is_some() {
            keys.error(
                KEY,
                format!("{group} is homed at the gateway, or is listed twice; remove it"),
            );
        } else if !setup.standing_talkgroups.contains(&group) {
            keys.error(KEY, format!("{group} belongs to no standing group; remove it"));
        } else if home.is_none() {
            keys.error(KEY, format!("{name} is not in `rfss_peers`; add it there"));
        }
    }
    // A standing group that is neither the gateway's nor listed is homed at the only peer.
    for group in &setup.standing_talkgroups {
        if !groups.contains_key(group) && peers.len() > 1 {
            keys.error(
                KEY,
                format!(
                    "does not say which RFSS is home to {group}; add it, as in {HOMES_EXAMPLE}"
                ),
            );
        }
        groups.entry(*group).or_insert(Some(0));
    }
    groups
}

fn read_unit_homes(
    keys: &SetupKeys<'_>,
    own: Option<RfssName>,
    peers: Option<&[Peer]>,
) -> Vec<(RangeInclusive<u32>, Home)> {
    const KEY: &str = "unit_homes";
    let listed = keys.read(KEY, &format!("a list such as {UNITS_EXAMPLE}"), |value| {
        tables(value, &["first", "last", "rfss"], |table| {
            let unit = |key| {
                let id = u32::from_value(table.get(key)?);
                id.filter(|id| (1..=MAX_UNIT).contains(id))
            };
            let units = Some(unit("first")?..=unit("last")?).filter(|units| !units.is_empty())?;
            Some((units, RfssName::parse(table.get("rfss")?.as_str()?)?))
        })
    });
    let mut homes: Vec<(RangeInclusive<u32>, Home)> = Vec::new();
    let Some((own, peers)) = own.zip(peers) else { return homes };
    for (units, name) in listed.unwrap_or_default() {
        let (first, last) = (*units.start(), *units.end());
        let peer = peers.iter().position(|peer| peer.name == name).map(Home::Peer);
        if homes.iter().any(|(other, _)| first <= *other.end() && *other.start() <= last) {
            keys.error(KEY, format!("{first} to {last} overlaps another range; narrow one"));
        } else if let Some(home) = peer.or((name == own).then_some(Home::Gateway)) {
            homes.push((units, home));
        } else {
            keys.error(KEY, format!("{name} is not the gateway or in `rfss_peers`; add it there"));
        }
    }
    homes
}

fn read_ports(keys: &SetupKeys<'_>, groups: usize) -> Option<RangeInclusive<u16>> {
    let expected =
        format!("a first and a last port that enclose {groups} even ports, one for each group");
    keys.read("rtp_ports", &expected, |value| {
        let port = |value: &Value| u16::from_value(value).filter(|port| *port != 0);
        let [first, last] = &value.as_array()?[..] else { return None };
        let ports = port(first)?..=port(last)?;
        (ports.clone().filter(|port| port % 2 == 0).count() >= groups.max(1)).then_some(ports)
    })
}

/// Reads a list of one or more tables, none of which has a key outside `known`.
fn tables<T>(value: &Value, known: &[&str], read: impl Fn(&Table) -> Option<T>) -> Option<Vec<T>> {
    let has_known_keys = |table: &&Table| table.keys().all(|key| known.contains(&key.as_str()));
    let list = value.as_array().filter(|list| !list.is_empty())?;
    list.iter().map(|value| read(value.as_table().filter(has_known_keys)?)).collect()
}
