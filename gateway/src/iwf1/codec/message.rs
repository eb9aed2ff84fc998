//! MESSAGE and PUBLISH: the flows that need no leg (TS 24.379 17.4.6, 12.1A, 9.2).

use mcptt_core::{
    GroupId, McpttId,
    flow::{Alert, AlertReceipt, GetUserlist, Message, Refusal, Userlist},
    wire::{Presence, ResourceList},
};
use sip_ua::{Content, Method, Request};

use super::{Bodies, call, missing};

const GET_USERLIST: &str = "get-userlist-adhoc-group-call-request";
const USERLIST: &str = "get-userlist-adhoc-group-call-response";
const ADD_USERS: &str = "adhoc-group-call-add-participants-request";
const REMOVE_USERS: &str = "adhoc-group-call-remove-participants-request";
const RELEASE_NOTIFICATION: &str = "adhoc-group-call-release-notification-request";
const MIGRATION: &str = "migration";
/// The Expires of a publication or subscription that is meant to last.
pub(in crate::iwf1) const FOR_EVER: u32 = u32::MAX;

fn about(group: &GroupId, req_type: &str) -> Bodies {
    let mut bodies = Bodies::default();
    bodies.info.request_uri = Some(group.to_string());
    bodies.info.req_type = Some(req_type.to_owned());
    bodies
}

fn listing(list: &Userlist, req_type: &str) -> Bodies {
    Bodies { list: Some(ResourceList::new(list.users.clone())), ..about(&list.group, req_type) }
}

/// `sender` is the user, where the message is a client's.
pub(in crate::iwf1) fn write(message: &Message, sender: &McpttId) -> Option<(Method, Content)> {
    let mut bodies = Bodies::default();
    let mut expires = FOR_EVER;
    match message {
        Message::GetUserlist(request) => {
            bodies = about(&request.group, GET_USERLIST);
            bodies.info.criteria = Some(request.criteria.clone());
        }
        Message::UserlistResponse(list, criteria) => {
            bodies = listing(list, USERLIST);
            bodies.info.resp_type = bodies.info.req_type.take();
            bodies.info.criteria = Some(criteria.clone());
        }
        Message::AddUsers(list) => bodies = listing(list, ADD_USERS),
        Message::RemoveUsers(list) => bodies = listing(list, REMOVE_USERS),
        Message::ReleaseNotification(group) => bodies = about(group, RELEASE_NOTIFICATION),
        Message::Alert(alert) => bodies = write_alert(alert),
        Message::AlertReceipt(receipt) => {
            bodies = Bodies::naming(None, Some(&receipt.group));
            bodies.info.request_uri = Some(receipt.target.to_string());
            (bodies.info.alert, bodies.info.alert_received) = (Some(receipt.raised), Some(true));
        }
        Message::Migration { primary_id, partner_id, arrived } => {
            bodies.info.extensions.flow = Some(MIGRATION.to_owned());
            bodies.info.primary_mcptt_id = Some(primary_id.clone());
            bodies.info.partner_mcptt_id = Some(partner_id.clone());
            bodies.info.migration_auth_result = Some(*arrived);
        }
        Message::Affiliation { user, group, affiliated } => {
            bodies = Bodies::naming(Some(&user.clone().into()), None);
            bodies.info.request_uri = Some(group.to_string());
            bodies.presence = Some(Presence::Member(group.clone(), user.clone()));
            expires = if *affiliated { FOR_EVER } else { 0 };
        }
        Message::Affiliations(groups) => {
            bodies.presence = Some(Presence::Affiliations(sender.clone(), groups.clone()))
        }
        Message::Aliases(aliases) => {
            bodies.presence = Some(Presence::Aliases(sender.clone(), aliases.clone()))
        }
        Message::Location(position) => bodies.set_location(Some(*position), false),
        _ => return None,
    }
    let published = bodies.presence.is_some();
    let content = Content::new().with_parts(bodies.into_parts());
    Some(match published {
        true => (
            Method::Publish,
            content.with_header("Event", "presence").with_header("Expires", expires),
        ),
        false => (Method::Message, content),
    })
}

