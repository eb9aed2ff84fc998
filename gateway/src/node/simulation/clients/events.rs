//! What the user of a client sees, and how they react.

use std::time::Duration;

use mcptt_core::{
    GroupId, LegId,
    floor::ParticipantEvent,
    flow::{
        AdHocGroupCallResponse, CallType, Flow, IwfAdHocGroupCallRequest, Message, ModifyResponse,
        Refusal,
    },
};
use rand::Rng;

use super::ClientStep;
use crate::{
    client::Event,
    node::simulation::{
        cast::{Host, client_id},
        invariants::{Invariant, Request},
        speech::Piece,
        utterances::Sound,
        world::{Step, World},
    },
};

impl World {
    pub(super) fn react(&mut self, index: usize, event: Event) {
        let host = Host::Client(index);
        let Some(client) = &mut self.clients[index] else { return };
        match event {
            Event::Flow(leg, Flow::Invitation(request)) => self.ring(index, leg, request),
            Event::Flow(leg, Flow::RequestReturn(it)) => self.learn_group(index, leg, &it.group),
            Event::Flow(leg, Flow::CallResponse(response)) => {
                self.open_requests.answer(host, &Request::Call(leg));
                self.take_response(index, leg, response);
            }
            Event::Flow(leg, Flow::ModifyResponse(response)) => {
                self.open_requests.answer(host, &Request::Modification(leg));
                self.take_modify_response(index, leg, &response);
            }
            Event::Flow(leg, Flow::SubscribeResponse(_)) => {
                self.open_requests.answer(host, &Request::Subscription(leg))
            }
            Event::Flow(_, Flow::Roster(_)) => self.tally.count("rosters"),
            Event::Flow(_, Flow::Redirection(_)) => self.tally.count("migrants redirected"),
            Event::Flow(leg, Flow::ReleaseRequest(_) | Flow::LeaveRequest(_)) => {
                client.forget(leg);
                self.open_requests.end_leg(host, leg);
            }
            Event::Outcome(message, outcome) => {
                if let Some(at) = client.telling.iter().position(|it| *it == message) {
                    client.telling.remove(at);
                }
                if let (Message::Location(_), Ok(())) = (&message, &outcome) {
                    self.tally.count("positions of clients");
                }
                self.open_requests.answer(host, &Request::Message);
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
        if self.is_awaited_by_own_node(&request.group, client_id(index)) {
            self.check_left_alone(&request.group, client_id(index));
        }
        let Some(client) = &mut self.clients[index] else { return };
        client.own_names.insert(leg, own_name);
        if !self.parameters.manual_answer {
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
    pub(super) fn answer(&mut self, index: usize, leg: LegId, accept: bool) {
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
            // The node never learns of the answer to an invitation that it has withdrawn.
            if was_only_leg && self.is_invited_by_own_node(&request.group, client_id(index)) {
                self.observe_choice(&request.group, client_id(index));
            }
        }
        self.with_client(index, |client, now| {
            client.state.send(now, leg, Flow::CallResponse(response))
        });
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
                let speak =
                    ClientStep::Speak { since: self.now, piece: Piece { token, number: 0 } };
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
        if self.parameters.fault_free && *event == ParticipantEvent::Unanswered {
            let what = format!("the floor request of {} on {leg}", client_id(index));
            self.violate(Invariant::EveryRequestAnswered, what);
        }
    }
}
