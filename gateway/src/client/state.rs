//! A station without I/O. It does by itself what every script would have to: it answers
//! invitations and BYEs, and in a client it runs a floor participant on each leg.

use std::{collections::BTreeMap, mem, net::SocketAddr, time::Instant};

use bytes::Bytes;
use iwf_speech::plan::Ports;
use iwf_telemetry::Metrics;
use mcptt_core::{
    CallId, LegId, McpttId,
    floor::{self, Participant, ParticipantEvent},
    flow::{AdHocGroupCallResponse, Flow, Message, Refusal, ReleaseResponse},
    media::FloorParameters,
    system::Party,
};
use sip_ua::{Input, RegistrationId, Transmit, digest::Credentials};

use super::{Answering, Event, StationSettings};
use crate::node::iwf1::{self, Context, Iwf1, Procedures};

/// Takes the place of a node's procedures, and records what IWF-1 delivers as events.
#[derive(Debug, Default)]
struct Recorder {
    events: Vec<Event>,
    last_leg: u64,
}

impl Procedures for Recorder {
    fn open_leg(&mut self, _: Party) -> LegId {
        self.last_leg += 1;
        LegId(self.last_leg)
    }

    fn call_of(&self, _: LegId) -> Option<CallId> {
        None
    }

    fn handle_flow(&mut self, _: Instant, leg: LegId, flow: Flow) {
        self.events.push(Event::Flow(leg, flow));
    }

    fn handle_floor(&mut self, _: Instant, leg: LegId, message: floor::Message) {
        self.events.push(Event::Floor(leg, message));
    }

    fn handle_message(&mut self, _: Instant, _: &Party, message: Message) -> Result<(), Refusal> {
        self.events.push(Event::Message(message));
        Ok(())
    }

    fn handle_outcome(
        &mut self,
        _: Instant,
        _: &Party,
        message: &Message,
        outcome: Result<(), Refusal>,
    ) {
        self.events.push(Event::Outcome(message.clone(), outcome));
    }

    fn handle_registration(&mut self, _: Instant, _: &McpttId, registered: bool) {
        self.events.push(Event::Registered(registered));
    }
}

/// A station's media ports: sockets, or the numbers of a simulated network.
pub(crate) trait Media: Ports {
    fn send_floor(&mut self, leg: LegId, to: SocketAddr, bytes: Bytes);
    /// Floor control has said who talks on `leg`.
    fn name_talker(&mut self, leg: LegId, talker: Option<McpttId>);
}

/// The state of a station. After any input, call [`Self::flush`], send what it gives, and call
/// [`Self::handle_timeout`] at the time that it names.
#[derive(Debug)]
pub(crate) struct State<M> {
    pub iwf1: Iwf1,
    pub audio: M,
    /// The floor participant of each leg, in a client.
    pub participants: BTreeMap<LegId, Participant>,
    /// The one party that the station talks to.
    node: Party,
    is_client: bool,
    answering: Answering,
    registration: Option<RegistrationId>,
    recorder: Recorder,
    inbox: Vec<Event>,
}

impl<M: Media> State<M> {
    pub(crate) fn new(now: Instant, settings: &StationSettings, audio: M, seed: [u8; 32]) -> Self {
        let mut sip = iwf1::Settings::new(settings.id.clone());
        sip.peers.push(iwf1::Peer::at(settings.node.clone(), settings.hop));
        sip.client = settings
            .password
            .as_ref()
            .map(|password| Credentials::new(settings.id.user(), password));
        // An LMR codec is negotiated only if it is listed here.
        sip.lmr_codecs = vec![settings.codec];
        let mut iwf1 = Iwf1::new(sip, settings.listen, seed, &Metrics::default());
        iwf1.locate_peers(now, &Default::default());
        Self {
            iwf1,
            audio,
            participants: BTreeMap::new(),
            node: Party::Peer(settings.node.domain()),
            is_client: settings.password.is_some(),
            answering: settings.answering,
            registration: None,
            recorder: Recorder::default(),
            inbox: Vec::new(),
        }
    }

    /// The events that the script has yet to take.
    pub(crate) fn inbox(&mut self) -> &mut Vec<Event> {
        &mut self.inbox
    }

