//! `[system]`, `[sip]` and `[[peer]]`.

use std::time::Duration;

use mcptt_core::{Domain, McpttId, system};
use sip_ua::{
    Transport,
    digest::{Algorithm, Credentials},
    net::{Tls, TlsError},
};

use super::{secrets, table::Table};
use crate::node::iwf1::{self, Host, Psi};

const SECOND: u64 = 1000;
const TRANSPORTS: &[(&str, Transport)] =
    &[("udp", Transport::Udp), ("tcp", Transport::Tcp), ("tls", Transport::Tls)];

/// Gives settings even without a domain, so that the rest of the file is checked.
pub(super) fn read(root: &Table<'_>) -> Option<(system::Settings, iwf1::Settings)> {
    let table = root.table("system");
    let domain: Domain =
        table.require("domain", "\"lmr.example\"").or("missing.invalid".parse().ok())?;
    let psi: Option<Psi> = table.get("psi");
    // Standing groups affiliate under an MCPTT ID, which a PSI without a user part is not.
    let id = psi.as_ref().and_then(Psi::mcptt_id).or_else(|| default_id(&table, "iwf", &domain))?;
    let mut system = system::Settings::new(domain);
    system.proxy = Some(id.clone());
    let mut iwf1 = iwf1::Settings::new(id);
    iwf1.asserted_psi = psi.unwrap_or(iwf1.asserted_psi);
    read_sip(&root.table("sip"), &mut iwf1);
    for table in root.tables("peer") {
        read_peer(&table, &mut system, &mut iwf1);
    }
    Some((system, iwf1))
}

fn default_id(table: &Table<'_>, user: &str, domain: &Domain) -> Option<McpttId> {
    format!("sip:{user}@{domain}").parse().map_err(|_| table.error("domain", "is too long")).ok()
}

