//! The initial INVITE and its responses.
//!
//! An INVITE is either a call request, from a caller towards the host, or an invitation, from the
//! host towards an invitee. Only its bodies and the `isfocus` parameter tell which.

use mcptt_core::{
    GroupId, McpttId,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, AnswerMode, CallOptions, CallType, Flow,
        IwfAdHocGroupCallRequest, Participants, RedirectionNotify, Refusal, RequestReturn,
        SessionType, User,
    },
    media::MediaParameters,
    system::Party,
    wire::ResourceList,
};
use sip_ua::{Content, Request, Response};

use super::{Bodies, ICSI_TAG, MCPTT_TAG, group_of_session, missing};

const ANSWER_MODES: [(&str, AnswerMode); 2] =
    [("Auto", AnswerMode::Auto), ("Manual", AnswerMode::Manual)];
/// Values of our `flow` extension. They say whether the caller is a client, or one of the radios
/// that their node stands for.
const INDIVIDUAL: &str = "individual";
const BY_PROXY: &str = "by-proxy";
const REQUIRED_MISSING: &str = "111 group call proceeded without all required group members";

fn write_options(bodies: &mut Bodies, options: CallOptions, offer: &MediaParameters) {
    bodies.set_call_type(options.call_type);
    bodies.info.broadcast = options.is_broadcast().then_some(true);
    bodies.info.user_requested_priority = options.requested_priority;
    bodies.info.end_to_end_security = offer.encrypted.then_some(true);
    bodies.set_location(options.location, options.call_type == CallType::Emergency);
}

/// The Answer-Mode field of an INVITE (RFC 5373).
pub(in crate::node::iwf1) fn write_answer_mode(mode: Option<AnswerMode>) -> Content {
    match ANSWER_MODES.iter().find(|(_, known)| Some(*known) == mode) {
        Some((name, _)) => Content::new().with_header("Answer-Mode", name),
        None => Content::new(),
    }
}

/// No user has the right to force an answer, so Priv-Answer-Mode is read as a plain Answer-Mode.
fn read_answer_mode(invite: &Request) -> Option<AnswerMode> {
    let field = invite.header("Answer-Mode").or(invite.header("Priv-Answer-Mode"))?;
    let name = field.split(';').next()?.trim();
    ANSWER_MODES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, mode)| mode)
}

fn read_options(bodies: &Bodies) -> Result<CallOptions, Refusal> {
    let mut options = CallOptions::default();
    options.chat = bodies.is_chat();
    options.call_type = bodies.call_type()?;
    options.also_broadcast =
        bodies.info.broadcast == Some(true) && options.call_type != CallType::Broadcast;
    options.requested_priority = bodies.info.user_requested_priority;
    options.location = bodies.location.and_then(|report| report.position);
    Ok(options)
}

/// The bodies of a call request. `rejoins` says that it goes to the session identity of a running
/// call.
pub(in crate::node::iwf1) fn write_request(
    request: &AdHocGroupCallRequest,
    rejoins: bool,
) -> Bodies {
    let mut bodies = Bodies::naming(Some(&request.caller), None);
    bodies.set_session_type(request.participants.session_type(), request.options.chat);
    write_options(&mut bodies, request.options, &request.sdp_offer);
    bodies.info.extensions.required_users.clone_from(&request.required);
    let leg = request.individual.then_some(INDIVIDUAL).or(request.by_proxy.then_some(BY_PROXY));
    bodies.info.extensions.flow = leg.map(str::to_owned);
    bodies.info.request_uri = request.participants.group().map(GroupId::to_string);
    // A request that names an ad hoc group and is no rejoin must be for the group of an alert (TS
    // 24.379 17.4.2.2 step 7A).
    let follows_alert = matches!(request.participants, Participants::Group(_)) && !rejoins;
    bodies.info.alert_group = follows_alert.then_some(true);
    write_participants(&mut bodies, &request.participants);
    bodies
}

pub(super) fn write_participants(bodies: &mut Bodies, participants: &Participants) {
    match participants {
        Participants::List(list) => bodies.list = Some(ResourceList::new(list.clone())),
        Participants::Private(callee) => {
            bodies.list = Some(ResourceList::new(vec![callee.clone()]))
        }
        Participants::Criteria(criteria) => bodies.info.criteria = Some(criteria.clone()),
        // A group is named in `mcptt-request-uri`.
        Participants::Group(_) | Participants::Prearranged(_) => {}
        _ => tracing::warn!(?participants, "an unknown kind of participants cannot be written"),
    }
}

