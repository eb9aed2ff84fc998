//! The configuration file of each node.

use std::{cell::RefCell, collections::HashMap, rc::Rc};

use lmr_adapters::Talkgroup;
use mcptt_core::McpttId;

use super::{
    cast::{
        self, ALL, ANALOG_NODE, DIAL_DESK, DIAL_OWN, DIAL_PEER, DIAL_RELEASE, DOMAINS, FIRE, Host,
        LMRS, P25_NODE, PASSWORD, POOL, Parameters, RADIOS, Radio, STANDING, TEAM, TRIGGER,
    },
    model::Criteria,
    sites::{self, rfss},
};
use crate::config::Config;

/// A desk has them at home and in the next system, but not in the third.
const DESK_RIGHTS: &str =
    "{ release = true, modify = true, subscribe = true, floor_priority = 220 }";

/// What an operator changes in a node's file between reloads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Options {
    pub pool: &'static [Talkgroup],
    /// [`FIRE`] has its talkgroups.
    pub patched: bool,
    /// The triggers of [`DIAL_OWN`] and [`TRIGGER`] call other people.
    pub other_invitees: bool,
    pub emergency_trigger: bool,
    /// Desks have no special rights, and the crew may not take part in calls.
    pub fewer_rights: bool,
    /// The role of the first radio.
    pub radio_role: &'static str,
    /// The peers that the run's parameters name are probed.
    pub probing: bool,
}

impl Options {
    pub(super) const FIRST: Self = Self {
        pool: &[POOL[0], POOL[1]],
        patched: true,
        other_invitees: false,
        emergency_trigger: true,
        fewer_rights: false,
        radio_role: "ems",
        probing: true,
    };

    /// Whom [`DIAL_OWN`] calls.
    pub(super) fn dialled_list(&self, node: usize) -> [&'static McpttId; 3] {
        let [next, before] = [1, 2].map(|step| (node + step) % DOMAINS.len());
        let radio = |node| Radio::digital(node, RADIOS[2]).user();
        let client = if self.other_invitees { cast::crew(before) } else { cast::desk(next) };
        [cast::client_id(client), radio(node), radio(before)]
    }

    /// Whom [`TRIGGER`] calls.
    pub(super) fn keyed_criteria(&self) -> Criteria {
        if self.other_invitees { Criteria::Near(cast::Place::North) } else { Criteria::FIRE }
    }
}

/// The configuration with which a node starts. Many seeds have the same, so each is read once.
pub(super) fn load(parameters: &Parameters, node: usize, options: &Options) -> Rc<Config> {
    thread_local!(static READ: RefCell<HashMap<String, Rc<Config>>> = RefCell::default());
    let read = |text: &String| {
        let config = Config::parse(text, DOMAINS[node], &lmr_adapters::kinds());
        Rc::new(config.unwrap_or_else(|error| panic!("{error}")))
    };
    READ.with_borrow_mut(|all| {
        all.entry(toml(parameters, node, options)).or_insert_with_key(read).clone()
    })
}

pub(super) fn reload(
    parameters: &Parameters,
    node: usize,
    options: &Options,
    running: &Config,
) -> Config {
    running.parse_next(&toml(parameters, node, options)).unwrap_or_else(|error| panic!("{error}"))
}

fn toml(parameters: &Parameters, node: usize, options: &Options) -> String {
    let (sip, hang_time) = (Host::Node(node).sip(), parameters.hang_time);
    let general = format!(
        r#"
        system = {{ domain = "{}" }}
        sip = {{ listen = "{sip}", session_expires = "90s" }}
        media = {{ address = "{}" }}
        calls = {{ hang_time = "{hang_time}", max_duration = "4m", max_emergency_duration = "4m" }}
        "#,
        DOMAINS[node],
        sip.ip()
    );
    let tables = [
        peers(parameters, node, options),
        lmrs(parameters, node, options),
        groups(node, options),
        users(node, options),
        triggers(node, options),
    ];
    general + &tables.concat()
}

