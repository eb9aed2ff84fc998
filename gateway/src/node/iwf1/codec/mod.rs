//! Information flows as SIP header fields and bodies (TS 24.379 clause 17).
//!
//! The `write_*` functions turn a flow into SIP, and the `read_*` functions do the reverse. They
//! send nothing and keep nothing. We write the standard form, and read the variants that other
//! implementations send. The XML and SDP grammars themselves are in `mcptt_core::wire`, and
//! `docs/extensions.md` lists the elements that are our own.

pub(super) mod call;
pub(super) mod details;
pub(super) mod in_dialog;
pub(super) mod message;
pub(super) mod presence;
#[cfg(test)]
mod properties;
pub(super) mod release;

use mcptt_core::{
    GroupId, McpttId,
    flow::{CallType, Refusal, SessionType, User},
    location::Position,
    wire::{
        BodyError, ConferenceInfo, LocationInfo, McpttInfo, Pidf, PocSettings, ResourceList,
        SessionDescription,
    },
};
use sip_ua::{Content, Part, Response, Uri};

/// MCPTT's IMS communication service identifier.
pub(super) const ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
pub(super) const MCPTT_TAG: &str = "+g.3gpp.mcptt";
pub(super) const ICSI_TAG: &str = "+g.3gpp.icsi-ref";
/// [`ICSI`], escaped for use in a feature tag.
pub(super) const ICSI_TAG_VALUE: &str = "urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";
pub(super) const INFO_PACKAGE: &str = "g.3gpp.mcptt-info";
/// The Retry-After of a request that is shed, in seconds. It is short, because a proxy may hold
/// back every request for this long, emergencies included (RFC 3261 21.5.4).
const RETRY_AFTER: u32 = 1;

/// The bodies of one SIP message. A message without mcptt-info has an empty one here.
#[derive(Debug, Default)]
pub(super) struct Bodies {
    pub sdp: Option<SessionDescription>,
    pub info: McpttInfo,
    pub list: Option<ResourceList>,
    pub location: Option<LocationInfo>,
    pub conference: Option<ConferenceInfo>,
    pub presence: Option<Pidf>,
    pub settings: Option<PocSettings>,
    /// The filter of a subscription. It is only written: one that we receive adds nothing to its
    /// mcptt-info.
    pub filter: Option<String>,
}

impl Bodies {
    /// Parses the first body of each known type. Bodies of other types are ignored.
    pub(super) fn read(content: &Content) -> Result<Self, Refusal> {
        fn find<T>(
            parts: &[Part],
            kind: &str,
            parse: fn(&[u8]) -> Result<T, BodyError>,
        ) -> Result<Option<T>, BodyError> {
            parts.iter().find(|part| part.is(kind)).map(|part| parse(part.body())).transpose()
        }
        let parts = content.parts().map_err(|error| malformed(format!("body: {error}")))?;
        Ok(Self {
            sdp: find(&parts, SessionDescription::CONTENT_TYPE, SessionDescription::parse)?,
            info: find(&parts, McpttInfo::CONTENT_TYPE, McpttInfo::parse)?.unwrap_or_default(),
            list: find(&parts, ResourceList::CONTENT_TYPE, ResourceList::parse)?,
            // A position is optional wherever it comes, so a request does not fail for it.
            location: find(&parts, LocationInfo::CONTENT_TYPE, LocationInfo::parse).unwrap_or(None),
            conference: find(&parts, ConferenceInfo::CONTENT_TYPE, ConferenceInfo::parse)?,
            presence: find(&parts, Pidf::CONTENT_TYPE, Pidf::parse)?,
            settings: find(&parts, PocSettings::CONTENT_TYPE, PocSettings::parse)?,
            filter: None,
        })
    }

    /// The mcptt-info of a message whose other bodies may be unreadable.
    pub(super) fn read_info(content: &Content) -> McpttInfo {
        let parts = content.parts().unwrap_or_default();
        let part = parts.iter().find(|part| part.is(McpttInfo::CONTENT_TYPE));
        part.and_then(|part| McpttInfo::parse(part.body()).ok()).unwrap_or_default()
    }

