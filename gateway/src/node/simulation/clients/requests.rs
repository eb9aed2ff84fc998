//! What the user of a client asks for.

use std::time::Duration;

use mcptt_core::{
    LegId, Urgency, floor,
    flow::{
        AdHocGroupCallRequest, CallType, Flow, LeaveRequest, Message, Modification, ModifyRequest,
        Participants, ReleaseReason, ReleaseRequest, Subscribe,
    },
    location::Position,
    media::{FloorParameters, MediaParameters, SpeechCodec, SpeechFormat},
};
use rand::Rng;

use super::{Calling, ClientStep};
use crate::node::simulation::{
    cast::{self, Host, Place, Radio, client_id},
    invariants::Request,
    model::Criteria,
    world::{Step, World},
};

fn position(place: Place) -> Position {
    Position::new(place.position().latitude, place.position().longitude).unwrap()
}

/// What to count if a call is answered.
fn kind_of(to: &Participants, call_type: CallType) -> &'static str {
    match (to, call_type) {
        (_, CallType::Emergency) => "emergency calls answered",
        (Participants::List(_), _) => "calls by list answered",
        (Participants::Criteria(text), _) if text.starts_with("within") => {
            "calls by place answered"
        }
        (Participants::Criteria(_), _) => "calls by criteria answered",
        (Participants::Prearranged(_), _) => "group calls answered",
        (Participants::Private(user), _) => match Radio::of(user) {
            Some(_) => "private calls answered by radios",
            None => "private calls answered by clients",
        },
        _ => "calls entered again",
    }
}

impl World {
    pub(in crate::node::simulation) fn call(
        &mut self,
        index: usize,
        to: Participants,
        call_type: CallType,
        talk: Option<Duration>,
    ) {
        let Some(client) = &mut self.clients[index] else { return };
        let mut floor = FloorParameters::default();
        (floor.queueing, floor.priority) = (self.random.random(), Some(u8::MAX));
        floor.implicit_request = talk.is_some();
        floor.granted = talk.is_some() && self.random.random();
        let mut offer = MediaParameters::default();
        let codec = SpeechCodec::AmrWb(Default::default());
        (offer.speech, offer.floor) = (vec![SpeechFormat { payload_type: 96, codec }], Some(floor));
        let mut request =
            AdHocGroupCallRequest::new(client_id(index).clone().into(), to.clone(), offer);
        request.options.call_type = call_type;
        if matches!(&to, Participants::Criteria(text) if text == Criteria::NEARBY) {
            request.options.location = Some(position(client.place));
        }
        let leg = client.state.open(self.now, Flow::CallRequest(request));
        self.model.note_request(self.now, index, &to, call_type);
        let (group, kind) = (to.group().cloned(), kind_of(&to, call_type));
        client.calling.insert(leg, Calling { to, place: client.place, group, kind });
        self.open_requests.ask(self.now, Host::Client(index), Request::Call(leg));
        if let Some(length) = talk {
            client.pressed.insert(leg, None);
            self.hold_button(index, leg, length);
        }
        self.with_client(index, |_, _| {});
    }

    fn hold_button(&mut self, index: usize, leg: LegId, length: Duration) {
        let group = self.clients[index].as_ref().and_then(|client| client.group_of(leg));
        if group.is_some_and(|group| group.as_str() == cast::FIRE) {
            self.patches.note_client(self.now + length);
        }
        self.after(length, Step::Client(index, leg, ClientStep::LetGo));
    }

    pub(in crate::node::simulation) fn talk(
        &mut self,
        index: usize,
        leg: LegId,
        priority: u8,
        length: Duration,
    ) {
        self.hold_button(index, leg, length);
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

    pub(in crate::node::simulation) fn modify(
        &mut self,
        index: usize,
        leg: LegId,
        modification: Modification,
    ) {
        let Some(group) = self.group_on(index, leg) else { return };
        self.open_requests.ask(self.now, Host::Client(index), Request::Modification(leg));
        self.model.note_modification(self.now, &group, &modification);
        self.with_client(index, |client, now| {
            let unanswered = client.modifying.entry(leg).or_default();
            unanswered.push(Some((modification.clone(), now)));
            if unanswered.len() > 1 {
                unanswered.fill(None);
            }
            let group = client.own_name(leg).unwrap_or(group);
            let request = ModifyRequest::new(client_id(index).clone().into(), group, modification);
            client.state.send(now, leg, Flow::ModifyRequest(request));
        });
    }

    /// Ends a leg, and with [`None`] asks for the end of the whole call.
    pub(in crate::node::simulation) fn hang_up(
        &mut self,
        index: usize,
        leg: LegId,
        leave: Option<ReleaseReason>,
    ) {
        let Some(client) = &self.clients[index] else { return };
        let (user, joined) = (client_id(index), client.calls.get(&leg).and(client.own_name(leg)));
        let group = client.group_of(leg).cloned();
        let was_only_leg = group.as_ref().is_some_and(|it| client.count_legs_in(it) == 1);
        if leave != Some(ReleaseReason::Migration) || joined.is_none() {
            if group.is_some() {
                self.model.excuse(self.now, group.as_ref(), user);
            }
            if let Some(group) =
                group.filter(|it| was_only_leg && self.live_leg(index, it).is_some())
            {
                self.observe_choice(&group, user);
            }
        }
        let flow = match leave {
            Some(reason) => Flow::LeaveRequest(LeaveRequest::new(reason)),
            None => Flow::ReleaseRequest(ReleaseRequest::new(
                Some(user.clone().into()),
                joined,
                ReleaseReason::UserRequested,
            )),
        };
        self.open_requests.end_leg(Host::Client(index), leg);
        self.with_client(index, |client, now| {
            client.forget(leg);
            client.state.send(now, leg, flow);
        });
    }

    pub(in crate::node::simulation) fn subscribe(&mut self, index: usize, leg: LegId) {
        let (Some(group), Some(client)) = (self.group_on(index, leg), &mut self.clients[index])
        else {
            return;
        };
        let request = Flow::Subscribe(Subscribe::new(client_id(index).clone(), group));
        let leg = client.state.open(self.now, request);
        self.open_requests.ask(self.now, Host::Client(index), Request::Subscription(leg));
        self.with_client(index, |_, _| {});
    }

    pub(in crate::node::simulation) fn report_location(&mut self, index: usize, place: Place) {
        self.with_client(index, |client, _| client.place = place);
        self.tell(index, Message::Location(position(place)));
    }

    pub(in crate::node::simulation) fn tell(&mut self, index: usize, message: Message) {
        let Some(client) = &mut self.clients[index] else { return };
        if message.group().is_none() {
            // The client would merge it with the same one that waits, and give one outcome.
            if client.telling.len() > 1 && client.telling.last() == Some(&message) {
                return;
            }
            client.telling.push(message.clone());
        }
        self.open_requests.ask(self.now, Host::Client(index), Request::Message);
        self.model.note_message(self.now, index, &message);
        self.with_client(index, |client, now| client.state.tell(now, message));
    }
}