fn write_alert(alert: &Alert) -> Bodies {
    let mut bodies = Bodies::naming(
        Some(&alert.originator),
        alert.group.as_ref().filter(|_| alert.target.is_some()),
    );
    let target = alert.target.as_ref().map(McpttId::to_string);
    bodies.info.request_uri = target.or(alert.group.as_ref().map(GroupId::to_string));
    bodies.info.alert = Some(alert.raised);
    bodies.set_location(alert.location, true);
    alert
        .participants
        .iter()
        .for_each(|participants| call::write_participants(&mut bodies, participants));
    bodies
}

pub(in crate::iwf1) fn read_message(
    bodies: &Bodies,
    sender: Option<&McpttId>,
) -> Result<Message, Refusal> {
    let info = &bodies.info;
    let group = || bodies.request_uri()?.ok_or_else(|| missing("mcptt-request-uri"));
    let users =
        || bodies.list.as_ref().map(|list| [&list.entries[..], &list.add, &list.remove].concat());
    let userlist =
        || Ok::<_, Refusal>(Userlist::new(group()?, users().ok_or(Refusal::NoParticipants)?));
    // TS 24.379 V19.4.0 has the sender set req-type where the receiver tests resp-type.
    Ok(match info.req_type.as_deref().or(info.resp_type.as_deref()) {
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
        None if info.alert_received == Some(true) => {
            let target = bodies.request_uri()?.ok_or_else(|| missing("mcptt-request-uri"))?;
            let group =
                info.calling_group_id.clone().ok_or_else(|| missing("mcptt-calling-group-id"))?;
            Message::AlertReceipt(AlertReceipt::new(target, group, info.alert.unwrap_or(true)))
        }
        None if info.alert.is_some() => Message::Alert(read_alert(bodies, sender)?),
        None if info.extensions.flow.as_deref() == Some(MIGRATION) => Message::Migration {
            primary_id: info.primary_mcptt_id.clone().ok_or_else(|| missing("primary-mcptt-id"))?,
            partner_id: info.partner_mcptt_id.clone().ok_or_else(|| missing("partner-mcptt-id"))?,
            arrived: info.migration_auth_result.unwrap_or(true),
        },
        None => Message::Location(
            bodies
                .location
                .and_then(|report| report.position)
                .ok_or(Refusal::UnsupportedSession)?,
        ),
    })
}

fn read_alert(bodies: &Bodies, sender: Option<&McpttId>) -> Result<Alert, Refusal> {
    let mut alert = Alert::new(bodies.acting_user(sender)?, bodies.info.alert == Some(true));
    (alert.group, alert.target) = match (&bodies.info.calling_group_id, sender) {
        (Some(group), None) => (Some(group.clone()), bodies.request_uri()?),
        (group, _) => (bodies.request_uri()?.or(group.clone()), None),
    };
    alert.participants = call::read_participants(bodies)?;
    alert.location = bodies.location.and_then(|report| report.position);
    Ok(alert)
}

pub(in crate::iwf1) fn read_publish(
    request: &Request,
    bodies: Bodies,
    sender: Option<&McpttId>,
) -> Result<Message, Refusal> {
    let lasting = request.expires().is_none_or(|expires| !expires.is_zero());
    Ok(match bodies.presence.clone() {
        Some(Presence::Member(group, user)) => {
            Message::Affiliation { user, group, affiliated: lasting }
        }
        Some(Presence::Aliases(_, aliases)) => {
            Message::Aliases(if lasting { aliases } else { Vec::new() })
        }
        Some(Presence::Affiliations(_, groups)) if sender.is_some() => {
            Message::Affiliations(if lasting { groups } else { Vec::new() })
        }
        // A server that de-affiliates a user may leave the body out, or empty.
        _ => Message::Affiliation {
            user: bodies.acting_user(sender)?.id,
            group: bodies.request_uri()?.ok_or_else(|| missing("mcptt-request-uri"))?,
            affiliated: lasting,
        },
    })
}
