//! Affiliations and functional aliases, as they are published (TS 24.379 9.3.1, 9A.3.1).

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::{FunctionalAlias, GroupId, McpttId};

const AFFILIATIONS: &str = "urn:3gpp:ns:mcpttPresInfo:1.0";
const ALIASES: &str = "urn:3gpp:ns:mcpttPresInfoFA:1.0";

/// An `application/pidf+xml` body.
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
    pub const CONTENT_TYPE: &str = "application/pidf+xml";

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "presence", |root| {
            let about_aliases =
                root.descendants().any(|node| node.namespaces().any(|ns| ns.uri() == ALIASES));
            let member = xml::named(root, "tuple")
                .find(|_| xml::named(root, "affiliation").any(|node| node.has_attribute("client")));
            Ok(if about_aliases {
                let aliases = xml::named(root, "functionalAlias")
                    .map(|node| xml::attribute(node, "functionalAliasID"));
                Self::Aliases(xml::attribute(root, "entity")?, aliases.collect::<Result<_, _>>()?)
            } else if let Some(tuple) = member {
                Self::Member(xml::attribute(root, "entity")?, xml::attribute(tuple, "id")?)
            } else {
                let groups =
                    xml::named(root, "affiliation").map(|node| xml::attribute(node, "group"));
                Self::Affiliations(
                    xml::attribute(root, "entity")?,
                    groups.collect::<Result<_, _>>()?,
                )
            })
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let affiliation = |name, value: &str| Element::new("mc:affiliation").attribute(name, value);
        let (entity, user, namespace, items): (_, _, _, Vec<_>) = match self {
            Self::Affiliations(user, groups) => (
                user.as_str(),
                user,
                AFFILIATIONS,
                groups.iter().map(|group| affiliation("group", group.as_str())).collect(),
            ),
            Self::Aliases(user, aliases) => {
                let alias = |alias| {
                    Element::new("mc:functionalAlias").attribute("functionalAliasID", alias)
                };
                (user.as_str(), user, ALIASES, aliases.iter().map(alias).collect())
            }
            Self::Member(group, user) => {
                (group.as_str(), user, AFFILIATIONS, vec![affiliation("client", user.as_str())])
            }
        };
        Element::new("presence")
            .attribute("xmlns:mc", namespace)
            .attribute("entity", entity)
            .child(
                Element::new("tuple")
                    .attribute("id", user)
                    .child(Element::new("status").children(items)),
            )
            .document("urn:ietf:params:xml:ns:pidf")
    }
}
