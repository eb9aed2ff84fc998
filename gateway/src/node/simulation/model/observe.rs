//! Tells the model of the calls that begin and end, and of what radios and operators do.

use lmr_adapters::{Destination, Event, Priority, RadioId};
use mcptt_core::{
    GroupId, McpttId,
    flow::Participants,
    system::{CallStatus, Role},
};

use super::{Call, Criteria};
use crate::node::simulation::{
    cast::{self, DIAL_DESK, DIAL_OWN, DIAL_PEER, DIAL_RELEASE, DOMAINS, Place, Radio, TRIGGER},
    invariants::is_in,
    world::World,
};

/// What a radio means by what it has sent, if that starts a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum RadioRequest {
    DialledList,
    KeyedCriteria,
    Desk,
    Emergency,
    Release,
    Other,
}

impl RadioRequest {
    fn of(to: Destination, is_emergency: bool) -> Self {
        let number = match to {
            Destination::Talkgroup(TRIGGER) => return Self::KeyedCriteria,
            Destination::Talkgroup(talkgroup) => RadioId(talkgroup.0),
            Destination::Radio(id) => id,
            _ => return Self::Other,
        };
        match number {
            DIAL_OWN => Self::DialledList,
            DIAL_DESK if to == Destination::Radio(DIAL_DESK) => Self::Desk,
            DIAL_RELEASE if to == Destination::Radio(DIAL_RELEASE) => Self::Release,
            DIAL_PEER => Self::Other,
            _ if is_emergency => Self::Emergency,
            _ => Self::Other,
        }
    }
}

impl World {
    /// A call of this node has begun or ended.
    pub(in crate::node::simulation) fn observe_calls(&mut self, node: usize) {
        let calls = self.calls_at(node);
        for name in calls.iter().filter_map(|call| call.group.as_ref()) {
            self.private_calls.learn(name);
        }
        self.model.end_calls(node, |id| calls.iter().all(|call| call.id != id));
        for status in calls.into_iter().filter(|call| call.role == Role::Host) {
            let Some(group) = status.group.filter(|it| self.model.call(it).is_none()) else {
                continue;
            };
            let client = status.initiator.as_ref().and_then(cast::client_of);
            let radio = status.initiator.as_ref().and_then(Radio::of);
            let call = Call {
                host: node,
                id: status.id,
                began: self.now,
                initiator: status.initiator,
                may_be_broadcast: client.is_some_and(|it| self.model.broadcasters.contains(&it)),
            };
            self.model.begin_call(&self.network, &group, call);
            if let Some(radio) = radio.filter(|_| group.as_str() != cast::FIRE)
                && let Some(to) = self.invitees_of(radio, node)
            {
                self.model.note_group(&group, radio.user(), &to, Place::North);
                if matches!(to, Participants::Private(_)) {
                    self.tally.count("private calls by radios");
                }
            }
        }
    }

    /// Whom the call is for that `host` has just begun for a radio.
    fn invitees_of(&self, radio: Radio, host: usize) -> Option<Participants> {
        let by = |criteria: Criteria| Some(Participants::Criteria(criteria.to_string()));
        if host != radio.node() {
            return by(Criteria::EMS);
        }
        let options = &self.options[host];
        match self.model.radio_requests.get(&radio).filter(|(_, at)| *at == self.now)?.0 {
            RadioRequest::DialledList => {
                Some(Participants::List(options.dialled_list(host).map(McpttId::clone).into()))
            }
            RadioRequest::KeyedCriteria => by(options.keyed_criteria()),
            RadioRequest::Desk => {
                let desk = cast::desk((host + 2) % DOMAINS.len());
                Some(Participants::Private(cast::client_id(desk).clone()))
            }
            RadioRequest::Emergency => by(Criteria::DESK),
            RadioRequest::Release | RadioRequest::Other => None,
        }
    }

