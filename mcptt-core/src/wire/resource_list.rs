//! The list of invitees (RFC 4826, RFC 5366).

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::McpttId;

/// An `application/resource-lists+xml` body.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceList {
    /// The entries of every list, in order.
    pub entries: Vec<McpttId>,
}

impl ResourceList {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/resource-lists+xml";

    /// A list of these users.
    pub fn new(entries: Vec<McpttId>) -> Self {
        Self { entries }
    }

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "resource-lists", |root| {
            let uris =
                xml::named(root, "entry").map(|entry| entry.attribute("uri").unwrap_or_default());
            let entries = uris
                .zip(1..)
                .map(|(uri, n)| uri.parse().map_err(|error| format!("entry {n}: {error}")));
            entries.collect::<Result<_, _>>().map(Self::new)
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let entries = self.entries.iter().map(|id| Element::new("entry").attribute("uri", id));
        Element::new("resource-lists")
            .child(Element::new("list").children(entries))
            .document("urn:ietf:params:xml:ns:resource-lists")
    }
}
