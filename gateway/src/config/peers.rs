//! `[[peer]]`: another MC system.
//!
//! Each table gives two entries. The procedures get what the peer may do and whom it speaks for,
//! and IWF-1 gets how it is reached.

use std::collections::BTreeMap;

use iwf_toml::{Keys, ms, secs};
use mcptt_core::{Domain, system};
use sip_ua::{Transport, digest::Credentials, net::Tls};

use super::{
    media,
    network::{default_id, read_check_interval},
    secrets,
    table::Table,
};
use crate::node::iwf1::{self, PeerAddress, Psi};

const TRANSPORTS: &[(&str, Transport)] =
    &[("udp", Transport::Udp), ("tcp", Transport::Tcp), ("tls", Transport::Tls)];

pub(super) fn read(root: &Table<'_>, system: &mut system::Settings, iwf1: &mut iwf1::Settings) {
    for table in root.tables("peer") {
        read_peer(&table, system, iwf1);
    }
}

/// Whether one of the peers that have been read speaks for `domain`.
pub(super) fn is_peers_domain(system: &system::Settings, domain: &Domain) -> bool {
    system.peers.iter().any(|peer| peer.domain == *domain || peer.other_domains.contains(domain))
}

/// Reads every key before it gives up on a missing one, so that no key is reported as unknown.
fn read_peer(
    table: &Table<'_>,
    system: &mut system::Settings,
    iwf1: &mut iwf1::Settings,
) -> Option<()> {
    let domain: Option<Domain> = table.require("domain", "\"mc.example\"");
    let other_domains: Vec<Domain> = table.get("other_domains").unwrap_or_default();
    let backup: Option<PeerAddress> = table.get("backup_address");
    let address: Option<PeerAddress> = table.require("address", "\"192.0.2.1:5060\"");
    let transport = table.choice("transport", TRANSPORTS).unwrap_or(Transport::Udp);
    let tls_name = read_tls_name(table, transport, iwf1);
    // Probes choose between addresses, so a peer with only one is probed only on request.
    let has_several = backup.is_some() || matches!(address, Some(PeerAddress::Service(..)));
    let probe_interval =
        table.duration("probe_interval", ms(100)..=secs(3600)).or(has_several.then_some(secs(2)));
    let mut check_interval = Some(secs(5));
    read_check_interval(table, "check_interval", &mut check_interval);
    let media = media::read_for_peer(table);
    let may_originate = table.get("may_originate").unwrap_or_default();
    let hosts_for = table.get("hosts_for").unwrap_or_default();
    let shares_criteria = table.get("criteria").unwrap_or(true);
    let decides_aliases = table.get("decides_aliases").unwrap_or_default();
    let is_iwf = table.get("iwf").unwrap_or_default();
    let attributes = read_attributes(&table.table("attributes"));
    let psi: Option<Psi> =
        table.get("psi").or_else(|| default_id(table, "mcptt", domain.as_ref()?).map(Psi::from));
    let [participating_psi, controlling_psi] =
        ["participating_psi", "controlling_psi"].map(|key| table.get(key).or_else(|| psi.clone()));
    let credentials = read_credentials(table, iwf1);

    if let Some(domain) = &domain {
        check_domain(table, "domain", domain, system);
    }
    for other in &other_domains {
        check_domain(table, "other_domains", other, system);
    }
    let address = address?;
    check_address(table, "address", &address, iwf1);
    if let Some(backup) = &backup {
        check_address(table, "backup_address", backup, iwf1);
    }

    let mut peer = system::Peer::new(domain?);
    peer.other_domains = other_domains;
    peer.may_originate = may_originate;
    peer.decides_aliases = decides_aliases;
    peer.hosts_for = hosts_for;
    peer.shares_criteria = shares_criteria;
    peer.is_iwf = is_iwf;
    peer.attributes = attributes;
    peer.proxy = psi.as_ref().and_then(Psi::mcptt_id);
    iwf1.peers.push(iwf1::Peer {
        domain: peer.domain.clone(),
        other_domains: peer.other_domains.clone(),
        participating_psi: participating_psi?,
        controlling_psi: controlling_psi?,
        credentials,
        transport,
        addresses: [address].into_iter().chain(backup).map(|host| host.over(transport)).collect(),
        tls_name,
        probe_interval,
        check_interval,
        media,
    });
    system.peers.push(peer);
    Some(())
}

/// Reads the values that the peer's users can have, in lower case, as criteria compare them.
fn read_attributes(table: &Table<'_>) -> BTreeMap<String, Vec<String>> {
    let mut attributes = BTreeMap::new();
    for name in table.accept_all() {
        if let Some(values) = table.get::<Vec<String>>(name) {
            let values = values.iter().map(|value| value.to_lowercase()).collect();
            attributes.insert(name.to_lowercase(), values);
        }
    }
    attributes
}

/// Requests are routed by domain, so each domain may belong to one system only.
fn check_domain(table: &Table<'_>, key: &str, domain: &Domain, system: &system::Settings) {
    if *domain == system.domain {
        table.error(key, format!("{domain} is this node's own domain; give the peer's"));
    } else if is_peers_domain(system, domain) {
        table.error(key, format!("an earlier peer has {domain} already; remove one of them"));
    }
}

/// Checks an IP address of the peer. A name can be checked only when it is resolved.
fn check_address(table: &Table<'_>, key: &str, host: &PeerAddress, iwf1: &iwf1::Settings) {
    let PeerAddress::Address(address) = host else { return };
    if address.port() == 0 || address.ip().is_unspecified() {
        table.error(key, "must be where the peer listens, as in \"192.0.2.1:5060\"");
    } else if !iwf1.can_reach(*address) {
        table.error(key, "is not of the IP version of sip.listen; change one of them");
    }
}

/// Reads the name that the peer's certificate must have, which is its domain by default.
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

/// Reads the credentials with which the peer's digest challenges are answered.
fn read_credentials(table: &Table<'_>, iwf1: &iwf1::Settings) -> Option<Credentials> {
    if !table.has("password") {
        table.forbid("digest_user", "without a password");
        return None;
    }
    let name: Option<String> = table.get("digest_user");
    let password = secrets::read(table, "password")?;
    Some(Credentials::new(name.as_deref().unwrap_or(iwf1.psi.user()), password.expose()))
}
