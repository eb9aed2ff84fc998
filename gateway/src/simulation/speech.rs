//! The speech path: it carries tokens wherever a node's plans say. Nothing else in the simulation
//! follows plans, or holds the frames of radios.
//!
//! On SIP legs a token travels in pieces. To and from an adapter it travels in real frames.

use std::{
    collections::BTreeMap,
    iter,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use lmr_adapters::{ChannelId, Command, Destination, Event, StreamId};
use mcptt_core::{
    GroupId, LegId, McpttId,
    system::{CallStatus, Participation, Role},
};

use super::{
    cast::{self, Host, Radio},
    invariants::Request,
    utterances::{Sound, Token},
    world::{Payload, Step, World},
};
use crate::media::plan::{BridgeId, LmrId, MediaEvent, Plan, RadioSink, RadioStream, Route, Source};

/// The real speech path reports a talker this often.
pub(super) const PIECE: Duration = Duration::from_millis(200);
const FRAMES_PER_PIECE: usize = 10;
const PIECES_PER_TONE: u32 = 5;
/// A pause of this length ends a transmission to radios.
const SILENCE: Duration = Duration::from_millis(600);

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
    pub(super) fn new(piece: Piece, talker: &'static McpttId, group: GroupId, since: Instant) -> Self {
        Self { piece, talker, group, since, shared_leg: false, audience: None }
    }
}

/// The speech path of one life of a node.
#[derive(Debug, Default)]
pub(super) struct SpeechPath {
    pub plans: BTreeMap<BridgeId, Plan>,
    pub feeds: BTreeMap<RadioStream, Feed>,
    playing: BTreeMap<ChannelId, Playing>,
}

/// The frames of a radio's transmission, which wait for a route.
#[derive(Debug)]
pub(super) struct Feed {
    to: Destination,
    /// Known from the first frame that is not lost.
    token: Option<Token>,
    frames: usize,
    has_ended: bool,
    pieces_played: u32,
    /// When its first piece was played.
    on_air: Option<Instant>,
    /// A step is queued that plays it.
    is_due: bool,
}

/// A transmission to the radios of one channel.
#[derive(Debug)]
struct Playing {
    bridge: BridgeId,
    source: Source,
    sink: RadioSink,
    latest: (Piece, Instant),
}

#[derive(Debug)]
pub(super) enum SpeechStep {
    PlayFeed(RadioStream),
    PlayTone(BridgeId, Source, Piece),
    CheckSilence(ChannelId),
}

/// The feeds that the runtime offers for a transmission.
fn feeds_of(lmr: LmrId, id: StreamId) -> [RadioStream; 1] {
    [RadioStream { lmr, id }]
}

fn tone_of(source: &Source) -> Option<Sound> {
    match source {
        Source::Leg(_) | Source::Copies { .. } | Source::Radio(_) => None,
        tone => Some(if *tone == Source::FailureTone { Sound::FailureTone } else { Sound::AlertTone }),
    }
}

