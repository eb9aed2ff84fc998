//! The configuration file: read, checked as a whole, and turned into the settings of each part.

mod calls;
mod groups;
mod identity_check;
mod limits;
mod lmr;
mod media;
mod network;
mod operation;
mod problem;
mod reload;
mod roster;
mod secrets;
mod table;
pub(crate) mod text;
mod triggers;
mod users;
mod value;

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use lmr_adapters::AdapterKind;
use mcptt_core::{
    McpttId,
    system::{self, UserChange},
};
use toml::de::DeTable;

pub(crate) use self::operation::load_ops;
pub use self::problem::{ConfigError, Problem};
use self::{lmr::Configured, operation::Operation, problem::Report, table::Table, text::Text};
use crate::{
    node,
    node::{
        iwf1,
        radios::{self, settings::LmrSettings},
    },
};

/// A checked configuration.
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) system: system::Settings,
    /// What is known of the users at start-up.
    pub(crate) facts: Vec<(McpttId, UserChange)>,
    pub(crate) iwf1: iwf1::Settings,
    pub(crate) media: iwf_speech::Settings,
    pub(crate) interworking: radios::settings::Settings,
    /// In the order of `interworking.systems`.
    adapters: Vec<Configured>,
    pub(crate) operation: Operation,
    /// The users who have a `[[user]]` table or a row of the roster.
    pub(crate) users: BTreeSet<McpttId>,
    /// The first ID that no LMR system has had.
    next_lmr: u32,
    source: Option<(PathBuf, Vec<AdapterKind>)>,
    warnings: Vec<Problem>,
}

impl Config {
    /// Reads the file at `path`. `kinds` are the adapters that `[[lmr]]` tables may name.
    pub fn load(path: &Path, kinds: &[AdapterKind]) -> Result<Self, ConfigError> {
        Self::load_after(path, kinds, None)
    }

    /// Reads TOML text. Messages call it `name`. The files that it names start from the current
    /// folder.
    pub fn parse(text: &str, name: &str, kinds: &[AdapterKind]) -> Result<Self, ConfigError> {
        Self::check(text, Report::new(name, Path::new(""), text), kinds, None)
    }

    /// Reads TOML text, as a reload of a node that runs with `self` reads its file.
    #[cfg(test)]
    pub(crate) fn parse_next(&self, text: &str) -> Result<Self, ConfigError> {
        let report = Report::new("reloaded", Path::new(""), text);
        Self::check(text, report, &lmr_adapters::kinds(), Some(self))
    }

    fn load_after(
        path: &Path,
        kinds: &[AdapterKind],
        running: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let Text { text, guessed } =
            text::read(path).map_err(|why| ConfigError::one(&name, None, why))?;
        let report = Report::new(&name, path.parent().unwrap_or(path), &text);
        guessed.into_iter().for_each(|line| report.warning_in(path, line, text::GUESSED));
        let source = Some((path.to_owned(), kinds.to_vec()));
        Ok(Self { source, ..Self::check(&text, report, kinds, running)? })
    }

    fn check(
        text: &str,
        report: Report<'_>,
        kinds: &[AdapterKind],
        running: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let root = DeTable::parse(text).map_err(|error| report.syntax_error(&error))?;
        let config = Self::read(&Table::root(root.get_ref(), &report), kinds, running);
        report.finish(config).map(|(config, warnings)| Self { warnings, ..config })
    }

    /// What a node's signalling needs of this configuration.
    pub(crate) fn node(&self) -> node::Settings {
        node::Settings {
            system: self.system.clone(),
            iwf1: self.iwf1.clone(),
            radios: self.interworking.clone(),
            amr_wb_codec: self.media.amr_wb_codec.in_use(),
        }
    }

    pub(crate) fn lmrs(&self) -> impl Iterator<Item = (&LmrSettings, &Configured)> {
        self.interworking.systems.iter().zip(&self.adapters)
    }

    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// Reads on after a mistake, so that all are reported at once.
    fn read(root: &Table<'_>, kinds: &[AdapterKind], running: Option<&Self>) -> Option<Self> {
        let (mut system, mut iwf1) = network::read(root)?;
        let media = media::read(&root.table("media"), &mut iwf1);
        iwf1.limits = limits::read(&root.table("limits"), &media);
        let operation = operation::read(root);
        calls::read(root, &mut system, &mut iwf1);

        let (lmr_tables, trigger_tables, group_tables) =
            (root.tables("lmr"), root.tables("trigger"), root.tables("group"));
        let in_use = lmr::in_use(&trigger_tables, &group_tables, &system.domain);
        let mut lmrs = lmr::read(&lmr_tables, kinds, &system.domain, &in_use, running);
        identity_check::check(&lmrs, &iwf1.psi);
        let mut facts = Vec::new();
        let groups = groups::read(root, &group_tables, &mut system, &mut lmrs, &mut facts);
        let own_names = users::read(root, &mut system, &mut iwf1, &mut lmrs, &mut facts);
        // What `[[user]]` says comes later, and so wins.
        let roster = roster::read(root, &system, &iwf1, &mut lmrs).unwrap_or_default();
        let facts = roster.facts.into_iter().chain(facts).collect();
        let names = roster.names.into_iter().chain(own_names).collect();
        let users = roster.lines.into_keys().chain(system.profiles.keys().cloned()).collect();
        let triggers = triggers::read(&trigger_tables, &system, &mut lmrs);
        iwf1.lmr_codecs = lmrs.iter().filter_map(|lmr| lmr.settings.speech.lmr_codec()).collect();
        let (systems, adapters) = lmrs.into_iter().map(|lmr| (lmr.settings, lmr.adapter)).unzip();
        let interworking = radios::settings::Settings { systems, triggers, groups, names };
        system.local_users = Some(interworking.local_users(iwf1.passwords.keys()));
        Some(Self {
            system,
            facts,
            iwf1,
            media,
            interworking,
            adapters,
            operation,
            users,
            next_lmr: running.map_or(0, |running| running.next_lmr) + lmr_tables.len() as u32,
            source: None,
            warnings: Vec::new(),
        })
    }
}
