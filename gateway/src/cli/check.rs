//! `iwf check`: reads a configuration as `iwf run` would, and says what it found.

use std::{collections::BTreeMap, error::Error, path::Path};

use iwf_common::printable;
use lmr_adapters::AdapterKind;
use mcptt_core::{McpttId, system::UserChange};

use super::output::print;
use crate::{config::Config, node::radios::Identities};

pub(super) fn run(
    path: &Path,
    list_users: bool,
    kinds: &[AdapterKind],
) -> Result<(), Box<dyn Error>> {
    let config = Config::load(path, kinds)?;
    for warning in config.warnings() {
        eprintln!("warning: {warning}");
    }
    if list_users {
        for line in user_lines(&config) {
            print(&line);
        }
    }
    print(&format!(
        "{}: ok: domain {}, {} peers, {} LMR systems, {} users, media ports for {} legs",
        path.display(),
        config.system.domain,
        config.system.peers.len(),
        config.lmrs().count(),
        config.users.len(),
        config.media.leg_ports().len(),
    ));
    Ok(())
}

/// Each user's ID, name, radio IDs and attributes, separated by tabs.
fn user_lines(config: &Config) -> Vec<String> {
    // A later fact replaces an earlier one, as it does in the running node.
    let mut attributes = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (user, fact) in &config.facts {
        if let UserChange::Attribute(name, Some(value)) = fact {
            attributes.entry(user).or_default().insert(name.to_lowercase(), value);
        }
    }
    let identities = Identities::new(&config.interworking.systems);
    let line = |user: &McpttId| {
        let name = config.interworking.names.get(user).map_or("", |name| name);
        let radios = config.lmrs().filter_map(|(lmr, _)| {
            Some(format!("{}:{}", lmr.name, identities.id_on(lmr.id, user)?))
        });
        let facts = attributes
            .get(user)
            .into_iter()
            .flatten()
            .map(|(name, value)| format!("{name}={value}"));
        let (radios, facts) = (radios.collect::<Vec<_>>(), facts.collect::<Vec<_>>());
        [user.as_str(), name, &radios.join(" "), &facts.join(", ")].map(printable::line).join("\t")
    };
    config.users.iter().map(line).collect()
}
