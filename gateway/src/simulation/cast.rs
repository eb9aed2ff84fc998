//! The three systems, their users and their configuration files.

use std::{
    net::{IpAddr, SocketAddr},
    sync::LazyLock,
    time::Duration,
};

use lmr_adapters::{RadioId, Talkgroup};
use mcptt_core::{GroupId, McpttId};
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};

use crate::{config::Config, media::plan::LmrId};

pub(super) const DOMAINS: [&str; 3] = ["a.example", "b.example", "c.example"];
/// The clients of each system. A guest is the crew of the system before it, migrated.
const CLIENT_NAMES: [&str; 3] = ["desk", "crew", "guest"];
pub(super) const CLIENTS: usize = DOMAINS.len() * CLIENT_NAMES.len();
/// A desk has them at home and in the next system, but not in the third.
const DESK_RIGHTS: &str =
    "{ release = true, modify = true, subscribe = true, floor_priority = 220 }";
pub(super) const PASSWORD: &str = "simulated";

/// The digital radio system that each node has.
pub(super) const TRUNK: LmrId = LmrId(0);
/// The analog channel of the last node.
pub(super) const ANALOG: LmrId = LmrId(1);
pub(super) const ANALOG_NODE: usize = 2;
/// Its radios cannot dial, and key a talkgroup of the same number instead. The others are DMR.
pub(super) const P25_NODE: usize = 1;
pub(super) const RADIOS: [RadioId; 3] = [RadioId(101), RadioId(102), RadioId(103)];
/// So few that calls compete for them, and each is leased again and again.
pub(super) const POOL: [Talkgroup; 2] = [Talkgroup(901), Talkgroup(902)];
pub(super) const STANDING: Talkgroup = Talkgroup(500);
pub(super) const TRIGGER: Talkgroup = Talkgroup(600);
/// Starts a call by list that the radio's own node hosts.
pub(super) const DIAL_OWN: RadioId = RadioId(9990);
/// Starts a call by criteria that the next node hosts.
pub(super) const DIAL_PEER: RadioId = RadioId(9991);
pub(super) const DIAL_RELEASE: RadioId = RadioId(9999);
/// Patched to [`STANDING`] everywhere.
pub(super) const FIRE: &str = "sip:fire@a.example";
/// Has [`TEAM`] as a constituent.
pub(super) const ALL: &str = "sip:all@a.example";
pub(super) const TEAM: &str = "sip:team@b.example";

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

/// A radio, or without one the analog channel.
pub(super) fn radio_id(node: usize, radio: Option<RadioId>) -> McpttId {
    radio.map_or_else(|| user("marine", node), |radio| user(radio, node))
}

/// The node's PSI, under which its standing groups take part.
pub(super) fn proxy(node: usize) -> McpttId {
    user("iwf", node)
}

pub(super) fn group(id: &str) -> GroupId {
    id.parse().unwrap()
}

/// What differs from run to run, besides what happens in it.
#[derive(Debug, Clone)]
pub(super) struct Cast {
    /// How long things are done at random.
    pub activity: Duration,
    /// The network has no faults, and nothing restarts.
    pub calm: bool,
    /// Without TCP, large requests fall back to UDP.
    pub has_tcp: bool,
    pub peers_by_tcp: bool,
    pub hang_time: &'static str,
    /// Radios acknowledge a call alert before they join.
    pub call_alerts: bool,
    /// Clients answer by hand: late, with a refusal, or never.
    pub manual_answer: bool,
    /// The clients hang up in the end. Otherwise timers must end every call.
    pub hangs_up: bool,
}

impl Cast {
    pub(super) const PLAIN: Self = Self {
        activity: Duration::ZERO,
        calm: false,
        has_tcp: false,
        peers_by_tcp: false,
        hang_time: "4m",
        call_alerts: false,
        manual_answer: false,
        hangs_up: false,
    };

    pub(super) fn choose(random: &mut StdRng) -> Self {
        let has_tcp = random.random_bool(0.4);
        Self {
            activity: Duration::from_secs(*[10, 10, 15, 15, 40].choose(random).unwrap()),
            calm: random.random_bool(0.15),
            has_tcp,
            peers_by_tcp: has_tcp && random.random_bool(0.4),
            hang_time: ["15s", "4m"].choose(random).unwrap(),
            call_alerts: random.random_bool(0.3),
            manual_answer: random.random_bool(0.4),
            hangs_up: random.random_bool(0.7),
        }
    }

    pub(super) fn config(&self, node: usize) -> Config {
        let text = self.toml(node);
        Config::parse(&text, DOMAINS[node], &lmr_adapters::kinds())
            .unwrap_or_else(|error| panic!("{error}"))
    }

