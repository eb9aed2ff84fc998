//! Checks that no MCPTT ID stands for radios of two LMR systems.
//!
//! Different templates can give the same ID: radio 10 under `sip:1{id}@` is radio 110 under
//! `sip:{id}@`. A range may have 16 million radios, so they are not tried one by one.

use std::ops::RangeInclusive;

use iwf_toml::Keys;
use lmr_adapters::RadioId;
use mcptt_core::McpttId;

use super::Lmr;
use crate::node::radios::settings::{RadioRange, Users};

/// Reports each system that shares an ID with an earlier one, or with the node's own `psi`.
pub(in crate::config) fn check_identities(lmrs: &[Lmr<'_>], psi: &McpttId) {
    for (n, later) in lmrs.iter().enumerate() {
        let key = if later.table.has("radios") { "radios" } else { "mcptt_id" };
        if shared_id(&Users::Channel(psi.clone()), &later.settings.users).is_some() {
            later.table.error(
                key,
                format!("{psi} is system.psi, and cannot be a user too; change one of them"),
            );
        }
        for earlier in &lmrs[..n] {
            if let Some(id) = shared_id(&earlier.settings.users, &later.settings.users) {
                let other = &earlier.settings.name;
                later.table.error(key, format!("overlaps [[lmr]] {other:?}: both have {id}; change an ID range or an mcptt_id"));
            }
        }
    }
}

/// An MCPTT ID that both have, if there is one.
fn shared_id(a: &Users, b: &Users) -> Option<McpttId> {
    match (a, b) {
        (Users::Channel(a), Users::Channel(b)) => (a == b).then(|| a.clone()),
        (Users::Channel(id), Users::Radios(range)) | (Users::Radios(range), Users::Channel(id)) => {
            has(range.as_ref()?, id).then(|| id.clone())
        }
        (Users::Radios(a), Users::Radios(b)) => {
            let (a, b) = (a.as_ref()?, b.as_ref()?);
            same_length(&a.ids).find_map(|ours| {
                same_length(&b.ids).find_map(|theirs| first_shared(a, &ours, b, &theirs))
            })
        }
    }
}

fn has(range: &RadioRange, id: &McpttId) -> bool {
    range.template.radio_id(id).is_some_and(|radio| range.ids.contains(&radio.0))
}

/// Splits a range into runs whose numbers have equally many digits.
fn same_length(ids: &RangeInclusive<u32>) -> impl Iterator<Item = RangeInclusive<u32>> {
    let run = |power: u32| {
        (10_u32.pow(power)).max(*ids.start())
            ..=(10_u32.saturating_pow(power + 1) - 1).min(*ids.end())
    };
    (0..10).map(run).filter(|run| !run.is_empty())
}

/// The first ID that a run of `a` shares with a run of `b`.
///
/// Within a run, MCPTT IDs sort as their numbers do. So the two runs take turns, and each skips by
/// bisection to its first ID that is not below the other's.
fn first_shared(
    a: &RadioRange,
    ours: &RangeInclusive<u32>,
    b: &RadioRange,
    theirs: &RangeInclusive<u32>,
) -> Option<McpttId> {
    let mut candidate = a.template.mcptt_id(RadioId(*ours.start()))?;
    if candidate.as_str().len() != b.template.mcptt_id(RadioId(*theirs.start()))?.as_str().len() {
        return None;
    }
    // The IDs of `{id}-a` and `{id}-b` alternate without meeting, so the loop would visit every one.
    if !may_meet(a, *ours.start(), b, *theirs.start()) {
        return None;
    }
    loop {
        let next = at_or_after(b, theirs, &candidate)?;
        if next == candidate {
            return Some(candidate);
        }
        candidate = at_or_after(a, ours, &next)?;
    }
}

/// The first ID of `run` that does not sort before `wanted`.
fn at_or_after(range: &RadioRange, run: &RangeInclusive<u32>, wanted: &McpttId) -> Option<McpttId> {
    let (mut low, mut high) = (*run.start(), *run.end());
    while low < high {
        let middle = low.midpoint(high);
        if range.template.mcptt_id(RadioId(middle))? < *wanted {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    range.template.mcptt_id(RadioId(low)).filter(|found| found >= wanted)
}

/// Whether the fixed text of two templates allows a shared ID, for numbers as long as these.
fn may_meet(a: &RadioRange, ours: u32, b: &RadioRange, theirs: u32) -> bool {
    let pattern = |range: &RadioRange, id: u32| {
        range.template.to_string().replace("{id}", &"#".repeat(id.to_string().len()))
    };
    let fits = |x: char, y: char| {
        x == y || (x == '#' && y.is_ascii_digit()) || (y == '#' && x.is_ascii_digit())
    };
    pattern(a, ours).chars().zip(pattern(b, theirs).chars()).all(|(x, y)| fits(x, y))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn radios(template: &str, ids: RangeInclusive<u32>) -> Users {
        Users::Radios(Some(RadioRange {
            ids,
            template: format!("sip:{template}@x").parse().unwrap(),
        }))
    }

    #[test]
    fn overlaps_are_those_that_trying_every_radio_finds() {
        let templates = ["{id}", "1{id}", "{id}0", "2{id}1", "a{id}", "{id}a", "0{id}"];
        let ranges = [1..=9, 5..=120, 99..=101, 200..=260];
        let all: Vec<_> = templates
            .iter()
            .flat_map(|t| ranges.iter().map(|ids| radios(t, ids.clone())))
            .collect();
        let mut overlaps = 0;
        for (a, b) in all.iter().flat_map(|a| all.iter().map(move |b| (a, b))) {
            let (Users::Radios(Some(ours)), Users::Radios(Some(theirs))) = (a, b) else {
                unreachable!()
            };
            let naive = ours
                .ids
                .clone()
                .any(|id| has(theirs, &ours.template.mcptt_id(RadioId(id)).unwrap()));
            assert_eq!(shared_id(a, b).is_some(), naive, "{a:?} {b:?}");
            overlaps += usize::from(naive);
        }
        assert!(overlaps > all.len(), "only equal rules overlapped");
    }
}
