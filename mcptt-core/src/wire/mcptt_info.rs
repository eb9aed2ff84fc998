//! The mcptt-info body (TS 24.379 annex F.1), which names the users and groups of a request.

use std::{fmt::Display, str::FromStr};

use roxmltree::Node;

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::{FunctionalAlias, GroupId, McpttId};

/// The namespace of elements that 3GPP does not define. A standard peer ignores them.
const EXTENSIONS: &str = "urn:iwf:ns:extensions:1.0";

/// An `application/vnd.3gpp.mcptt-info+xml` body. Fields have the names of their elements.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct McpttInfo {
    /// `adhoc`, `prearranged`, `private` and so on.
    pub session_type: Option<String>,
    /// The user or group that the request is for. Which of the two depends on the request.
    pub request_uri: Option<String>,
    /// The user who acts.
    pub calling_user_id: Option<McpttId>,
    /// The user who responds.
    pub called_party_id: Option<McpttId>,
    /// The group of the call.
    pub calling_group_id: Option<GroupId>,
    /// `adhoc-emergency-ind`. `emergency-ind` is read as the same.
    pub emergency: Option<bool>,
    /// `imminentperil-ind`.
    pub imminent_peril: Option<bool>,
    /// `broadcast-ind`.
    pub broadcast: Option<bool>,
    /// `functional-alias-URI`: the alias of the user who acts.
    pub functional_alias: Option<FunctionalAlias>,
    /// `called-functional-alias-URI`: the alias of the user who responds.
    pub called_functional_alias: Option<FunctionalAlias>,
    /// The group whose configuration the call borrows.
    pub preconfigured_group_id: Option<GroupId>,
    /// Speech is encrypted from end to end.
    pub end_to_end_security: Option<bool>,
    /// The application priority level.
    pub user_requested_priority: Option<u32>,
    /// `call-participants-criterias`.
    pub criteria: Option<String>,
    /// Each `non-acknowledged-user`.
    pub non_acknowledged_users: Vec<McpttId>,
    /// Each `joined-user`: an extension.
    pub joined_users: Vec<McpttId>,
    /// Each `left-user`: an extension.
    pub left_users: Vec<McpttId>,
}

/// `xs:boolean`.
struct Boolean(bool);

impl FromStr for Boolean {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "true" | "1" => Ok(Self(true)),
            "false" | "0" => Ok(Self(false)),
            _ => Err("expected true or false"),
        }
    }
}

fn one<T: FromStr<Err: Display>>(root: Node<'_, '_>, name: &str) -> Result<Option<T>, String> {
    xml::named(root, name).next().map(xml::value).transpose()
}

fn flag(root: Node<'_, '_>, name: &str) -> Result<Option<bool>, String> {
    Ok(one(root, name)?.map(|Boolean(value)| value))
}

fn bare(name: &'static str, value: Option<impl Display>) -> Option<Element> {
    value.map(|value| Element::new(name).text(value))
}

fn wrapped(
    name: &'static str,
    wrapper: &'static str,
    value: Option<impl Display>,
) -> Option<Element> {
    bare(wrapper, value).map(|value| Element::new(name).attribute("type", "Normal").child(value))
}

fn uri(name: &'static str, value: Option<impl Display>) -> Option<Element> {
    wrapped(name, "mcpttURI", value)
}

fn extension<'a>(name: &'static str, users: &'a [McpttId]) -> impl Iterator<Item = Element> + 'a {
    users.iter().map(move |user| Element::new(name).attribute("xmlns", EXTENSIONS).text(user))
}

impl McpttInfo {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";

