//! Hands an adapter its keys and talkgroups, and reports its mistakes at their lines.

use std::{fmt, sync::Arc};

use iwf_common::Secret;
use iwf_toml::{Keys, Number};
use lmr_adapters::{Adapter, AdapterKind, Setup, Talkgroup};
use mcptt_core::{Domain, McpttId};
use toml::Value;

use crate::config::{secrets, table::Table};

/// An adapter, and what it was made from.
#[derive(Clone)]
pub(crate) struct Configured {
    pub adapter: Arc<dyn Adapter>,
    pub(super) kind: &'static str,
    setup: Setup,
}

impl Configured {
    #[cfg(test)]
    pub(crate) fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Whether this adapter can keep running when a reload gives `next` in its place.
    pub(super) fn can_stand_for(&self, next: &Self) -> bool {
        let same_talkgroups = self.setup == next.setup || !self.adapter.reads_talkgroups();
        self.kind == next.kind && self.setup.keys == next.setup.keys && same_talkgroups
    }
}

/// Shows only the kind, because the keys may hold a password.
impl fmt::Debug for Configured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind)
    }
}

/// A talkgroup that a trigger or a standing group uses.
pub(in crate::config) struct TalkgroupUse {
    lmr: String,
    talkgroup: Talkgroup,
    /// It belongs to a standing group, and not to a trigger.
    is_standing: bool,
    /// The gateway owns it. The talkgroup of a peer's group is homed in the radio system.
    is_home: bool,
}

/// Finds the talkgroups that `[[trigger]]` and `[[group]]` tables name.
///
/// An adapter needs its talkgroups to be made, but those tables can be checked only against the
/// capabilities of a finished adapter. So this looks ahead, and skips what is wrong. The mistakes
/// are reported when the tables are read.
pub(in crate::config) fn talkgroup_uses(
    triggers: &[Table<'_>],
    groups: &[Table<'_>],
    domain: &Domain,
) -> Vec<TalkgroupUse> {
    let talkgroup_use = |lmr: Option<&Value>, talkgroup: Option<&Value>, is_standing, is_home| {
        let talkgroup = Talkgroup(u32::from_value(talkgroup?)?);
        Some(TalkgroupUse { lmr: lmr?.as_str()?.to_owned(), talkgroup, is_standing, is_home })
    };
    let mut uses = Vec::new();
    for table in triggers {
        let (lmr, talkgroup) = (table.peek("lmr"), table.peek("talkgroup"));
        uses.extend(talkgroup_use(lmr.as_ref(), talkgroup.as_ref(), false, true));
    }
    for table in groups {
        let id = table.peek("id").and_then(|id| id.as_str()?.parse::<McpttId>().ok());
        let is_home = id.is_some_and(|id| id.is_in(domain));
        let Some(Value::Array(items)) = table.peek("talkgroups") else { continue };
        for item in items {
            uses.extend(talkgroup_use(item.get("lmr"), item.get("id"), true, is_home));
        }
    }
    uses
}

/// The talkgroups of the system `name`, in a [`Setup`] that has no keys yet.
pub(super) fn setup(name: &str, pool: &[Talkgroup], uses: &[TalkgroupUse]) -> Setup {
    let mut setup = Setup::default();
    setup.home_talkgroups = pool.to_vec();
    for used in uses.iter().filter(|used| used.lmr == name) {
        if used.is_home {
            setup.home_talkgroups.push(used.talkgroup);
        }
        if used.is_standing {
            setup.standing_talkgroups.push(used.talkgroup);
        }
    }
    setup
}

/// Makes the adapter that the table's `kind` names.
pub(super) fn configure(
    table: &Table<'_>,
    kinds: &[AdapterKind],
    mut setup: Setup,
) -> Option<Configured> {
    let choices: Vec<_> = kinds.iter().map(|kind| (kind.name, kind)).collect();
    table.must_have("kind", "it", "\"dmr-homebrew\"");
    let Some(kind) = table.choice("kind", &choices) else {
        // Without a kind there is no telling which keys are unknown.
        table.accept_all();
        return None;
    };
    setup.keys =
        kind.keys.iter().filter_map(|&key| Some((key.to_owned(), table.value(key)?))).collect();
    if let Some(password) = setup.keys.get_mut("password") {
        // A password that cannot be fetched has been reported. The adapter gets a placeholder, so
        // that it checks its other keys and does not report this one again.
        let secret = secrets::read(table, "password");
        *password = secret.as_ref().map_or("unread", Secret::expose).into();
    }
    match (kind.configure)(&setup) {
        Ok(adapter) => Some(Configured { adapter: adapter.into(), kind: kind.name, setup }),
        Err(errors) => {
            for error in errors {
                table.error(&error.key, &error.message);
            }
            None
        }
    }
}
