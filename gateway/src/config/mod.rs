//! The configuration file: read, checked as a whole, and turned into the settings of each part.

mod calls;
mod groups;
mod identity_check;
mod lmr;
mod network;
mod problem;
mod table;
mod text;
mod triggers;
mod users;
mod value;

use std::{net::SocketAddr, path::Path, sync::Arc};

use lmr_adapters::{Adapter, AdapterKind};
use mcptt_core::{
    McpttId,
    system::{self, UserChange},
};
use toml::de::DeTable;

pub use self::problem::{ConfigError, Problem};
use self::{problem::Report, table::Table};
use crate::{interworking, iwf1, media};

/// A checked configuration.
#[derive(Debug, Clone)]
pub struct Config {
    pub(crate) system: system::Settings,
    /// What is known of the users at start-up.
    pub(crate) facts: Vec<(McpttId, UserChange)>,
    pub(crate) iwf1: iwf1::Settings,
    pub(crate) media: media::Settings,
    pub(crate) interworking: interworking::settings::Settings,
    /// In the order of `interworking.systems`.
    pub(crate) adapters: Vec<Arc<dyn Adapter>>,
    pub(crate) ops_listen: Option<SocketAddr>,
    warnings: Vec<Problem>,
}

impl Config {
    /// Reads the file at `path`. `kinds` are the adapters that `[[lmr]]` tables may name.
    pub fn load(path: &Path, kinds: &[AdapterKind]) -> Result<Self, ConfigError> {
        let name = path.display().to_string();
        let text = text::read(path).map_err(|(line, why)| ConfigError::one(&name, line, why))?;
        Self::parse(&text, &name, kinds)
    }

    /// Reads TOML text. Messages call it `name`.
    pub fn parse(text: &str, name: &str, kinds: &[AdapterKind]) -> Result<Self, ConfigError> {
        let report = Report::new(name, text);
        let root = DeTable::parse(text).map_err(|error| report.syntax_error(&error))?;
        let config = Self::read(&Table::root(root.get_ref(), &report), kinds);
        report.finish(config).map(|(config, warnings)| Self { warnings, ..config })
    }

    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// Reads on after a mistake, so that all are reported at once.
    fn read(root: &Table<'_>, kinds: &[AdapterKind]) -> Option<Self> {
        let (mut system, mut iwf1) = network::read(root)?;
        let media = network::read_media(&root.table("media"), &mut iwf1);
        let ops_listen = network::read_ops(root);
        calls::read(root, &mut system);

        let (lmr_tables, trigger_tables, group_tables) =
            (root.tables("lmr"), root.tables("trigger"), root.tables("group"));
        let in_use = lmr::in_use(&trigger_tables, &group_tables, &system.domain);
        let mut lmrs = lmr::read(&lmr_tables, kinds, &system.domain, &in_use);
        identity_check::check(&lmrs, &iwf1.psi);
        let mut facts = Vec::new();
        let groups = groups::read(root, &group_tables, &mut system, &mut lmrs, &mut facts);
        let names = users::read(root, &mut system, &mut iwf1, &mut lmrs, &mut facts);
        let triggers = triggers::read(&trigger_tables, &system, &mut lmrs);
        iwf1.lmr_codecs = lmrs.iter().filter_map(|lmr| lmr.settings.speech.lmr_codec()).collect();
        let (systems, adapters) = lmrs.into_iter().map(|lmr| (lmr.settings, lmr.adapter)).unzip();
        let interworking = interworking::settings::Settings { systems, triggers, groups, names };
        Some(Self {
            system,
            facts,
            iwf1,
            media,
            interworking,
            adapters,
            ops_listen,
            warnings: Vec::new(),
        })
    }
}
