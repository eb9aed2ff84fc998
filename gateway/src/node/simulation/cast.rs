//! The three systems, their users and their radios.

use std::{
    net::{IpAddr, SocketAddr},
    sync::LazyLock,
    time::Duration,
};

use lmr_adapters::{Destination, Position, RadioId, Talkgroup};
use mcptt_core::{GroupId, McpttId};
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};

pub(super) const DOMAINS: [&str; 3] = ["a.example", "b.example", "c.example"];
/// The clients of each system. A guest is the crew of the system before it, migrated.
const CLIENT_NAMES: [&str; 3] = ["desk", "crew", "guest"];
pub(super) const CLIENTS: usize = DOMAINS.len() * CLIENT_NAMES.len();
pub(super) const PASSWORD: &str = "simulated";

/// The node and the name of each LMR system. A node's digital system has the node's own index.
pub(super) const LMRS: [(usize, &str); 5] =
    [(0, "trunk"), (1, "trunk"), (2, "trunk"), (ANALOG_NODE, "marine"), (ANALOG_NODE, "harbour")];
/// An analog channel that is called as one user.
pub(super) const MARINE: usize = 3;
/// An analog channel that is patched to [`FIRE`], as the digital system of its node is.
pub(super) const HARBOUR: usize = 4;
pub(super) const ANALOG_NODE: usize = 2;
/// Its radios cannot dial, and key a talkgroup of the same number instead. The others are DMR.
pub(super) const P25_NODE: usize = 1;
/// The LMR system of each site. A DMR system has two repeaters.
pub(super) const SITES: [usize; 7] = [0, 0, 1, 2, 2, MARINE, HARBOUR];
pub(super) const RADIOS: [RadioId; 3] = [RadioId(101), RadioId(102), RadioId(103)];
/// Every talkgroup that a pool may have. A pool has two at most, so that calls compete for them,
/// and each is leased again and again.
pub(super) const POOL: [Talkgroup; 3] = [Talkgroup(901), Talkgroup(902), Talkgroup(903)];
pub(super) const STANDING: Talkgroup = Talkgroup(500);
pub(super) const TRIGGER: Talkgroup = Talkgroup(600);
/// The ID under which radios hear, and answer, a talker who has none of their own.
pub(super) const DEFAULT_ID: RadioId = RadioId(1);
/// The desk of the node before the radio's own.
pub(super) const DIAL_DESK: RadioId = RadioId(9001);
/// Starts a call by list that the radio's own node hosts.
pub(super) const DIAL_OWN: RadioId = RadioId(9990);
/// Starts a call by criteria that the next node hosts.
pub(super) const DIAL_PEER: RadioId = RadioId(9991);
pub(super) const DIAL_RELEASE: RadioId = RadioId(9999);
/// Patched to [`STANDING`] everywhere, and to [`HARBOUR`].
pub(super) const FIRE: &str = "sip:fire@a.example";
pub(super) const FIRE_NODE: usize = 0;
/// Has [`TEAM`] as a constituent.
pub(super) const ALL: &str = "sip:all@a.example";
pub(super) const TEAM: &str = "sip:team@b.example";
pub(super) const TEAM_NODE: usize = 1;

/// A machine on the network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Host {
    Node(usize),
    Client(usize),
}

impl Host {
    pub(super) fn at(address: SocketAddr) -> Option<Self> {
        let IpAddr::V4(ip) = address.ip() else { return None };
        match ip.octets().map(usize::from) {
            [127, 1, 0, node] => (node < DOMAINS.len()).then_some(Self::Node(node)),
            [127, 2, 0, client] => (client < CLIENTS).then_some(Self::Client(client)),
            _ => None,
        }
    }

    pub(super) fn sip(self) -> SocketAddr {
        match self {
            Self::Node(node) => ([127, 1, 0, node as u8], 5060).into(),
            Self::Client(client) => ([127, 2, 0, client as u8], 5060).into(),
        }
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Node(node) => f.write_str(DOMAINS[node]),
            Self::Client(client) => f.write_str(client_id(client).as_str()),
        }
    }
}

pub(super) const fn desk(node: usize) -> usize {
    node * CLIENT_NAMES.len()
}

pub(super) const fn crew(node: usize) -> usize {
    desk(node) + 1
}

/// The client that the crew of `node` is while it is away.
pub(super) const fn crew_abroad(node: usize) -> usize {
    desk((node + 1) % DOMAINS.len()) + 2
}

pub(super) fn home_of(client: usize) -> usize {
    client / CLIENT_NAMES.len()
}

pub(super) fn user(name: impl std::fmt::Display, node: usize) -> McpttId {
    format!("sip:{name}@{}", DOMAINS[node]).parse().unwrap()
}

pub(super) fn client_id(client: usize) -> &'static McpttId {
    static IDS: LazyLock<[McpttId; CLIENTS]> = LazyLock::new(|| {
        std::array::from_fn(|index| user(CLIENT_NAMES[index % CLIENT_NAMES.len()], home_of(index)))
    });
    &IDS[client]
}

pub(super) fn client_of(user: &McpttId) -> Option<usize> {
    (0..CLIENTS).find(|&client| client_id(client) == user)
}

/// The other client of a crew that can migrate.
pub(super) fn other_client(client: usize) -> Option<usize> {
    let pairs = (0..DOMAINS.len()).map(|node| (crew(node), crew_abroad(node)));
    let mut both_ways = pairs.flat_map(|(home, abroad)| [(home, abroad), (abroad, home)]);
    both_ways.find(|(own, _)| *own == client).map(|(_, other)| other)
}

