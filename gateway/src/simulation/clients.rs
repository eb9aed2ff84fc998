//! MCPTT clients: the state machine of the test station, and the user in front of it.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use mcptt_core::{
    GroupId, LegId,
    floor::ParticipantEvent,
    flow::{
        AdHocGroupCallResponse, CallType, Flow, IwfAdHocGroupCallRequest, Message, Modification,
        ModifyResponse, Participants, Refusal,
    },
};
use rand::Rng;
use sip_ua::Hop;

use super::{
    cast::{self, Host, Place, client_id},
    invariants::{Invariant, Request},
    ports::PortTable,
    speech::{PIECE, Piece, Speech},
    trace::Head,
    utterances::{Listener, Sound},
    world::{Payload, Step, World},
};
use crate::sim::station::{Answering, Event, StationSettings, state::State};

pub(super) struct Client {
    pub state: State<PortTable>,
    pub wake: Option<Instant>,
    pub signed_on: bool,
    /// Where it last said it was.
    pub place: Place,
    /// The calls that it has joined.
    pub calls: BTreeMap<LegId, GroupId>,
    /// What it calls the group of each invitation. See [`super::private_calls`].
    own_names: BTreeMap<LegId, GroupId>,
    /// The groups that it has been in, and may try to enter again.
    pub known_groups: Vec<GroupId>,
    /// Its own emergency alert.
    pub alert: Option<GroupId>,
    pub calling: BTreeMap<LegId, Calling>,
    pub ringing: BTreeMap<LegId, IwfAdHocGroupCallRequest>,
    /// Its unanswered modifications, and when each was sent. Of several on one leg it keeps none,
    /// since their responses cannot be told apart.
    pub modifying: BTreeMap<LegId, Vec<Option<(Modification, Instant)>>>,
    /// Its unanswered messages that are about no group. They go one after another.
    pub telling: Vec<Message>,
    /// The legs on which the button is down, with the time since which it has the floor.
    pub pressed: BTreeMap<LegId, Option<Instant>>,
    /// Each BYE that it has sent, and whether that has arrived.
    byes: BTreeMap<String, bool>,
}

/// An unanswered request for a call.
pub(super) struct Calling {
    pub to: Participants,
    pub place: Place,
    /// Known from the request, or from the host.
    pub group: Option<GroupId>,
    /// What to count if it is answered.
    pub kind: &'static str,
}

#[derive(Debug)]
pub(super) enum ClientStep {
    Answer { accept: bool },
    Speak { since: Instant, piece: Piece },
    LetGo,
}

impl Client {
    fn new(state: State<PortTable>) -> Self {
        let (wake, signed_on, calls, known_groups, alert, calling) = Default::default();
        let (own_names, ringing, modifying, telling, pressed, byes) = Default::default();
        Self {
            state,
            wake,
            signed_on,
            place: Place::North,
            calls,
            own_names,
            known_groups,
            alert,
            calling,
            ringing,
            modifying,
            telling,
            pressed,
            byes,
        }
    }

    pub(super) fn forget(&mut self, leg: LegId) {
        self.calls.remove(&leg);
        self.calling.remove(&leg);
        self.ringing.remove(&leg);
        self.modifying.remove(&leg);
        self.pressed.remove(&leg);
    }

    /// The legs on which it calls, is called or has joined.
    pub(super) fn legs(&self) -> Vec<LegId> {
        self.calls.keys().chain(self.calling.keys()).chain(self.ringing.keys()).copied().collect()
    }

    /// The groups of the calls that it has joined.
    pub(super) fn groups(&self) -> impl Iterator<Item = &GroupId> {
        self.calls.values()
    }

    /// The group of any leg, if it is known.
    pub(super) fn group_of(&self, leg: LegId) -> Option<&GroupId> {
        let ringing = self.ringing.get(&leg).map(|request| &request.group);
        let calling = self.calling.get(&leg).and_then(|calling| calling.group.as_ref());
        self.calls.get(&leg).or(ringing).or(calling)
    }

