//! MCPTT IDs to radios and back (TS 23.283 8.1).

use std::collections::BTreeMap;

use lmr_adapters::RadioId;
use mcptt_core::McpttId;

use super::settings::{LmrSettings, RadioRange, Users};
use crate::media::plan::LmrId;

/// A user on the radio side: one radio, or a whole channel that has no addresses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Subscriber {
    pub lmr: LmrId,
    pub radio: Option<RadioId>,
}

/// A table that can be read in both directions. The configuration check makes it one to one.
#[derive(Debug, Default)]
struct Pairs {
    radios: BTreeMap<McpttId, RadioId>,
    users: BTreeMap<RadioId, McpttId>,
}

impl Pairs {
    fn new(pairs: &[(McpttId, RadioId)]) -> Self {
        Self {
            radios: pairs.iter().cloned().collect(),
            users: pairs.iter().map(|(user, radio)| (*radio, user.clone())).collect(),
        }
    }
}

#[derive(Debug)]
struct Mapping {
    users: Users,
    named: Pairs,
    mapped: Pairs,
    default_radio_id: RadioId,
}

impl Mapping {
    fn range(&self) -> Option<&RadioRange> {
        match &self.users {
            Users::Radios(range) => range.as_ref(),
            Users::Channel(_) => None,
        }
    }

    /// Whether the template gives `radio` its identity: an entry of either table overrides it.
    fn is_templated(&self, radio: RadioId) -> bool {
        self.range().is_some_and(|range| range.ids.contains(&radio.0))
            && !self.named.users.contains_key(&radio)
            && !self.mapped.users.contains_key(&radio)
    }

    fn radio_of(&self, user: &McpttId) -> Option<RadioId> {
        let templated =
            || self.range()?.template.radio_id(user).filter(|&id| self.is_templated(id));
        self.named.radios.get(user).copied().or_else(templated)
    }
}

/// The identity mapping of every LMR system of a node.
#[derive(Debug, Default)]
pub(crate) struct Identities(BTreeMap<LmrId, Mapping>);

impl Identities {
    pub(crate) fn new(systems: &[LmrSettings]) -> Self {
        let mapping = |system: &LmrSettings| Mapping {
            users: system.users.clone(),
            named: Pairs::new(&system.named_radios),
            mapped: Pairs::new(&system.mapped),
            default_radio_id: system.default_radio_id,
        };
        Self(systems.iter().map(|system| (system.id, mapping(system))).collect())
    }

    /// The radio or channel that `user` is, if it is one.
    pub(crate) fn subscriber(&self, user: &McpttId) -> Option<Subscriber> {
        self.0.iter().find_map(|(&lmr, mapping)| match &mapping.users {
            Users::Channel(id) => (id == user).then_some(Subscriber { lmr, radio: None }),
            Users::Radios(_) => {
                mapping.radio_of(user).map(|id| Subscriber { lmr, radio: Some(id) })
            }
        })
    }

    /// The MCPTT ID of a radio or channel, if the configuration lets it in.
    pub(super) fn user(&self, subscriber: Subscriber) -> Option<McpttId> {
        let mapping = self.0.get(&subscriber.lmr)?;
        match (&mapping.users, subscriber.radio) {
            (Users::Channel(id), _) => Some(id.clone()),
            (Users::Radios(_), Some(radio)) if mapping.is_templated(radio) => {
                mapping.range()?.template.mcptt_id(radio)
            }
            (Users::Radios(_), radio) => mapping.named.users.get(&radio?).cloned(),
        }
    }

    /// The source address under which the radios of `lmr` hear `talker`.
    pub(super) fn shown_as(&self, lmr: LmrId, talker: Option<&McpttId>) -> RadioId {
        let Some(mapping) = self.0.get(&lmr) else { return RadioId(0) };
        talker.and_then(|user| self.id_on(lmr, user)).unwrap_or(mapping.default_radio_id)
    }

    /// The ID that `user` has in `lmr`, as a radio or as someone whom its radios can dial.
    pub(crate) fn id_on(&self, lmr: LmrId, user: &McpttId) -> Option<RadioId> {
        let mapping = self.0.get(&lmr)?;
        mapping.radio_of(user).or(mapping.mapped.radios.get(user).copied())
    }

    /// The user outside `lmr` whom its radios reach by dialling `id`.
    pub(super) fn dialled(&self, lmr: LmrId, id: RadioId) -> Option<&McpttId> {
        self.0.get(&lmr)?.mapped.users.get(&id)
    }
}