fn peers(parameters: &Parameters, node: usize, options: &Options) -> String {
    let [next, before] = [1, 2].map(|step| (node + step) % DOMAINS.len());
    let transport = if parameters.peers_by_tcp { "tcp" } else { "udp" };
    let table = |((peer, third), probed): ((usize, usize), bool)| {
        format!(
            r#"
            [[peer]]
            domain = "{}"
            psi = "{}"
            address = "{}"
            transport = "{transport}"
            may_originate = true
            hosts_for = ["{}"]
            {}
            "#,
            DOMAINS[peer],
            cast::proxy(peer),
            Host::Node(peer).sip(),
            DOMAINS[third],
            if probed && options.probing { r#"probe_interval = "5s""# } else { "" },
        )
    };
    [(next, before), (before, next)].into_iter().zip(parameters.probes[node]).map(table).collect()
}

fn lmrs(parameters: &Parameters, node: usize, options: &Options) -> String {
    let own = DOMAINS[node];
    let table = |lmr: usize| {
        let (name, listen) = (LMRS[lmr].1, sites::adapter_address(lmr));
        let remote = sites::address(cast::sites_of(lmr).next().unwrap());
        let pool: Vec<_> = options.pool.iter().map(|talkgroup| talkgroup.0).collect();
        let [first, _, last] = RADIOS;
        let digital = format!(
            r#"vocoder = "ambeserver"
            talkgroup_pool = {pool:?}
            radios = {{ first = {first}, last = {last}, mcptt_id = "sip:{{id}}@{own}" }}"#
        );
        let keys = match lmr {
            cast::MARINE | cast::HARBOUR => format!(
                r#"kind = "usrp"
                remote = "{remote}"
                detect_dtmf = false
                mcptt_id = "sip:{name}@{own}""#
            ),
            P25_NODE => format!(
                r#"kind = "p25-issi"
                wacn = {}
                system = {}
                rfss = {}
                rfss_peers = [{{ name = "{}", address = "{remote}" }}]
                frames_per_packet = 3
                {digital}"#,
                rfss::SYSTEM.wacn,
                rfss::SYSTEM.system,
                rfss::GATEWAY.rfss,
                rfss::OWN,
            ),
            _ => format!(
                r#"kind = "dmr-homebrew"
                link_timeout = "30s"
                password = "{PASSWORD}"
                confirm = "{}"
                release_dial = {DIAL_RELEASE}
                {digital}"#,
                if parameters.call_alerts { "call-alert" } else { "none" }
            ),
        };
        format!("[[lmr]]\nname = \"{name}\"\nlisten = \"{listen}\"\n{keys}\n")
    };
    cast::lmrs_of(node).map(table).collect()
}

fn groups(node: usize, options: &Options) -> String {
    let harbour = if node == ANALOG_NODE { r#", { lmr = "harbour" }"# } else { "" };
    let talkgroups = match options.patched {
        true => format!(r#"talkgroups = [{{ lmr = "trunk", id = {STANDING} }}{harbour}]"#),
        false => String::new(),
    };
    let own = match node {
        cast::FIRE_NODE => format!("[[group]]\nid = \"{ALL}\"\nconstituents = [\"{TEAM}\"]\n"),
        cast::TEAM_NODE => format!("[[group]]\nid = \"{TEAM}\"\n"),
        _ => String::new(),
    };
    format!("[[group]]\nid = \"{FIRE}\"\n{talkgroups}\n{own}")
}

/// The groups to which a client is affiliated when its node starts.
pub(super) fn affiliations(client: usize) -> Vec<&'static str> {
    let node = cast::home_of(client);
    let second = if node == cast::TEAM_NODE { TEAM } else { ALL };
    match client {
        _ if client == cast::desk(node) => vec![second],
        _ if client == cast::crew(node) => vec![FIRE, second],
        _ => Vec::new(),
    }
}

/// The radios that have a `[[user]]` table. A P25 radio shows itself only by talking, so each has.
pub(super) fn listed_radios(node: usize) -> impl Iterator<Item = Radio> {
    let count = if node == P25_NODE { RADIOS.len() } else { 1 };
    RADIOS.into_iter().take(count).map(move |id| Radio::digital(node, id))
}

fn users(node: usize, options: &Options) -> String {
    let (own, before) = (DOMAINS[node], DOMAINS[(node + 2) % DOMAINS.len()]);
    let desk_rights = if options.fewer_rights { "{}" } else { DESK_RIGHTS };
    let participate = !options.fewer_rights;
    let [of_desk, of_crew] = [cast::desk(node), cast::crew(node)].map(affiliations);
    let clients = format!(
        r#"
        [[user]]
        id = "sip:desk@{own}"
        password = "{PASSWORD}"
        attributes = {{ role = "desk" }}
        affiliations = {of_desk:?}
        rights = {desk_rights}

        [[user]]
        id = "sip:desk@{before}"
        rights = {desk_rights}
        radio_ids = {{ trunk = {DIAL_DESK} }}

        [[user]]
        id = "sip:crew@{own}"
        password = "{PASSWORD}"
        attributes = {{ role = "fire" }}
        affiliations = {of_crew:?}
        rights = {{ migrate = true, participate = {participate} }}

        [[user]]
        id = "sip:guest@{own}"
        password = "{PASSWORD}"
        attributes = {{ role = "fire" }}
        primary_id = "sip:crew@{before}"
        "#
    );
    let table = |radio: Radio| {
        let role = if radio.id == Some(RADIOS[0]) { options.radio_role } else { "none" };
        format!("[[user]]\nid = \"{}\"\nattributes = {{ role = \"{role}\" }}\n", radio.user())
    };
    clients + &listed_radios(node).map(table).collect::<String>()
}

fn triggers(node: usize, options: &Options) -> String {
    let dial = if node == P25_NODE { "talkgroup" } else { "dial" };
    let next = DOMAINS[(node + 1) % DOMAINS.len()];
    let mut triggers = vec![
        format!(
            "{dial} = {DIAL_OWN}\ninvite = {:?}",
            options.dialled_list(node).map(McpttId::as_str)
        ),
        format!("{dial} = {DIAL_PEER}\ncriteria = \"{}\"\nhost = \"{next}\"", Criteria::EMS),
        format!("talkgroup = {TRIGGER}\ncriteria = \"{}\"", options.keyed_criteria()),
    ];
    if options.emergency_trigger {
        triggers.push(format!("emergency = true\ncriteria = \"{}\"", Criteria::DESK));
    }
    triggers.iter().map(|keys| format!("[[trigger]]\nlmr = \"trunk\"\n{keys}\n")).collect()
}