    /// The group of a leg, as the client names it in its own messages.
    pub(super) fn own_name(&self, leg: LegId) -> Option<GroupId> {
        self.own_names.get(&leg).or(self.calls.get(&leg)).cloned()
    }

    pub(super) fn count_legs_in(&self, group: &GroupId) -> usize {
        self.legs().into_iter().filter(|&leg| self.group_of(leg) == Some(group)).count()
    }
}

impl World {
    /// Switches a client on. Any earlier life of it ends without a word.
    pub(super) fn start_client(&mut self, index: usize) {
        let (host, home) = (Host::Client(index), cast::home_of(index));
        let hop = Hop::udp(Host::Node(home).sip());
        let mut settings = StationSettings::new(client_id(index).clone(), cast::proxy(home).clone(), hop);
        (settings.listen, settings.password) = (host.sip(), Some(cast::PASSWORD.to_owned()));
        if self.cast.manual_answer {
            settings.answering = Answering::Ignore;
        }
        let state = State::new(self.now, &settings, PortTable::new(host), self.random.random());
        if self.clients[index].is_some() {
            self.stop_client(index);
        }
        self.clients[index] = Some(Client::new(state));
        self.model.vanished.remove(&index);
        self.sign_on(index);
    }

    /// The client goes without a word.
    pub(super) fn stop_client(&mut self, index: usize) {
        self.clients[index] = None;
        self.ledger.forget(Host::Client(index));
        self.model.vanished.insert(index);
        self.model.note_reports_in_doubt(self.now, index);
        // The legs of its next life have the same numbers.
        self.forget_steps(|step| matches!(step, Step::Client(of, ..) if *of == index));
    }

    pub(super) fn sign_on(&mut self, index: usize) {
        if self.clients[index].is_none() {
            return self.start_client(index);
        }
        self.model.note_facts_changed(self.now, client_id(index));
        self.with_client(index, |client, now| {
            client.signed_on = true;
            client.state.register(now);
        });
    }

    pub(super) fn sign_off(&mut self, index: usize) {
        self.model.note_facts_changed(self.now, client_id(index));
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
        for bye in transmits.iter().filter(|transmit| transmit.bytes.starts_with(b"BYE ")) {
            client.byes.entry(Head::of(&bye.bytes).transaction()).or_default();
        }
        for transmit in transmits {
            self.send_sip(Host::Client(index), transmit);
        }
        for (from, to, bytes) in floor {
            self.send(from, to, Payload::Floor(bytes));
        }
        for event in events {
            self.react(index, event);
        }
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
                self.utterances.note_heard(speech.piece.token, Listener::Client(index));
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
            Event::Flow(leg, Flow::Invitation(request)) => self.ring(index, leg, request),
            Event::Flow(leg, Flow::RequestReturn(it)) => self.learn_group(index, leg, &it.group),
            Event::Flow(leg, Flow::CallResponse(response)) => {
                self.ledger.answer(host, &Request::Call(leg));
                self.take_response(index, leg, response);
            }
            Event::Flow(leg, Flow::ModifyResponse(response)) => {
                self.ledger.answer(host, &Request::Modification(leg));
                self.take_modify_response(index, leg, &response);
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
            Event::Outcome(message, outcome) => {
                if let Some(at) = client.telling.iter().position(|it| *it == message) {
                    client.telling.remove(at);
                }
                if let (Message::Location(_), Ok(())) = (&message, &outcome) {
                    self.tally.count("positions of clients");
                }
                self.ledger.answer(host, &Request::Message);
                self.model.note_outcome(self.now, index, &message, outcome.is_ok());
            }
            Event::Message(Message::AlertReceipt(receipt)) => {
                self.model.note_receipt(self.now, index, &receipt.group);
                client.alert = receipt.raised.then_some(receipt.group);
                client.known_groups.extend(client.alert.clone());
            }
            Event::Message(Message::Alert(alert)) => {
                self.tally.count("alerts delivered");
                if alert.raised {
                    self.alarms.note_reached(&alert.originator.id);
                }
            }
            Event::Participant(leg, event) => self.react_to_floor(index, leg, &event),
            _ => {}
        }
    }

