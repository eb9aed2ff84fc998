//! MCPTT clients: the state machine of the test station, and the user in front of it.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use mcptt_core::{
    GroupId, LegId, Urgency,
    floor::{self, ParticipantEvent},
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, IwfAdHocGroupCallRequest,
        LeaveRequest, Message, Modification, ModifyRequest, Participants, Refusal, ReleaseReason,
        ReleaseRequest,
    },
    media::{FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
};
use rand::Rng;
use sip_ua::Hop;

use super::{
    cast::{self, Host, client_id},
    invariants::{Invariant, Request},
    ports::PortTable,
    speech::{PIECE, Speech},
    world::{Payload, Step, World},
};
use crate::sim::station::{Answering, Event, StationSettings, state::State};

pub(super) struct Client {
    pub state: State<PortTable>,
    pub wake: Option<Instant>,
    pub signed_on: bool,
    /// The calls that it has joined.
    pub calls: BTreeMap<LegId, GroupId>,
    /// The groups that it has been in, and may try to enter again.
    pub known_groups: Vec<GroupId>,
    /// Its own emergency alert.
    pub alert: Option<GroupId>,
    /// Its unanswered requests, each with what to count if it is answered.
    calling: BTreeMap<LegId, &'static str>,
    ringing: BTreeMap<LegId, IwfAdHocGroupCallRequest>,
    /// The legs on which the button is down, with the time since which it has the floor.
    pressed: BTreeMap<LegId, Option<Instant>>,
}

#[derive(Debug)]
pub(super) enum ClientStep {
    Answer { accept: bool },
    Speak { since: Instant },
    LetGo,
}

impl Client {
    fn forget(&mut self, leg: LegId) {
        self.calls.remove(&leg);
        self.calling.remove(&leg);
        self.ringing.remove(&leg);
        self.pressed.remove(&leg);
    }

    fn join(&mut self, leg: LegId, group: GroupId) {
        self.known_groups.push(group.clone());
        self.calls.insert(leg, group);
    }

    /// The legs on which it calls, is called or has joined.
    pub(super) fn legs(&self) -> Vec<LegId> {
        self.calls.keys().chain(self.calling.keys()).chain(self.ringing.keys()).copied().collect()
    }
}

impl World {
    /// Switches a client on. Any earlier life of it ends without a word.
    pub(super) fn start_client(&mut self, index: usize) {
        let (host, home) = (Host::Client(index), cast::home_of(index));
        let hop = Hop::udp(Host::Node(home).sip());
        let mut settings = StationSettings::new(client_id(index).clone(), cast::proxy(home), hop);
        (settings.listen, settings.password) = (host.sip(), Some(cast::PASSWORD.to_owned()));
        if self.cast.manual_answer {
            settings.answering = Answering::Ignore;
        }
        let state = State::new(self.now, &settings, PortTable::new(host), self.random.random());
        let (wake, signed_on, calls, known_groups, alert, calling, ringing, pressed) =
            Default::default();
        let client = Client {
            state,
            wake,
            signed_on,
            calls,
            known_groups,
            alert,
            calling,
            ringing,
            pressed,
        };
        self.clients[index] = Some(client);
        self.ledger.forget(host);
        self.forget_steps_of(index);
        self.sign_on(index);
    }

    pub(super) fn sign_on(&mut self, index: usize) {
        if self.clients[index].is_none() {
            return self.start_client(index);
        }
        self.with_client(index, |client, now| {
            client.signed_on = true;
            client.state.register(now);
        });
    }

    pub(super) fn sign_off(&mut self, index: usize) {
        self.with_client(index, |client, now| {
            client.signed_on = false;
            client.state.unregister(now);
        });
    }

    /// Lets a client act, if it has ever been on, and carries out what follows.
    pub(super) fn with_client(&mut self, index: usize, act: impl FnOnce(&mut Client, Instant)) {
        let Some(client) = &mut self.clients[index] else { return };
        act(client, self.now);
        let (transmits, wake) = client.state.flush(self.now);
        client.wake = wake;
        let floor = std::mem::take(&mut client.state.audio.outbox);
        let events = std::mem::take(client.state.inbox());
        transmits.into_iter().for_each(|transmit| self.send_sip(Host::Client(index), transmit));
        floor.into_iter().for_each(|(from, to, bytes)| self.send(from, to, Payload::Floor(bytes)));
        events.into_iter().for_each(|event| self.react(index, event));
    }

