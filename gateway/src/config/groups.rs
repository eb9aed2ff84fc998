//! `[[group]]` and `[[preconfigured_group]]`.

use std::collections::BTreeSet;

use iwf_speech::plan::LmrId;
use iwf_toml::Keys;
use lmr_adapters::{Destination, Talkgroup};
use mcptt_core::{
    GroupId, McpttId,
    system::{Group, Settings, UserChange},
};

use super::{
    lmr::{self, Lmr},
    peers::is_peers_domain,
    table::Table,
};
use crate::node::radios::settings::StandingGroup;

/// Adds the groups that this node owns to `system`, and gives those that are patched to radios.
pub(super) fn read(
    root: &Table<'_>,
    tables: &[Table<'_>],
    system: &mut Settings,
    lmrs: &mut [Lmr<'_>],
    facts: &mut Vec<(McpttId, UserChange)>,
) -> Vec<StandingGroup> {
    system.preconfigured_groups =
        root.tables("preconfigured_group").iter().filter_map(read_members).collect();
    let mut standing = Vec::new();
    let mut seen = BTreeSet::new();
    for table in tables {
        let talkgroups: Vec<_> = table
            .tables("talkgroups")
            .iter()
            .filter_map(|entry| read_talkgroup(entry, lmrs))
            .collect();
        let constituents: Vec<GroupId> = table.get("constituents").unwrap_or_default();
        let is_chat = table.get("chat").unwrap_or_default();
        let Some(mut group) = read_members(table) else { continue };
        if is_chat {
            table.forbid("constituents", "on a chat group, whose members join by themselves");
            system.chat_groups.insert(group.id.clone());
        }
        if !seen.insert(group.id.clone()) {
            table.error("id", "an earlier [[group]] has this ID; merge the two");
        }
        // The gateway affiliates once for all the radios on the talkgroups, under its own ID.
        if !talkgroups.is_empty()
            && let Some(proxy) = &system.proxy
        {
            facts.push((proxy.clone(), UserChange::Affiliated(group.id.clone(), true)));
            standing.push(StandingGroup { id: group.id.clone(), talkgroups });
        }
        let belongs_to_peer = |id: &GroupId| is_peers_domain(system, &id.domain());
        if !constituents.iter().all(belongs_to_peer) {
            table.error("constituents", "must be groups of peers; add a [[peer]] for each domain");
        }
        if group.id.is_in(&system.domain) {
            group.constituents = constituents;
            system.groups.push(group);
        } else if belongs_to_peer(&group.id) {
            table
                .forbid_all(&["members", "domains", "constituents"], "on a group that a peer owns");
        } else {
            table.error(
                "id",
                "is neither in this node's domain nor in a peer's; add a [[peer]] for it",
            );
        }
    }
    standing
}

fn read_members(table: &Table<'_>) -> Option<Group> {
    let members = table.get("members").unwrap_or_default();
    let domains = table.get("domains").unwrap_or_default();
    let mut group = Group::new(table.require("id", "\"sip:fire-1@mc.example\"")?);
    (group.members, group.domains) = (members, domains);
    Some(group)
}

/// Reads one item of `talkgroups`, and claims its address.
fn read_talkgroup(table: &Table<'_>, lmrs: &mut [Lmr<'_>]) -> Option<(LmrId, Destination)> {
    table.accept(&["id"]);
    let lmr = lmr::named_in(lmrs, table)?;
    let destination = match lmr.settings.capabilities.max_talkgroup {
        Some(max) => {
            table.must_have("id", "it", "101");
            Destination::Talkgroup(Talkgroup(table.within("id", 1..=max)?))
        }
        None => {
            table.forbid("id", "on a system without talkgroups");
            Destination::Everyone
        }
    };
    lmr.claim(table, if table.has("id") { "id" } else { "lmr" }, destination);
    Some((lmr.settings.id, destination))
}
