//! A list of users (RFC 4826, RFC 5366).

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::McpttId;

/// An `application/resource-lists+xml` body.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ResourceList {
    /// The entries with no `method`, in order.
    pub entries: Vec<McpttId>,
    /// The entries marked `method=INVITE` (TS 24.379 17.2.6.1.1).
    pub add: Vec<McpttId>,
    /// The entries marked `method=BYE`.
    pub remove: Vec<McpttId>,
}

impl ResourceList {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/resource-lists+xml";

    /// A list of these users.
    pub fn new(entries: Vec<McpttId>) -> Self {
        Self { entries, ..Self::default() }
    }

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "resource-lists", |root| {
            let mut list = Self::default();
            for (entry, n) in xml::named(root, "entry").zip(1..) {
                let uri = entry.attribute("uri").unwrap_or_default();
                // A user part may hold semicolons too.
                let (_, host) = uri.split_once('@').unwrap_or_default();
                let has = |mark: &str| {
                    host.split([';', '?'])
                        .skip(1)
                        .any(|part| part.trim().eq_ignore_ascii_case(mark))
                };
                let users = match (has("method=INVITE"), has("method=BYE")) {
                    (_, true) => &mut list.remove,
                    (true, _) => &mut list.add,
                    _ => &mut list.entries,
                };
                users.push(uri.parse().map_err(|error| format!("entry {n}: {error}"))?);
            }
            Ok(list)
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let marked =
            [(&self.entries, ""), (&self.add, ";method=INVITE"), (&self.remove, ";method=BYE")];
        let uris = marked
            .into_iter()
            .flat_map(|(users, mark)| users.iter().map(move |id| format!("{id}{mark}")));
        Element::new("resource-lists")
            .child(
                Element::new("list")
                    .children(uris.map(|uri| Element::new("entry").attribute("uri", uri))),
            )
            .document("urn:ietf:params:xml:ns:resource-lists")
    }
}
