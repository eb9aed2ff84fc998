//! The presence documents of affiliations and functional aliases (TS 24.379 9.3.1, 9A.3.1), and the
//! filter that asks for one user's part of them (9.3.2, 9A.3.2).

use roxmltree::Node;

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::McpttId;

const PIDF: &str = "urn:ietf:params:xml:ns:pidf";

/// Which of the two extensions of PIDF a document uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PidfKind {
    /// Affiliations to groups.
    Affiliation,
    /// Activations of functional aliases.
    FunctionalAlias,
}

/// The names that differ between the two.
struct Names {
    namespace: &'static str,
    entry: &'static str,
    target: &'static str,
    holder: &'static str,
    p_id: &'static str,
}

const PREFIX: &str = "mc:";

impl PidfKind {
    fn names(self) -> Names {
        match self {
            Self::Affiliation => Names {
                namespace: "urn:3gpp:ns:mcpttPresInfo:1.0",
                entry: "mc:affiliation",
                target: "group",
                holder: "client",
                p_id: "mc:p-id",
            },
            Self::FunctionalAlias => Names {
                namespace: "urn:3gpp:ns:mcpttPresInfoFA:1.0",
                entry: "mc:functionalAlias",
                target: "functionalAliasID",
                holder: "user",
                p_id: "mc:p-id-fa",
            },
        }
    }

    /// A client may declare both namespaces in every document, so the elements decide first.
    fn of(root: Node<'_, '_>) -> Self {
        let both = || [Self::Affiliation, Self::FunctionalAlias].into_iter();
        let has = |name| elements(root, name).next().is_some();
        let declares = |kind: &Self| {
            let mut namespaces = root.descendants().flat_map(|node| node.namespaces());
            namespaces.any(|namespace| namespace.uri() == kind.names().namespace)
        };
        (both().find(|kind| has(kind.names().entry)))
            .or_else(|| both().find(|kind| has(kind.names().p_id)))
            .or_else(|| both().find(declares))
            .unwrap_or(Self::Affiliation)
    }

    /// An `application/simple-filter+xml` body (RFC 4661) that selects the tuple of `user`.
    pub fn filter(self, user: &McpttId) -> String {
        let binding = |prefix, urn| {
            Element::new("ns-binding").attribute("prefix", prefix).attribute("urn", urn)
        };
        let bindings = [binding("pidf", PIDF), binding("mc", self.names().namespace)];
        let include = Element::new("include")
            .text(format_args!("//pidf:presence/pidf:tuple[@id=\"{user}\"]"));
        let what = Element::new("what").child(include);
        Element::new("filter-set")
            .child(Element::new("ns-bindings").children(bindings))
            .child(Element::new("filter").attribute("id", "user").child(what))
            .document("urn:ietf:params:xml:ns:simple-filter")
    }
}

fn elements<'a, 'i>(node: Node<'a, 'i>, name: &'a str) -> impl Iterator<Item = Node<'a, 'i>> {
    xml::named(node, name.trim_start_matches(PREFIX))
}

/// An `application/pidf+xml` body. It is about a user, with a tuple for each of their clients, or
/// about a group or a functional alias, with a tuple for each user.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pidf {
    /// What its entries are.
    pub kind: PidfKind,
    /// The user, the group or the functional alias.
    pub entity: String,
    /// Its tuples.
    pub tuples: Vec<Tuple>,
    /// Names a publication, and is repeated in the notification that this causes.
    pub p_id: Option<String>,
}

/// The part of a [`Pidf`] that is about one client or one user.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tuple {
    /// The MCPTT client ID or the MCPTT ID.
    pub id: String,
    /// The elements of its status.
    pub entries: Vec<PidfEntry>,
}

/// An `affiliation` or `functionalAlias` element.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PidfEntry {
    /// In a document about a user: the `group` or the `functionalAliasID`.
    pub target: Option<String>,
    /// In any other: the affiliated `client`, or the `user` who has the alias.
    pub holder: Option<String>,
    /// `affiliating`, `affiliated`, `activated` and so on.
    pub status: Option<String>,
    /// An `xs:dateTime`.
    pub expires: Option<String>,
}

impl Pidf {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/pidf+xml";
    /// The MIME type of [`PidfKind::filter`].
    pub const FILTER_TYPE: &str = "application/simple-filter+xml";

    /// A document with no tuple.
    pub fn new(kind: PidfKind, entity: impl ToString) -> Self {
        Self { kind, entity: entity.to_string(), tuples: Vec::new(), p_id: None }
    }

    /// With one more tuple.
    pub fn with_tuple(mut self, id: impl ToString, entries: Vec<PidfEntry>) -> Self {
        self.tuples.push(Tuple { id: id.to_string(), entries });
        self
    }

    /// The entries of all its tuples.
    pub fn entries(&self) -> impl Iterator<Item = &PidfEntry> {
        self.tuples.iter().flat_map(|tuple| &tuple.entries)
    }

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "presence", |root| {
            let kind = PidfKind::of(root);
            let names = kind.names();
            let text =
                |node: Node<'_, '_>, name| node.attribute(name).map(|it| it.trim().to_owned());
            let entry = |node| PidfEntry {
                target: text(node, names.target),
                holder: text(node, names.holder),
                status: text(node, "status"),
                expires: text(node, "expires"),
            };
            let tuple = |node| Tuple {
                id: text(node, "id").unwrap_or_default(),
                entries: elements(node, names.entry).map(entry).collect(),
            };
            Ok(Self {
                kind,
                entity: text(root, "entity").unwrap_or_default(),
                tuples: elements(root, "tuple").map(tuple).collect(),
                p_id: elements(root, names.p_id).next().and_then(|node| xml::value(node).ok()),
            })
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let names = self.kind.names();
        let entry = |entry: &PidfEntry| {
            [names.target, names.holder, "status", "expires"]
                .into_iter()
                .zip([&entry.target, &entry.holder, &entry.status, &entry.expires])
                .filter_map(|(name, value)| Some((name, value.as_ref()?)))
                .fold(Element::new(names.entry), |element, (name, it)| element.attribute(name, it))
        };
        let tuple = |tuple: &Tuple| {
            let status = Element::new("status").children(tuple.entries.iter().map(entry));
            Element::new("tuple").attribute("id", &tuple.id).child(status)
        };
        Element::new("presence")
            .attribute("xmlns:mc", names.namespace)
            .attribute("entity", &self.entity)
            .children(self.tuples.iter().map(tuple))
            .children(self.p_id.as_ref().map(|id| Element::new(names.p_id).text(id)))
            .document(PIDF)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_elements_say_what_a_document_is_about_even_with_both_namespaces_declared() {
        let kind = |status: &str, last: &str| {
            let text = format!(
                r#"<presence xmlns="{PIDF}" xmlns:f="urn:3gpp:ns:mcpttPresInfoFA:1.0"
                xmlns:a="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:ana@mc.example">
                <tuple id="1"><status>{status}</status></tuple>{last}</presence>"#
            );
            Pidf::parse(text.as_bytes()).unwrap().kind
        };
        assert_eq!(kind("<a:affiliation group='sip:g@d'/>", ""), PidfKind::Affiliation);
        assert_eq!(kind("<f:functionalAlias/>", "<a:p-id>1</a:p-id>"), PidfKind::FunctionalAlias);
        assert_eq!(kind("", "<f:p-id-fa>1</f:p-id-fa>"), PidfKind::FunctionalAlias);
        assert_eq!(kind("", ""), PidfKind::Affiliation);
    }
}
