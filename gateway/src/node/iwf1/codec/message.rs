//! MESSAGE and PUBLISH: the flows that need no leg (TS 24.379 17.4.6, 12.1, 12.1A, 9.2).

use mcptt_core::{
    GroupId, McpttId, Urgency,
    flow::{
        Alert, AlertReceipt, GetUserlist, InProgress, Message, Refusal, SessionType, User, Userlist,
    },
    wire::{Presence, ResourceList},
};
use sip_ua::{Content, Method};

use super::{Bodies, call, details::CallDetails, missing, presence::PRESENCE};
use crate::node::iwf1::psi::Function;

const GET_USERLIST: &str = "get-userlist-adhoc-group-call-request";
const USERLIST: &str = "get-userlist-adhoc-group-call-response";
const ADD_USERS: &str = "adhoc-group-call-add-participants-request";
const REMOVE_USERS: &str = "adhoc-group-call-remove-participants-request";
const RELEASE_NOTIFICATION: &str = "adhoc-group-call-release-notification-request";
const MIGRATION: &str = "migration";
const VISIT: &str = "visit";
/// The Expires of a publication or subscription that is to last until it is withdrawn.
pub(in crate::node::iwf1) const MAX_EXPIRES: u32 = u32::MAX;

fn about_group(group: &GroupId, req_type: &str) -> Bodies {
    let mut bodies = Bodies::default();
    bodies.info.request_uri = Some(group.to_string());
    bodies.info.req_type = Some(req_type.to_owned());
    bodies
}

fn with_userlist(list: &Userlist, req_type: &str) -> Bodies {
    Bodies {
        list: Some(ResourceList::new(list.users.clone())),
        ..about_group(&list.group, req_type)
    }
}

/// The function of a peer that takes `message`.
pub(in crate::node::iwf1) fn function_for(message: &Message) -> Function {
    match message {
        Message::Alert(Alert { target: None, .. })
        | Message::InProgress(InProgress { target: None, .. })
        | Message::UserlistResponse(..)
        | Message::AddUsers(_)
        | Message::RemoveUsers(_)
        | Message::Affiliation { .. }
        | Message::Alias { .. } => Function::Controlling,
        _ => Function::Participating,
    }
}

/// The method and content of the request that carries `message`.
///
/// `sender` is the user, where the message is a client's. `client_id` gives the client ID of a
/// local user. It is `None` for a server's request to the owner of a group or alias, which
/// `presence/publisher.rs` writes because it needs an entity tag.
pub(in crate::node::iwf1) fn write(
    message: &Message,
    sender: &McpttId,
    client_id: impl Fn(&McpttId) -> String,
) -> Option<(Method, Content)> {
    let mut bodies = Bodies::default();
    match message {
        Message::GetUserlist(request) => {
            bodies = about_group(&request.group, GET_USERLIST);
            bodies.info.criteria = Some(request.criteria.clone());
        }
        Message::UserlistResponse(list, criteria) => {
            bodies = with_userlist(list, USERLIST);
            bodies.info.resp_type = bodies.info.req_type.take();
            bodies.info.criteria = Some(criteria.clone());
        }
        Message::AddUsers(list) => bodies = with_userlist(list, ADD_USERS),
        Message::RemoveUsers(list) => bodies = with_userlist(list, REMOVE_USERS),
        Message::ReleaseNotification(group) => bodies = about_group(group, RELEASE_NOTIFICATION),
        Message::Alert(alert) => bodies = write_alert(alert),
        Message::AlertReceipt(receipt) => {
            bodies = Bodies::naming(None, Some(&receipt.group));
            bodies.info.request_uri = Some(receipt.target.to_string());
            let (info, flags) = (&mut bodies.info, (Some(receipt.raised), Some(true)));
            match receipt.prearranged {
                true => (info.group_alert, info.group_alert_received) = flags,
                false => (info.alert, info.alert_received) = flags,
            }
            info.client_id.clone_from(&receipt.client_id);
        }
        Message::InProgress(state) => {
            bodies = addressed(&state.user, Some(&state.group), state.target.as_ref());
            bodies.set_session_type(SessionType::Prearranged, false);
            match state.urgency {
                Urgency::ImminentPeril => bodies.info.imminent_peril = Some(state.begins),
                _ => bodies.info.emergency = Some(state.begins),
            }
        }
        Message::Visit { primary_id, partner_id } => {
            bodies.info.extensions.flow = Some(VISIT.to_owned());
            bodies.info.primary_mcptt_id = Some(primary_id.clone());
            bodies.info.partner_mcptt_id = Some(partner_id.clone());
        }
        Message::Migration { primary_id, partner_id, arrived } => {
            bodies.info.extensions.flow = Some(MIGRATION.to_owned());
            bodies.info.primary_mcptt_id = Some(primary_id.clone());
            bodies.info.partner_mcptt_id = Some(partner_id.clone());
            bodies.info.migration_auth_result = Some(*arrived);
        }
        Message::Affiliations(groups) => {
            bodies.presence = Some((&Presence::Affiliations(sender.clone(), groups.clone())).into())
        }
        Message::Aliases(aliases) => {
            bodies.presence = Some((&Presence::Aliases(sender.clone(), aliases.clone())).into())
        }
        Message::Location(position) => bodies.set_location(Some(*position), false),
        Message::Affiliation { .. } | Message::Alias { .. } => return None,
        _ => {
            tracing::warn!(flow = message.name(), "an unknown flow cannot be written");
            return None;
        }
    }
    // A host knows a user by their client ID, so every request towards it has one.
    if let (Function::Controlling, Some(user)) =
        (function_for(message), &bodies.info.calling_user_id)
    {
        bodies.info.client_id.get_or_insert_with(|| client_id(user));
    }
    for tuple in bodies.presence.iter_mut().flat_map(|pidf| &mut pidf.tuples) {
        tuple.id = client_id(sender);
    }
    let published = bodies.presence.is_some();
    let content = Content::new().with_parts(bodies.into_parts());
    Some(match published {
        true => (
            Method::Publish,
            content.with_header("Event", PRESENCE).with_header("Expires", MAX_EXPIRES),
        ),
        false => (Method::Message, content),
    })
}

