//! What a leg remembers of its signalling. Later messages of the dialog are read and written in the
//! light of it, because they need not repeat it, and may repeat it without meaning a change.

use mcptt_core::{
    GroupId, McpttId,
    flow::{CallType, CriteriaUpdate, Flow, Modification, Participants, SessionType, User},
};

/// What a leg is about, as the request that opened it has said.
#[derive(Debug)]
pub(in crate::node::iwf1) struct CallDetails {
    pub caller: User,
    /// The user whose leg it is.
    pub participant: User,
    pub group: Option<GroupId>,
    pub signalled: Signalled,
    /// Whether the other party is the host, or lies in its direction. Otherwise it is a
    /// participant, or lies in theirs.
    pub towards_host: bool,
}

impl CallDetails {
    /// `None` unless `request` is a call request or an invitation. `ours` says that this node sends
    /// it.
    pub(in crate::node::iwf1) fn of(request: &Flow, ours: bool) -> Option<Self> {
        Some(match request {
            Flow::CallRequest(request) => Self {
                caller: request.caller.clone(),
                participant: request.caller.clone(),
                group: request.participants.group().cloned(),
                signalled: Signalled {
                    session_type: request.participants.session_type(),
                    chat: request.options.chat,
                    call_type: request.options.call_type,
                    declarer: Some(request.caller.id.clone()),
                    criteria: match &request.participants {
                        Participants::Criteria(criteria) => Some(criteria.clone()),
                        _ => None,
                    },
                    preconfigured_group: None,
                    outdated_criteria: None,
                },
                towards_host: ours,
            },
            Flow::Invitation(request) => Self {
                caller: request.caller.clone(),
                participant: request
                    .invitee
                    .clone()
                    .map_or_else(|| request.caller.clone(), User::from),
                group: Some(request.group.clone()),
                signalled: Signalled {
                    session_type: request.session_type,
                    chat: request.options.chat,
                    call_type: request.options.call_type,
                    declarer: Some(request.caller.id.clone()),
                    criteria: request.criteria.clone(),
                    preconfigured_group: request.preconfigured_group.clone(),
                    outdated_criteria: None,
                },
                towards_host: !ours,
            },
            _ => return None,
        })
    }

    /// The group ID to write in a body. A private call has a group only inside this node, so it has
    /// none here.
    pub(in crate::node::iwf1) fn wire_group(&self) -> Option<&GroupId> {
        self.group.as_ref().filter(|_| self.signalled.session_type != SessionType::Private)
    }
}

/// The call's state as it was last signalled on one leg. A session refresh may repeat it, and is
/// then no modification.
#[derive(Debug, Clone, Default)]
pub(in crate::node::iwf1) struct Signalled {
    pub session_type: SessionType,
    pub chat: bool,
    pub call_type: CallType,
    /// Who last declared its emergency or imminent peril.
    pub declarer: Option<McpttId>,
    pub criteria: Option<String>,
    /// The criteria before someone else changed them, which a party that ignores INFO still has.
    pub outdated_criteria: Option<String>,
    pub preconfigured_group: Option<GroupId>,
}

impl Signalled {
    /// A re-INVITE has carried `modification`.
    pub(in crate::node::iwf1) fn apply(&mut self, modification: &Modification) {
        match modification {
            Modification::CallType(call_type) => self.call_type = *call_type,
            Modification::Criteria(criteria) => {
                (self.criteria, self.outdated_criteria) = (Some(criteria.clone()), None)
            }
            // Who is in the call is kept by the procedures alone.
            Modification::Participants { .. } => {}
            _ => tracing::warn!(?modification, "an unknown modification is not recorded"),
        }
    }

    /// The host has announced new criteria.
    pub(in crate::node::iwf1) fn apply_update(&mut self, update: &CriteriaUpdate) {
        let before = self.criteria.replace(update.criteria.clone());
        self.outdated_criteria = self.outdated_criteria.take().or(before);
    }
}
