//! The leg of one radio, or of one standing group, to the system.

use std::time::Instant;

use mcptt_core::{
    CallId, GroupId, McpttId, Urgency, floor, flow::IwfAdHocGroupCallRequest,
    media::FloorParameters, system::System,
};

use super::{Subscriber, origination::Origin, upgrade::Declaration};

#[derive(Debug)]
pub(super) enum State {
    /// The invitation is answered when the radio acknowledges a call alert.
    Alerting {
        request: Box<IwfAdHocGroupCallRequest>,
        attempts_left: u32,
    },
    /// The radio's own request is unanswered.
    Calling {
        origin: Origin,
        implicit_request: bool,
    },
    Joined,
}

/// A radio's part in a call, or that of a standing group's talkgroups.
#[derive(Debug)]
pub(super) struct RadioLeg {
    pub user: McpttId,
    /// None on the leg of a standing group, which any of its radios may use.
    pub subscriber: Option<Subscriber>,
    /// The group whose talkgroups such a leg stands for.
    pub standing: Option<GroupId>,
    pub call: CallId,
    pub group: Option<GroupId>,
    pub state: State,
    pub initiator: bool,
    /// None until the leg has joined.
    pub floor: Option<floor::Participant>,
    /// The host has a floor control stream. Without one, a radio just talks.
    pub floor_controlled: bool,
    /// When the radio last showed that it is there, by an acknowledgement or by talking.
    pub confirmed_at: Option<Instant>,
    /// The radio started the call as an emergency call.
    pub is_call_for_help: bool,
    /// On the leg of a standing group, the radio whose emergency it declares.
    pub declarer: Option<McpttId>,
    pub declaration: Declaration,
    /// How urgent the call is, as this leg was last told. The legs do not keep step.
    pub urgency: Urgency,
}

impl RadioLeg {
    pub(super) fn new(
        user: McpttId,
        subscriber: Option<Subscriber>,
        call: CallId,
        state: State,
    ) -> Self {
        let initiator = matches!(state, State::Calling { .. });
        let (standing, group, floor, floor_controlled, confirmed_at, declaration, urgency) =
            Default::default();
        Self {
            user,
            subscriber,
            call,
            group,
            state,
            initiator,
            floor,
            floor_controlled,
            standing,
            confirmed_at,
            is_call_for_help: false,
            declarer: None,
            declaration,
            urgency,
        }
    }

    pub(super) fn has_joined(&self) -> bool {
        self.floor.is_some()
    }

    pub(super) fn join(&mut self, system: &System, negotiated: Option<FloorParameters>) {
        self.state = State::Joined;
        self.floor_controlled = negotiated.is_some();
        self.floor =
            Some(floor::Participant::new(system.settings().floor, negotiated.unwrap_or_default()));
    }
}
