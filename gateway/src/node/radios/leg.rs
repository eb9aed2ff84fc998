//! The leg of one radio, or of a whole talkgroup, in a call of the system.

use std::time::Instant;

use mcptt_core::{
    CallId, GroupId, McpttId, Urgency, floor, flow::IwfAdHocGroupCallRequest,
    media::FloorParameters, system::System,
};

use super::{Subscriber, origination::Origin, upgrade::Declaration};

/// How far the set-up of a leg has come.
#[derive(Debug)]
pub(super) enum State {
    /// The invitation is answered when the radio acknowledges a call alert.
    Alerting { request: Box<IwfAdHocGroupCallRequest>, attempts_left: u32 },
    /// The radio's own request is unanswered.
    Calling { origin: Origin, implicit_request: bool },
    /// The call is answered on this leg.
    Joined,
}

/// One participant that the gateway plays: a radio, an analog channel, or all the radios on the
/// talkgroups of a standing group.
#[derive(Debug)]
pub(super) struct RadioLeg {
    /// The radio's MCPTT ID, or the gateway's own on a leg that stands for talkgroups.
    pub user: McpttId,
    /// None on a leg that stands for talkgroups.
    pub subscriber: Option<Subscriber>,
    /// The standing group that the leg stands for. Any radio on its talkgroups may talk on the leg.
    pub standing: Option<GroupId>,
    pub call: CallId,
    /// The call's group ID. A caller learns it from the answer.
    pub group: Option<GroupId>,
    pub state: State,
    pub initiator: bool,
    /// The client side of floor control. None until the leg has joined.
    pub floor: Option<floor::Participant>,
    /// Whether floor control was negotiated. Without it, a radio talks whenever no other does.
    pub floor_controlled: bool,
    /// When the radio last showed that it is there, by an acknowledgement or by talking.
    pub confirmed_at: Option<Instant>,
    /// The radio started the call as an emergency call.
    pub started_as_emergency: bool,
    /// On the leg of a standing group, the radio whose emergency it declares.
    pub declarer: Option<McpttId>,
    pub declaration: Declaration,
    /// The urgency of the call, as this leg was last told. The host tells each leg separately, so
    /// the legs of one call can differ for a moment.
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
            started_as_emergency: false,
            declarer: None,
            declaration,
            urgency,
        }
    }

    pub(super) fn has_joined(&self) -> bool {
        self.floor.is_some()
    }

    /// Marks the leg as answered. `negotiated` is the floor control of the SDP answer, if it has
    /// any.
    pub(super) fn join(&mut self, system: &System, negotiated: Option<FloorParameters>) {
        self.state = State::Joined;
        self.floor_controlled = negotiated.is_some();
        self.floor =
            Some(floor::Participant::new(system.settings().floor, negotiated.unwrap_or_default()));
    }
}
