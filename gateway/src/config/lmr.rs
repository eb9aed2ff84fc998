//! `[[lmr]]`. The gateway reads the keys that every kind has, and the adapter reads the rest.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use iwf_speech::plan::{LmrId, LmrSpeech, Vocoder};
use lmr_adapters::{
    Adapter, AdapterKind, Capabilities, Codec, Destination, RadioId, Setup, Talkgroup,
};
use mcptt_core::{Domain, McpttId};
use toml::Value;

use super::{Config, secrets, table::Table, triggers};
use crate::node::radios::settings::{
    Confirm, Dial, IdTemplate, LmrSettings, RadioRange, Reach, Users,
};

/// An adapter, and what it was made from.
#[derive(Clone)]
pub(crate) struct Configured {
    pub adapter: Arc<dyn Adapter>,
    kind: &'static str,
    setup: Setup,
}

impl Configured {
    #[cfg(test)]
    pub(crate) fn setup(&self) -> &Setup {
        &self.setup
    }

    fn runs_like(&self, other: &Self) -> bool {
        let same_talkgroups = self.setup == other.setup || !self.adapter.reads_talkgroups();
        self.kind == other.kind && self.setup.keys == other.setup.keys && same_talkgroups
    }
}

/// The keys may hold a password.
impl std::fmt::Debug for Configured {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.kind)
    }
}

/// An `[[lmr]]` table that could be read.
pub(super) struct Lmr<'t, 'a> {
    pub table: &'t Table<'a>,
    pub settings: LmrSettings,
    pub adapter: Configured,
    /// The addresses that triggers and groups have taken so far.
    taken: BTreeSet<Destination>,
}

impl Lmr<'_, '_> {
    /// Gives an address its one meaning. `table` and `key` are where it is named.
    pub(super) fn claim(&mut self, table: &Table<'_>, key: &str, destination: Destination) {
        let taken = match destination {
            Destination::Talkgroup(talkgroup) => self.settings.pool.contains(&talkgroup),
            Destination::Radio(id) => {
                let users = self.settings.mapped.iter().chain(&self.settings.named_radios);
                users.into_iter().any(|(_, radio)| *radio == id)
                    || self.settings.release_dial == Some(Dial::Id(id))
            }
            _ => false,
        };
        if taken || !self.taken.insert(destination) {
            table.error(
                key,
                format!("has another use on {:?} already; choose a free one", self.settings.name),
            );
        }
    }
}

/// The system that `key` names.
pub(super) fn named<'l, 't, 'a>(
    lmrs: &'l mut [Lmr<'t, 'a>],
    table: &Table<'a>,
    key: &'a str,
) -> Option<&'l mut Lmr<'t, 'a>> {
    let name: String = table.require(key, "\"city\"")?;
    let found = lmrs.iter_mut().find(|lmr| *lmr.settings.name == name);
    if found.is_none() {
        table.error(key, format!("no valid [[lmr]] is called {name:?}; use the name of one"));
    }
    found
}

/// A talkgroup that a trigger or a standing group uses.
pub(super) struct InUse {
    lmr: String,
    talkgroup: Talkgroup,
    standing: bool,
    home: bool,
}

/// Adapters are told these talkgroups before the tables that name them can be checked.
pub(super) fn in_use(triggers: &[Table<'_>], groups: &[Table<'_>], domain: &Domain) -> Vec<InUse> {
    let entry = |lmr: Option<&Value>, talkgroup: Option<&Value>, standing, home| {
        let talkgroup = Talkgroup(talkgroup?.as_integer()?.try_into().ok()?);
        Some(InUse { lmr: lmr?.as_str()?.to_owned(), talkgroup, standing, home })
    };
    let of_trigger = |table: &Table<'_>| {
        entry(table.peek("lmr").as_ref(), table.peek("talkgroup").as_ref(), false, true)
    };
    let mut all: Vec<_> = triggers.iter().filter_map(of_trigger).collect();
    for table in groups {
        let id = table.peek("id").and_then(|id| id.as_str()?.parse::<McpttId>().ok());
        let home = id.is_some_and(|id| id.is_in(domain));
        let list =
            table.peek("talkgroups").and_then(|list| list.as_array().cloned()).unwrap_or_default();
        all.extend(
            list.iter().filter_map(|item| entry(item.get("lmr"), item.get("id"), true, home)),
        );
    }
    all
}

