//! Once calls have had time to recover, every radio can be reached and heard. Probes test that: a
//! client talks to each radio, and the radio answers.

use std::time::Duration;

use lmr_adapters::Destination;
use mcptt_core::{
    GroupId, LegId, McpttId, Urgency,
    flow::{CallType, Participants},
};
use rand::{Rng, seq::IndexedRandom};

use super::{Invariant::RadiosReached, Violation, has_joined, membership::Calls, patches};
use crate::node::simulation::{
    actions::Action,
    cast::{self, CLIENTS, DEFAULT_ID, DOMAINS, FIRE, Radio, client_id},
    sites::Talk,
    utterances::Listener,
    world::World,
};

const CLIENT_TALK: Duration = Duration::from_millis(400);
const RADIO_TALK: Duration = Duration::from_millis(150);
/// Call alerts keep speech off a timeslot, so a talker who may have lost the timeslot to one tries
/// this often.
const ATTEMPTS: usize = 4;
/// Enough for three call alerts one after another, and for first words that wait for invitees.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(250);
/// From the time that a talker is first heard until the floor and the timeslots are free again.
const PAUSE: Duration = Duration::from_millis(1500);

const COUNTED: [&str; 4] =
    ["radios probed", "patched talkgroups probed", "SIP messages", "radio datagrams"];

/// A client's part in a call.
#[derive(Debug, Clone)]
struct Partner {
    client: usize,
    leg: LegId,
    group: GroupId,
}

impl World {
    /// The calls and bursts of probes are left out of the tally, so that they cannot satisfy the
    /// coverage that is asked of the random actions.
    pub(in crate::node::simulation) fn probe_radios(&mut self) -> Result<(), Violation> {
        let of_users = std::mem::take(&mut self.tally);
        let outcome = self.probe_all();
        self.tally.0.retain(|what, _| COUNTED.contains(what));
        self.tally.add(&of_users);
        outcome
    }

    fn probe_all(&mut self) -> Result<(), Violation> {
        let mut untried: Vec<_> = Radio::all().filter(|radio| *radio != Radio::HARBOUR).collect();
        let groups: Vec<_> = self.model.calls().map(|(group, _)| group.clone()).collect();
        for group in groups {
            if let Some(partner) = self.partner_in(&group) {
                let members = self.take_members(&group, &mut untried);
                self.probe_call(&partner, &members)?;
            }
        }
        // A radio in a broadcast, or in a call without a client, is called out of it.
        for call_type in [CallType::Normal, CallType::Emergency] {
            for node in 0..DOMAINS.len() {
                let calls = Calls::of(self);
                let is_free = |it: &mut Radio| {
                    it.node() == node && !self.is_busy(&calls, *it, None, call_type.urgency())
                };
                let free: Vec<_> = untried.extract_if(.., is_free).collect();
                self.probe_by_calling(free, call_type)?;
            }
        }
        self.probe_patch()
    }

    fn partner_in(&self, group: &GroupId) -> Option<Partner> {
        self.model.call(group).filter(|call| !call.may_be_broadcast)?;
        let calls = Calls::of(self);
        let host = calls.at_host(group)?;
        (0..CLIENTS).filter(|&client| has_joined(host, client_id(client))).find_map(|client| {
            let leg = self.live_leg(client, group).filter(|_| self.is_signed_on(client))?;
            Some(Partner { client, leg, group: group.clone() })
        })
    }

    /// Takes out of `radios` those that their nodes have in a call.
    fn take_members(&self, group: &GroupId, radios: &mut Vec<Radio>) -> Vec<Radio> {
        radios.extract_if(.., |radio| self.is_member(group, *radio)).collect()
    }

    fn is_member(&self, group: &GroupId, radio: Radio) -> bool {
        let calls = self.calls_at(radio.node());
        calls
            .iter()
            .any(|call| call.group.as_ref() == Some(group) && has_joined(call, radio.user()))
    }

    fn probe_by_calling(
        &mut self,
        mut radios: Vec<Radio>,
        call_type: CallType,
    ) -> Result<(), Violation> {
        if radios.is_empty() {
            return Ok(());
        }
        let client = cast::desk(self.random.random_range(0..DOMAINS.len()));
        let to = Participants::List(radios.iter().map(|radio| radio.user().clone()).collect());
        let earlier = self.legs_of(client);
        self.act(Action::Call { client, to, call_type, talk: None });
        let leg = self.legs_of(client).into_iter().find(|leg| !earlier.contains(leg)).unwrap();
        self.pass_until(PROBE_TIMEOUT, POLL, |world| {
            let group = world.group_on(client, leg);
            group.is_some_and(|it| radios.iter().all(|radio| world.is_member(&it, *radio)))
        })?;
        self.pass(POLL)?;
        let partner = self.group_on(client, leg).map(|group| Partner { client, leg, group });
        let group = partner.as_ref().map(|partner| &partner.group);
        let members = group.map(|it| self.take_members(it, &mut radios)).unwrap_or_default();
        let calls = Calls::of(self);
        radios.retain(|radio| !self.is_busy(&calls, *radio, group, call_type.urgency()));
        for radio in radios {
            self.violate(
                RadiosReached,
                format!("{} cannot call {}", client_id(client), radio.user()),
            );
        }
        if let Some(partner) = &partner {
            self.probe_call(partner, &members)?;
        }
        if self.legs_of(client).contains(&leg) {
            self.act(Action::Release { client, leg });
        }
        self.pass(PAUSE)
    }