/// Bodies that say whom a message is for. Towards the host, `mcptt-request-uri` is the group. From
/// the host it is the target, and the group moves to `mcptt-calling-group-id`.
fn addressed(user: &User, group: Option<&GroupId>, target: Option<&McpttId>) -> Bodies {
    let mut bodies = Bodies::naming(Some(user), group.filter(|_| target.is_some()));
    bodies.info.request_uri = target.map(McpttId::to_string).or(group.map(GroupId::to_string));
    bodies
}

/// The group and the target, as [`addressed`] writes them.
fn read_address(
    bodies: &Bodies,
    sender: Option<&McpttId>,
) -> Result<(Option<GroupId>, Option<McpttId>), Refusal> {
    Ok(match (&bodies.info.calling_group_id, sender) {
        (Some(group), None) => (Some(group.clone()), bodies.request_uri()?),
        (group, _) => (bodies.request_uri()?.or(group.clone()), None),
    })
}

fn write_alert(alert: &Alert) -> Bodies {
    let mut bodies = addressed(&alert.originator, alert.group.as_ref(), alert.target.as_ref());
    match alert.prearranged {
        true => bodies.info.group_alert = Some(alert.raised),
        false => bodies.info.alert = Some(alert.raised),
    }
    bodies.info.originated_by.clone_from(&alert.originated_by);
    bodies.info.client_id.clone_from(&alert.client_id);
    bodies.set_location(alert.location, true);
    if let Some(participants) = &alert.participants {
        call::write_participants(&mut bodies, participants);
    }
    bodies
}