    /// The XML bodies, ready to send. The SDP is left out, because the leg's negotiation writes it.
    pub(super) fn into_parts(self) -> Vec<Part> {
        let info = (self.info != McpttInfo::default())
            .then(|| Part::new(McpttInfo::CONTENT_TYPE, self.info.to_xml()));
        let list = self.list.map(|list| {
            Part::new(ResourceList::CONTENT_TYPE, list.to_xml())
                .with_header("Content-Disposition", "recipient-list")
        });
        let location =
            self.location.map(|location| Part::new(LocationInfo::CONTENT_TYPE, location.to_xml()));
        let conference = self
            .conference
            .map(|conference| Part::new(ConferenceInfo::CONTENT_TYPE, conference.to_xml()));
        let presence = self.presence.map(|pidf| Part::new(Pidf::CONTENT_TYPE, pidf.to_xml()));
        let settings = self.settings.map(|it| Part::new(PocSettings::CONTENT_TYPE, it.to_xml()));
        let filter = self.filter.map(|filter| Part::new(Pidf::FILTER_TYPE, filter));
        [info, list, location, conference, presence, settings, filter]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Bodies that name the user who acts and their group.
    pub(super) fn naming(user: Option<&User>, group: Option<&GroupId>) -> Self {
        let mut bodies = Self::default();
        bodies.info.calling_user_id = user.map(|user| user.id.clone());
        bodies.info.functional_alias = user.and_then(|user| user.functional_alias.clone());
        bodies.info.calling_group_id = group.cloned();
        bodies
    }

    /// The user who acts. A peer names them in the body. A client need not, and is then known as
    /// `sender`.
    pub(super) fn acting_user(&self, sender: Option<&McpttId>) -> Result<User, Refusal> {
        let id = self
            .info
            .calling_user_id
            .as_ref()
            .or(sender)
            .ok_or_else(|| missing("mcptt-calling-user-id"))?;
        Ok(User { id: id.clone(), functional_alias: self.info.functional_alias.clone() })
    }

    /// The `mcptt-request-uri`, as the kind of identity that the caller expects there.
    pub(super) fn request_uri<T: std::str::FromStr>(&self) -> Result<Option<T>, Refusal> {
        let parse =
            |uri: &String| uri.parse().map_err(|_| malformed("mcptt-request-uri is not a SIP URI"));
        self.info.request_uri.as_ref().map(parse).transpose()
    }

    /// An emergency that is not authorised is refused with its indicator false (TS 24.379 17.4.2.2).
    fn note_refusal(&mut self, refusal: &Refusal) {
        if *refusal == Refusal::MayNotDeclareEmergency {
            (self.info.emergency, self.info.imminent_peril) = (Some(false), Some(false));
        }
    }

    fn set_location(&mut self, position: Option<Position>, emergency: bool) {
        if position.is_some() {
            let report = self.location.insert(LocationInfo::default());
            (report.position, report.emergency) = (position, emergency);
        }
    }

    /// `chat` says that a pre-arranged group is a chat group.
    pub(super) fn set_session_type(&mut self, session_type: SessionType, chat: bool) {
        let name = SESSION_TYPES.iter().find(|(_, known)| *known == session_type);
        let name = name.map(|&(name, _)| if chat { CHAT } else { name });
        self.info.session_type = name.map(str::to_owned);
    }

    fn is_chat(&self) -> bool {
        self.info.session_type.as_deref() == Some(CHAT)
    }

    fn session_type(&self) -> Result<SessionType, Refusal> {
        let name = self.info.session_type.as_deref().unwrap_or("adhoc");
        let known = SESSION_TYPES.iter().find(|(known, _)| *known == name);
        known.map(|(_, session_type)| *session_type).ok_or(Refusal::UnsupportedSession)
    }

    fn set_call_type(&mut self, call_type: CallType) {
        self.info.emergency = (call_type == CallType::Emergency).then_some(true);
        // TS 24.379 6.3.3.1.17: `emergency-ind` needs `alert-ind` beside it. An ad hoc call has neither.
        let is_ad_hoc = self.session_type() == Ok(SessionType::AdHoc);
        self.info.group_alert = self.info.emergency.filter(|_| !is_ad_hoc).map(|_| false);
        self.info.imminent_peril = (call_type == CallType::ImminentPeril).then_some(true);
        self.info.broadcast = (call_type == CallType::Broadcast).then_some(true);
    }

    /// The call type that the indicators state. Emergency and imminent peril exclude each other,
    /// but either may be a broadcast too (TS 24.379 6.3.3.1.25).
    fn call_type(&self) -> Result<CallType, Refusal> {
        match [self.info.emergency, self.info.imminent_peril, self.info.broadcast]
            .map(Option::unwrap_or_default)
        {
            [false, false, false] => Ok(CallType::Normal),
            [true, false, _] => Ok(CallType::Emergency),
            [false, true, _] => Ok(CallType::ImminentPeril),
            [false, false, true] => Ok(CallType::Broadcast),
            _ => Err(Refusal::ContradictoryIndicators),
        }
    }
}

const CHAT: &str = "chat";
const SESSION_TYPES: [(&str, SessionType); 4] = [
    ("adhoc", SessionType::AdHoc),
    ("prearranged", SessionType::Prearranged),
    ("private", SessionType::Private),
    (CHAT, SessionType::Prearranged),
];

pub(super) fn malformed(why: impl Into<String>) -> Refusal {
    Refusal::Malformed(why.into())
}

pub(super) fn missing(element: &str) -> Refusal {
    malformed(format!("{element} is missing"))
}

/// An identity as a SIP URI.
pub(super) fn sip_uri(identity: &str) -> Result<Uri, Refusal> {
    identity.parse().map_err(|_| Refusal::UnknownUser)
}

/// Whether the node itself has shed the request at one of its limits, so that the same request may
/// succeed shortly.
pub(super) fn is_overload(refusal: &Refusal) -> bool {
    matches!(
        refusal,
        Refusal::Overloaded
            | Refusal::TooManyCalls
            | Refusal::TooManyLegs
            | Refusal::TooManyRequests
            | Refusal::TooManyOpen
            | Refusal::NoPorts
    )
}

/// The failure response for a refusal, from the system of domain `agent` (TS 24.379 4.4). `bodies`
/// has the elements that the flow has whatever its result.
pub(super) fn write_refusal(refusal: &Refusal, agent: &str, mut bodies: Bodies) -> Response {
    // A refusal may be another party's, passed on. These statuses would ask the sender to put
    // something right on that other hop, which it cannot do, so they become 480.
    let status = match refusal.status() {
        ..=399 | 401 | 407 | 420..=423 | 481 | 491 => 480,
        status => status,
    };
    let mut response =
        Response::new(status).with_warning(399, agent, &refusal.warning().to_string());
    if is_overload(refusal) {
        response.add_header("Retry-After", RETRY_AFTER);
    }
    bodies.note_refusal(refusal);
    response.with_parts(bodies.into_parts())
}

/// The refusal in a failure response. A local one was made by our endpoint, for a timeout or a
/// transport error.
pub(super) fn read_refusal(response: &Response) -> Refusal {
    match response.status() {
        408 if response.is_local() => Refusal::NoAnswer,
        _ if response.is_local() => Refusal::Unreachable,
        status => Refusal::Remote {
            status,
            warning: response.warnings().next().and_then(|(_, text)| text.parse().ok()),
        },
    }
}

/// The MCPTT session identity of a call, as `sip:user~domain@` our address. It holds the group ID,
/// so a rejoin finds its call without any table.
pub(super) fn session_identity(contact: &Uri, group: &GroupId) -> Uri {
    contact.with_user(&format!("{}~{}", group.user(), group.domain()))
}

/// The reverse of [`session_identity`].
pub(super) fn group_of_session(identity: &Uri) -> Option<GroupId> {
    let name = percent_encoding::percent_decode_str(identity.user()?).decode_utf8().ok()?;
    let (user, domain) = name.rsplit_once('~')?;
    format!("sip:{user}@{domain}").parse().ok()
}
