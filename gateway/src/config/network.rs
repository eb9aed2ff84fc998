//! `[system]` and `[sip]`: the node's own names and addresses.

use std::time::Duration;

use iwf_toml::{Keys, secs};
use mcptt_core::{Domain, McpttId, system};
use sip_ua::{
    digest::Algorithm,
    net::{Tls, TlsError},
};

use super::{table::Table, value::has_repeats};
use crate::node::iwf1::{self, Psi};

const SIP_PORT: u16 = 5060;
const SIP_TLS_PORT: u16 = 5061;
const DNS_PORT: u16 = 53;

/// Gives the settings that the other tables then add to.
pub(super) fn read(root: &Table<'_>) -> Option<(system::Settings, iwf1::Settings)> {
    let table = root.table("system");
    // A placeholder stands in for a missing domain, so that the rest of the file is checked.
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
    Some((system, iwf1))
}

/// `sip:user@domain`, for a PSI that is not configured.
pub(super) fn default_id(table: &Table<'_>, user: &str, domain: &Domain) -> Option<McpttId> {
    format!("sip:{user}@{domain}").parse().map_err(|_| table.error("domain", "is too long")).ok()
}

fn read_sip(table: &Table<'_>, iwf1: &mut iwf1::Settings) {
    iwf1.listen = table.address("listen", SIP_PORT).unwrap_or(iwf1.listen);
    iwf1.advertise = table.get("advertise");
    iwf1.dscp = table.dscp().unwrap_or(iwf1.dscp);
    table.set_duration("resolve_interval", secs(1)..=secs(86_400), &mut iwf1.resolve_interval);
    iwf1.dns_servers = table.addresses("dns_servers", DNS_PORT).unwrap_or_default();
    read_digest(table, &mut iwf1.clients.digest);
    let tls = table.table("tls");
    let port = tls.within("port", 1..=u16::MAX).unwrap_or(SIP_TLS_PORT);
    if table.has("tls") {
        (iwf1.tls_port, iwf1.tls) = (Some(port), read_tls(&tls));
        if port == iwf1.listen.port() {
            tls.error("port", "is that of sip.listen, which plain TCP has; choose another");
        }
    }
    // RFC 4028 allows no session interval under 90 s.
    table.set_duration("session_expires", secs(90)..=secs(86_400), &mut iwf1.session_expires);
    read_check_interval(table, "client_check_interval", &mut iwf1.client_check_interval);
    read_resource_priority(&table.table("resource_priority"), iwf1);
}

fn read_resource_priority(table: &Table<'_>, iwf1: &mut iwf1::Settings) {
    let values = &mut iwf1.resource_priority;
    for (key, setting) in [
        ("normal", &mut values.normal),
        ("imminent_peril", &mut values.imminent_peril),
        ("emergency", &mut values.emergency),
    ] {
        let Some(value) = table.get::<String>(key) else { continue };
        // The value goes into a header as it is, so nothing else may get through.
        let is_word = |part: &str| {
            !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        if !value
            .split_once('.')
            .is_some_and(|(namespace, level)| is_word(namespace) && is_word(level))
        {
            table.error(key, "must be a namespace and a level, as in \"mcpttp.15\"");
        }
        *setting = Some(value);
    }
}

fn read_digest(table: &Table<'_>, algorithms: &mut Vec<Algorithm>) {
    table.set("digest", algorithms);
    if algorithms.is_empty() || has_repeats(algorithms) {
        table.error("digest", "must list \"MD5\", \"SHA-256\" or both, each once");
    }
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
        // `TlsError::Certificate`, and whatever else a later version of sip-ua may find.
        _ => table.error("certificate", error),
    };
    Tls::new(&certificate?, &key?, &authorities?).map_err(report).ok()
}

/// Reads the time between checks of a dialog, or `false` for no periodic checks.
pub(super) fn read_check_interval(table: &Table<'_>, key: &str, interval: &mut Option<Duration>) {
    if table.is_off(key) {
        *interval = None;
    } else if let Some(interval) = interval {
        table.set_duration(key, secs(1)..=secs(3600), interval);
    }
}
