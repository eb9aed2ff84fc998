//! Re-INVITEs that modify a call (TS 24.379 17.2.6), and INFO requests that notify.

use mcptt_core::{
    GroupId, McpttId, Urgency,
    flow::{
        AdHocGroupCallNotify, CallType, CriteriaUpdate, Flow, Modification, Modified,
        PreconfiguredGroupUpdate, Refusal, SessionType, User,
    },
    wire::ResourceList,
};

use super::{Bodies, call, details::Signalled};

/// Marks a re-INVITE that is is_explicit as a modification, even if it says nothing new.
const MODIFY: &str = "modify";
/// Marks the 200 to an upgrade which nobody has been shown yet.
const UNCONFIRMED: &str = "unconfirmed";
const CRITERIA_UPDATE: &str = "criteria-update";

/// The bodies of a re-INVITE in which `user` changes the call.
pub(in crate::node::iwf1) fn write_modification(
    user: &User,
    group: Option<&GroupId>,
    modification: &Modification,
    signalled: &Signalled,
) -> Bodies {
    let mut bodies = Bodies::naming(Some(user), group);
    bodies.set_session_type(signalled.session_type, signalled.chat);
    bodies.info.extensions.flow = Some(MODIFY.to_owned());
    match modification {
        Modification::Participants { add, remove } => {
            let list = bodies.list.insert(ResourceList::default());
            (list.add, list.remove) = (add.clone(), remove.clone());
        }
        Modification::Criteria(criteria) => bodies.info.criteria = Some(criteria.clone()),
        // A return to normal is written as the cancellation of what the call was.
        Modification::CallType(CallType::Normal | CallType::Broadcast) => match signalled.call_type
        {
            CallType::ImminentPeril => bodies.info.imminent_peril = Some(false),
            _ => bodies.info.emergency = Some(false),
        },
        Modification::CallType(call_type) => bodies.set_call_type(*call_type),
        _ => tracing::warn!(?modification, "an unknown modification cannot be written"),
    }
    bodies
}

/// The call type that a host's 200 or INFO states, if it differs from the signalled one. That
/// happens when a user joins a call that is already an emergency, and when a request is granted
/// only in part (TS 24.379 6.3.3.1.18).
pub(in crate::node::iwf1) fn read_correction(
    bodies: &Bodies,
    signalled: &Signalled,
) -> Option<CallType> {
    let is_denied = match signalled.call_type {
        CallType::Emergency => bodies.info.emergency == Some(false),
        CallType::ImminentPeril => bodies.info.imminent_peril == Some(false),
        _ => false,
    };
    let stated = bodies.call_type().ok()?;
    let is_stated = stated.urgency() > Urgency::Normal || is_denied;
    (is_stated && stated.urgency() != signalled.call_type.urgency()).then_some(stated)
}

/// What a re-INVITE changes, if anything. `sender` is the user of the leg, if it comes from them.
pub(in crate::node::iwf1) fn read_modification(
    bodies: &Bodies,
    signalled: &Signalled,
    sender: Option<&McpttId>,
) -> Result<Option<Modification>, Refusal> {
    // A standard party may repeat its first bodies in every refresh, so only what differs from the
    // signalled state counts. With our marker, everything counts.
    let is_explicit = bodies.info.extensions.flow.as_deref() == Some(MODIFY);
    let list = bodies
        .list
        .as_ref()
        .filter(|list| is_explicit || !list.add.is_empty() || !list.remove.is_empty());
    let criteria = bodies
        .info
        .criteria
        .as_ref()
        .filter(|&criteria| is_explicit || signalled.criteria.as_ref() != Some(criteria));
    let cancelled = match signalled.call_type {
        // The request may have crossed a change of the call type, so either indicator cancels.
        _ if is_explicit => bodies.info.emergency.or(bodies.info.imminent_peril) == Some(false),
        CallType::Emergency => bodies.info.emergency == Some(false),
        // One server announces every return to normal by `emergency-ind`.
        CallType::ImminentPeril => {
            bodies.info.imminent_peril.or(bodies.info.emergency) == Some(false)
        }
        _ => false,
    };
    // A second user's emergency is a modification, although the call is an emergency already (TS
    // 24.379 10.1.1.4.7).
    let named = bodies.info.calling_user_id.as_ref().or(sender);
    let is_by_another = signalled.session_type != SessionType::AdHoc
        && named.is_some_and(|user| signalled.declarer.as_ref() != Some(user));
    let call_type = match bodies.call_type()? {
        CallType::Normal | CallType::Broadcast => cancelled.then_some(CallType::Normal),
        urgent => (is_explicit || is_by_another || urgent != signalled.call_type).then_some(urgent),
    };
    // A party that has missed an update may repeat the outdated criteria beside another change. It
    // does not mean to bring them back.
    let has_other_change = list.is_some() || call_type.is_some();
    let criteria = criteria.filter(|&criteria| {
        !has_other_change || signalled.outdated_criteria.as_ref() != Some(criteria)
    });
    // One request makes one change.
    match (list, criteria, call_type) {
        (None, None, call_type) => Ok(call_type.map(Modification::CallType)),
        (None, Some(criteria), None) => Ok(Some(Modification::Criteria(criteria.clone()))),
        (Some(list), None, None) => Ok(Some(Modification::Participants {
            add: list.add.clone(),
            remove: list.remove.clone(),
        })),
        _ => Err(Refusal::ContradictoryIndicators),
    }
}

