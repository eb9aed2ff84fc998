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
    /// `adhoc-emergency-ind` in an ad hoc call, and `emergency-ind` in any other.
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
    /// What a MESSAGE asks for.
    pub req_type: Option<String>,
    /// What a MESSAGE answers.
    pub resp_type: Option<String>,
    /// `adhoc-alert-ind`.
    pub alert: Option<bool>,
    /// `adhoc-alert-ind-rcvd`.
    pub alert_received: Option<bool>,
    /// `adhoc-grp-emg-alert-grp-ind`: the group is that of an emergency alert.
    pub alert_group: Option<bool>,
    /// A user's ID in their primary system.
    pub primary_mcptt_id: Option<McpttId>,
    /// The same user's ID in a partner system.
    pub partner_mcptt_id: Option<McpttId>,
    /// The user is authorised in the partner system.
    pub migration_auth_result: Option<bool>,
    /// `migrated`, in a redirection.
    pub forwarding_reason: Option<String>,
    /// `alert-ind`: the emergency alert of a pre-arranged group.
    pub group_alert: Option<bool>,
    /// `alert-ind-rcvd`.
    pub group_alert_received: Option<bool>,
    /// The user whose alert someone else cancels.
    pub originated_by: Option<McpttId>,
    /// `mcptt-client-id`.
    pub client_id: Option<String>,
    /// `request-type`, such as `functional-alias-status-determination`.
    pub request_type: Option<String>,
    /// The elements that 3GPP does not define.
    pub extensions: Extensions,
}

/// Stage-2 elements for which no standard encoding is known.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extensions {
    /// `flow`: which flow this is, where the other elements leave it open.
    pub flow: Option<String>,
    /// `reason`: why a call or a leg ends.
    pub reason: Option<String>,
    /// Each `required-user`, who must acknowledge before speech starts.
    pub required_users: Vec<McpttId>,
    /// Each `joined-user`.
    pub joined_users: Vec<McpttId>,
    /// Each `left-user`.
    pub left_users: Vec<McpttId>,
    /// Each `not-allowed-user`, who could not be added.
    pub not_allowed_users: Vec<McpttId>,
    /// `call-instance`: which call of its group an invitation is for.
    pub call_instance: Option<u64>,
}

impl Extensions {
    fn read(root: Node<'_, '_>) -> Result<Self, String> {
        let ours = |name| {
            xml::named(root, name).filter(|node| node.tag_name().namespace() == Some(EXTENSIONS))
        };
        let users = |name| ours(name).map(xml::value).collect::<Result<_, _>>();
        Ok(Self {
            flow: ours("flow").next().map(xml::value).transpose()?,
            reason: ours("reason").next().map(xml::value).transpose()?,
            required_users: users("required-user")?,
            joined_users: users("joined-user")?,
            left_users: users("left-user")?,
            not_allowed_users: users("not-allowed-user")?,
            call_instance: ours("call-instance").next().and_then(|node| xml::value(node).ok()),
        })
    }

