//! The speech path: it carries tokens wherever a node's plans say.

use std::{
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use lmr_adapters::{Destination, KeyUp};
use mcptt_core::{
    GroupId, LegId, McpttId,
    system::{Participation, Role},
};

use super::{
    cast::{self, Host},
    world::{Payload, Step, World},
};
use crate::media::plan::{BridgeId, MediaEvent, Plan, RadioStream, Route, Source};

/// The real speech path reports a talker this often.
pub(super) const PIECE: Duration = Duration::from_millis(200);
const TONE: Duration = Duration::from_secs(1);

/// One piece of what someone says.
#[derive(Debug, Clone)]
pub(super) struct Speech {
    pub talker: McpttId,
    /// The call for which it was said.
    pub group: GroupId,
    /// When the talker began.
    pub since: Instant,
    /// It came on a leg that stands for several users.
    pub shared_leg: bool,
    /// Who had joined when the host, or a non-controlling function, passed it on.
    pub audience: Option<Rc<[McpttId]>>,
}

impl Speech {
    pub(super) fn new(talker: McpttId, group: GroupId, since: Instant) -> Self {
        Self { talker, group, since, shared_leg: false, audience: None }
    }
}

impl World {
    pub(super) fn apply(&mut self, node: usize, bridge: BridgeId, plan: Plan) {
        let Some(site) = &mut self.sites[node] else { return };
        let changed = site.plans.get(&bridge).map_or(&[][..], |old| &old.routes) != plan.routes;
        if plan == Plan::default() {
            site.plans.remove(&bridge);
        } else {
            site.plans.insert(bridge, plan.clone());
        }
        if changed && self.trace.is_on() {
            let describe = |route: &Route| {
                let channels: Vec<_> = route.radios.iter().map(|sink| sink.channel).collect();
                format!("{:?} to {:?} {channels:?}", route.source, route.legs)
            };
            let routes = plan.routes.iter().map(describe).collect::<Vec<_>>().join("; ");
            self.note(format_args!("{} plans {bridge:?}: {routes}", Host::Node(node)));
        }
        if plan.routes.iter().any(|route| route.source == Source::FailureTone) {
            self.tally.count("failure tones");
            self.after(TONE, Step::ToneEnds(node, bridge));
        }
        self.check_one_source(node, bridge, &plan);
    }

    pub(super) fn is_routed(&self, node: usize, stream: RadioStream) -> bool {
        self.route(node, |source| *source == Source::Radio(stream)).is_some()
    }

    fn route(&self, node: usize, from: impl Fn(&Source) -> bool) -> Option<(BridgeId, &Route)> {
        self.sites[node].as_ref()?.plans.iter().find_map(|(&bridge, plan)| {
            Some((bridge, plan.routes.iter().find(|route| from(&route.source))?))
        })
    }

    /// The address in the SDP of the other party on `leg`.
    fn remote(&self, node: usize, leg: LegId) -> Option<SocketAddr> {
        let mut legs = self.sites[node].as_ref()?.plans.values().flat_map(|plan| &plan.legs);
        legs.find(|rtp| rtp.leg == leg)?.remote
    }

    pub(super) fn receive_speech(
        &mut self,
        node: usize,
        leg: LegId,
        from: SocketAddr,
        speech: Speech,
    ) {
        if self.remote(node, leg) != Some(from) {
            return;
        }
        self.tell_node(node, MediaEvent::Speech(leg));
        self.check_one_talker(node, leg, &speech);
        // Any of the copies may be the one that is used.
        let as_copy =
            |source: &Source| matches!(source, Source::Copies { legs, .. } if legs.contains(&leg));
        let routes =
            [self.route(node, |source| *source == Source::Leg(leg)), self.route(node, as_copy)];
        for (bridge, route) in
            routes.map(|it| it.map(|(id, it)| (id, it.clone()))).into_iter().flatten()
        {
            self.forward(node, bridge, &route, speech.clone());
        }
    }

    pub(super) fn play_radio(
        &mut self,
        node: usize,
        stream: RadioStream,
        key_up: &KeyUp,
        since: Instant,
    ) {
        let found = self.route(node, |source| *source == Source::Radio(stream));
        let Some((bridge @ BridgeId::Call(call), route)) = found.map(|(id, it)| (id, it.clone()))
        else {
            return;
        };
        let status = self.sites[node].as_ref().and_then(|site| site.node.system().call(call));
        if let Some(group) = status.and_then(|status| status.group) {
            let shared_leg = key_up.destination == Destination::Talkgroup(cast::STANDING);
            let talker = cast::radio_id(node, key_up.radio);
            let speech = Speech { shared_leg, ..Speech::new(talker, group, since) };
            self.check_radio_is_member(node, call, &speech, key_up.destination);
            self.forward(node, bridge, &route, speech);
        }
        self.tell_node(node, MediaEvent::RadioSpeech(stream));
    }

    fn forward(&mut self, node: usize, bridge: BridgeId, route: &Route, mut speech: Speech) {
        let (Some(site), BridgeId::Call(call)) = (&self.sites[node], bridge) else { return };
        let status = site.node.system().call(call);
        let paths: Vec<_> = (route.legs.iter())
            .filter_map(|leg| Some((site.ports.open.get(leg)?.speech, self.remote(node, *leg)?)))
            .collect();
        let Some(status) = self.check_call_of_speech(node, status, &speech) else { return };
        if status.role != Role::Serving {
            let joined = status.participants.iter().filter(|(_, it)| *it == Participation::Joined);
            speech.audience = Some(joined.map(|(user, _)| user.clone()).collect());
        }
        speech.shared_leg |= status.role == Role::NonControlling;
        for (from, to) in paths {
            self.check_listener(&status, to, &speech);
            self.send(from, to, Payload::Speech(speech.clone()));
        }
        for sink in &route.radios {
            self.tally.count("speech heard by radios");
            self.check_channel(node, &status, sink.channel, &speech);
        }
    }
}