pub(in crate::node::iwf1) fn write_modified(
    requester: &User,
    group: Option<&GroupId>,
    modified: &Modified,
) -> Bodies {
    let mut bodies = Bodies::naming(Some(requester), group);
    bodies.info.preconfigured_group_id.clone_from(&modified.preconfigured_group);
    bodies.info.extensions.not_allowed_users.clone_from(&modified.not_allowed);
    bodies.info.extensions.flow = modified.unconfirmed.then(|| UNCONFIRMED.to_owned());
    bodies
}

pub(in crate::node::iwf1) fn read_modified(bodies: Bodies) -> Modified {
    let mut modified = Modified::default();
    modified.preconfigured_group = bodies.info.preconfigured_group_id;
    modified.unconfirmed = bodies.info.extensions.flow.as_deref() == Some(UNCONFIRMED);
    modified.not_allowed = bodies.info.extensions.not_allowed_users;
    modified
}

/// The body of the INFO that carries `flow`, if one does.
pub(in crate::node::iwf1) fn write_info(flow: &Flow) -> Option<Bodies> {
    Some(match flow {
        Flow::Notify(notify) => {
            let mut bodies = Bodies::naming(None, Some(&notify.group));
            bodies.info.non_acknowledged_users.clone_from(&notify.not_acknowledged);
            bodies.info.extensions.joined_users.clone_from(&notify.joined);
            bodies.info.extensions.left_users.clone_from(&notify.left);
            bodies
        }
        Flow::PreconfiguredGroupUpdate(update) => {
            let mut bodies = Bodies::naming(None, Some(&update.group));
            bodies.info.request_uri = Some(update.participant.id.to_string());
            bodies.info.called_functional_alias.clone_from(&update.participant.functional_alias);
            bodies.info.preconfigured_group_id = Some(update.preconfigured_group.clone());
            bodies.info.extensions.flow = Some("preconfigured-group-update".to_owned());
            bodies
        }
        Flow::CriteriaUpdate(update) => {
            let mut bodies = Bodies::naming(None, Some(&update.group));
            bodies.info.criteria = Some(update.criteria.clone());
            bodies.info.extensions.flow = Some(CRITERIA_UPDATE.to_owned());
            bodies
        }
        Flow::Redirection(notify) => call::write_redirection(notify),
        // These travel as other requests or as responses, or not at all.
        Flow::CallRequest(_)
        | Flow::Invitation(_)
        | Flow::RequestReturn(_)
        | Flow::CallResponse(_)
        | Flow::ModifyRequest(_)
        | Flow::ModifyResponse(_)
        | Flow::CallTypeUpdate(_)
        | Flow::Subscribe(_)
        | Flow::SubscribeResponse(_)
        | Flow::Roster(_)
        | Flow::ReleaseRequest(_)
        | Flow::ReleaseResponse(_)
        | Flow::LeaveRequest(_)
        | Flow::LeaveResponse(_)
        | Flow::Ringing
        | Flow::FloorControl(_) => return None,
        _ => {
            tracing::warn!(flow = flow.name(), "an unknown flow cannot be written");
            return None;
        }
    })
}

/// The flow in an INFO on the leg of `participant`.
pub(in crate::node::iwf1) fn read_info(
    bodies: Bodies,
    participant: &User,
    group: GroupId,
) -> Option<Flow> {
    if let Some(notify) = call::read_redirection(&bodies) {
        return Some(Flow::Redirection(notify));
    }
    let info = bodies.info;
    if let Some(preconfigured_group) = info.preconfigured_group_id {
        let participant =
            User { id: participant.id.clone(), functional_alias: info.called_functional_alias };
        return Some(Flow::PreconfiguredGroupUpdate(PreconfiguredGroupUpdate::new(
            participant,
            group,
            preconfigured_group,
        )));
    }
    if let (Some(criteria), Some(CRITERIA_UPDATE)) =
        (info.criteria, info.extensions.flow.as_deref())
    {
        return Some(Flow::CriteriaUpdate(CriteriaUpdate::new(group, criteria)));
    }
    let mut notify = AdHocGroupCallNotify::new(group.clone());
    notify.not_acknowledged = info.non_acknowledged_users;
    (notify.joined, notify.left) = (info.extensions.joined_users, info.extensions.left_users);
    // An INFO that names nobody is no notification.
    (notify != AdHocGroupCallNotify::new(group)).then_some(Flow::Notify(notify))
}