    pub(super) fn arrive_at_client(
        &mut self,
        index: usize,
        from: SocketAddr,
        to: SocketAddr,
        payload: Payload,
    ) {
        let Some(client) = &self.clients[index] else { return };
        match (payload, client.state.audio.leg_at(to)) {
            (Payload::Sip(input), _) => {
                self.with_client(index, |client, now| client.state.handle_sip(now, input))
            }
            (Payload::Floor(bytes), Some(leg)) => self.with_client(index, |client, now| {
                client.state.handle_floor(now, leg, from, &bytes)
            }),
            (Payload::Speech(speech), Some(leg))
                if client.state.iwf1.rtp_leg(leg).is_some_and(|rtp| rtp.remote == Some(from)) =>
            {
                self.tally.count("speech heard by clients");
                self.check_heard_by_client(index, leg, &speech);
                self.with_client(index, |client, now| client.state.handle_speech(now, leg));
            }
            _ => {}
        }
    }

    fn react(&mut self, index: usize, event: Event) {
        let host = Host::Client(index);
        let Some(client) = &mut self.clients[index] else { return };
        match event {
            Event::Flow(leg, Flow::Invitation(request)) if self.cast.manual_answer => {
                client.ringing.insert(leg, request);
                if self.random.random_bool(0.9) {
                    let delay = Duration::from_millis(self.random.random_range(0..3000));
                    let step = ClientStep::Answer { accept: self.random.random_bool(0.85) };
                    self.after(delay, Step::Client(index, leg, step));
                }
            }
            Event::Flow(leg, Flow::Invitation(request)) => client.join(leg, request.group),
            Event::Flow(leg, Flow::CallResponse(response)) => {
                self.ledger.answer(host, &Request::Call(leg));
                match (client.calling.remove(&leg), response.result, response.group) {
                    (Some(kind), Ok(_), Some(group)) => {
                        client.join(leg, group);
                        self.tally.count(kind);
                    }
                    _ => self.tally.count("calls refused"),
                }
            }
            Event::Flow(leg, Flow::ModifyResponse(response)) => {
                self.ledger.answer(host, &Request::Modification(leg));
                let made = response.result.is_ok();
                self.tally.count(if made { "modifications made" } else { "modifications refused" });
            }
            Event::Flow(leg, Flow::SubscribeResponse(_)) => {
                self.ledger.answer(host, &Request::Subscription(leg))
            }
            Event::Flow(_, Flow::Roster(_)) => self.tally.count("rosters"),
            Event::Flow(_, Flow::Redirection(_)) => self.tally.count("migrants redirected"),
            Event::Flow(leg, Flow::ReleaseRequest(_) | Flow::LeaveRequest(_)) => {
                client.forget(leg);
                self.ledger.end_leg(host, leg);
            }
            Event::Outcome(..) => self.ledger.answer(host, &Request::Message),
            Event::Message(Message::AlertReceipt(receipt)) => {
                client.alert = receipt.raised.then_some(receipt.group);
                client.known_groups.extend(client.alert.clone());
            }
            Event::Message(Message::Alert(_)) => self.tally.count("alerts delivered"),
            Event::Participant(leg, event) => self.react_to_floor(index, leg, &event),
            _ => {}
        }
    }

    fn react_to_floor(&mut self, index: usize, leg: LegId, event: &ParticipantEvent) {
        let Some(client) = &mut self.clients[index] else { return };
        let Some(granted) = client.pressed.get_mut(&leg) else { return };
        let outcome = match event {
            ParticipantEvent::Granted(_) => {
                *granted = Some(self.now);
                let speak = ClientStep::Speak { since: self.now };
                self.after(Duration::ZERO, Step::Client(index, leg, speak));
                return self.tally.count("floor grants to clients");
            }
            ParticipantEvent::Queued(_) => return self.tally.count("floor requests queued"),
            ParticipantEvent::Denied(_) => "floor requests denied",
            ParticipantEvent::Revoked(_) => "floor grants revoked",
            ParticipantEvent::Unanswered => "floor requests lost",
            _ => return,
        };
        client.pressed.remove(&leg);
        self.tally.count(outcome);
        if self.cast.calm && *event == ParticipantEvent::Unanswered {
            let what = format!("the floor request of {} on {leg}", client_id(index));
            self.violate(Invariant::EveryRequestAnswered, what);
        }
    }

    pub(super) fn take_client_step(&mut self, index: usize, leg: LegId, step: ClientStep) {
        match step {
            ClientStep::Answer { accept } => self.with_client(index, |client, now| {
                let Some(request) = client.ringing.remove(&leg) else { return };
                let result = accept.then(|| request.sdp_offer.clone()).ok_or(Refusal::Declined);
                let response = AdHocGroupCallResponse::to(&request, result);
                client.state.send(now, leg, Flow::CallResponse(response));
                if accept {
                    client.join(leg, request.group);
                }
            }),
            ClientStep::Speak { since } => self.speak(index, leg, since),
            ClientStep::LetGo => self.with_client(index, |client, now| {
                client.pressed.remove(&leg);
                client.state.participants.get_mut(&leg).into_iter().for_each(|it| it.release(now));
            }),
        }
    }

