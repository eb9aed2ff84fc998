//! `[[lmr]]`. The gateway reads the keys that every kind has, and the adapter reads the rest.
//!
//! The adapter is made first, because its capabilities decide which of the gateway's keys apply
//! and what values they may have.

mod adapter;
mod identity_check;
mod speech;

use std::collections::BTreeSet;

use iwf_speech::plan::LmrId;
use iwf_toml::{Keys, ms, secs};
use lmr_adapters::{AdapterKind, Capabilities, Destination, RadioId, Talkgroup};
use mcptt_core::{Domain, McpttId};

use self::adapter::TalkgroupUse;
pub(super) use self::{
    adapter::{Configured, talkgroup_uses},
    identity_check::check_identities,
};
use super::table::Table;
use crate::node::radios::settings::{
    Confirm, Dial, IdTemplate, LmrSettings, RadioRange, Reach, Users,
};

/// The gateway's keys that cannot be judged without an adapter.
const KEYS_AFTER_ADAPTER: &[&str] = &[
    "radios",
    "mcptt_id",
    "default_radio_id",
    "reach",
    "confirm",
    "alert_attempts",
    "alert_interval",
    "trigger_limit",
    "release_dial",
    "ambeservers",
    "vocoder",
    "gain_to_radios_db",
    "gain_from_radios_db",
    "floor_wait",
];

/// An `[[lmr]]` table whose adapter could be made. The tables that are read later add to its
/// settings.
pub(super) struct Lmr<'a> {
    table: &'a Table<'a>,
    pub settings: LmrSettings,
    pub adapter: Configured,
    /// The addresses that triggers and groups have claimed so far.
    claimed: BTreeSet<Destination>,
}

impl Lmr<'_> {
    /// Reserves an address for a trigger or a group, and reports a mistake at `key` of `table` if
    /// it has another use. A transmission to an address with two uses would be ambiguous.
    pub(super) fn claim(&mut self, table: &Table<'_>, key: &str, destination: Destination) {
        if self.is_reserved(destination) || !self.claimed.insert(destination) {
            table.error(
                key,
                format!("has another use on {:?} already; choose a free one", self.settings.name),
            );
        }
    }

    /// Whether the pool, a user or `release_dial` has this address.
    fn is_reserved(&self, destination: Destination) -> bool {
        let LmrSettings { pool, mapped, named_radios, release_dial, .. } = &self.settings;
        if let Destination::Radio(id) = destination {
            return mapped.iter().chain(named_radios).any(|(_, radio)| *radio == id)
                || *release_dial == Some(Dial::Id(id));
        }
        pool.iter().any(|&talkgroup| destination == Destination::Talkgroup(talkgroup))
    }
}

/// The system that the key `lmr` of another table names.
pub(super) fn named_in<'l, 'a>(
    lmrs: &'l mut [Lmr<'a>],
    table: &Table<'_>,
) -> Option<&'l mut Lmr<'a>> {
    let name: String = table.require("lmr", "\"city\"")?;
    let found = lmrs.iter_mut().find(|lmr| *lmr.settings.name == name);
    if found.is_none() {
        table.error("lmr", format!("no valid [[lmr]] is called {name:?}; use the name of one"));
    }
    found
}

/// Reads the tables, and numbers their systems from `first_id`.
pub(super) fn read<'a>(
    tables: &'a [Table<'a>],
    kinds: &[AdapterKind],
    domain: &Domain,
    uses: &[TalkgroupUse],
    first_id: u32,
) -> Vec<Lmr<'a>> {
    let mut names = BTreeSet::new();
    let mut lmrs = Vec::new();
    for (table, id) in tables.iter().zip(first_id..) {
        let name: String = table.require("name", "\"city\"").unwrap_or_default();
        if !name.is_empty() && !names.insert(name.clone()) {
            table.error("name", "an earlier [[lmr]] has this name; choose another");
        }
        let pool = table.get::<Vec<u32>>("talkgroup_pool").unwrap_or_default();
        let pool: Vec<_> = pool.into_iter().map(Talkgroup).collect();
        let setup = adapter::setup(&name, &pool, uses);
        let Some(adapter) = adapter::configure(table, kinds, setup) else {
            table.accept(KEYS_AFTER_ADAPTER);
            continue;
        };
        let capabilities = adapter.adapter.capabilities();
        let mut settings = LmrSettings {
            id: LmrId(id),
            kind: adapter.kind,
            name: name.into(),
            speech: speech::read(table, capabilities.codec),
            users: read_users(table, &capabilities, domain).unwrap_or(Users::Radios(None)),
            named_radios: Vec::new(),
            mapped: Vec::new(),
            default_radio_id: RadioId(1),
            pool,
            reach: Reach::Pool,
            confirm: read_confirm(table, &capabilities),
            floor_wait: secs(5),
            trigger_limit: table.within("trigger_limit", 1..=1000).unwrap_or(3),
            release_dial: read_dial(table, "release_dial", &capabilities),
            capabilities,
        };
        read_addressing(table, &mut settings);
        table.set_duration("floor_wait", ms(100)..=secs(60), &mut settings.floor_wait);
        lmrs.push(Lmr { table, settings, adapter, claimed: BTreeSet::new() });
    }
    lmrs
}

