//! `[[user]]`.

use std::{collections::BTreeMap, sync::Arc};

use lmr_adapters::RadioId;
use mcptt_core::{
    GroupId, McpttId,
    system::{self, Profile, UserChange},
};

use super::{calls, lmr::Lmr, secrets, table::Table};
use crate::node::{
    iwf1,
    radios::{Identities, settings::Users},
};

/// Gives the users' names.
pub(super) fn read(
    root: &Table<'_>,
    system: &mut system::Settings,
    iwf1: &mut iwf1::Settings,
    lmrs: &mut [Lmr<'_, '_>],
    facts: &mut Vec<(McpttId, UserChange)>,
) -> BTreeMap<McpttId, Arc<str>> {
    let by_range =
        Identities::new(&lmrs.iter().map(|lmr| lmr.settings.clone()).collect::<Vec<_>>());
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
            table.keys();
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
            let on = radio_ids.name_radio(table, &id).or(in_range);
            if let Some(lmr) = on {
                known.push(UserChange::Lmr(radio_ids.lmrs[lmr].settings.name.to_string()));
                // A visitor has arrived only when it is heard.
                known.push(UserChange::Available(profile.primary_id.is_none()));
                table.forbid("password", "for a radio, which does not register");
            } else if let Some(password) = secrets::read(table, "password") {
                iwf1.passwords.insert(id.clone(), password);
            }
            read_account(table, &id, iwf1);
            facts.extend(known.into_iter().map(|fact| (id.clone(), fact)));
        } else {
            table.set("aliases", &mut profile.functional_aliases);
            if !profile.functional_aliases.iter().all(|alias| alias.is_in(&system.domain)) {
                table.error("aliases", "of a user of another domain must be in this node's domain");
            }
            for key in [
                "affiliations",
                "attributes",
                "location",
                "primary_id",
                "password",
                "sip_id",
                "digest_user",
                "lmr",
                "radio_id",
            ] {
                table.forbid(key, "for a user of another domain");
            }
        }
        radio_ids.map_talker(&table.table("radio_ids"), &id, &by_range);
        system.profiles.insert(id, profile);
    }
    tables.iter().for_each(|table| check_sip_id(table, iwf1));
    names
}

fn read_account(table: &Table<'_>, id: &McpttId, iwf1: &mut iwf1::Settings) {
    if !table.has("password") {
        table.forbid("sip_id", "for a user without a password, who does not register");
        table.forbid("digest_user", "for a user without a password, who does not register");
        return;
    }
    if let Some(name) = table.get("digest_user") {
        iwf1.accounts.set_digest_user(id.clone(), name);
    }
    if let Some(sip_id) = table.get("sip_id")
        && let Some(other) = iwf1.accounts.set_public_id(id.clone(), sip_id)
    {
        table.error("sip_id", format!("belongs to {other} already; choose another"));
    }
}

/// A client may also register under its MCPTT ID, so no other user can have that as a SIP identity.
fn check_sip_id(table: &Table<'_>, iwf1: &iwf1::Settings) {
    let uri = |key| table.peek(key)?.as_str()?.parse::<McpttId>().ok();
    if let Some(sip_id) = uri("sip_id").filter(|sip_id| Some(sip_id) != uri("id").as_ref())
        && iwf1.passwords.contains_key(&sip_id)
    {
        table.error("sip_id", "is the id of another user; choose another");
    }
}

fn read_facts(
    table: &Table<'_>,
    system: &system::Settings,
    profile: &mut Profile,
) -> Vec<UserChange> {
    table.set("aliases", &mut profile.functional_aliases);
    profile.primary_id = table.get("primary_id");
    let has_peer = |domain| {
        system
            .peers
            .iter()
            .any(|peer| peer.domain == domain || peer.other_domains.contains(&domain))
    };
    if profile.primary_id.as_ref().is_some_and(|id| !has_peer(id.domain())) {
        table.error(
            "primary_id",
            "is in no peer's domain; add a [[peer]] for the user's primary system",
        );
    }
    let attributes = table.table("attributes");
    let attribute =
        |name: &str| UserChange::Attribute(name.to_owned(), attributes.peek(name).map(plain));
    let mut facts: Vec<_> = attributes.keys().into_iter().map(attribute).collect();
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

/// An attribute may be written as a number or a boolean too.
fn plain(value: toml::Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Hands out radio IDs, each to one user at most.
struct RadioIds<'l, 't, 'a> {
    lmrs: &'l mut [Lmr<'t, 'a>],
    taken: BTreeMap<(usize, RadioId), McpttId>,
}

impl RadioIds<'_, '_, '_> {
    fn name_radio(&mut self, table: &Table<'_>, user: &McpttId) -> Option<usize> {
        if !table.has("lmr") && !table.has("radio_id") {
            // Both are known keys, for the message about a misspelt one.
            return table.get::<String>("lmr").and(table.get("radio_id"));
        }
        let name = table.require::<String>("lmr", "\"city\"");
        table.require::<u32>("radio_id", "3105000")?;
        let lmr = self.find(table, "lmr", &name?)?;
        let radio = self.take(table, "radio_id", lmr, user)?;
        self.lmrs[lmr].settings.named_radios.push((user.clone(), radio));
        Some(lmr)
    }

    fn map_talker(&mut self, table: &Table<'_>, user: &McpttId, by_range: &Identities) {
        for name in table.keys() {
            let Some(lmr) = self.find(table, name, name) else { continue };
            let settings = &self.lmrs[lmr].settings;
            let own_system =
                by_range.subscriber(user).is_some_and(|subscriber| subscriber.lmr == settings.id);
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

    fn take<'a>(
        &mut self,
        table: &Table<'a>,
        key: &'a str,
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