/// Reads a MESSAGE. `sender` is the user, where it is a client's. Gives `None` for one that is
/// valid but has nothing to act on.
pub(in crate::node::iwf1) fn read_message(
    bodies: &Bodies,
    sender: Option<&McpttId>,
) -> Result<Option<Message>, Refusal> {
    let info = &bodies.info;
    let group = || bodies.request_uri()?.ok_or_else(|| missing("mcptt-request-uri"));
    let users =
        || bodies.list.as_ref().map(|list| [&list.entries[..], &list.add, &list.remove].concat());
    let userlist =
        || Ok::<_, Refusal>(Userlist::new(group()?, users().ok_or(Refusal::NoParticipants)?));

    let primary_id = || info.primary_mcptt_id.clone().ok_or_else(|| missing("primary-mcptt-id"));
    let partner_id = || info.partner_mcptt_id.clone().ok_or_else(|| missing("partner-mcptt-id"));
    // TS 24.379 V19.4.0 has the sender set req-type where the receiver tests resp-type, so either
    // counts. A message with neither is recognised by its indicators. A receipt repeats those of
    // its alert, so it is looked for first.
    Ok(Some(match info.req_type.as_deref().or(info.resp_type.as_deref()) {
        Some(GET_USERLIST) => Message::GetUserlist(GetUserlist::new(
            group()?,
            info.criteria.clone().ok_or(Refusal::NoParticipants)?,
        )),
        Some(USERLIST) => Message::UserlistResponse(
            Userlist::new(group()?, users().unwrap_or_default()),
            info.criteria.clone().unwrap_or_default(),
        ),
        Some(ADD_USERS) => Message::AddUsers(userlist()?),
        Some(REMOVE_USERS) => Message::RemoveUsers(userlist()?),
        Some(RELEASE_NOTIFICATION) => Message::ReleaseNotification(group()?),
        Some(_) => return Err(Refusal::UnsupportedSession),
        None if info.alert_received.or(info.group_alert_received) == Some(true) => {
            let target = bodies.request_uri()?.ok_or_else(|| missing("mcptt-request-uri"))?;
            // A receipt need not name its group (TS 24.379 6.3.3.1.20). One that does not is
            // ignored: the owner's 200 has already confirmed the alert.
            let Some(group) = info.calling_group_id.clone() else { return Ok(None) };
            let raised = info.alert.or(info.group_alert).unwrap_or(true);
            let mut receipt = AlertReceipt::new(target, group, raised);
            receipt.prearranged = info.alert_received.is_none();
            receipt.client_id.clone_from(&info.client_id);
            Message::AlertReceipt(receipt)
        }
        None if info.alert.or(info.group_alert).is_some() => {
            Message::Alert(read_alert(bodies, sender)?)
        }
        None if info.extensions.flow.as_deref() == Some(MIGRATION) => Message::Migration {
            primary_id: primary_id()?,
            partner_id: partner_id()?,
            arrived: info.migration_auth_result.unwrap_or(true),
        },
        None if info.extensions.flow.as_deref() == Some(VISIT) => {
            Message::Visit { primary_id: primary_id()?, partner_id: partner_id()? }
        }
        None => match (read_in_progress(bodies, sender)?, bodies.location) {
            (Some(state), _) => state,
            (None, Some(report)) => return Ok(report.position.map(Message::Location)),
            (None, None) => return Err(Refusal::UnsupportedSession),
        },
    }))
}

/// The emergency or imminent peril indicator of a MESSAGE, which may also be about an alert.
pub(in crate::node::iwf1) fn read_in_progress(
    bodies: &Bodies,
    sender: Option<&McpttId>,
) -> Result<Option<Message>, Refusal> {
    let (urgency, begins) = match (bodies.info.emergency, bodies.info.imminent_peril) {
        (Some(true), _) => (Urgency::Emergency, true),
        (_, Some(true)) => (Urgency::ImminentPeril, true),
        (Some(false), _) => (Urgency::Emergency, false),
        (None, Some(false)) => (Urgency::ImminentPeril, false),
        (None, None) => return Ok(None),
    };
    let (Some(group), target) = read_address(bodies, sender)? else { return Ok(None) };
    // When a timer ends the state, the host names no user (TS 24.379 6.3.3.1.16). The flow needs
    // one, so the group's ID is used.
    let group_as_user = group.as_str().parse().ok().filter(|_| target.is_some() && !begins);
    let user = bodies.acting_user(sender.or(group_as_user.as_ref()))?;
    let mut state = InProgress::new(user, group, urgency, begins);
    state.target = target;
    Ok(Some(Message::InProgress(state)))
}

fn read_alert(bodies: &Bodies, sender: Option<&McpttId>) -> Result<Alert, Refusal> {
    let info = &bodies.info;
    let raised = info.alert.or(info.group_alert) == Some(true);
    let mut alert = Alert::new(bodies.acting_user(sender)?, raised);
    (alert.group, alert.target) = read_address(bodies, sender)?;
    alert.prearranged = info.alert.is_none() && alert.group.is_some();
    alert.participants = call::read_participants(bodies)?;
    alert.location = bodies.location.and_then(|report| report.position);
    (alert.originated_by, alert.client_id) = (info.originated_by.clone(), info.client_id.clone());
    // Only a cancellation can be on another user's behalf.
    alert.originated_by.take_if(|_| raised);
    Ok(alert)
}

/// The alert or cancellation that an INVITE or re-INVITE carries in a group call. One from the host
/// is for the user of the leg (TS 24.379 6.3.3.1.7).
pub(in crate::node::iwf1) fn read_alert_in_call(
    bodies: &Bodies,
    details: &CallDetails,
) -> Option<Alert> {
    // With an emergency, `alert-ind` false only says that no alert is raised.
    let raised = bodies.info.group_alert.filter(|&raised| Some(raised) == bodies.info.emergency)?;
    if details.signalled.session_type != SessionType::Prearranged {
        return None;
    }
    let (sender, target) = match details.towards_host {
        true => (None, Some(details.participant.id.clone())),
        false => (Some(&details.participant.id), None),
    };
    let mut alert = read_alert(bodies, sender).ok()?;
    (alert.raised, alert.prearranged, alert.target) = (raised, true, target);
    alert.group.clone_from(&details.group);
    Some(alert)
}