    fn with_iwf1(&mut self, now: Instant, act: impl FnOnce(&mut Iwf1, &mut Context<'_>, Party)) {
        act(
            &mut self.iwf1,
            &mut Context { now, procedures: &mut self.recorder, ports: &mut self.audio },
            self.node.clone(),
        );
    }

    pub(crate) fn register(&mut self, now: Instant) {
        self.registration = self.iwf1.register(now);
    }

    pub(crate) fn unregister(&mut self, now: Instant) {
        if let Some(registration) = self.registration.take() {
            self.iwf1.unregister(now, registration);
        }
    }

    pub(crate) fn open(&mut self, now: Instant, flow: Flow) -> LegId {
        let leg = self.recorder.open_leg(self.node.clone());
        self.send(now, leg, flow);
        leg
    }

    pub(crate) fn send(&mut self, now: Instant, leg: LegId, flow: Flow) {
        self.update_participant(now, leg, &flow);
        self.with_iwf1(now, |iwf1, cx, node| iwf1.handle_flow(cx, leg, node, flow));
    }

    pub(crate) fn send_floor(&mut self, leg: LegId, message: floor::Message) {
        self.iwf1.send_floor(leg, message);
    }

    pub(crate) fn tell(&mut self, now: Instant, message: Message) {
        self.with_iwf1(now, |iwf1, cx, node| iwf1.send_message(cx, node, message));
    }

    pub(crate) fn handle_sip(&mut self, now: Instant, input: Input) {
        self.with_iwf1(now, |iwf1, cx, _| iwf1.handle_input(cx, input));
    }

    pub(crate) fn handle_floor(
        &mut self,
        now: Instant,
        leg: LegId,
        from: SocketAddr,
        bytes: &[u8],
    ) {
        self.with_iwf1(now, |iwf1, cx, _| iwf1.handle_floor_datagram(cx, leg, from, bytes));
    }

    pub(crate) fn handle_speech(&mut self, now: Instant, leg: LegId) {
        if let Some(participant) = self.participants.get_mut(&leg) {
            participant.handle_speech_received(now);
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        self.with_iwf1(now, |iwf1, cx, _| iwf1.handle_timeout(cx));
        for participant in self.participants.values_mut() {
            participant.handle_timeout(now);
        }
    }

    /// Reacts to what has come in. Gives the SIP to send, and when to wake.
    pub(crate) fn flush(&mut self, now: Instant) -> (Vec<Transmit>, Option<Instant>) {
        for event in mem::take(&mut self.recorder.events) {
            self.handle_event(now, event);
        }
        for (&leg, participant) in &mut self.participants {
            while let Some(message) = participant.poll_transmit() {
                self.iwf1.send_floor(leg, message);
            }
            while let Some(event) = participant.poll_event() {
                if let ParticipantEvent::Taken(taken, _) = &event {
                    self.audio.name_talker(leg, taken.user.clone());
                }
                self.inbox.push(Event::Participant(leg, event));
            }
        }
        let mut transmits = Vec::new();
        while let Some(output) = self.iwf1.poll_output() {
            match output {
                iwf1::Output::Sip(transmit) => transmits.push(transmit),
                iwf1::Output::Floor { leg, to, bytes } => self.audio.send_floor(leg, to, bytes),
                // A station asks for the media of a leg at each packet, so it keeps nothing to
                // update.
                iwf1::Output::MediaChanged(_) => {}
            }
        }
        let floor = self.participants.values().filter_map(Participant::poll_timeout);
        // Reacting may have recorded further events, which need another flush at once.
        let pending = (!self.recorder.events.is_empty()).then_some(now);
        (transmits, floor.chain(self.iwf1.poll_timeout()).chain(pending).min())
    }

    fn handle_event(&mut self, now: Instant, event: Event) {
        match &event {
            Event::Floor(leg, message) if self.is_client => {
                // The script sees only what the participant makes of it.
                if let Some(participant) = self.participants.get_mut(leg) {
                    participant.handle_message(now, message.clone());
                }
                return;
            }
            Event::Flow(leg, Flow::Invitation(request)) if self.answering != Answering::Ignore => {
                // It accepts the offer as it is, but does not ask for the floor by answering.
                let mut answer = request.sdp_offer.clone();
                if let Some(floor) = &mut answer.floor {
                    floor.implicit_request = false;
                }
                let result = if self.answering == Answering::Accept {
                    Ok(answer)
                } else {
                    Err(Refusal::Declined)
                };
                tracing::debug!(%leg, answering = ?self.answering, "the station answers an invitation");
                self.send(
                    now,
                    *leg,
                    Flow::CallResponse(AdHocGroupCallResponse::to(request, result)),
                );
            }
            Event::Flow(leg, Flow::ReleaseRequest(_) | Flow::LeaveRequest(_)) => {
                self.send(now, *leg, Flow::ReleaseResponse(ReleaseResponse::new(None, None)));
            }
            Event::Flow(leg, flow) => self.update_participant(now, *leg, flow),
            Event::Floor(..)
            | Event::Participant(..)
            | Event::Message(_)
            | Event::Outcome(..)
            | Event::Registered(_) => {}
        }
        self.inbox.push(event);
    }

    /// A client has a floor participant for as long as it is in a call. `flow` was sent or
    /// received.
    fn update_participant(&mut self, now: Instant, leg: LegId, flow: &Flow) {
        match flow {
            Flow::CallResponse(AdHocGroupCallResponse { result: Ok(answer), .. })
                if self.is_client =>
            {
                let negotiated: FloorParameters = answer.floor.unwrap_or_default();
                let mut participant = Participant::new(floor::Settings::default(), negotiated);
                if negotiated.implicit_request {
                    participant.request_implicitly(
                        now,
                        floor::Request::default(),
                        mcptt_core::Urgency::Normal,
                    );
                }
                self.participants.insert(leg, participant);
            }
            Flow::ReleaseRequest(_) | Flow::ReleaseResponse(_) | Flow::LeaveRequest(_) => {
                drop(self.participants.remove(&leg))
            }
            Flow::CallRequest(_)
            | Flow::Invitation(_)
            | Flow::RequestReturn(_)
            | Flow::CallResponse(_)
            | Flow::Notify(_)
            | Flow::ModifyRequest(_)
            | Flow::ModifyResponse(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::CallTypeUpdate(_)
            | Flow::CriteriaUpdate(_)
            | Flow::Redirection(_)
            | Flow::Subscribe(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_)
            | Flow::LeaveResponse(_)
            | Flow::Ringing
            | Flow::FloorControl(_) => {}
            _ => tracing::warn!(%leg, flow = flow.name(), "the station does not know this flow"),
        }
    }
}