/// The ID that a user has in their primary system.
pub(super) fn primary_id(user: &McpttId) -> &McpttId {
    let visitor = (0..DOMAINS.len()).find(|&node| client_id(crew_abroad(node)) == user);
    visitor.map_or(user, |node| client_id(crew(node)))
}

/// The node at which an ID is homed.
pub(super) fn node_of(user: &McpttId) -> usize {
    DOMAINS.iter().position(|domain| user.as_str().ends_with(domain)).unwrap()
}

/// The node's PSI, under which its standing groups take part.
pub(super) fn proxy(node: usize) -> &'static McpttId {
    static IDS: LazyLock<[McpttId; DOMAINS.len()]> =
        LazyLock::new(|| std::array::from_fn(|node| user("iwf", node)));
    &IDS[node]
}

/// A radio, or without an ID whoever talks on an analog channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Radio {
    pub lmr: usize,
    pub id: Option<RadioId>,
}

impl Radio {
    pub(super) const MARINE: Self = Self { lmr: MARINE, id: None };
    pub(super) const HARBOUR: Self = Self { lmr: HARBOUR, id: None };

    pub(super) const fn digital(node: usize, id: RadioId) -> Self {
        Self { lmr: node, id: Some(id) }
    }

    pub(super) fn all() -> impl Iterator<Item = Self> {
        let of_node = |node| RADIOS.map(|id| Self::digital(node, id));
        (0..DOMAINS.len()).flat_map(of_node).chain([Self::MARINE, Self::HARBOUR])
    }

    pub(super) fn of(user: &McpttId) -> Option<Self> {
        Self::all().find(|radio| radio.user() == user)
    }

    pub(super) fn node(self) -> usize {
        LMRS[self.lmr].0
    }

    /// The second radio of a DMR system is at its second repeater, and the others at the first.
    pub(super) fn site(self) -> usize {
        let mut sites = sites_of(self.lmr);
        if self.id == Some(RADIOS[1]) { sites.next_back() } else { sites.next() }.unwrap()
    }

    pub(super) fn user(self) -> &'static McpttId {
        static IDS: LazyLock<Vec<(Radio, McpttId)>> = LazyLock::new(|| {
            let name = |it: Radio| it.id.map_or(LMRS[it.lmr].1.to_owned(), |id| id.to_string());
            Radio::all().map(|radio| (radio, user(name(radio), radio.node()))).collect()
        });
        &IDS.iter().find(|(radio, _)| *radio == self).expect("a radio of the parameters").1
    }
}

pub(super) fn sites_of(lmr: usize) -> impl DoubleEndedIterator<Item = usize> {
    (0..SITES.len()).filter(move |&site| SITES[site] == lmr)
}

pub(super) fn lmrs_of(node: usize) -> impl Iterator<Item = usize> {
    (0..LMRS.len()).filter(move |&lmr| LMRS[lmr].0 == node)
}

/// The address on an LMR system that is patched to [`FIRE`].
pub(super) fn patched_address(lmr: usize) -> Option<Destination> {
    match lmr {
        MARINE => None,
        HARBOUR => Some(Destination::Everyone),
        _ => Some(Destination::Talkgroup(STANDING)),
    }
}

/// Where a user can be. The two are so far apart that hysteresis plays no part.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    North,
    South,
}

impl Place {
    pub(super) fn position(self) -> Position {
        Position { latitude: if self == Self::North { 53.0 } else { 52.0 }, longitude: 13.0 }
    }

    pub(super) fn of(position: Position) -> Self {
        if position.latitude > 52.5 { Self::North } else { Self::South }
    }
}

pub(super) fn group(id: &str) -> GroupId {
    id.parse().unwrap()
}

/// The parameters that a seed chooses for its whole run.
#[derive(Debug, Clone)]
pub(super) struct Parameters {
    /// How long things are done at random.
    pub activity: Duration,
    /// The network has no faults, and nothing restarts.
    pub fault_free: bool,
    /// Without TCP, large requests fall back to UDP.
    pub has_tcp: bool,
    pub peers_by_tcp: bool,
    /// Whether each node probes the next one, and the one before it.
    pub probes: [[bool; 2]; DOMAINS.len()],
    pub hang_time: &'static str,
    /// Radios acknowledge a call alert before they join.
    pub call_alerts: bool,
    /// Clients answer by hand: late, with a refusal, or never.
    pub manual_answer: bool,
    /// The clients hang up in the end. Otherwise timers must end every call.
    pub hangs_up: bool,
}

impl Parameters {
    pub(super) const PLAIN: Self = Self {
        activity: Duration::ZERO,
        fault_free: false,
        has_tcp: false,
        peers_by_tcp: false,
        probes: [[false; 2]; DOMAINS.len()],
        hang_time: "4m",
        call_alerts: false,
        manual_answer: false,
        hangs_up: false,
    };

    pub(super) fn choose(random: &mut StdRng) -> Self {
        let has_tcp = random.random_bool(0.4);
        Self {
            activity: Duration::from_secs(*[10, 10, 15, 15, 40].choose(random).unwrap()),
            fault_free: random.random_bool(0.15),
            has_tcp,
            peers_by_tcp: has_tcp && random.random_bool(0.4),
            probes: if random.random_bool(0.25) { random.random() } else { Self::PLAIN.probes },
            hang_time: ["15s", "4m"].choose(random).unwrap(),
            call_alerts: random.random_bool(0.3),
            manual_answer: random.random_bool(0.4),
            hangs_up: random.random_bool(0.7),
        }
    }
}