fn is_same(one: &Source, other: &Source) -> bool {
    match (one, other) {
        (Source::Copies { burst: one, .. }, Source::Copies { burst: other, .. }) => one == other,
        _ => one == other,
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

/// From the node's plans and the adapters' events.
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
        let is_cut = |playing: &Playing| {
            let goes_on = |route: &Route| {
                is_same(&route.source, &playing.source) && route.radios.contains(&playing.sink)
            };
            playing.bridge == bridge && !routes.iter().any(goes_on)
        };
        let cut: Vec<_> = path.playing.extract_if(.., |_, playing| is_cut(playing)).collect();
        for (_, playing) in cut {
            self.end_transmission(node, &playing.sink);
        }
        self.note_routes(node, bridge, &routes);
        let lacks = |routes: &[Route], source: &Source| routes.iter().all(|it| it.source != *source);
        for route in earlier.iter().filter(|route| lacks(&routes, &route.source)) {
            if let Source::Radio(stream) = route.source {
                self.discard(node, stream);
            }
        }
        for Route { source, .. } in routes.iter().filter(|route| lacks(&earlier, &route.source)) {
            if let Source::Radio(stream) = *source {
                self.wake_feed(node, stream);
            } else if let Some(tone) = tone_of(source) {
                self.tally.count(if tone == Sound::FailureTone { "failure tones" } else { "alert tones" });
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

    /// Takes from an adapter's event what concerns speech.
    pub(super) fn feed(&mut self, node: usize, lmr: LmrId, event: &Event) {
        match event {
            Event::KeyUp(id, key_up) => self.offer_feeds(node, lmr, *id, key_up.destination),
            Event::Frame(id, frame) => self.change_feeds(node, &feeds_of(lmr, *id), |feed| {
                feed.frames += 1;
                feed.token = feed.token.or_else(|| Token::read(frame.data()?));
            }),
            Event::KeyDown(id, _) => {
                self.change_feeds(node, &feeds_of(lmr, *id), |feed| feed.has_ended = true)
            }
            _ => {}
        }
    }

    fn offer_feeds(&mut self, node: usize, lmr: LmrId, id: StreamId, to: Destination) {
        for stream in feeds_of(lmr, id) {
            let (token, frames, has_ended, pieces_played, on_air, is_due) = Default::default();
            let feed = Feed { to, token, frames, has_ended, pieces_played, on_air, is_due };
            if self.path(node).is_some_and(|path| path.feeds.insert(stream, feed).is_none()) {
                self.ledger.ask(self.now, Host::Node(node), Request::Transmission(stream));
            }
        }
    }

    fn change_feeds(&mut self, node: usize, streams: &[RadioStream], change: impl Fn(&mut Feed)) {
        for &stream in streams {
            if let Some(feed) = self.path(node).and_then(|path| path.feeds.get_mut(&stream)) {
                change(feed);
                self.wake_feed(node, stream);
            }
        }
    }

    /// An adapter has stopped, so no more frames come from it.
    pub(super) fn end_feeds_of(&mut self, node: usize, lmr: LmrId) {
        let Some(path) = self.path(node) else { return };
        let streams: Vec<_> = path.feeds.keys().copied().filter(|it| it.lmr == lmr).collect();
        self.change_feeds(node, &streams, |feed| feed.has_ended = true);
    }

    pub(super) fn discard(&mut self, node: usize, stream: RadioStream) {
        if self.path(node).is_some_and(|path| path.feeds.remove(&stream).is_some()) {
            self.ledger.answer(Host::Node(node), &Request::Transmission(stream));
        }
    }

    /// Plays a feed at once, if a route names it and it is not being played.
    fn wake_feed(&mut self, node: usize, stream: RadioStream) {
        let Some(path) = self.path(node) else { return };
        if path.feeds.get(&stream).is_some_and(|feed| !feed.is_due)
            && path.route(|source| *source == Source::Radio(stream)).is_some()
        {
            path.feeds.entry(stream).and_modify(|feed| feed.is_due = true);
            self.after(Duration::ZERO, Step::Speech(node, SpeechStep::PlayFeed(stream)));
        }
    }
}

/// From a source to its listeners.
impl World {
    pub(super) fn take_speech_step(&mut self, node: usize, step: SpeechStep) {
        match step {
            SpeechStep::PlayFeed(stream) => self.play_feed(node, stream),
            SpeechStep::PlayTone(bridge, source, piece) => self.play_tone(node, bridge, source, piece),
            SpeechStep::CheckSilence(channel) => self.check_silence(node, channel),
        }
    }

    pub(super) fn receive_speech(&mut self, node: usize, leg: LegId, from: SocketAddr, speech: Speech) {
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

    fn play_feed(&mut self, node: usize, stream: RadioStream) {
        let (now, route) = (self.now, self.route(node, |source| *source == Source::Radio(stream)));
        let Some(feed) = self.path(node).and_then(|path| path.feeds.get_mut(&stream)) else {
            return;
        };
        feed.is_due = route.is_some() && feed.frames > 0;
        let Some((bridge, route)) = route else { return };
        if feed.frames == 0 {
            if feed.has_ended {
                self.tally.count("radio bursts played");
                self.discard(node, stream);
                self.tell_node(node, MediaEvent::Drained(stream));
            }
            return;
        }
        feed.frames = feed.frames.saturating_sub(FRAMES_PER_PIECE);
        feed.pieces_played += 1;
        let (to, since) = (feed.to, *feed.on_air.get_or_insert(now));
        let piece = feed.token.map(|token| Piece { token, number: feed.pieces_played });
        self.after(PIECE, Step::Speech(node, SpeechStep::PlayFeed(stream)));
        if let Some(piece) = piece {
            self.play_radio(node, bridge, &route, piece, to, since);
        }
        self.tell_node(node, MediaEvent::RadioSpeech(stream));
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

    fn play_to_radios(&mut self, node: usize, bridge: BridgeId, route: &Route, piece: Piece) {
        let latest = (piece, self.now);
        for sink in &route.radios {
            let Some(lmr) = self.lmr_of(node, sink.lmr) else { continue };
            let Some(codec) = self.adapters[lmr].as_ref().map(|it| it.codec) else { continue };
            let Some(path) = self.path(node) else { return };
            let start = match path.playing.get_mut(&sink.channel) {
                Some(playing) if playing.bridge == bridge => {
                    let (last, _) = playing.latest;
                    // It is a copy, or has been overtaken.
                    if last.token == piece.token && piece.number <= last.number {
                        continue;
                    }
                    playing.latest = latest;
                    None
                }
                _ => {
                    let (source, sink) = (route.source.clone(), sink.clone());
                    let (channel, talker) = (sink.channel, sink.talker.clone());
                    path.playing.insert(channel, Playing { bridge, source, sink, latest });
                    self.after(SILENCE, Step::Speech(node, SpeechStep::CheckSilence(channel)));
                    Some(Command::Start(channel, talker))
                }
            };
            let frame = Command::Frame(sink.channel, piece.token.frame(codec));
            self.command_adapter(lmr, start.into_iter().chain(iter::repeat_n(frame, FRAMES_PER_PIECE)));
        }
    }

    fn check_silence(&mut self, node: usize, channel: ChannelId) {
        let now = self.now;
        let Some(path) = self.path(node) else { return };
        let Some(end) = path.playing.get(&channel).map(|it| it.latest.1 + SILENCE) else { return };
        if now < end {
            self.after(end - now, Step::Speech(node, SpeechStep::CheckSilence(channel)));
        } else if let Some(playing) = path.playing.remove(&channel) {
            self.end_transmission(node, &playing.sink);
        }
    }

    fn end_transmission(&mut self, node: usize, sink: &RadioSink) {
        if let Some(lmr) = self.lmr_of(node, sink.lmr) {
            self.command_adapter(lmr, [Command::End(sink.channel)]);
        }
    }
}