/// A list or criteria. Both together are refused (TS 24.379 17.4.2.2).
pub(super) fn read_participants(bodies: &Bodies) -> Result<Option<Participants>, Refusal> {
    match (&bodies.list, &bodies.info.criteria) {
        (Some(_), Some(_)) => Err(Refusal::NoParticipants),
        (Some(list), None) => Ok(Some(Participants::List([&list.entries[..], &list.add].concat()))),
        (None, criteria) => Ok(criteria.clone().map(Participants::Criteria)),
    }
}

pub(in crate::node::iwf1) fn write_invitation(request: &IwfAdHocGroupCallRequest) -> Bodies {
    let private = request.session_type == SessionType::Private;
    let mut bodies =
        Bodies::naming(Some(&request.caller), Some(&request.group).filter(|_| !private));
    bodies.set_session_type(request.session_type, request.options.chat);
    write_options(&mut bodies, request.options, &request.sdp_offer);
    bodies.info.request_uri = request.invitee.as_ref().map(McpttId::to_string);
    bodies.info.called_party_id = request.invitee.clone().filter(|_| private);
    bodies.info.preconfigured_group_id.clone_from(&request.preconfigured_group);
    bodies.info.criteria.clone_from(&request.criteria);
    bodies.info.extensions.call_instance = request.call_instance;
    let listed = if private { request.invitee.as_slice() } else { &request.invitees };
    bodies.list = (!listed.is_empty()).then(|| ResourceList::new(listed.to_vec()));
    bodies
}

/// Reads an initial INVITE as an invitation or a call request. `serial` must be unique: an
/// invitation to a private call names no group, so one is made from it.
pub(in crate::node::iwf1) fn read_invite(
    invite: &Request,
    bodies: &Bodies,
    from: &Party,
    offer: MediaParameters,
    serial: u64,
) -> Result<Flow, Refusal> {
    let session_type = bodies.session_type()?;
    let mut options = read_options(bodies)?;
    let caller =
        bodies.acting_user(if let Party::User(user) = from { Some(user) } else { None })?;
    let listed: Vec<_> =
        bodies.list.iter().flat_map(|list| [&list.entries, &list.add]).flatten().collect();
    let is_private = session_type == SessionType::Private;
    let callee = || match listed[..] {
        [only] => Some(only.clone()),
        [] => bodies.info.called_party_id.clone().filter(|_| is_private),
        _ => None,
    };
    let is_focus =
        invite.address("Contact").is_some_and(|contact| contact.parameter("isfocus").is_some());
    // An invitation is an INVITE from a peer that has a calling group.
    let group = match (from, session_type) {
        // A participating function asks this node to host the call (TS 24.379 11.1.1.3.1.1).
        (_, SessionType::Private) if !is_focus && bodies.info.request_uri.is_none() => None,
        (Party::Peer(host), SessionType::Private) => {
            format!("sip:private-{serial}@{host}").parse().ok()
        }
        _ => bodies.info.calling_group_id.clone(),
    };
    if let (Party::Peer(_), Some(group)) = (from, group) {
        if !is_focus && !is_private {
            return Err(Refusal::NotFocus);
        }
        options.answer_mode = read_answer_mode(invite);
        let mut request = IwfAdHocGroupCallRequest::new(caller, group, offer);
        request.session_type = session_type;
        request.invitee = bodies.request_uri()?.or_else(callee);
        // Without a single invitee, the list names several.
        if request.invitee.is_none() && !is_private {
            request.invitees = listed.into_iter().cloned().collect();
        }
        request.preconfigured_group.clone_from(&bodies.info.preconfigured_group_id);
        request.criteria.clone_from(&bodies.info.criteria);
        (request.options, request.call_instance) = (options, bodies.info.extensions.call_instance);
        return Ok(Flow::Invitation(request));
    }

    // Anything else is a call request, which must ask for the MCPTT service.
    let has_tag =
        |tag| invite.list("Accept-Contact").any(|value| sip_ua::parameter(value, tag).is_some());
    if !has_tag(MCPTT_TAG) || !has_tag(ICSI_TAG) {
        return Err(Refusal::NotMcptt);
    }
    let group = bodies.request_uri()?.or_else(|| group_of_session(invite.uri()));
    let participants = match (session_type, group) {
        (SessionType::Private, _) => Participants::Private(callee().ok_or(Refusal::NoCalledParty)?),
        (SessionType::Prearranged, group) => {
            Participants::Prearranged(group.ok_or_else(|| missing("mcptt-request-uri"))?)
        }
        // An ad hoc request that names a group is a rejoin, or follows an alert.
        (_, Some(group)) => Participants::Group(group),
        (_, None) => read_participants(bodies)?.ok_or(Refusal::NoParticipants)?,
    };
    let mut request = AdHocGroupCallRequest::new(caller, participants, offer);
    request.required.clone_from(&bodies.info.extensions.required_users);
    request.individual = bodies.info.extensions.flow.as_deref() == Some(INDIVIDUAL);
    request.by_proxy = bodies.info.extensions.flow.as_deref() == Some(BY_PROXY);
    // TS 24.379 6.3.2.1.3: a caller has no say in how the members of a group answer.
    options.answer_mode = read_answer_mode(invite).filter(|_| is_private);
    request.options = options;
    Ok(Flow::CallRequest(request))
}

