//! The configuration file: read, checked as a whole, and turned into the settings of each part.
//!
//! [`Config::load`] reads a file, and [`ConfigError`] lists all its mistakes with their lines.
//! docs/configuration.md explains the keys.

// Most modules read one group of tables, in the order that `Config::read` gives. They stand on:
// - `text`, which decodes a file;
// - `table`, which offers the readers of `iwf_toml::Keys` and reports unknown keys;
// - `value` and `secrets`, which read the types that only the gateway has;
// - `problem`, which collects the mistakes and warnings.
//
// To add a key, read it in the module of its table and add its row to the manual.
mod calls;
mod groups;
mod limits;
mod lmr;
mod media;
mod network;
mod operation;
mod peers;
mod problem;
mod reload;
mod roster;
mod secrets;
mod table;
mod text;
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

pub use self::problem::{ConfigError, Problem};
use self::{
    lmr::Configured,
    operation::Operation,
    problem::Report,
    table::Table,
    text::{EncodingWarning, Text},
};
pub(crate) use self::{operation::load_ops, text::read_secret};
use crate::node::{
    self, iwf1,
    radios::{self, settings::LmrSettings},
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
    /// The first ID that no LMR system has had, in this configuration or one before a reload.
    next_lmr: u32,
    /// The file and the adapter kinds, for a reload. Text that was parsed has none.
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

    /// `running` is the configuration that this one is to replace, if it is read for a reload.
    fn load_after(
        path: &Path,
        kinds: &[AdapterKind],
        running: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let Text { text, warning } =
            text::read(path, None).map_err(|why| ConfigError::one(&name, None, why))?;
        let report = Report::new(&name, path.parent().unwrap_or(path), &text);
        if let Some(EncodingWarning::Assumed { line }) = warning {
            report.encoding_warning(path, line, text::ASSUMED);
        }
        let source = Some((path.to_owned(), kinds.to_vec()));
        let config = Self { source, ..Self::check(&text, report, kinds, running)? };
        tracing::debug!(
            file = name,
            peers = config.system.peers.len(),
            lmrs = config.adapters.len(),
            users = config.users.len(),
            "configuration read"
        );
        Ok(config)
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

    /// Each LMR system with its adapter.
    pub(crate) fn lmrs(&self) -> impl Iterator<Item = (&LmrSettings, &Configured)> {
        self.interworking.systems.iter().zip(&self.adapters)
    }

    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// Reads the tables, each after those that it refers to. It goes on after a mistake, so that
    /// all are reported at once.
    fn read(root: &Table<'_>, kinds: &[AdapterKind], running: Option<&Self>) -> Option<Self> {
        let (mut system, mut iwf1) = network::read(root)?;
        peers::read(root, &mut system, &mut iwf1);
        let media = media::read(&root.table("media"), &mut iwf1);
        iwf1.limits = limits::read(&root.table("limits"), iwf1.legs_with_ports);
        let operation = operation::read(root);
        calls::read(root, &mut system, &mut iwf1);

        let (lmr_tables, trigger_tables, group_tables) =
            (root.tables("lmr"), root.tables("trigger"), root.tables("group"));
        let uses = lmr::talkgroup_uses(&trigger_tables, &group_tables, &system.domain);
        let first_lmr = running.map_or(0, |running| running.next_lmr);
        let mut lmrs = lmr::read(&lmr_tables, kinds, &system.domain, &uses, first_lmr);
        if let Some(running) = running {
            lmr::keep_ids(&mut lmrs, running.lmrs());
        }
        lmr::check_identities(&lmrs, &iwf1.psi);

        // Groups come before users, whose `affiliations` name them.
        let mut facts = Vec::new();
        let groups = groups::read(root, &group_tables, &mut system, &mut lmrs, &mut facts);
        let own_names = users::read(root, &mut system, &mut iwf1, &mut lmrs, &mut facts);
        let roster = roster::read(root, &system, &iwf1, &mut lmrs).unwrap_or_default();
        // A later fact or name replaces an earlier one, so `[[user]]` wins over the roster.
        let facts = roster.facts.into_iter().chain(facts).collect();
        let names = roster.names.into_iter().chain(own_names).collect();
        let users = roster.lines.into_keys().chain(system.profiles.keys().cloned()).collect();
        // Triggers come last, since the ID that one dials must not be any user's.
        let triggers = triggers::read(&trigger_tables, &system, &mut lmrs);

        iwf1.lmr_codecs = lmrs.iter().filter_map(|lmr| lmr.settings.speech.lmr_codec()).collect();
        let (systems, adapters) = lmrs.into_iter().map(|lmr| (lmr.settings, lmr.adapter)).unzip();
        let interworking = radios::settings::Settings { systems, triggers, groups, names };
        system.local_users = Some(interworking.local_users(iwf1.clients.passwords.keys()));
        Some(Self {
            system,
            facts,
            iwf1,
            media,
            interworking,
            adapters,
            operation,
            users,
            next_lmr: first_lmr + lmr_tables.len() as u32,
            source: None,
            warnings: Vec::new(),
        })
    }
}