/// A system keeps its ID from the `running` configuration if its adapter can run on. No other gets
/// an ID that has been used.
pub(super) fn read<'t, 'a>(
    tables: &'t [Table<'a>],
    kinds: &[AdapterKind],
    domain: &Domain,
    in_use: &[InUse],
    running: Option<&Config>,
) -> Vec<Lmr<'t, 'a>> {
    let mut names = BTreeSet::new();
    let read = |(table, id): (&'t Table<'a>, u32)| {
        let name: Option<String> = table.require("name", "\"city\"");
        if name.as_ref().is_some_and(|name| !names.insert(name.clone())) {
            table.error("name", "an earlier [[lmr]] has this name; choose another");
        }
        let pool = table.get::<Vec<u32>>("talkgroup_pool").unwrap_or_default();
        let pool: Vec<_> = pool.into_iter().map(Talkgroup).collect();
        let mut setup = Setup::default();
        let here = || in_use.iter().filter(|used| Some(&used.lmr) == name.as_ref());
        setup.home_talkgroups = pool
            .iter()
            .copied()
            .chain(here().filter(|used| used.home).map(|used| used.talkgroup))
            .collect();
        setup.standing_talkgroups =
            here().filter(|used| used.standing).map(|used| used.talkgroup).collect();
        let Some(adapter) = configure(table, kinds, setup) else {
            // What else the table may hold depends on the adapter.
            GATEWAY_KEYS.iter().for_each(|key| drop(table.get::<Value>(key)));
            return None;
        };
        let capabilities = adapter.adapter.capabilities();
        let kept = running.into_iter().flat_map(Config::lmrs).find(|(system, earlier)| {
            name.as_deref() == Some(&system.name) && earlier.runs_like(&adapter)
        });
        let mut settings = LmrSettings {
            id: kept.map_or(LmrId(id), |(system, _)| system.id),
            kind: adapter.kind,
            name: name.unwrap_or_default().into(),
            speech: read_speech(table, capabilities.codec),
            users: read_users(table, &capabilities, domain).unwrap_or(Users::Radios(None)),
            named_radios: Vec::new(),
            mapped: Vec::new(),
            default_radio_id: RadioId(1),
            pool,
            reach: Reach::Pool,
            confirm: read_confirm(table, &capabilities),
            floor_wait: Duration::from_secs(5),
            trigger_limit: table.within("trigger_limit", 1..=1000).unwrap_or(3),
            release_dial: triggers::read_dial(table, "release_dial", &capabilities),
            capabilities,
        };
        read_addressing(table, &mut settings);
        table.set_duration("floor_wait", 100..=60_000, &mut settings.floor_wait);
        Some(Lmr { table, settings, adapter, taken: BTreeSet::new() })
    };
    tables.iter().zip(running.map_or(0, |running| running.next_lmr)..).filter_map(read).collect()
}