    /// Reads a body. Elements may be in any order, in either `anyExt`, and wrapped or bare.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "mcpttinfo", |root| {
            let users = |name| xml::named(root, name).map(xml::value).collect::<Result<_, _>>();
            Ok(Self {
                session_type: one(root, "session-type")?,
                request_uri: one(root, "mcptt-request-uri")?,
                calling_user_id: one(root, "mcptt-calling-user-id")?,
                called_party_id: one(root, "mcptt-called-party-id")?,
                calling_group_id: one(root, "mcptt-calling-group-id")?,
                emergency: flag(root, "adhoc-emergency-ind")?.max(flag(root, "emergency-ind")?),
                imminent_peril: flag(root, "imminentperil-ind")?,
                broadcast: flag(root, "broadcast-ind")?,
                functional_alias: one(root, "functional-alias-URI")?,
                called_functional_alias: one(root, "called-functional-alias-URI")?,
                preconfigured_group_id: one(root, "preconfigured-group-id")?,
                end_to_end_security: flag(root, "end-to-end-security")?,
                user_requested_priority: one(root, "user-requested-priority")?,
                criteria: one(root, "call-participants-criterias")?,
                non_acknowledged_users: users("non-acknowledged-user")?,
                joined_users: users("joined-user")?,
                left_users: users("left-user")?,
            })
        })
    }

    /// Writes the body, with its elements in the order of the schema.
    pub fn to_xml(&self) -> String {
        let any_ext = Element::new("anyExt")
            .children(uri("functional-alias-URI", self.functional_alias.as_ref()))
            .children(uri("called-functional-alias-URI", self.called_functional_alias.as_ref()))
            .children(bare("preconfigured-group-id", self.preconfigured_group_id.as_ref()))
            .children(bare("end-to-end-security", self.end_to_end_security))
            .children(bare("adhoc-emergency-ind", self.emergency))
            .children(bare("user-requested-priority", self.user_requested_priority))
            .children(bare("call-participants-criterias", self.criteria.as_ref()))
            .children(
                self.non_acknowledged_users
                    .iter()
                    .filter_map(|id| uri("non-acknowledged-user", Some(id))),
            );
        let parameters = Element::new("mcptt-Params")
            .children(bare("session-type", self.session_type.as_ref()))
            .children(uri("mcptt-request-uri", self.request_uri.as_ref()))
            .children(uri("mcptt-calling-user-id", self.calling_user_id.as_ref()))
            .children(uri("mcptt-called-party-id", self.called_party_id.as_ref()))
            .children(uri("mcptt-calling-group-id", self.calling_group_id.as_ref()))
            .children(wrapped("imminentperil-ind", "mcpttBoolean", self.imminent_peril))
            .children(bare("broadcast-ind", self.broadcast))
            .children(extension("joined-user", &self.joined_users))
            .children(extension("left-user", &self.left_users))
            .children(any_ext.unless_empty());
        Element::new("mcpttinfo").child(parameters).document("urn:3gpp:ns:mcpttInfo:1.0")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_bare_values_and_the_outer_any_ext_are_read() {
        let body = br#"

            <?xml version="1.0"?>
            <m:mcpttinfo xmlns:m="urn:3gpp:ns:mcpttInfo:1.0">
              <m:mcptt-Params>
                <m:mcptt-calling-user-id> sip:ana@mc.example </m:mcptt-calling-user-id>
                <m:broadcast-ind><m:mcpttBoolean>false</m:mcpttBoolean></m:broadcast-ind>
              </m:mcptt-Params>
              <m:anyExt><m:adhoc-emergency-ind>1</m:adhoc-emergency-ind></m:anyExt>
            </m:mcpttinfo>"#;
        let expected = McpttInfo {
            calling_user_id: "sip:ana@mc.example".parse().ok(),
            broadcast: Some(false),
            emergency: Some(true),
            ..McpttInfo::default()
        };
        assert_eq!(McpttInfo::parse(body), Ok(expected));
    }

    #[test]
    fn a_bad_value_names_its_element() {
        let body = b"<mcpttinfo><mcptt-Params><broadcast-ind>yes</broadcast-ind></mcptt-Params></mcpttinfo>";
        let error = McpttInfo::parse(body).unwrap_err().to_string();
        assert_eq!(error, "malformed mcpttinfo: broadcast-ind: expected true or false");
    }
}