    /// The client talks to the radios, and each of them answers.
    fn probe_call(&mut self, partner: &Partner, radios: &[Radio]) -> Result<(), Violation> {
        let &Partner { client, leg, ref group } = partner;
        let address = |radio: &Radio| {
            let channel = self.channels_of(radio.lmr).find(|it| it.users().contains(&radio.user()));
            Some((*radio, channel?.channel.destination))
        };
        let radios: Vec<_> = radios.iter().filter_map(address).collect();
        if radios.is_empty() {
            return Ok(());
        }
        let listeners: Vec<_> =
            radios.iter().map(|&(it, to)| Listener::Site(it.site(), to)).collect();
        let talk = Action::Talk { client, leg, priority: 0, length: CLIENT_TALK };
        let deaf = self.probe_speech(talk, client_id(client), &listeners)?;
        for (radio, to) in radios {
            let answer =
                if let Destination::Radio(_) = to { Destination::Radio(DEFAULT_ID) } else { to };
            let talk = Action::KeyUp(Talk::new(radio, answer, RADIO_TALK));
            // The call may have run out meanwhile, or a more urgent one have taken the radio.
            let goes_on = |world: &Self| {
                world.model.call(group).is_some()
                    && !world.is_busy(&Calls::of(world), radio, Some(group), Urgency::Emergency)
            };
            let is_unheard =
                !self.probe_speech(talk, radio.user(), &[Listener::Client(client)])?.is_empty();
            let is_deaf = deaf.contains(&Listener::Site(radio.site(), to));
            self.tally.count("radios probed");
            if (is_deaf || is_unheard) && goes_on(self) {
                let pair = [client_id(client), radio.user()];
                let [talker, listener] = if is_deaf { pair } else { [pair[1], pair[0]] };
                self.violate(
                    RadiosReached,
                    format!("{listener} does not hear {talker} in {group}"),
                );
            }
        }
        Ok(())
    }

    /// A radio of each node talks on the patched talkgroup, and every other site must hear it.
    fn probe_patch(&mut self) -> Result<(), Violation> {
        let group = cast::group(FIRE);
        let running = self.model.call(&group).cloned();
        let nodes: Vec<_> = (0..DOMAINS.len()).filter(|&node| self.options[node].patched).collect();
        // Where the radios have no say in the group's call, they still hear those of their own node.
        let is_linked = |world: &Self, node: usize| {
            running.as_ref().is_none_or(|call| {
                !call.may_be_broadcast && !world.model.is_excused(&group, cast::proxy(node))
            })
        };
        for &node in &nodes {
            let on_patch =
                Radio::all().filter(|it| it.node() == node && !self.is_in_radios_call(*it));
            let on_patch = on_patch.filter_map(|it| Some((it, cast::patched_address(it.lmr)?)));
            let on_patch: Vec<_> = on_patch.collect();
            let Some(&(radio, to)) = on_patch.choose(&mut self.random) else { continue };
            let hears =
                |it: &&usize| **it == node || (is_linked(self, node) && is_linked(self, **it));
            let sites = nodes.iter().filter(hears).flat_map(|&it| patches::listeners_of(it));
            let listeners: Vec<_> =
                sites.filter(|it| it.0 != radio.site()).map(|it| it.1).collect();
            let talk = Action::KeyUp(Talk::new(radio, to, RADIO_TALK));
            self.tally.count("patched talkgroups probed");
            for listener in self.probe_speech(talk, radio.user(), &listeners)? {
                self.violate(RadiosReached, format!("{listener:?} does not hear {}", radio.user()));
            }
        }
        if let (None, Some(call)) = (running, self.model.call(&group).cloned()) {
            self.with_node(call.host, |node, now, ports| _ = node.release(now, ports, call.id));
        }
        self.pass(PAUSE)
    }

    /// Someone talks. Gives those of `listeners` who do not hear it.
    fn probe_speech(
        &mut self,
        talk: Action,
        talker: &McpttId,
        listeners: &[Listener],
    ) -> Result<Vec<Listener>, Violation> {
        let first = self.utterances.next_token();
        let deaf = |world: &Self| -> Vec<_> {
            let is_deaf = |it: &Listener| !world.utterances.has_heard(*it, talker, first);
            listeners.iter().copied().filter(is_deaf).collect()
        };
        for _ in 0..ATTEMPTS {
            let began = self.now;
            self.act(talk.clone());
            let is_heard = self.pass_until(PROBE_TIMEOUT, POLL, |world| deaf(world).is_empty())?;
            self.pass(PAUSE)?;
            // A call alert or an alert's tone may have had the timeslot.
            let had_slot = self.patches.last_signal >= Some(began)
                || self.alarms.last_tone >= Some(began - PAUSE);
            if is_heard || !had_slot {
                break;
            }
        }
        Ok(deaf(self))
    }
}