const GATEWAY_KEYS: &[&str] = &[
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

fn configure(table: &Table<'_>, kinds: &[AdapterKind], mut setup: Setup) -> Option<Configured> {
    let choices: Vec<_> = kinds.iter().map(|kind| (kind.name, kind)).collect();
    if !table.has("kind") {
        table.require::<String>("kind", "\"dmr-homebrew\"");
    }
    let Some(kind) = table.choice("kind", &choices) else {
        table.keys();
        return None;
    };
    setup.keys =
        kind.keys.iter().filter_map(|&key| Some((key.to_owned(), table.get(key)?))).collect();
    if setup.keys.contains_key("password") {
        // One that is wrong has been reported, and must not be reported again as missing.
        let password = secrets::read(table, "password");
        let password =
            password.as_ref().map(|password| password.expose()).filter(|text| !text.is_empty());
        setup.keys.insert("password".to_owned(), password.unwrap_or("unread").into());
    }
    let report = |errors: Vec<lmr_adapters::SetupError>| {
        errors.iter().for_each(|error| table.error(&error.key, &error.message))
    };
    let adapter = (kind.configure)(&setup).map_err(report).ok()?.into();
    Some(Configured { adapter, kind: kind.name, setup })
}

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
    let [first, last] =
        [("first", "3100000"), ("last", "3100999")].map(|(key, example)| match radios.has(key) {
            true => radios.within(key, 1..=max),
            false => radios.require(key, example),
        });
    let template: IdTemplate = radios.require("mcptt_id", &format!("\"sip:{{id}}@{domain}\""))?;
    let ids = first?..=last?;
    must_be_ours(&radios, &template.mcptt_id(RadioId(max))?);
    if ids.is_empty() {
        radios.error("last", "is below `first`; swap them");
    }
    Some(Users::Radios(Some(RadioRange { ids, template })))
}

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

fn read_confirm(table: &Table<'_>, capabilities: &Capabilities) -> Confirm {
    if table.choice("confirm", &[("none", false), ("call-alert", true)]) != Some(true) {
        ["alert_attempts", "alert_interval"]
            .into_iter()
            .for_each(|key| table.forbid(key, "without confirm = \"call-alert\""));
        return Confirm::None;
    }
    if !capabilities.acknowledgement {
        table.error("confirm", "radios of this kind of system do not acknowledge; use \"none\"");
    }
    let mut interval = Duration::from_secs(2);
    table.set_duration("alert_interval", 200..=60_000, &mut interval);
    Confirm::CallAlert { attempts: table.within("alert_attempts", 1..=20).unwrap_or(3), interval }
}

fn read_speech(table: &Table<'_>, codec: Codec) -> LmrSpeech {
    let gain = |key| table.within(key, -30.0..=30.0).unwrap_or_default();
    let vocoder = if codec == Codec::Pcm {
        ["vocoder", "ambeservers"]
            .into_iter()
            .for_each(|key| table.forbid(key, "on a system that carries PCM"));
        Vocoder::None
    } else {
        read_vocoder(table)
    };
    LmrSpeech {
        codec,
        vocoder,
        gain_to_radios_db: gain("gain_to_radios_db"),
        gain_from_radios_db: gain("gain_from_radios_db"),
    }
}

fn read_vocoder(table: &Table<'_>) -> Vocoder {
    let choices = [
        ("software", Vocoder::Software),
        ("ambeserver", Vocoder::AmbeServer(Vec::new())),
        ("none", Vocoder::None),
    ];
    let chosen = table.choice("vocoder", &choices);
    if chosen.is_none() && table.has("vocoder") {
        // Whether the other key is a mistake too depends on what was meant.
        table.get::<Value>("ambeservers");
        return Vocoder::None;
    }
    let mut vocoder = chosen.unwrap_or(Vocoder::Software);
    if let Vocoder::AmbeServer(addresses) = &mut vocoder {
        *addresses =
            table.get("ambeservers").unwrap_or_else(|| vec![([127, 0, 0, 1], 2460).into()]);
        if addresses.is_empty() {
            table.error("ambeservers", "is empty; list a server, as in [\"127.0.0.1:2460\"]");
        }
    } else {
        table.forbid("ambeservers", "without vocoder = \"ambeserver\"");
    }
    if vocoder == Vocoder::Software && !cfg!(feature = "soft-vocoder") {
        table.error(
            "vocoder",
            "this build has no software vocoder; build with `--features soft-vocoder`, \
             or use a hardware one with vocoder = \"ambeserver\"",
        );
    }
    vocoder
}
