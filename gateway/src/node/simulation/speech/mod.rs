//! The speech path: it carries tokens wherever a node's plans say. Nothing outside this folder
//! follows plans, or holds the frames of radios.
//!
//! On SIP legs a token travels in pieces. To and from an adapter it travels in real frames.

mod downlink;
mod feeds;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use iwf_speech::plan::{BridgeId, Feed, MediaEvent, Plan, RadioStream, Route, Source};
use lmr_adapters::{ChannelId, Destination};
use mcptt_core::{
    GroupId, LegId, McpttId,
    system::{CallStatus, Participation, Role},
};

use self::{downlink::Playing, feeds::Queue};
use super::{
    cast::{self, Host, Radio},
    utterances::{Sound, Token},
    world::{Payload, Step, World},
};

/// The real speech path reports a talker this often.
pub(super) const PIECE: Duration = Duration::from_millis(200);
const FRAMES_PER_PIECE: usize = 10;
const PIECES_PER_TONE: u32 = 5;

/// One piece of an utterance.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Piece {
    pub token: Token,
    pub number: u32,
}

/// A piece of what someone says in a call.
#[derive(Debug, Clone)]
pub(super) struct Speech {
    pub piece: Piece,
    pub talker: &'static McpttId,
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
    pub(super) fn new(
        piece: Piece,
        talker: &'static McpttId,
        group: GroupId,
        since: Instant,
    ) -> Self {
        Self { piece, talker, group, since, shared_leg: false, audience: None }
    }
}

/// The speech path of a running node.
#[derive(Debug, Default)]
pub(super) struct SpeechPath {
    pub plans: BTreeMap<BridgeId, Plan>,
    /// Whom each transmission that is on the air is addressed to.
    keyed: BTreeMap<RadioStream, Destination>,
    pub feeds: BTreeMap<Feed, Queue>,
    playing: BTreeMap<ChannelId, Playing>,
}

#[derive(Debug)]
pub(super) enum SpeechStep {
    PlayFeed(Feed),
    PlayTone(BridgeId, Source, Piece),
    CheckSilence(ChannelId),
}

fn tone_of(source: &Source) -> Option<Sound> {
    match source {
        Source::Leg(_) | Source::Copies { .. } | Source::Radio(_) => None,
        tone => {
            Some(if *tone == Source::FailureTone { Sound::FailureTone } else { Sound::AlertTone })
        }
    }
}

impl SpeechPath {
    fn route(&self, from: impl Fn(&Source) -> bool) -> Option<(BridgeId, &Route)> {
        self.plans.iter().find_map(|(&bridge, plan)| {
            Some((bridge, plan.routes.iter().find(|route| from(&route.source))?))
        })
    }

    /// The address in the SDP of the other party on `leg`.
    pub(super) fn remote(&self, leg: LegId) -> Option<SocketAddr> {
        self.plans.values().flat_map(|plan| &plan.legs).find(|rtp| rtp.leg == leg)?.remote
    }
}

impl World {
    fn path(&mut self, node: usize) -> Option<&mut SpeechPath> {
        self.nodes[node].as_mut().map(|running| &mut running.speech)
    }

    fn route(&self, node: usize, from: impl Fn(&Source) -> bool) -> Option<(BridgeId, Route)> {
        let (bridge, route) = self.nodes[node].as_ref()?.speech.route(from)?;
        Some((bridge, route.clone()))
    }

    pub(super) fn apply(&mut self, node: usize, bridge: BridgeId, plan: Plan) {
        self.check_one_source(node, bridge, &plan);
        let Some(path) = self.path(node) else { return };
        let routes = plan.routes.clone();
        let earlier = match plan == Plan::default() {
            true => path.plans.remove(&bridge),
            false => path.plans.insert(bridge, plan),
        };
        let earlier = earlier.unwrap_or_default().routes;
        if earlier == routes {
            return;
        }
        self.end_cut_transmissions(node, bridge, &routes);
        self.note_routes(node, bridge, &routes);
        let lacks =
            |routes: &[Route], source: &Source| routes.iter().all(|it| it.source != *source);
        for Route { source, .. } in routes.iter().filter(|route| lacks(&earlier, &route.source)) {
            if let Source::Radio(stream) = *source {
                self.wake_feed(node, stream);
            } else if let Some(tone) = tone_of(source) {
                self.tally.count(if tone == Sound::FailureTone {
                    "failure tones"
                } else {
                    "alert tones"
                });
                let piece = Piece { token: self.utterances.begin(tone), number: 0 };
                let step = SpeechStep::PlayTone(bridge, source.clone(), piece);
                self.after(Duration::ZERO, Step::Speech(node, step));
            }
        }
    }