    fn ring(&mut self, index: usize, leg: LegId, mut request: IwfAdHocGroupCallRequest) {
        let own_name = request.group;
        self.private_calls.learn(&own_name);
        request.group = self.private_calls.name_at_host(own_name.clone());
        self.check_left_alone(&request.group, client_id(index));
        let Some(client) = &mut self.clients[index] else { return };
        client.own_names.insert(leg, own_name);
        if !self.cast.manual_answer {
            return self.note_accepted(index, leg, request);
        }
        client.ringing.insert(leg, request);
        let (delay, accept) = match self.users_are_prompt {
            true => (0, true),
            false if self.random.random_bool(0.1) => return,
            false => (self.random.random_range(0..3000), self.random.random_bool(0.85)),
        };
        let step = Step::Client(index, leg, ClientStep::Answer { accept });
        self.after(Duration::from_millis(delay), step);
    }

    /// The user answers a leg, if it is ringing.
    fn answer(&mut self, index: usize, leg: LegId, accept: bool) {
        let Some(client) = &mut self.clients[index] else { return };
        let Some(request) = client.ringing.remove(&leg) else { return };
        let result = accept.then(|| request.sdp_offer.clone()).ok_or(Refusal::Declined);
        let mut response = AdHocGroupCallResponse::to(&request, result);
        response.group = client.own_name(leg);
        if accept {
            self.note_accepted(index, leg, request);
        } else {
            let was_only_leg = client.count_legs_in(&request.group) == 0;
            self.model.excuse(self.now, Some(&request.group), client_id(index));
            if was_only_leg {
                self.observe_choice(&request.group, client_id(index));
            }
        }
        self.with_client(index, |client, now| client.state.send(now, leg, Flow::CallResponse(response)));
    }

    fn note_accepted(&mut self, index: usize, leg: LegId, request: IwfAdHocGroupCallRequest) {
        if request.options.call_type == CallType::Emergency {
            self.alarms.note_reached(&request.caller.id);
        }
        self.join(index, leg, request.group);
    }

    fn join(&mut self, index: usize, leg: LegId, group: GroupId) {
        let Some(client) = &mut self.clients[index] else { return };
        self.model.note_joined(self.now, &self.network, &group, client_id(index));
        client.known_groups.push(group.clone());
        client.calls.insert(leg, group);
    }

    fn learn_group(&mut self, index: usize, leg: LegId, group: &GroupId) {
        let calling = self.clients[index].as_mut().and_then(|client| client.calling.get_mut(&leg));
        if let Some(calling) = calling.filter(|calling| calling.group.is_none()) {
            calling.group = Some(group.clone());
            self.model.note_group(group, client_id(index), &calling.to, calling.place);
        }
    }

    fn take_response(&mut self, index: usize, leg: LegId, response: AdHocGroupCallResponse) {
        let group = response.group.filter(|_| response.result.is_ok());
        if let Some(group) = &group {
            self.learn_group(index, leg, group);
        }
        let calling = self.clients[index].as_mut().and_then(|client| client.calling.remove(&leg));
        match calling.zip(group) {
            Some((calling, group)) => {
                self.join(index, leg, group);
                self.tally.count(calling.kind);
            }
            None => self.tally.count("calls refused"),
        }
    }

    fn take_modify_response(&mut self, index: usize, leg: LegId, response: &ModifyResponse) {
        let made = response.result.is_ok();
        self.tally.count(if made { "modifications made" } else { "modifications refused" });
        let Some(client) = &mut self.clients[index] else { return };
        let request = client.modifying.get_mut(&leg).and_then(Vec::pop).flatten();
        if let (Some((modification, sent)), Some(group)) = (request, client.calls.get(&leg)) {
            let times = (sent, self.now);
            self.model.note_modified(times, &self.network, group, &modification, &response.result);
        }
    }

