//! How urgent a served call is. The host never says so as such, so it is read from the flows that pass.

use super::{ServedCall, State};
use crate::{
    LegId, McpttId, Urgency,
    flow::{Flow, Modification, ModifyRequest, patterns},
};

/// The most modify requests of one user that may be unanswered.
const MAX_UNANSWERED: usize = 32;

/// What a flow says about the urgency of a call.
pub(super) enum UrgencyChange {
    Is(Urgency),
    Asked(Option<Urgency>),
    Answered { granted: bool },
}

impl UrgencyChange {
    pub(super) fn in_flow(flow: &Flow) -> Option<Self> {
        Some(match flow {
            Flow::Invitation(request) => Self::Is(request.options.call_type.urgency()),
            Flow::CallRequest(request) => Self::Is(request.options.call_type.urgency()),
            Flow::CallTypeUpdate(update) => Self::Is(update.call_type.urgency()),
            Flow::ModifyRequest(ModifyRequest {
                modification: Modification::CallType(asked),
                ..
            }) => Self::Asked(Some(asked.urgency())),
            Flow::ModifyRequest(_) => Self::Asked(None),
            Flow::ModifyResponse(response) => Self::Answered { granted: response.result.is_ok() },
            patterns::closing_response!()
            | Flow::RequestReturn(_)
            | Flow::CallResponse(_)
            | Flow::Notify(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::Redirection(_)
            | Flow::Subscribe(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_)
            | Flow::ReleaseRequest(_)
            | Flow::LeaveRequest(_)
            | Flow::CriteriaUpdate(_)
            | Flow::Ringing
            | Flow::FloorControl(_) => return None,
        })
    }
}

/// The user who calls, or who changes the call type, in a flow that can do either.
pub(super) fn user_named_in(flow: &Flow) -> Option<&McpttId> {
    match flow {
        Flow::Invitation(request) => Some(&request.caller.id),
        Flow::CallRequest(request) => Some(&request.caller.id),
        Flow::CallTypeUpdate(update) => Some(&update.user.id),
        Flow::ModifyResponse(response) => Some(&response.requester.id),
        _ => None,
    }
}

impl ServedCall {
    /// Whether, as far as this system knows, the host has a chat session with no call in it.
    pub(in crate::system) fn is_idle_session(&self) -> bool {
        let mut participants =
            self.users.values().filter(|it| !matches!(it.state, State::Subscribed)).peekable();
        participants.peek().is_some()
            && participants.all(|served| served.chat && served.urgency == Urgency::Normal)
    }

    /// Notes what a flow that has passed on `leg` says about the call's urgency.
    pub(super) fn track_urgency(&mut self, leg: LegId, change: UrgencyChange) {
        let Some(served) = self.users.get_mut(self.to_user.get(&leg).unwrap_or(&leg)) else {
            return;
        };
        match change {
            UrgencyChange::Is(urgency) => served.urgency = urgency,
            UrgencyChange::Asked(urgency) if served.asked.len() < MAX_UNANSWERED => {
                served.asked.push_back(urgency)
            }
            UrgencyChange::Asked(_) => {}
            UrgencyChange::Answered { granted } => {
                let asked = served.asked.pop_front().flatten();
                served.urgency = asked.filter(|_| granted).unwrap_or(served.urgency);
            }
        }
    }
}