    fn toml(&self, node: usize) -> String {
        let [own, next, before] = [0, 1, 2].map(|step| (node + step) % DOMAINS.len());
        let transport = if self.peers_by_tcp { "tcp" } else { "udp" };
        let peers = [(next, before), (before, next)].map(|(peer, third)| {
            format!(
                r#"
                [[peer]]
                domain = "{}"
                psi = "{}"
                address = "{}"
                transport = "{transport}"
                may_originate = true
                hosts_for = ["{}", "{}"]"#,
                DOMAINS[peer],
                proxy(peer),
                Host::Node(peer).sip(),
                DOMAINS[third],
                DOMAINS[own],
            )
        });
        let (sip, peers) = (Host::Node(node).sip(), peers.concat());
        let (ip, hang_time) = (sip.ip(), self.hang_time);
        let [own, next, before] = [own, next, before].map(|node| DOMAINS[node]);
        let confirm = if self.call_alerts { "call-alert" } else { "none" };
        let dmr = format!(
            r#"kind = "dmr-homebrew"
            listen = "{ip}:62031"
            password = "{PASSWORD}"
            confirm = "{confirm}"
            release_dial = {DIAL_RELEASE}"#
        );
        // P25 radios can be queued for the floor.
        let p25 = format!(
            r#"kind = "p25-issi"
            listen = "{ip}:5062"
            wacn = 0xABCDE
            system = 0x002
            rfss = 0x01
            rfss_peers = [{{ name = "02.002.abcde.p25dr", address = "{ip}:5064" }}]"#
        );
        let (kind, second_group, more) = match node {
            0 => (dmr, ALL, format!("[[group]]\nid = \"{ALL}\"\nconstituents = [\"{TEAM}\"]")),
            P25_NODE => (p25, TEAM, format!("[[group]]\nid = \"{TEAM}\"")),
            _ => {
                let analog = format!(
                    r#"[[lmr]]
                    name = "marine"
                    kind = "usrp"
                    listen = "{ip}:34001"
                    remote = "{ip}:32001"
                    mcptt_id = "sip:marine@{own}"
                    "#
                );
                (dmr, ALL, analog)
            }
        };
        let dial = if node == P25_NODE { "talkgroup" } else { "dial" };
        let [first, _, last] = RADIOS;
        let [pool_1, pool_2] = POOL;
        format!(
            r#"
            system = {{ domain = "{own}" }}
            sip = {{ listen = "{sip}", session_expires = "90s" }}
            media = {{ address = "{ip}" }}
            
            [calls]
            hang_time = "{hang_time}"
            max_duration = "4m"
            max_emergency_duration = "4m"
            affiliation_refresh = "60s"
            criteria_refresh = "45s"
            {peers}

            [[lmr]]
            name = "trunk"
            {kind}
            vocoder = "ambeserver"
            talkgroup_pool = [{pool_1}, {pool_2}]
            radios = {{ first = {first}, last = {last}, mcptt_id = "sip:{{id}}@{own}" }}
            

            {more}

            [[group]]
            id = "{FIRE}"
            talkgroups = [{{ lmr = "trunk", id = {STANDING} }}]

            [[user]]
            id = "sip:desk@{own}"
            password = "{PASSWORD}"
            attributes = {{ role = "desk" }}
            affiliations = ["{second_group}"]
            rights = {DESK_RIGHTS}

            [[user]]
            id = "sip:desk@{before}"
            rights = {DESK_RIGHTS}

            [[user]]
            id = "sip:crew@{own}"
            password = "{PASSWORD}"
            attributes = {{ role = "fire" }}
            affiliations = ["{FIRE}", "{second_group}"]
            rights = {{ migrate = true }}

            [[user]]
            id = "sip:guest@{own}"
            password = "{PASSWORD}"
            attributes = {{ role = "fire" }}
            primary_id = "sip:crew@{before}"

            [[user]]
            id = "sip:{first}@{own}"
            attributes = {{ role = "ems" }}

            [[trigger]]
            lmr = "trunk"
            {dial} = {DIAL_OWN}
            invite = ["sip:desk@{next}", "sip:{last}@{own}", "sip:{last}@{before}"]

            [[trigger]]
            lmr = "trunk"
            {dial} = {DIAL_PEER}
            criteria = "role=ems"
            host = "{next}"

            [[trigger]]
            lmr = "trunk"
            talkgroup = {TRIGGER}
            criteria = "role=fire"

            [[trigger]]
            lmr = "trunk"
            emergency = true
            criteria = "role=desk"
            "#
        )
    }
}