/// Gives a system the ID that it has among the `running` ones, if its adapter can keep running.
///
/// A reload restarts exactly the systems whose IDs are new. An ID is never used again, so that a
/// late event of a stopped adapter cannot be taken for one of its successor.
pub(super) fn keep_ids<'r>(
    lmrs: &mut [Lmr<'_>],
    running: impl Iterator<Item = (&'r LmrSettings, &'r Configured)>,
) {
    for (system, adapter) in running {
        let Some(lmr) = lmrs.iter_mut().find(|lmr| lmr.settings.name == system.name) else {
            tracing::debug!(lmr = %system.name, "the new configuration has no such system");
            continue;
        };
        let keeps_running = adapter.can_stand_for(&lmr.adapter);
        tracing::debug!(lmr = %system.name, keeps_running, "compared with the running adapter");
        if keeps_running {
            lmr.settings.id = system.id;
        }
    }
}

/// Reads who the system's users are: a range of radios, or one channel.
fn read_users(table: &Table<'_>, capabilities: &Capabilities, domain: &Domain) -> Option<Users> {
    let must_be_ours = |table: &Table<'_>, id: &McpttId| {
        if !id.is_in(domain) {
            table
                .error("mcptt_id", format!("must be in this node's domain; end it with @{domain}"));
        }
    };
    let Some(max) = capabilities.max_radio_id else {
        table.forbid("radios", "on a channel without addresses, which is one user");
        let id = table.require("mcptt_id", &format!("\"sip:channel-1@{domain}\""))?;
        must_be_ours(table, &id);
        return Some(Users::Channel(id));
    };
    table.forbid("mcptt_id", "here, since each radio has its own under `radios`");
    let radios = table.table("radios");
    if !table.has("radios") {
        return Some(Users::Radios(None));
    }
    radios.must_have("first", "it", "3100000");
    radios.must_have("last", "it", "3100999");
    let [first, last] = ["first", "last"].map(|key| radios.within(key, 1..=max));
    let template: IdTemplate = radios.require("mcptt_id", &format!("\"sip:{{id}}@{domain}\""))?;
    let ids = first?..=last?;
    must_be_ours(&radios, &template.mcptt_id(RadioId(max))?);
    if ids.is_empty() {
        radios.error("last", "is below `first`; swap them");
    }
    Some(Users::Radios(Some(RadioRange { ids, template })))
}

/// Reads the source ID of the gateway's transmissions, and how members are addressed.
fn read_addressing(table: &Table<'_>, settings: &mut LmrSettings) {
    let max_radio_id = settings.capabilities.max_radio_id.unwrap_or(u32::MAX);
    table.set_within("default_radio_id", 1..=max_radio_id, &mut settings.default_radio_id.0);
    if settings.capabilities.filters_sources && !table.has("default_radio_id") {
        table.warning(
            "default_radio_id",
            "is not set, so talkers without an ID of their own go out as subscriber 1, which most \
             networks discard; set it to an ID that the far end admits",
        );
    }
    settings.reach = table
        .choice("reach", &[("pool", Reach::Pool), ("private", Reach::Private)])
        .unwrap_or(Reach::Pool);
    if settings.reach == Reach::Private && !settings.capabilities.private_calls {
        table.error("reach", "this kind of system has no private calls; remove the key");
    }
    let Some(max) = settings.capabilities.max_talkgroup else {
        return table.forbid("talkgroup_pool", "on a system without talkgroups");
    };
    let mut seen = BTreeSet::new();
    for &talkgroup in &settings.pool {
        if !(1..=max).contains(&talkgroup.0) {
            table.error("talkgroup_pool", format!("{talkgroup} is no talkgroup; use 1 to {max}"));
        } else if !seen.insert(talkgroup) {
            table.error("talkgroup_pool", format!("{talkgroup} is listed twice; remove one"));
        }
    }
    if settings.pool.is_empty() && settings.reach == Reach::Pool {
        table.warning("talkgroup_pool", "is empty, so these radios cannot be called ad hoc");
    }
}

/// Reads what must happen before a radio's leg is answered.
fn read_confirm(table: &Table<'_>, capabilities: &Capabilities) -> Confirm {
    if table.choice("confirm", &[("none", false), ("call-alert", true)]) != Some(true) {
        table.forbid_all(&["alert_attempts", "alert_interval"], "without confirm = \"call-alert\"");
        return Confirm::None;
    }
    if !capabilities.acknowledgement {
        table.error("confirm", "radios of this kind of system do not acknowledge; use \"none\"");
    }
    let interval = table.duration("alert_interval", ms(200)..=secs(60)).unwrap_or(secs(2));
    Confirm::CallAlert { attempts: table.within("alert_attempts", 1..=20).unwrap_or(3), interval }
}

/// Reads what a radio dials: an ID on a system with addresses, and DTMF keys on any other.
pub(super) fn read_dial(table: &Table<'_>, key: &str, capabilities: &Capabilities) -> Option<Dial> {
    if let Some(max) = capabilities.max_radio_id {
        if !capabilities.private_calls && !capabilities.acknowledgement {
            table.forbid(key, "on a system without private calls or call alerts");
        }
        return table.within(key, 1..=max).map(|id| Dial::Id(RadioId(id)));
    }
    let keys = table.get::<String>(key)?.to_ascii_uppercase();
    if keys.len() > 16 || !keys.chars().all(|key| "0123456789*#ABCD".contains(key)) {
        table.error(key, "must be up to 16 DTMF keys, as in \"*91\"");
    }
    Some(Dial::Dtmf(keys))
}
