//! The keys of `kind = "p25-issi"`.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use toml::{Table, Value};

use super::names::{GroupId, MAX_UNIT, RfssName, SystemId};
use crate::{
    RadioId, Setup, SetupError, Talkgroup,
    common::keys::{Keys, reaches},
};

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

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub listen: SocketAddr,
    /// The address in our session descriptions.
    pub advertised: IpAddr,
    pub name: RfssName,
    pub peers: Vec<Peer>,
    /// Every group that is served, with its home if that is not the gateway.
    pub groups: BTreeMap<Talkgroup, Option<PeerId>>,
    pub unit_calls: bool,
    /// Nothing in the configuration says whether the other RFSSs have unit services.
    pub unit_calls_unconfirmed: bool,
    unit_homes: Vec<(RangeInclusive<u32>, Home)>,
    pub rtp_ports: Option<RangeInclusive<u16>>,
    pub frames_per_packet: usize,
    /// What is asked of a home RFSS, and the most that a serving one is granted.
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
        let (ms, secs) = (Duration::from_millis, Duration::from_secs);
        let mut keys = Keys::new(&setup.keys);
        keys.require(
            "listen",
            "the address that the other RFSSs send SIP to",
            "\"127.0.0.1:5062\"",
        );
        let listen = keys.address("listen", 5062);
        let advertised = read_advertised(&mut keys, listen);
        let name = read_name(&mut keys);
        let peers = read_peers(&mut keys, listen, name);
        let groups = read_groups(&mut keys, setup, peers.as_deref());
        let unit_calls = keys.flag("unit_calls");
        let unit_homes = read_unit_homes(&mut keys, name, peers.as_deref());
        let rtp_ports = read_ports(&mut keys, groups.len());
        let frames_per_packet = keys.number("frames_per_packet", 1..=3).unwrap_or(1);
        let registration_period = keys.duration("registration_period", secs(10)..=secs(86_400));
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

    /// What a heartbeat promises: the seconds within which the next one comes.
    pub(super) fn heartbeat_interval(&self) -> u8 {
        self.link_timeout.as_secs() as u8
    }

    pub(super) fn home_of(&self, talkgroup: Talkgroup) -> Option<PeerId> {
        self.groups.get(&talkgroup).copied().flatten()
    }

    /// None if `unit_homes` does not say.
    pub(super) fn home_of_unit(&self, radio: RadioId) -> Option<Home> {
        self.unit_homes.iter().find(|(units, _)| units.contains(&radio.0)).map(|(_, home)| *home)
    }

    /// A group belongs to the system of its home.
    pub(super) fn group_id(&self, talkgroup: Talkgroup) -> GroupId {
        let home = self.home_of(talkgroup).map_or(self.name, |peer| self.peers[peer].name);
        GroupId { system: home.system, talkgroup }
    }

    /// Whether the unit IDs of `system` are those that the gateway knows its radios by.
    pub(super) fn knows(&self, system: SystemId) -> bool {
        self.name.system == system || self.peers.iter().any(|peer| peer.name.system == system)
    }
}

fn read_name(keys: &mut Keys<'_>) -> Option<RfssName> {
    keys.require("wacn", "the ID of the wide area network", "0xABCDE");
    keys.require("system", "the ID of the system", "0x002");
    keys.require("rfss", "the gateway's own RFSS ID", "0x01");
    let wacn = keys.number("wacn", 1..=0xF_FFFE);
    let system = keys.number("system", 1..=0xFFE);
    let rfss = keys.number("rfss", 1..=0xFE);
    Some(RfssName { system: SystemId { wacn: wacn?, system: system? }, rfss: rfss? })
}

fn read_advertised(keys: &mut Keys<'_>, listen: Option<SocketAddr>) -> Option<IpAddr> {
    const KEY: &str = "advertised_address";
    let specific = |ip: &IpAddr| !ip.is_unspecified();
    if listen.is_some_and(|listen| listen.ip().is_unspecified()) {
        keys.require(KEY, "the address that the other RFSSs send speech to", "\"192.0.2.1\"");
    }
    let given = keys.read(KEY, "an IP address, as in \"192.0.2.1\"", |value| {
        value.as_str()?.parse().ok().filter(specific)
    });
    given.or(listen.map(|listen| listen.ip()).filter(specific))
}

fn read_peers(
    keys: &mut Keys<'_>,
    listen: Option<SocketAddr>,
    own: Option<RfssName>,
) -> Option<Vec<Peer>> {
    const KEY: &str = "rfss_peers";
    keys.require(KEY, "the other RFSSs", PEERS_EXAMPLE);
    let expected = format!("a list such as {PEERS_EXAMPLE}; each may add media = [\"192.0.2.2\"]");
    let peers = keys.read(KEY, &expected, |value| {
        tables(value, &["name", "address", "media"], |table| {
            let address: SocketAddr = table.get("address")?.as_str()?.parse().ok()?;
            let media = table.get("media").map_or(Some(Vec::new()), |list| {
                list.as_array()?.iter().map(|ip| ip.as_str()?.parse().ok()).collect()
            })?;
            let name = RfssName::parse(table.get("name")?.as_str()?)?;
            (address.port() != 0 && !address.ip().is_unspecified()).then_some(Peer {
                name,
                address,
                media,
            })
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

fn read_groups(
    keys: &mut Keys<'_>,
    setup: &Setup,
    peers: Option<&[Peer]>,
) -> BTreeMap<Talkgroup, Option<PeerId>> {
    const KEY: &str = "group_homes";
    let homes = keys.read(KEY, &format!("a list such as {HOMES_EXAMPLE}"), |value| {
        tables(value, &["group", "rfss"], |table| {
            let group = Talkgroup(table.get("group")?.as_integer()?.try_into().ok()?);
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
    keys: &mut Keys<'_>,
    own: Option<RfssName>,
    peers: Option<&[Peer]>,
) -> Vec<(RangeInclusive<u32>, Home)> {
    const KEY: &str = "unit_homes";
    let listed = keys.read(KEY, &format!("a list such as {UNITS_EXAMPLE}"), |value| {
        tables(value, &["first", "last", "rfss"], |table| {
            let unit = |key| {
                let id = u32::try_from(table.get(key)?.as_integer()?).ok();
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

fn read_ports(keys: &mut Keys<'_>, groups: usize) -> Option<RangeInclusive<u16>> {
    let expected =
        format!("a first and a last port that enclose {groups} even ports, one for each group");
    keys.read("rtp_ports", &expected, |value| {
        let port =
            |value: &Value| u16::try_from(value.as_integer()?).ok().filter(|port| *port != 0);
        let [first, last] = &value.as_array()?[..] else { return None };
        let ports = port(first)?..=port(last)?;
        (ports.clone().filter(|port| port % 2 == 0).count() >= groups.max(1)).then_some(ports)
    })
}

/// One or more tables with no key outside `known`.
fn tables<T>(value: &Value, known: &[&str], read: impl Fn(&Table) -> Option<T>) -> Option<Vec<T>> {
    let is_tidy = |table: &&Table| table.keys().all(|key| known.contains(&key.as_str()));
    let list = value.as_array().filter(|list| !list.is_empty())?;
    list.iter().map(|value| read(value.as_table().filter(is_tidy)?)).collect()
}
