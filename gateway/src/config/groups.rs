//! `[[group]]` and `[[preconfigured_group]]`.

use std::collections::BTreeSet;

use iwf_speech::plan::LmrId;
use lmr_adapters::{Destination, Talkgroup};
use mcptt_core::{
    GroupId, McpttId,
    system::{Group, Settings, UserChange},
};

use super::{
    lmr::{self, Lmr},
    table::Table,
};
use crate::node::radios::settings::StandingGroup;

pub(super) fn read<'a>(
    root: &Table<'a>,
    tables: &[Table<'a>],
    system: &mut Settings,
    lmrs: &mut [Lmr<'_, 'a>],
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
        if let (Some(proxy), false) = (&system.proxy, talkgroups.is_empty()) {
            facts.push((proxy.clone(), UserChange::Affiliated(group.id.clone(), true)));
            standing.push(StandingGroup { id: group.id.clone(), talkgroups });
        }
        let is_peers = |id: &GroupId| {
            system
                .peers
                .iter()
                .any(|peer| id.is_in(&peer.domain) || peer.other_domains.contains(&id.domain()))
        };
        if !constituents.iter().all(is_peers) {
            table.error("constituents", "must be groups of peers; add a [[peer]] for each domain");
        }
        if group.id.is_in(&system.domain) {
            group.constituents = constituents;
            system.groups.push(group);
        } else if is_peers(&group.id) {
            ["members", "domains", "constituents"]
                .into_iter()
                .for_each(|key| table.forbid(key, "on a group that a peer owns"));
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

fn read_talkgroup<'a>(table: &Table<'a>, lmrs: &mut [Lmr<'_, 'a>]) -> Option<(LmrId, Destination)> {
    table.get::<toml::Value>("id");
    let lmr = lmr::named(lmrs, table, "lmr")?;
    let destination = match lmr.settings.capabilities.max_talkgroup {
        Some(max) if table.has("id") => {
            Destination::Talkgroup(Talkgroup(table.within("id", 1..=max)?))
        }
        Some(_) => Destination::Talkgroup(Talkgroup(table.require("id", "101")?)),
        None => {
            table.forbid("id", "on a system without talkgroups");
            Destination::Everyone
        }
    };
    lmr.claim(table, if table.has("id") { "id" } else { "lmr" }, destination);
    Some((lmr.settings.id, destination))
}