/// The request return, which gives the caller the ad hoc group ID before anyone has answered.
pub(in crate::node::iwf1) fn write_return(request_return: &RequestReturn) -> Response {
    let mut bodies =
        Bodies::naming(Some(&request_return.caller.clone().into()), Some(&request_return.group));
    bodies.info.preconfigured_group_id.clone_from(&request_return.preconfigured_group);
    Response::new(183).with_parts(bodies.into_parts())
}

pub(in crate::node::iwf1) fn read_return(bodies: Bodies, caller: &User) -> Option<RequestReturn> {
    let mut request_return = RequestReturn::new(caller.id.clone(), bodies.info.calling_group_id?);
    request_return.preconfigured_group = bodies.info.preconfigured_group_id;
    Some(request_return)
}

/// The elements of a response, whether it is a success or a failure.
pub(in crate::node::iwf1) fn write_response(
    response: &AdHocGroupCallResponse,
    group: Option<&GroupId>,
    criteria: Option<&String>,
) -> Bodies {
    let mut bodies = Bodies::naming(Some(&response.caller), group);
    bodies.info.called_functional_alias.clone_from(&response.responder_alias);
    bodies.info.preconfigured_group_id.clone_from(&response.preconfigured_group);
    bodies.info.criteria = criteria.cloned();
    bodies
}

/// The 200 to an INVITE, without its bodies. `agent` is our domain, for any Warning.
pub(in crate::node::iwf1) fn success(response: &AdHocGroupCallResponse, agent: &str) -> Response {
    let success = Response::new(200);
    if response.required_missing {
        success.with_warning(399, agent, REQUIRED_MISSING)
    } else {
        success
    }
}

/// Reads the 200 to our INVITE. `caller` and `group` are those of the INVITE.
pub(in crate::node::iwf1) fn read_response(
    success: &Response,
    bodies: Bodies,
    caller: User,
    group: Option<GroupId>,
    answer: MediaParameters,
) -> AdHocGroupCallResponse {
    // One server puts the ad hoc group ID in mcptt-request-uri.
    let named =
        bodies.info.calling_group_id.clone().or_else(|| bodies.request_uri().ok().flatten());
    let mut response = AdHocGroupCallResponse::new(caller, group.or(named), Ok(answer));
    response.responder_alias = bodies.info.called_functional_alias;
    response.preconfigured_group = bodies.info.preconfigured_group_id;
    response.required_missing = success.warnings().any(|(_, text)| text.starts_with("111"));
    response
}

/// The bodies that say that an invitee has migrated, and what their ID now is.
pub(in crate::node::iwf1) fn write_redirection(notify: &RedirectionNotify) -> Bodies {
    let mut bodies = Bodies::naming(Some(&notify.caller.clone().into()), None);
    bodies.info.primary_mcptt_id = Some(notify.primary_id.clone());
    bodies.info.partner_mcptt_id = Some(notify.partner_id.clone());
    bodies.info.forwarding_reason = Some("migrated".to_owned());
    bodies
}

pub(in crate::node::iwf1) fn read_redirection(bodies: &Bodies) -> Option<RedirectionNotify> {
    let info = &bodies.info;
    Some(RedirectionNotify::new(
        info.calling_user_id.clone()?,
        info.primary_mcptt_id.clone()?,
        info.partner_mcptt_id.clone()?,
    ))
}
