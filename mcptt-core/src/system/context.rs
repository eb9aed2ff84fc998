//! What every procedure needs besides its own call: settings, the table of legs, and the outbox.

use std::collections::{BTreeMap, VecDeque};

use super::{Output, Party, Settings};
use crate::{
    CallId, LegId, floor,
    flow::{AdHocGroupCallResponse, Flow, User},
    random::Random,
};

#[derive(Debug)]
pub(super) struct Leg {
    pub party: Party,
    /// Unset until the leg's request has been accepted.
    pub call: Option<CallId>,
}

#[derive(Debug)]
pub(super) struct Context {
    pub settings: Settings,
    pub legs: BTreeMap<LegId, Leg>,
    pub outputs: VecDeque<Output>,
    pub random: Random,
    last_leg: u64,
}

impl Context {
    pub(super) fn new(settings: Settings, seed: u64) -> Self {
        let (legs, outputs) = Default::default();
        Self { settings, legs, outputs, random: Random(seed), last_leg: 0 }
    }

    pub(super) fn open(&mut self, party: Party, call: Option<CallId>) -> LegId {
        self.last_leg += 1;
        let leg = LegId(self.last_leg);
        self.legs.insert(leg, Leg { party, call });
        leg
    }

    pub(super) fn assign(&mut self, leg: LegId, call: CallId) {
        self.legs.entry(leg).and_modify(|leg| leg.call = Some(call));
    }

    pub(super) fn send(&mut self, leg: LegId, flow: Flow) {
        let party = self.legs.get(&leg).map(|leg| leg.party.clone());
        self.outputs.extend(party.map(|party| Output::Flow(leg, party, flow)));
    }

    pub(super) fn send_floor(&mut self, leg: LegId, message: floor::Message) {
        let party = self.legs.get(&leg).map(|leg| leg.party.clone());
        self.outputs.extend(party.map(|party| Output::Floor(leg, party, message)));
    }

    /// Sends the flow that ends `leg`.
    pub(super) fn close(&mut self, leg: LegId, last: Flow) {
        self.send(leg, last);
        self.legs.remove(&leg);
    }

    /// Sends a response, which ends the leg if it is a failure.
    pub(super) fn respond(&mut self, leg: LegId, response: AdHocGroupCallResponse) {
        match response.result {
            Ok(_) => self.send(leg, Flow::CallResponse(response)),
            Err(_) => self.close(leg, Flow::CallResponse(response)),
        }
    }

    /// Removes a functional alias that a user homed here does not have active. A peer has checked
    /// those of its own users.
    pub(super) fn verified(&self, mut user: User) -> User {
        if user.id.is_in(&self.settings.domain) {
            let active = &self.settings.profile(&user.id).functional_aliases;
            user.functional_alias.take_if(|alias| !active.contains(alias));
        }
        user
    }
}