    /// Notes an adapter's event, which `deliver` hands to the node.
    pub(in crate::node::simulation) fn observe_event(
        &mut self,
        lmr: usize,
        event: &Event,
        deliver: impl FnOnce(&mut Self),
    ) {
        let (now, radio) = (self.now, |id| Radio { lmr, id: Some(id) });
        let acts: Vec<_> = match *event {
            Event::Heard { radio: id, site } => {
                self.model.note_heard(now, radio(id), site.map(Place::of));
                Vec::new()
            }
            Event::Located(id, position) => {
                self.tally.count("positions of radios");
                self.model.note_gps(now, radio(id), Place::of(position));
                Vec::new()
            }
            Event::KeyUp(_, ref key_up) => {
                let (radio, to) = (Radio { lmr, id: key_up.radio }, key_up.destination);
                if radio.id.is_none() {
                    self.model.note_heard(now, radio, None);
                }
                vec![(radio, RadioRequest::of(to, key_up.priority == Priority::Emergency))]
            }
            Event::Alert { from, to } => {
                vec![(radio(from), RadioRequest::of(Destination::Radio(to), false))]
            }
            Event::EmergencyAlarm(id, _) => {
                self.alarms.note_reported(radio(id));
                let has_trigger = self.options[radio(id).node()].emergency_trigger;
                vec![(
                    radio(id),
                    if has_trigger { RadioRequest::Emergency } else { RadioRequest::KeyedCriteria },
                )]
            }
            // The event does not say which radio it is.
            Event::Emergency(_) => {
                self.tally.count("emergencies in mid-speech");
                Radio::all()
                    .filter(|it| it.lmr == lmr)
                    .map(|it| (it, RadioRequest::Other))
                    .collect()
            }
            _ => Vec::new(),
        };
        let Some(node) = acts.first().map(|(radio, _)| radio.node()) else { return deliver(self) };
        self.model
            .radio_requests
            .extend(acts.iter().map(|&(radio, request)| (radio, (request, now))));
        let before = self.calls_at(node);
        deliver(self);
        let after = self.calls_at(node);
        for (radio, request) in acts {
            self.observe_departures(radio, request, &before, &after);
        }
    }

    /// A radio leaves its call by dialling the release code, or by starting another.
    fn observe_departures(
        &mut self,
        radio: Radio,
        request: RadioRequest,
        before: &[CallStatus],
        after: &[CallStatus],
    ) {
        let user = radio.user();
        if request == RadioRequest::Release {
            self.alarms.cancel(radio);
        } else if request != RadioRequest::Other {
            // An emergency takes a radio back into the call of its own alert.
            self.model.note_facts_changed(self.now, user);
        }
        let stays = |id| after.iter().any(|call| call.id == id && is_in(call, user));
        for call in before.iter().filter(|call| is_in(call, user) && !stays(call.id)) {
            self.model.excuse(self.now, call.group.as_ref(), user);
            if let (RadioRequest::Release, Some(group)) = (request, &call.group) {
                self.observe_choice(group, user);
            }
        }
    }

    /// A user has plainly chosen to leave a call, or has declined it.
    pub(in crate::node::simulation) fn observe_choice(&mut self, group: &GroupId, user: &McpttId) {
        self.tally.count("calls left or declined");
        self.model.note_opted_out(self.now, group, user);
    }

    /// An operator who ends a call that a peer hosts removes the node's users from it by hand.
    pub(in crate::node::simulation) fn observe_release(&mut self, call: &CallStatus) {
        if call.role == Role::Host {
            return;
        }
        for (user, _) in &call.participants {
            self.model.excuse(self.now, call.group.as_ref(), user);
        }
        // The members of a constituent group all have the one leg.
        if call.role == Role::NonControlling {
            for client in (0..cast::CLIENTS).filter(|&it| cast::home_of(it) == cast::TEAM_NODE) {
                self.model.excuse(self.now, call.group.as_ref(), cast::client_id(client));
            }
        }
    }
}
