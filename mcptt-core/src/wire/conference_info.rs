//! Who is in a call (RFC 4575, TS 24.379 6.3.3.4).

use roxmltree::Node;

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::flow::{ParticipantStatus, Roster, User};

/// An `application/conference-info+xml` body.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConferenceInfo {
    /// The users that it names.
    pub roster: Roster,
    /// One more in each notification.
    pub version: u32,
    /// It names only the users who have changed.
    pub partial: bool,
}

impl ConferenceInfo {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/conference-info+xml";

    /// The full state.
    pub fn new(roster: Roster, version: u32) -> Self {
        Self { roster, version, partial: false }
    }

    /// Reads a body.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "conference-info", |root| {
            let users = xml::named(root, "user").map(read_user).collect::<Result<_, _>>()?;
            Ok(Self {
                roster: Roster::new(xml::attribute(root, "entity")?, users),
                version: xml::attribute(root, "version").unwrap_or_default(),
                partial: root.attribute("state") == Some("partial"),
            })
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        Element::new("conference-info")
            .attribute("entity", &self.roster.group)
            .attribute("state", if self.partial { "partial" } else { "full" })
            .attribute("version", self.version)
            .child(Element::new("users").children(self.roster.users.iter().map(write_user)))
            .document("urn:ietf:params:xml:ns:conference-info")
    }
}

fn read_user(node: Node<'_, '_>) -> Result<(User, ParticipantStatus), String> {
    let text =
        |name| xml::named(node, name).next().and_then(|node| xml::value::<String>(node).ok());
    let status = match (text("status").as_deref(), text("disconnection-method").as_deref()) {
        _ if node.attribute("state") == Some("deleted") => ParticipantStatus::Left,
        (Some("disconnected" | "disconnecting"), Some("failed" | "busy")) => {
            ParticipantStatus::NotAcknowledged
        }
        (Some("disconnected" | "disconnecting"), _) => ParticipantStatus::Left,
        (Some("pending" | "dialing-out" | "alerting"), _) => ParticipantStatus::Invited,
        _ => ParticipantStatus::Joined,
    };
    let functional_alias = text("functional-alias").and_then(|alias| alias.parse().ok());
    Ok((User { id: xml::attribute(node, "entity")?, functional_alias }, status))
}

fn write_user((user, status): &(User, ParticipantStatus)) -> Element {
    let (status, method) = match status {
        ParticipantStatus::Invited => ("dialing-out", None),
        ParticipantStatus::Joined => ("connected", None),
        ParticipantStatus::Left => ("disconnected", Some("departed")),
        ParticipantStatus::NotAcknowledged => ("disconnected", Some("failed")),
    };
    let alias = |alias| {
        Element::new("functional-alias")
            .attribute("xmlns", "urn:3gpp:ns:mcpttConfInfo:1.0")
            .text(alias)
    };
    let endpoint = Element::new("endpoint")
        .attribute("entity", &user.id)
        .child(Element::new("status").text(status))
        .children(method.map(|method| Element::new("disconnection-method").text(method)))
        .children(user.functional_alias.as_ref().map(alias));
    Element::new("user").attribute("entity", &user.id).child(endpoint)
}
