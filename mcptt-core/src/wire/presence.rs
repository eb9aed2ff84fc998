//! Affiliations and functional aliases, as they are published (TS 24.379 9.3.1, 9A.3.1).

use std::{fmt::Display, str::FromStr};

use super::{BodyError, Pidf, PidfEntry, PidfKind};
use crate::{FunctionalAlias, GroupId, McpttId};

/// What a [`Pidf`] asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// From a client: all of the user's affiliations.
    Affiliations(McpttId, Vec<GroupId>),
    /// From a client: all of the user's active functional aliases.
    Aliases(McpttId, Vec<FunctionalAlias>),
    /// Between servers: one user's affiliation to one group.
    Member(GroupId, McpttId),
}

impl Presence {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = Pidf::CONTENT_TYPE;

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        Self::try_from(&Pidf::parse(bytes)?)
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        Pidf::from(self).to_xml()
    }
}

fn identity<T: FromStr<Err: Display>>(text: &str) -> Result<T, BodyError> {
    text.parse().map_err(|error| BodyError::new("presence", error))
}

fn targets<T: FromStr<Err: Display>>(pidf: &Pidf) -> Result<Vec<T>, BodyError> {
    pidf.entries().map(|entry| identity(entry.target.as_deref().unwrap_or_default())).collect()
}

impl TryFrom<&Pidf> for Presence {
    type Error = BodyError;

    fn try_from(pidf: &Pidf) -> Result<Self, BodyError> {
        // Between servers the document is about a group, and its entries name clients and no group.
        let names_client = |entry: &PidfEntry| entry.holder.is_some() && entry.target.is_none();
        let member = pidf.tuples.iter().find(|tuple| tuple.entries.iter().any(names_client));
        let entity = &pidf.entity;
        Ok(match (pidf.kind, member) {
            (PidfKind::FunctionalAlias, _) => Self::Aliases(identity(entity)?, targets(pidf)?),
            (_, Some(tuple)) => Self::Member(identity(entity)?, identity(&tuple.id)?),
            (_, None) => Self::Affiliations(identity(entity)?, targets(pidf)?),
        })
    }
}

impl From<&Presence> for Pidf {
    fn from(presence: &Presence) -> Self {
        fn entries(targets: &[impl Display]) -> Vec<PidfEntry> {
            let entry = |target| PidfEntry { target: Some(target), ..PidfEntry::default() };
            targets.iter().map(ToString::to_string).map(entry).collect()
        }
        match presence {
            Presence::Affiliations(user, groups) => {
                Self::new(PidfKind::Affiliation, user).with_tuple(user, entries(groups))
            }
            Presence::Aliases(user, aliases) => {
                Self::new(PidfKind::FunctionalAlias, user).with_tuple(user, entries(aliases))
            }
            Presence::Member(group, user) => {
                let client = PidfEntry { holder: Some(user.to_string()), ..PidfEntry::default() };
                Self::new(PidfKind::Affiliation, group).with_tuple(user, vec![client])
            }
        }
    }
}
