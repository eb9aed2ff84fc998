//! MCPTT clients: the state machine of the test station, and the user in front of it.

mod events;
mod requests;

use std::{collections::BTreeMap, net::SocketAddr, time::Instant};

use mcptt_core::{
    GroupId, LegId,
    flow::{IwfAdHocGroupCallRequest, Message, Modification, Participants},
};
use rand::Rng;
use sip_ua::Hop;

use super::{
    cast::{self, Host, Place, client_id},
    ports::PortTable,
    speech::{PIECE, Piece, Speech},
    trace::Head,
    utterances::Listener,
    world::{Payload, Step, World},
};
use crate::client::{Answering, StationSettings, state::State};

pub(super) struct Client {
    pub state: State<PortTable>,
    pub wake: Option<Instant>,
    pub signed_on: bool,
    /// Where it last said it was.
    place: Place,
    /// The calls that it has joined.
    calls: BTreeMap<LegId, GroupId>,
    /// What it calls the group of each invitation. See [`super::private_calls`].
    own_names: BTreeMap<LegId, GroupId>,
    /// The groups that it has been in, and may try to enter again.
    pub known_groups: Vec<GroupId>,
    /// Its own emergency alert.
    pub alert: Option<GroupId>,
    calling: BTreeMap<LegId, Calling>,
    ringing: BTreeMap<LegId, IwfAdHocGroupCallRequest>,
    /// Its unanswered modifications, and when each was sent. Of several on one leg it keeps none,
    /// since their responses cannot be told apart.
    modifying: BTreeMap<LegId, Vec<Option<(Modification, Instant)>>>,
    /// Its unanswered messages that are about no group. They go one after another.
    telling: Vec<Message>,
    /// The legs on which the button is down, with the time since which it has the floor.
    pressed: BTreeMap<LegId, Option<Instant>>,
    /// Each BYE that it has sent, and whether that has arrived.
    byes: BTreeMap<String, bool>,
}

/// An unanswered request for a call.
struct Calling {
    to: Participants,
    place: Place,
    /// Known from the request, or from the host.
    group: Option<GroupId>,
    /// What to count if it is answered.
    kind: &'static str,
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

    fn forget(&mut self, leg: LegId) {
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
    fn group_of(&self, leg: LegId) -> Option<&GroupId> {
        let ringing = self.ringing.get(&leg).map(|request| &request.group);
        let calling = self.calling.get(&leg).and_then(|calling| calling.group.as_ref());
        self.calls.get(&leg).or(ringing).or(calling)
    }

    /// The group of a leg, as the client names it in its own messages.
    fn own_name(&self, leg: LegId) -> Option<GroupId> {
        self.own_names.get(&leg).or(self.calls.get(&leg)).cloned()
    }

    fn count_legs_in(&self, group: &GroupId) -> usize {
        self.legs().into_iter().filter(|&leg| self.group_of(leg) == Some(group)).count()
    }
}

impl World {
    /// Switches a client on. If it is running, it crashes first.
    pub(super) fn start_client(&mut self, index: usize) {
        let (host, home) = (Host::Client(index), cast::home_of(index));
        let hop = Hop::udp(Host::Node(home).sip());
        let mut settings =
            StationSettings::new(client_id(index).clone(), cast::proxy(home).clone(), hop);
        (settings.listen, settings.password) = (host.sip(), Some(cast::PASSWORD.to_owned()));
        if self.parameters.manual_answer {
            settings.answering = Answering::Ignore;
        }
        let state = State::new(self.now, &settings, PortTable::new(host), self.random.random());
        if self.clients[index].is_some() {
            self.stop_client(index);
        }
        self.clients[index] = Some(Client::new(state));
        self.model.crashed.remove(&index);
        self.sign_on(index);
    }

    /// The client crashes: it sends nothing more, and loses its state.
    pub(super) fn stop_client(&mut self, index: usize) {
        self.clients[index] = None;
        self.open_requests.forget(Host::Client(index));
        self.model.crashed.insert(index);
        self.model.note_reports_in_doubt(self.now, index);
        // After a restart, its legs have the same numbers again.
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

    /// Whether the client has crashed, or has sent a BYE that never arrived. Only a session timer
    /// can tell its node of that.
    pub(super) fn has_left_unnoticed(&self, index: usize) -> bool {
        self.model.crashed.contains(&index)
            || self.clients[index]
                .as_ref()
                .is_some_and(|it| it.byes.values().any(|arrived| !arrived))
    }

    /// A leg that the client has in a call, and that its node has not forgotten.
    pub(super) fn live_leg(&self, index: usize, group: &GroupId) -> Option<LegId> {
        let client = self.clients[index].as_ref()?;
        let running = self.nodes[cast::home_of(index)].as_ref()?;
        let is_live = |leg: LegId| {
            let far_leg = running.ports.leg_at(client.state.iwf1.rtp_leg(leg)?.remote?)?;
            let call =
                self.call_at(cast::home_of(index), running.node.system().call_of(far_leg)?)?;
            let is_its_call = call.group? == *group;
            Some(
                is_its_call
                    && running.speech.remote(far_leg)? == client.state.audio.open.get(&leg)?.speech,
            )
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