    fn note_routes(&mut self, node: usize, bridge: BridgeId, routes: &[Route]) {
        if self.trace.is_on() {
            let describe = |route: &Route| {
                let channels: Vec<_> = route.radios.iter().map(|sink| sink.channel).collect();
                format!("{:?} to {:?} {channels:?}", route.source, route.legs)
            };
            let routes = routes.iter().map(describe).collect::<Vec<_>>().join("; ");
            self.note(format_args!("{} plans {bridge:?}: {routes}", Host::Node(node)));
        }
    }

    pub(super) fn take_speech_step(&mut self, node: usize, step: SpeechStep) {
        match step {
            SpeechStep::PlayFeed(stream) => self.play_feed(node, stream),
            SpeechStep::PlayTone(bridge, source, piece) => {
                self.play_tone(node, bridge, source, piece)
            }
            SpeechStep::CheckSilence(channel) => self.check_silence(node, channel),
        }
    }

    pub(super) fn receive_speech(
        &mut self,
        node: usize,
        leg: LegId,
        from: SocketAddr,
        speech: Speech,
    ) {
        if self.path(node).and_then(|path| path.remote(leg)) != Some(from) {
            return;
        }
        self.tell_node(node, MediaEvent::Speech(leg));
        self.check_one_talker(node, leg, &speech);
        // Any of the copies may be the one that is used.
        let as_copy =
            |source: &Source| matches!(source, Source::Copies { legs, .. } if legs.contains(&leg));
        let routes =
            [self.route(node, |source| *source == Source::Leg(leg)), self.route(node, as_copy)];
        for (bridge, route) in routes.into_iter().flatten() {
            let status = self.call_of_bridge(node, bridge);
            self.forward(node, bridge, &route, status, speech.clone());
        }
    }

    fn call_of_bridge(&self, node: usize, bridge: BridgeId) -> Option<CallStatus> {
        let BridgeId::Call(call) = bridge else { return None };
        self.call_at(node, call)
    }

    fn play_radio(
        &mut self,
        node: usize,
        bridge: BridgeId,
        route: &Route,
        piece: Piece,
        to: Destination,
        since: Instant,
    ) {
        let Sound::Talker(talker) = self.utterances.sound(piece.token) else { return };
        let is_patched = Radio::of(talker).and_then(|it| cast::patched_address(it.lmr)) == Some(to);
        if !matches!(bridge, BridgeId::Call(_)) {
            self.check_stays_on_patch(node, route, talker, is_patched);
            return self.play_to_radios(node, bridge, route, piece);
        }
        let Some(status) = self.call_of_bridge(node, bridge) else { return };
        let Some(group) = status.group.clone() else { return };
        let speech = Speech { shared_leg: is_patched, ..Speech::new(piece, talker, group, since) };
        self.check_radio_is_member(node, &status, &speech, to);
        self.forward(node, bridge, route, Some(status), speech);
    }

    fn play_tone(&mut self, node: usize, bridge: BridgeId, source: Source, piece: Piece) {
        let plan = self.path(node).and_then(|path| path.plans.get(&bridge));
        let route = plan.and_then(|plan| plan.routes.iter().find(|route| route.source == source));
        let Some(route) = route.cloned() else { return };
        if piece.number == PIECES_PER_TONE {
            return self.tell_node(node, MediaEvent::ToneEnded(bridge));
        }
        self.play_to_radios(node, bridge, &route, piece);
        let next = Piece { number: piece.number + 1, ..piece };
        self.after(PIECE, Step::Speech(node, SpeechStep::PlayTone(bridge, source, next)));
    }

    fn forward(
        &mut self,
        node: usize,
        bridge: BridgeId,
        route: &Route,
        status: Option<CallStatus>,
        mut speech: Speech,
    ) {
        let Some(running) = &self.nodes[node] else { return };
        let path = |leg| Some((running.ports.open.get(leg)?.speech, running.speech.remote(*leg)?));
        let paths: Vec<_> = route.legs.iter().filter_map(path).collect();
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
            self.check_channel(node, &status, sink.channel, &speech);
        }
        let is_echo = matches!(route.source, Source::Copies { echo: Some(_), .. })
            && Radio::of(speech.talker).is_some_and(|radio| radio.node() == node);
        if !is_echo {
            self.play_to_radios(node, bridge, route, speech.piece);
        }
    }
}
