//! MCPTT IDs to radios and back (TS 23.283 8.1).

use std::collections::BTreeMap;

use iwf_speech::plan::LmrId;
use lmr_adapters::RadioId;
use mcptt_core::McpttId;

use super::settings::{LmrSettings, RadioRange, Users};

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
    /// The range of radios with its template, or the one ID of a channel.
    users: Users,
    /// Radios of this system that have an MCPTT ID of their own.
    named: Pairs,
    /// Users outside this system, with the IDs under which its radios hear and dial them.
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

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select};

    use super::*;
    use crate::{
        config::Config,
        node::{radios::settings::IdTemplate, seeded},
    };

    /// Few and short, so that templates, users and roster rows often name the same thing.
    const RADIOS: std::ops::Range<u32> = 1..25;
    const USER: &str = "sip:(1?[0-9]|01|a[1-9]|[xyz])@(lmr|lmr|lmr|mc)";

    prop_compose! {
        fn system(name: char)(
            template in select(vec!["{id}", "1{id}", "{id}0", "0{id}", "a{id}", "b{id}"]),
            (first, count) in (1..12_u32, 0..12_u32),
        ) -> String {
            format!(
                "[[lmr]]\nname = '{name}'\nkind = 'dmr-homebrew'\nlisten = '127.0.0.1:{}'\n\
                 password = 'p'\nvocoder = 'none'\n\
                 radios = {{ first = {first}, last = {}, mcptt_id = 'sip:{template}@lmr' }}\n",
                name as u32,
                first + count,
            )
        }
    }

    prop_compose! {
        /// A `[[user]]` table, or else a row of the roster.
        fn entry()(id in USER, lmr in "[ab]", radio in RADIOS, form in 0..3_u8) -> (String, String) {
            let table = |keys| (format!("[[user]]\nid = '{id}'\n{keys}\n"), String::new());
            match form {
                0 => table(format!("lmr = '{lmr}'\nradio_id = {radio}")),
                1 => table(format!("radio_ids = {{ {lmr} = {radio} }}")),
                _ => (String::new(), format!("{id},{lmr},{radio}\n")),
            }
        }
    }

    #[test]
    fn a_template_has_its_id_in_the_user_part() {
        for text in ["sip:a@b;{id}@", "sip:a@b?x={id}@c", "sip:a@{id}", "{id}:a@b"] {
            assert!(text.parse::<IdTemplate>().is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { max_global_rejects: u32::MAX, ..seeded() })]

        #[test]
        fn whatever_passes_the_check_is_one_to_one_in_both_directions(
            systems in [system('a'), system('b')],
            entries in vec(entry(), 0..5),
            strangers in vec(USER, 20),
        ) {
            let (tables, rows): (String, String) = entries.into_iter().unzip();
            let folder = tempfile::tempdir().unwrap();
            let (path, systems) = (folder.path().join("iwf.toml"), systems.concat());
            std::fs::write(&path, format!("system.domain = 'lmr'\nroster.file = 'r'\n{systems}{tables}")).unwrap();
            std::fs::write(folder.path().join("r"), format!("mcptt_id,lmr,radio_id\n{rows}")).unwrap();
            let config = Config::load(&path, &lmr_adapters::kinds());
            prop_assume!(config.is_ok());
            let config = config.unwrap();
            let identities = Identities::new(&config.interworking.systems);
            let lmrs = || config.interworking.systems.iter().map(|system| system.id);

            for (lmr, radio) in lmrs().flat_map(|lmr| RADIOS.map(move |id| (lmr, RadioId(id)))) {
                let subscriber = Subscriber { lmr, radio: Some(radio) };
                let (own, dialled) = (identities.user(subscriber), identities.dialled(lmr, radio));
                prop_assert!(own.is_none() || dialled.is_none());
                if let Some(user) = &own {
                    prop_assert_eq!(identities.subscriber(user), Some(subscriber), "{}", user);
                }
                if let Some(user) = own.as_ref().or(dialled) {
                    prop_assert_eq!(identities.id_on(lmr, user), Some(radio), "{}", user);
                }
            }
            let strangers = strangers.iter().map(|id| id.parse().unwrap());
            for user in config.users.iter().cloned().chain(strangers) {
                if let Some(subscriber) = identities.subscriber(&user) {
                    prop_assert_eq!(identities.user(subscriber), Some(user.clone()));
                }
                for (lmr, radio) in lmrs().filter_map(|lmr| Some((lmr, identities.id_on(lmr, &user)?))) {
                    let own = identities.user(Subscriber { lmr, radio: Some(radio) });
                    prop_assert_eq!(own.as_ref().or(identities.dialled(lmr, radio)), Some(&user));
                }
            }
        }
    }
}