    fn speak(&mut self, index: usize, leg: LegId, since: Instant) {
        let Some(client) = &mut self.clients[index] else { return };
        let (Some(group), Some(ports), Some(to), Some(participant), true) = (
            client.calls.get(&leg),
            client.state.audio.open.get(&leg).copied(),
            client.state.iwf1.rtp_leg(leg).and_then(|rtp| rtp.remote),
            client.state.participants.get_mut(&leg),
            client.pressed.get(&leg) == Some(&Some(since)),
        ) else {
            return;
        };
        participant.handle_speech_sent();
        let speech = Speech::new(client_id(index).clone(), group.clone(), since);
        self.send(ports.speech, to, Payload::Speech(speech));
        self.after(PIECE, Step::Client(index, leg, ClientStep::Speak { since }));
    }

    pub(super) fn call(
        &mut self,
        index: usize,
        participants: Participants,
        call_type: CallType,
        talk: Option<Duration>,
    ) {
        let kind = match (&participants, call_type) {
            (_, CallType::Emergency) => "emergency calls answered",
            (Participants::List(_), _) => "calls by list answered",
            (Participants::Criteria(_), _) => "calls by criteria answered",
            (Participants::Prearranged(_), _) => "group calls answered",
            _ => "calls entered again",
        };
        let mut floor = FloorParameters::default();
        (floor.queueing, floor.priority) = (self.random.random(), Some(u8::MAX));
        floor.implicit_request = talk.is_some();
        floor.granted = talk.is_some() && self.random.random();
        let mut offer = MediaParameters::default();
        let codec = SpeechCodec::AmrWb(Default::default());
        (offer.speech, offer.floor) = (vec![SpeechFormat { payload_type: 96, codec }], Some(floor));
        let mut request =
            AdHocGroupCallRequest::new(client_id(index).clone().into(), participants, offer);
        request.options.call_type = call_type;
        let Some(client) = &mut self.clients[index] else { return };
        let leg = client.state.open(self.now, Flow::CallRequest(request));
        client.calling.insert(leg, kind);
        self.ledger.ask(self.now, Host::Client(index), Request::Call(leg));
        if let Some(length) = talk {
            client.pressed.insert(leg, None);
            self.after(length, Step::Client(index, leg, ClientStep::LetGo));
        }
        self.with_client(index, |_, _| {});
    }

    pub(super) fn talk(&mut self, index: usize, leg: LegId, priority: u8, length: Duration) {
        self.after(length, Step::Client(index, leg, ClientStep::LetGo));
        self.with_client(index, |client, now| {
            let Some(participant) = client.state.participants.get_mut(&leg) else { return };
            client.pressed.entry(leg).or_insert_with(|| {
                let mut request = floor::Request::default();
                request.priority = Some(priority);
                participant.request(now, request, Urgency::Normal);
                None
            });
        });
    }

    pub(super) fn modify(&mut self, index: usize, leg: LegId, modification: Modification) {
        let Some(group) = self.group_on(index, leg) else { return };
        self.ledger.ask(self.now, Host::Client(index), Request::Modification(leg));
        let request = ModifyRequest::new(client_id(index).clone().into(), group, modification);
        self.with_client(index, |it, now| it.state.send(now, leg, Flow::ModifyRequest(request)));
    }

    /// Ends a leg, and with [`None`] asks for the end of the whole call.
    pub(super) fn hang_up(&mut self, index: usize, leg: LegId, leave: Option<ReleaseReason>) {
        let flow = match leave {
            Some(reason) => Flow::LeaveRequest(LeaveRequest::new(reason)),
            None => Flow::ReleaseRequest(ReleaseRequest::new(
                Some(client_id(index).clone().into()),
                self.group_on(index, leg),
                ReleaseReason::UserRequested,
            )),
        };
        self.ledger.end_leg(Host::Client(index), leg);
        self.with_client(index, |client, now| {
            client.forget(leg);
            client.state.send(now, leg, flow);
        });
    }

    pub(super) fn group_on(&self, index: usize, leg: LegId) -> Option<GroupId> {
        self.clients[index].as_ref()?.calls.get(&leg).cloned()
    }

    pub(super) fn legs_of(&self, index: usize) -> Vec<LegId> {
        self.clients[index].as_ref().map(Client::legs).unwrap_or_default()
    }
}
