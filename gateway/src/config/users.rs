//! `[[user]]`: a user's rights, facts, account and radio IDs.
//!
//! A user of this node's domain is a radio, a SIP client, or neither. A user of another domain
//! belongs to a peer, and has an entry only for what this node decides: a name, rights, aliases
//! and the IDs under which radios see them.

use std::{collections::BTreeMap, sync::Arc};

use iwf_toml::Keys;
use lmr_adapters::RadioId;
use mcptt_core::{
    GroupId, McpttId,
    system::{self, Profile, UserChange},
};

use super::{calls, lmr::Lmr, peers::is_peers_domain, secrets, table::Table};
use crate::node::{
    iwf1,
    radios::{Identities, settings::Users},
};

/// The keys that only a user of this node's domain can have.
const LOCAL_KEYS: &[&str] = &[
    "affiliations",
    "attributes",
    "location",
    "primary_id",
    "password",
    "sip_id",
    "digest_user",
    "lmr",
    "radio_id",
];

/// Adds the users to the settings and to `facts`, and gives their names.
pub(super) fn read(
    root: &Table<'_>,
    system: &mut system::Settings,
    iwf1: &mut iwf1::Settings,
    lmrs: &mut [Lmr<'_>],
    facts: &mut Vec<(McpttId, UserChange)>,
) -> BTreeMap<McpttId, Arc<str>> {
    // No radio has been named yet, so this knows only the `radios` ranges and the channels.
    let by_range =
        Identities::new(&lmrs.iter().map(|lmr| lmr.settings.clone()).collect::<Vec<_>>());
    // A channel is a user without a table, and can be called from the start.
    for lmr in lmrs.iter() {
        if let Users::Channel(id) = &lmr.settings.users {
            facts.extend(
                [UserChange::Lmr(lmr.settings.name.to_string()), UserChange::Available(true)]
                    .map(|fact| (id.clone(), fact)),
            );
        }
    }
    let mut radio_ids = RadioIds { lmrs, taken: BTreeMap::new() };
    let mut names = BTreeMap::new();
    let mut lines = BTreeMap::new();
    let tables = root.tables("user");
    for table in &tables {
        let Some(id) = table.require::<McpttId>("id", "\"sip:ana@mc.example\"") else {
            table.accept_all();
            continue;
        };
        if let Some(line) = lines.insert(id.clone(), table.line("id")) {
            table.error("id", format!("this user is also on line {line}; merge the two entries"));
        }
        names.extend(table.get::<String>("name").map(|name| (id.clone(), name.into())));
        let mut profile = system.default_profile.clone();
        calls::read_rights(&table.table("rights"), &mut profile);

        if id.is_in(&system.domain) {
            let mut known = read_facts(table, system, &mut profile);
            let in_range = by_range.subscriber(&id).and_then(|subscriber| {
                radio_ids.lmrs.iter().position(|lmr| lmr.settings.id == subscriber.lmr)
            });
            if table.has("radio_id") && in_range.is_some() {
                table.error("radio_id", "this ID is a radio's already, by its [[lmr]]; remove the key or choose another ID");
            }
            if let Some(lmr) = radio_ids.name_radio(table, &id).or(in_range) {
                known.push(UserChange::Lmr(radio_ids.lmrs[lmr].settings.name.to_string()));
                // A radio from another system becomes available only when it is heard here.
                known.push(UserChange::Available(profile.primary_id.is_none()));
                table.forbid("password", "for a radio, which does not register");
            } else if let Some(password) = secrets::read(table, "password") {
                iwf1.clients.passwords.insert(id.clone(), password);
            }
            read_account(table, &id, iwf1);
            facts.extend(known.into_iter().map(|fact| (id.clone(), fact)));
        } else {
            table.set("aliases", &mut profile.functional_aliases);
            if !profile.functional_aliases.iter().all(|alias| alias.is_in(&system.domain)) {
                table.error("aliases", "of a user of another domain must be in this node's domain");
            }
            table.forbid_all(LOCAL_KEYS, "for a user of another domain");
        }
        radio_ids.map_talker(&table.table("radio_ids"), &id, &by_range);
        system.profiles.insert(id, profile);
    }
    for table in &tables {
        check_sip_id(table, iwf1);
    }
    names
}

/// Reads the names under which a client registers, where they are not its MCPTT ID.
fn read_account(table: &Table<'_>, id: &McpttId, iwf1: &mut iwf1::Settings) {
    if !table.has("password") {
        let reason = "for a user without a password, who does not register";
        table.forbid_all(&["sip_id", "digest_user"], reason);
        return;
    }
    if let Some(name) = table.get("digest_user") {
        iwf1.clients.accounts.set_digest_user(id.clone(), name);
    }
    if let Some(sip_id) = table.get("sip_id")
        && let Some(other) = iwf1.clients.accounts.set_public_id(id.clone(), sip_id)
    {
        table.error("sip_id", format!("belongs to {other} already; choose another"));
    }
}

/// A client may also register under its MCPTT ID, so no other user can have that as a SIP identity.
fn check_sip_id(table: &Table<'_>, iwf1: &iwf1::Settings) {
    let uri = |key| table.peek(key)?.as_str()?.parse::<McpttId>().ok();
    if let Some(sip_id) = uri("sip_id").filter(|sip_id| Some(sip_id) != uri("id").as_ref())
        && iwf1.clients.passwords.contains_key(&sip_id)
    {
        table.error("sip_id", "is the id of another user; choose another");
    }
}

/// Reads what criteria and groups know of a local user at start-up.
fn read_facts(
    table: &Table<'_>,
    system: &system::Settings,
    profile: &mut Profile,
) -> Vec<UserChange> {
    table.set("aliases", &mut profile.functional_aliases);
    profile.primary_id = table.get("primary_id");
    let has_peer = |domain| is_peers_domain(system, &domain);
    if profile.primary_id.as_ref().is_some_and(|id| !has_peer(id.domain())) {
        table.error(
            "primary_id",
            "is in no peer's domain; add a [[peer]] for the user's primary system",
        );
    }
    let attributes = table.table("attributes");
    let attribute = |name: &str| {
        UserChange::Attribute(name.to_owned(), attributes.peek(name).map(attribute_text))
    };
    let mut facts: Vec<_> = attributes.accept_all().into_iter().map(attribute).collect();
    facts.push(UserChange::Aliases(profile.functional_aliases.clone()));
    facts.extend(table.get("location").map(UserChange::Stationed));
    for group in table.get::<Vec<GroupId>>("affiliations").unwrap_or_default() {
        if !has_peer(group.domain()) && !system.groups.iter().any(|owned| owned.id == group) {
            table.error(
                "affiliations",
                format!("{group} is neither a peer's nor a [[group]] of this node; add that table"),
            );
        }
        facts.push(UserChange::Affiliated(group, true));
    }
    facts
}

/// Attributes are text, but may be written as a number or a boolean too.
fn attribute_text(value: toml::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Assigns radio IDs, each to one user at most. A system is known by its index in `lmrs`.
struct RadioIds<'l, 'a> {
    lmrs: &'l mut [Lmr<'a>],
    taken: BTreeMap<(usize, RadioId), McpttId>,
}

impl RadioIds<'_, '_> {
    /// Reads `lmr` and `radio_id`, which make the user a radio, and gives that radio's system.
    fn name_radio(&mut self, table: &Table<'_>, user: &McpttId) -> Option<usize> {
        if !table.has("lmr") && !table.has("radio_id") {
            table.accept(&["lmr", "radio_id"]);
            return None;
        }
        let name = table.require::<String>("lmr", "\"city\"");
        table.require::<u32>("radio_id", "3105000")?;
        let lmr = self.find(table, "lmr", &name?)?;
        let radio = self.take(table, "radio_id", lmr, user)?;
        self.lmrs[lmr].settings.named_radios.push((user.clone(), radio));
        Some(lmr)
    }

    /// Reads `radio_ids`: the ID under which each system's radios hear and dial the user.
    fn map_talker(&mut self, table: &Table<'_>, user: &McpttId, by_range: &Identities) {
        for name in table.accept_all() {
            let Some(lmr) = self.find(table, name, name) else { continue };
            let settings = &self.lmrs[lmr].settings;
            let own_system =
                by_range.subscriber(user).is_some_and(|subscriber| subscriber.lmr == settings.id);
            // If the user is a named radio of this system, `name_radio` has just added it.
            if own_system || settings.named_radios.last().is_some_and(|(named, _)| named == user) {
                table.error(
                    name,
                    "this user is a radio of that system, and has an ID there; remove the key",
                );
            } else if let Some(radio) = self.take(table, name, lmr, user) {
                self.lmrs[lmr].settings.mapped.push((user.clone(), radio));
            }
        }
    }

    /// The system called `name`, if it has radio IDs.
    fn find(&self, table: &Table<'_>, key: &str, name: &str) -> Option<usize> {
        let found = self.lmrs.iter().position(|lmr| {
            &*lmr.settings.name == name && lmr.settings.capabilities.max_radio_id.is_some()
        });
        if found.is_none() {
            table.error(
                key,
                format!("no [[lmr]] with radio IDs is called {name:?}; use the name of one"),
            );
        }
        found
    }

    /// Reads a radio ID at `key`, and reserves it for `user`.
    fn take(
        &mut self,
        table: &Table<'_>,
        key: &str,
        lmr: usize,
        user: &McpttId,
    ) -> Option<RadioId> {
        let radio =
            RadioId(table.within(key, 1..=self.lmrs[lmr].settings.capabilities.max_radio_id?)?);
        if let Some(other) = self.taken.insert((lmr, radio), user.clone()) {
            table
                .error(key, format!("radio ID {radio} belongs to {other} already; choose another"));
        }
        Some(radio)
    }
}