    fn elements(&self) -> impl Iterator<Item = Element> {
        let lists = [
            ("required-user", &self.required_users),
            ("joined-user", &self.joined_users),
            ("left-user", &self.left_users),
            ("not-allowed-user", &self.not_allowed_users),
        ];
        let users = lists
            .into_iter()
            .flat_map(|(name, users)| users.iter().map(move |user| bare(name, Some(user))));
        let all = [bare("flow", self.flow.as_ref()), bare("reason", self.reason.as_ref())]
            .into_iter()
            .chain([bare("call-instance", self.call_instance)])
            .chain(users);
        all.flatten().map(|element| element.attribute("xmlns", EXTENSIONS))
    }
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

/// An element that a request can do without, and so does not fail for.
fn optional<T: FromStr<Err: Display>>(root: Node<'_, '_>, name: &str) -> Option<T> {
    one(root, name).ok().flatten()
}

fn flag(root: Node<'_, '_>, name: &str) -> Result<Option<bool>, String> {
    Ok(one(root, name)?.map(|Boolean(value)| value))
}

/// An element whose text is the value.
fn bare(name: &'static str, value: Option<impl Display>) -> Option<Element> {
    value.map(|value| Element::new(name).text(value))
}

/// An element that holds its value in a child, and says that this is not encrypted.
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
                called_party_id: optional(root, "mcptt-called-party-id"),
                calling_group_id: one(root, "mcptt-calling-group-id")?,
                emergency: flag(root, "adhoc-emergency-ind")?.max(flag(root, "emergency-ind")?),
                imminent_peril: flag(root, "imminentperil-ind")?,
                broadcast: flag(root, "broadcast-ind")?,
                functional_alias: optional(root, "functional-alias-URI"),
                called_functional_alias: optional(root, "called-functional-alias-URI"),
                preconfigured_group_id: one(root, "preconfigured-group-id")?,
                end_to_end_security: flag(root, "end-to-end-security")?,
                user_requested_priority: optional(root, "user-requested-priority"),
                criteria: one(root, "call-participants-criterias")?,
                non_acknowledged_users: users("non-acknowledged-user")?,
                req_type: one(root, "req-type")?,
                resp_type: one(root, "resp-type")?,
                alert: flag(root, "adhoc-alert-ind")?,
                alert_received: flag(root, "adhoc-alert-ind-rcvd")?,
                alert_group: flag(root, "adhoc-grp-emg-alert-grp-ind")?,
                primary_mcptt_id: one(root, "primary-mcptt-id")?,
                partner_mcptt_id: one(root, "partner-mcptt-id")?,
                migration_auth_result: flag(root, "migration-auth-result")?,
                forwarding_reason: one(root, "forwarding-reason")?,
                group_alert: optional(root, "alert-ind").map(|Boolean(value)| value),
                group_alert_received: optional(root, "alert-ind-rcvd").map(|Boolean(value)| value),
                originated_by: optional(root, "originated-by"),
                client_id: optional(root, "mcptt-client-id"),
                request_type: optional(root, "request-type"),
                extensions: Extensions::read(root)?,
            })
        })
    }

    /// Writes the body, with its elements in the order of the schema.
    pub fn to_xml(&self) -> String {
        let ad_hoc = self.session_type.as_deref().is_none_or(|kind| kind == "adhoc");
        let any_ext = Element::new("anyExt")
            .children(uri("functional-alias-URI", self.functional_alias.as_ref()))
            .children(uri("called-functional-alias-URI", self.called_functional_alias.as_ref()))
            .children(bare("preconfigured-group-id", self.preconfigured_group_id.as_ref()))
            .children(bare("end-to-end-security", self.end_to_end_security))
            .children(bare("adhoc-emergency-ind", self.emergency.filter(|_| ad_hoc)))
            .children(bare("request-type", self.request_type.as_ref()))
            .children(wrapped("req-type", "mcpttString", self.req_type.as_ref()))
            .children(wrapped("resp-type", "mcpttString", self.resp_type.as_ref()))
            .children(bare("adhoc-alert-ind", self.alert))
            .children(bare("adhoc-alert-ind-rcvd", self.alert_received))
            .children(bare("adhoc-grp-emg-alert-grp-ind", self.alert_group))
            .children(uri("primary-mcptt-id", self.primary_mcptt_id.as_ref()))
            .children(uri("partner-mcptt-id", self.partner_mcptt_id.as_ref()))
            .children(wrapped("migration-auth-result", "mcpttBoolean", self.migration_auth_result))
            .children(bare("forwarding-reason", self.forwarding_reason.as_ref()))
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
            .children(wrapped("emergency-ind", "mcpttBoolean", self.emergency.filter(|_| !ad_hoc)))
            .children(wrapped("alert-ind", "mcpttBoolean", self.group_alert))
            .children(wrapped("imminentperil-ind", "mcpttBoolean", self.imminent_peril))
            .children(bare("broadcast-ind", self.broadcast))
            .children(uri("originated-by", self.originated_by.as_ref()))
            .children(wrapped("mcptt-client-id", "mcpttString", self.client_id.as_ref()))
            .children(wrapped("alert-ind-rcvd", "mcpttBoolean", self.group_alert_received))
            .children(self.extensions.elements())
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
