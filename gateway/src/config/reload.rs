//! What a running node needs to move from one configuration to the next.

use std::collections::BTreeMap;

use mcptt_core::{McpttId, system::UserChange};

use super::{Config, ConfigError};

impl Config {
    /// Reads the file again, for a node that runs with `self`. It fails if the file has a mistake,
    /// or changes a setting that is used only at start-up, such as the address of a socket.
    pub(crate) fn reload(&self) -> Result<Self, ConfigError> {
        let Some((path, kinds)) = &self.source else {
            return Err(ConfigError::one(
                "configuration",
                None,
                "was not read from a file".to_owned(),
            ));
        };
        let next = Self::load_after(path, kinds, Some(self))?;
        let (before, after) = (&self.iwf1, &next.iwf1);
        let fixed = [
            ("system.domain", self.system.domain == next.system.domain),
            ("system.psi", before.asserted_psi == after.asserted_psi),
            ("sip.listen", before.listen == after.listen),
            ("sip.advertise", before.advertise == after.advertise),
            ("sip.dscp", before.dscp == after.dscp),
            ("sip.session_expires", before.session_expires == after.session_expires),
            ("sip.tls.port", before.tls_port == after.tls_port),
            ("media", self.media == next.media),
            ("limits", before.limits == after.limits),
            ("ops.listen", self.operation.listen == next.operation.listen),
        ];
        let changed: Vec<_> = fixed.iter().filter(|(_, same)| !same).map(|(key, _)| *key).collect();
        if changed.is_empty() {
            return Ok(next);
        }
        let why =
            format!("{}: cannot change in a running node; undo it, or restart", changed.join(", "));
        Err(ConfigError::one(&path.display().to_string(), None, why))
    }

    /// The changes that turn the facts of `earlier` into those of this configuration.
    ///
    /// A fact that is the same in both is left out. The node may have learnt something newer, from
    /// a radio or through the admin API, and repeating the fact would undo that.
    pub(crate) fn facts_since(&self, earlier: &Self) -> Vec<(McpttId, UserChange)> {
        let (before, after) = (by_subject(&earlier.facts), by_subject(&self.facts));
        let mut changes = Vec::new();
        for (key @ (user, _), &fact) in &after {
            if before.get(key) != Some(&fact) {
                changes.push(((*user).clone(), fact.clone()));
            }
        }
        for key @ (user, subject) in before.keys() {
            if !after.contains_key(key)
                && let Some(change) = undo(subject)
            {
                changes.push(((*user).clone(), change));
            }
        }
        tracing::debug!(count = changes.len(), "facts about users differ in the new configuration");
        changes
    }
}

/// What a fact is about. A later fact with the same subject replaces an earlier one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Attribute(String),
    Affiliation(mcptt_core::GroupId),
    Aliases,
    Station,
    Lmr,
    /// This sorts last, so that a new user becomes available, and can meet criteria, only when all
    /// their other facts are known.
    Availability,
}

fn by_subject(facts: &[(McpttId, UserChange)]) -> BTreeMap<(&McpttId, Subject), &UserChange> {
    facts.iter().filter_map(|(user, fact)| Some(((user, subject(fact)?), fact))).collect()
}

fn subject(fact: &UserChange) -> Option<Subject> {
    match fact {
        UserChange::Attribute(name, _) => Some(Subject::Attribute(name.trim().to_lowercase())),
        UserChange::Affiliated(group, _) => Some(Subject::Affiliation(group.clone())),
        UserChange::Aliases(_) => Some(Subject::Aliases),
        UserChange::Stationed(_) | UserChange::Unstationed => Some(Subject::Station),
        UserChange::Lmr(_) => Some(Subject::Lmr),
        UserChange::Available(_) => Some(Subject::Availability),
        // Only a running node learns these. No key states them.
        UserChange::Heard
        | UserChange::Located(_)
        | UserChange::Migrated(_)
        | UserChange::Registered => None,
        unknown => {
            tracing::error!(fact = ?unknown, "a reload cannot apply this kind of fact");
            None
        }
    }
}

/// The change that takes back a fact which the configuration no longer states.
fn undo(subject: &Subject) -> Option<UserChange> {
    match subject {
        Subject::Attribute(name) => Some(UserChange::Attribute(name.clone(), None)),
        Subject::Affiliation(group) => Some(UserChange::Affiliated(group.clone(), false)),
        Subject::Aliases => Some(UserChange::Aliases(Vec::new())),
        Subject::Station => Some(UserChange::Unstationed),
        Subject::Availability => Some(UserChange::Available(false)),
        // No change takes a user off a system. Such a user becomes unavailable instead.
        Subject::Lmr => None,
    }
}