    fn react_to_floor(&mut self, index: usize, leg: LegId, event: &ParticipantEvent) {
        let Some(client) = &mut self.clients[index] else { return };
        let Some(granted) = client.pressed.get_mut(&leg) else { return };
        let outcome = match event {
            ParticipantEvent::Granted(_) => {
                *granted = Some(self.now);
                let token = self.utterances.begin(Sound::Talker(client_id(index)));
                let speak = ClientStep::Speak { since: self.now, piece: Piece { token, number: 0 } };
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
            ClientStep::Answer { accept } => self.answer(index, leg, accept),
            ClientStep::Speak { since, piece } => self.speak(index, leg, since, piece),
            ClientStep::LetGo => self.with_client(index, |client, now| {
                client.pressed.remove(&leg);
                if let Some(participant) = client.state.participants.get_mut(&leg) {
                    participant.release(now);
                }
            }),
        }
    }

    fn speak(&mut self, index: usize, leg: LegId, since: Instant, piece: Piece) {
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
        let speech = Speech::new(piece, client_id(index), group.clone(), since);
        if group.as_str() == cast::FIRE {
            self.patches.note_client(self.now);
        }
        self.send(ports.speech, to, Payload::Speech(speech));
        let piece = Piece { number: piece.number + 1, ..piece };
        self.after(PIECE, Step::Client(index, leg, ClientStep::Speak { since, piece }));
    }

    /// From now on, clients answer at once. So do those that are ringing.
    pub(super) fn make_users_prompt(&mut self) {
        self.users_are_prompt = true;
        for index in 0..self.clients.len() {
            for leg in self.legs_of(index) {
                self.answer(index, leg, true);
            }
        }
    }

    pub(super) fn is_signed_on(&self, index: usize) -> bool {
        self.clients[index].as_ref().is_some_and(|client| client.signed_on)
    }

    pub(super) fn is_registered(&self, index: usize) -> bool {
        let node = self.nodes[cast::home_of(index)].as_ref();
        let user = node.and_then(|it| it.node.system().user(self.now, client_id(index)));
        user.is_some_and(|user| user.available)
    }

    pub(super) fn note_bye_arrived(&mut self, from: SocketAddr, message: &[u8]) {
        if let (true, Some(Host::Client(index))) = (message.starts_with(b"BYE "), Host::at(from))
            && let Some(client) = &mut self.clients[index]
        {
            client.byes.insert(Head::of(message).transaction(), true);
        }
    }

    /// Whether the client has vanished, or has sent a BYE that never arrived. Only a session timer
    /// can tell its node of that.
    pub(super) fn has_left_unheard(&self, index: usize) -> bool {
        self.model.vanished.contains(&index)
            || self.clients[index].as_ref().is_some_and(|it| it.byes.values().any(|arrived| !arrived))
    }

    /// A leg that the client has in a call, and that its node has not forgotten.
    pub(super) fn live_leg(&self, index: usize, group: &GroupId) -> Option<LegId> {
        let client = self.clients[index].as_ref()?;
        let running = self.nodes[cast::home_of(index)].as_ref()?;
        let is_live = |leg: LegId| {
            let far_leg = running.ports.leg_at(client.state.iwf1.rtp_leg(leg)?.remote?)?;
            let call = self.call_at(cast::home_of(index), running.node.system().call_of(far_leg)?)?;
            let is_its_call = call.group? == *group;
            Some(is_its_call && running.speech.remote(far_leg)? == client.state.audio.open.get(&leg)?.speech)
        };
        let mut legs = client.calls.iter().filter(|(_, it)| *it == group).map(|(&leg, _)| leg);
        legs.find(|&leg| is_live(leg) == Some(true))
    }

    pub(super) fn group_on(&self, index: usize, leg: LegId) -> Option<GroupId> {
        self.clients[index].as_ref()?.calls.get(&leg).cloned()
    }

    pub(super) fn legs_of(&self, index: usize) -> Vec<LegId> {
        self.clients[index].as_ref().map(Client::legs).unwrap_or_default()
    }
}