fn read_sip(table: &Table<'_>, iwf1: &mut iwf1::Settings) {
    table.set("listen", &mut iwf1.listen);
    iwf1.advertise = table.get("advertise");
    table.set_within("dscp", 0..=63, &mut iwf1.dscp);
    table.set_duration("resolve_interval", SECOND..=86_400 * SECOND, &mut iwf1.resolve_interval);
    table.set("dns_servers", &mut iwf1.dns_servers);
    read_digest(table, &mut iwf1.digest);
    let tls = table.table("tls");
    let port = tls.within("port", 1..=u16::MAX).unwrap_or(5061);
    if table.has("tls") {
        (iwf1.tls_port, iwf1.tls) = (Some(port), read_tls(&tls));
        if port == iwf1.listen.port() {
            tls.error("port", "is that of sip.listen, which plain TCP has; choose another");
        }
    }
    table.set_duration("session_expires", 90 * SECOND..=86_400 * SECOND, &mut iwf1.session_expires);
    read_check_interval(table, "client_check_interval", &mut iwf1.client_check_interval);
    let priorities = table.table("resource_priority");
    let values = &mut iwf1.resource_priority;
    for (key, setting) in [
        ("normal", &mut values.normal),
        ("imminent_peril", &mut values.imminent_peril),
        ("emergency", &mut values.emergency),
    ] {
        let Some(value) = priorities.get::<String>(key) else { continue };
        let is_word = |part: &str| {
            !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        if !value
            .split_once('.')
            .is_some_and(|(namespace, level)| is_word(namespace) && is_word(level))
        {
            priorities.error(key, "must be a namespace and a level, as in \"mcpttp.15\"");
        }
        *setting = Some(value);
    }
}

fn read_digest(table: &Table<'_>, algorithms: &mut Vec<Algorithm>) {
    table.set("digest", algorithms);
    let has_repeats = (1..algorithms.len()).any(|n| algorithms[..n].contains(&algorithms[n]));
    if algorithms.is_empty() || has_repeats {
        table.error("digest", "must list \"MD5\", \"SHA-256\" or both, each once");
    }
}

/// What a peer's challenges are answered with. The user name defaults to that of the node's ID.
fn read_credentials(table: &Table<'_>, iwf1: &iwf1::Settings) -> Option<Credentials> {
    if !table.has("password") {
        table.forbid("digest_user", "without a password");
    }
    let password = secrets::read(table, "password")?;
    let name: Option<String> = table.get("digest_user");
    Some(Credentials::new(name.as_deref().unwrap_or(iwf1.psi.user()), password.expose()))
}

fn read_tls(table: &Table<'_>) -> Option<Tls> {
    let [certificate, key, authorities] = ["certificate", "key", "authorities"].map(|key| {
        let path = table.path(key, &format!("\"{key}.pem\""))?;
        let unread =
            |error| table.error(key, format!("{} cannot be read: {error}", path.display()));
        std::fs::read(&path).map_err(unread).ok()
    });
    let report = |error: TlsError| match error {
        TlsError::Key => table.error("key", error),
        TlsError::Authorities => table.error("authorities", error),
        _ => table.error("certificate", error),
    };
    Tls::new(&certificate?, &key?, &authorities?).map_err(report).ok()
}

/// `key` names one of a peer's addresses.
fn check_host(table: &Table<'_>, key: &str, host: &Host, iwf1: &iwf1::Settings) {
    let Host::Address(address) = host else { return };
    if address.port() == 0 || address.ip().is_unspecified() {
        table.error(key, "must be where the peer listens, as in \"192.0.2.1:5060\"");
    } else if !iwf1.can_reach(*address) {
        table.error(key, "is not of the IP version of sip.listen; change one of them");
    }
}

fn read_tls_name(table: &Table<'_>, transport: Transport, iwf1: &iwf1::Settings) -> Option<String> {
    if transport != Transport::Tls {
        table.forbid("tls_name", "without transport = \"tls\"");
        return None;
    }
    if iwf1.tls_port.is_none() {
        table.error("transport", "needs a certificate; add a [sip.tls] table");
    }
    let name: String = table
        .get("tls_name")
        .or_else(|| Some(table.peek("domain")?.as_str()?.trim().to_owned()))?;
    if !Tls::is_name(&name) {
        table.error("tls_name", "must be the DNS name or IP address in the peer's certificate");
    }
    Some(name)
}

/// A duration, or `false` for no checks in turn.
fn read_check_interval(table: &Table<'_>, key: &'static str, interval: &mut Option<Duration>) {
    if table.peek(key) == Some(false.into()) {
        table.get::<bool>(key);
        *interval = None;
    } else if let Some(interval) = interval {
        table.set_duration(key, SECOND..=3600 * SECOND, interval);
    }
}

fn read_peer(
    table: &Table<'_>,
    system: &mut system::Settings,
    iwf1: &mut iwf1::Settings,
) -> Option<()> {
    let domain: Option<Domain> = table.require("domain", "\"mc.example\"");
    let other_domains: Vec<Domain> = table.get("other_domains").unwrap_or_default();
    let backup: Option<Host> = table.get("backup_address");
    let address: Option<Host> = table.require("address", "\"192.0.2.1:5060\"");
    let transport = table.choice("transport", TRANSPORTS).unwrap_or(Transport::Udp);
    let tls_name = read_tls_name(table, transport, iwf1);
    let mut probe_interval = Duration::from_secs(2);
    table.set_duration("probe_interval", 100..=3600 * SECOND, &mut probe_interval);
    let has_several = backup.is_some() || matches!(address, Some(Host::Service(..)));
    let probed = has_several || table.has("probe_interval");
    let mut check_interval = Some(Duration::from_secs(5));
    read_check_interval(table, "check_interval", &mut check_interval);
    let media = super::media::read_for_peer(table);
    let may_originate = table.get("may_originate").unwrap_or_default();
    let hosts_for = table.get("hosts_for").unwrap_or_default();
    let shares_criteria = table.get("criteria").unwrap_or(true);
    let decides_aliases = table.get("decides_aliases").unwrap_or_default();
    let is_iwf = table.get("iwf").unwrap_or_default();
    let values = table.table("attributes");
    let lower = |key| {
        Some((
            str::to_lowercase(key),
            values.get::<Vec<String>>(key)?.iter().map(|value| value.to_lowercase()).collect(),
        ))
    };
    let attributes = values.keys().into_iter().filter_map(lower).collect();
    let psi: Option<Psi> =
        table.get("psi").or_else(|| default_id(table, "mcptt", domain.as_ref()?).map(Psi::from));
    let [participating_psi, controlling_psi] =
        ["participating_psi", "controlling_psi"].map(|key| table.get(key).or_else(|| psi.clone()));
    let credentials = read_credentials(table, iwf1);
    for (key, named) in domain
        .iter()
        .map(|domain| ("domain", domain))
        .chain(other_domains.iter().map(|other| ("other_domains", other)))
    {
        if *named == system.domain {
            table.error(key, format!("{named} is this node's own domain; give the peer's"));
        } else if system
            .peers
            .iter()
            .any(|peer| peer.domain == *named || peer.other_domains.contains(named))
        {
            table.error(key, format!("an earlier peer has {named} already; remove one of them"));
        }
    }
    let address = address?;
    check_host(table, "address", &address, iwf1);
    backup.iter().for_each(|backup| check_host(table, "backup_address", backup, iwf1));
    let mut peer = system::Peer::new(domain?);
    (peer.other_domains, peer.may_originate) = (other_domains, may_originate);
    peer.decides_aliases = decides_aliases;
    (peer.hosts_for, peer.shares_criteria, peer.is_iwf, peer.attributes) =
        (hosts_for, shares_criteria, is_iwf, attributes);
    peer.proxy = psi.as_ref().and_then(Psi::mcptt_id);
    iwf1.peers.push(iwf1::Peer {
        domain: peer.domain.clone(),
        other_domains: peer.other_domains.clone(),
        participating_psi: participating_psi?,
        controlling_psi: controlling_psi?,
        credentials,
        transport,
        hosts: [address].into_iter().chain(backup).map(|host| host.over(transport)).collect(),
        tls_name,
        probe_interval: probed.then_some(probe_interval),
        check_interval,
        media,
    });
    system.peers.push(peer);
    Some(())
}
