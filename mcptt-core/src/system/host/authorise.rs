//! Who may start a call (TS 23.379 10.19.3.1.1 step 2), in the order of TS 24.379 17.4.2.2.

use crate::{
    GroupId, McpttId, Urgency,
    flow::{AdHocGroupCallRequest, CallType, Participants, Refusal},
    system::{Party, Settings, context::Context},
};

/// Whether `caller` may start a call, or raise an ad hoc alert, to these participants.
pub(in crate::system) fn authorise_initiator(
    settings: &Settings,
    caller: &McpttId,
    participants: &Participants,
    call_type: CallType,
) -> Result<(), Refusal> {
    let profile = settings.profile(caller);
    // `may_originate` keeps a peer's users from choosing whom this system calls. It does not apply
    // to a group or an alert, whose members this system has chosen itself. Nor does it apply to a
    // private call to a local user, which the peer could as well host itself.
    let picks_participants = match participants {
        Participants::Private(callee) => !callee.is_in(&settings.domain),
        _ => participants.group().is_none(),
    };
    if picks_participants
        && settings.peer_for(&caller.domain()).is_some_and(|peer| !peer.may_originate)
    {
        return Err(Refusal::PeerMayNotOriginate);
    }
    if call_type.urgency() > Urgency::Normal && !profile.may_declare_emergency {
        return Err(Refusal::MayNotDeclareEmergency);
    }
    match participants {
        _ if !profile.may_initiate => Err(Refusal::MayNotInitiate),
        Participants::List(list) if list.len() > settings.policy.max_participants => {
            Err(Refusal::TooManyParticipants)
        }
        Participants::List(list) if list.iter().all(|invitee| invitee == caller) => {
            Err(Refusal::NoParticipants)
        }
        _ => Ok(()),
    }
}

/// Authorises a request as the start of a call, unless it is to join a chat session. A join starts
/// nothing for the other members, so it takes the right to participate and not that to initiate.
pub(in crate::system) fn authorise_request(
    cx: &Context,
    from: &Party,
    request: &AdHocGroupCallRequest,
) -> Result<(), Refusal> {
    let (settings, caller, options) = (&cx.settings, &request.caller.id, request.options);
    if !options.chat || !matches!(request.participants, Participants::Prearranged(_)) {
        return authorise_initiator(settings, caller, &request.participants, options.call_type);
    }
    let is_urgent = options.call_type.urgency() > Urgency::Normal;
    if is_urgent && !settings.profile(caller).may_declare_emergency {
        Err(Refusal::MayNotDeclareEmergency)
    } else if !settings.profile(cx.member_for(from, request)).may_participate {
        Err(Refusal::MayNotParticipate)
    } else {
        Ok(())
    }
}

/// The affiliated member as whom a caller takes part in a pre-arranged group: themselves, or the
/// proxy of their system (TS 23.283 10.1.2.1).
pub(super) fn affiliated_as(
    cx: &Context,
    from: &Party,
    request: &AdHocGroupCallRequest,
    group: &GroupId,
) -> Result<McpttId, Refusal> {
    let caller = &request.caller.id;
    let owned = cx.settings.group(group.as_str()).ok_or(Refusal::UnknownGroup)?;
    let is_affiliated =
        |user: &&McpttId| cx.affiliated.get(group).is_some_and(|users| users.contains(*user));
    let proxy = cx.settings.proxy_of(from).filter(|_| !request.individual);
    let candidates = match from {
        Party::User(user) => [Some(user), None],
        Party::Peer(_) => [Some(caller), proxy],
    };
    if let Some(member) = candidates.into_iter().flatten().find(is_affiliated) {
        return Ok(member.clone());
    }
    if !owned.admits(caller) {
        return Err(Refusal::NotAMember);
    }
    // Such a request affiliates its sender if it is authorised, so a missing right is the cause.
    if request.options.chat || request.options.call_type.urgency() > Urgency::Normal {
        authorise_request(cx, from, request)?;
    }
    Err(Refusal::NotAffiliated)
}
