//! What a running node needs to move from one configuration to the next.

use std::collections::BTreeMap;

use mcptt_core::{McpttId, system::UserChange};

use super::{Config, ConfigError};

impl Config {
    /// Reads the file again, for a node that runs with `self`.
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
            ("limits", self.media != next.media || before.limits == after.limits),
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

    /// The news that turns the facts of `earlier` into these. What is the same in both is left
    /// out, so that it does not undo what the node has learnt since.
    pub(crate) fn facts_since(&self, earlier: &Self) -> Vec<(McpttId, UserChange)> {
        let (before, after) = (by_subject(&earlier.facts), by_subject(&self.facts));
        let new = after.iter().filter(|(key, fact)| before.get(key) != Some(fact));
        let gone = before.iter().filter(|(key, _)| !after.contains_key(key));
        let new = new.map(|((user, _), &fact)| ((*user).clone(), fact.clone()));
        new.chain(gone.filter_map(|((user, _), fact)| Some(((*user).clone(), undo(fact)?))))
            .collect()
    }
}

/// What a fact is about. A later fact about the same replaces an earlier one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Attribute(String),
    Affiliation(mcptt_core::GroupId),
    Aliases,
    Station,
    Lmr,
    /// Last, so that a new user meets criteria only with all their facts.
    Availability,
}

fn by_subject(facts: &[(McpttId, UserChange)]) -> BTreeMap<(&McpttId, Subject), &UserChange> {
    let subject = |fact: &UserChange| match fact {
        UserChange::Attribute(name, _) => Subject::Attribute(name.trim().to_lowercase()),
        UserChange::Affiliated(group, _) => Subject::Affiliation(group.clone()),
        UserChange::Aliases(_) => Subject::Aliases,
        UserChange::Stationed(_) => Subject::Station,
        UserChange::Lmr(_) => Subject::Lmr,
        _ => Subject::Availability,
    };
    facts.iter().map(|(user, fact)| ((user, subject(fact)), fact)).collect()
}

fn undo(fact: &UserChange) -> Option<UserChange> {
    match fact {
        UserChange::Attribute(name, _) => Some(UserChange::Attribute(name.clone(), None)),
        UserChange::Affiliated(group, _) => Some(UserChange::Affiliated(group.clone(), false)),
        UserChange::Aliases(_) => Some(UserChange::Aliases(Vec::new())),
        UserChange::Stationed(_) => Some(UserChange::Unstationed),
        UserChange::Available(_) => Some(UserChange::Available(false)),
        _ => None,
    }
}
