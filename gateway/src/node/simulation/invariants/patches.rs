//! While a node's radio links lose nothing, a key-up on its patched talkgroup that competes with no
//! other talker is heard at its other sites within a second, whatever has become of its peers.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Invariant::KeyUpHeard, is_in};
use crate::node::simulation::{
    cast::{self, DOMAINS, LMRS, Radio, SITES},
    sites::Talk,
    utterances::{Listener, Token},
    world::{Step, World},
};

const DEADLINE: Duration = Duration::from_secs(1);
/// A timeslot is free this long after its last use, even if a terminator was lost.
const CLEARANCE: Duration = Duration::from_millis(1500);
/// A talker elsewhere may hold the floor for this long after their last word: T1, and the network's
/// delay.
const FLOOR_HOLD: Duration = Duration::from_secs(5);
/// A P25 radio waits up to this long for its turn, and a client's request as long for an answer.
const ASKING: Duration = Duration::from_secs(6);

#[derive(Debug, Default)]
pub(in crate::node::simulation) struct Patches {
    /// Until when something is on the air at the patched sites of each node.
    busy_until: [Option<Instant>; DOMAINS.len()],
    /// Until when a radio of each node may have the group's floor.
    floor_until: [Option<Instant>; DOMAINS.len()],
    /// The same for clients.
    client_floor_until: Option<Instant>,
    /// When a site last received a control block.
    pub(super) last_signal: Option<Instant>,
    /// The key-ups that have been alone so far.
    lone: BTreeMap<Token, (Radio, Instant)>,
}

impl Patches {
    fn note_busy(&mut self, node: usize, until: Instant, by: Option<Token>) {
        self.busy_until[node] = self.busy_until[node].max(Some(until));
        self.lone.retain(|token, (radio, _)| radio.node() != node || Some(*token) == by);
    }

    /// A client asks for the floor of the patched group, or talks in it, until `until`.
    pub(in crate::node::simulation) fn note_client(&mut self, until: Instant) {
        self.client_floor_until = self.client_floor_until.max(Some(until + ASKING));
        self.lone.clear();
    }
}

/// The listeners on the patched talkgroups of a node.
pub(super) fn listeners_of(node: usize) -> impl Iterator<Item = (usize, Listener)> {
    let sites = cast::lmrs_of(node).flat_map(cast::sites_of);
    sites.filter_map(|site| Some((site, Listener::Site(site, cast::patched_address(SITES[site])?))))
}

impl World {
    pub(in crate::node::simulation) fn watch_key_up(&mut self, talk: &Talk, token: Token) {
        let (now, radio, node) = (self.now, talk.radio, talk.radio.node());
        let Some(patched) = cast::patched_address(radio.lmr) else { return };
        let has_backlog = self.nodes[node].as_ref().is_none_or(|it| !it.speech.feeds.is_empty());
        let patches = &mut self.patches;
        let elsewhere =
            (0..DOMAINS.len()).filter(|it| *it != node).map(|it| patches.floor_until[it]);
        let mut others = elsewhere.chain([patches.client_floor_until, patches.busy_until[node]]);
        let is_lone = !has_backlog && others.all(|until| until <= Some(now));
        patches.note_busy(node, now + talk.length + CLEARANCE, None);
        if talk.to != patched {
            return;
        }
        patches.lone.clear();
        let until = now + talk.length + ASKING + FLOOR_HOLD;
        patches.floor_until[node] = patches.floor_until[node].max(Some(until));
        if is_lone
            && self.options[node].patched
            && self.is_patch_healthy_since(node, now)
            && !self.is_in_radios_call(radio)
        {
            self.patches.lone.insert(token, (radio, now));
            self.after(DEADLINE, Step::CheckKeyUp(token));
        }
    }

    /// A radio can start a call on the patched talkgroup, as by an alarm. What the members of that
    /// call then say there goes to their call.
    pub(super) fn is_in_radios_call(&self, radio: Radio) -> bool {
        self.calls_at(radio.node()).iter().any(|call| {
            let initiator = call.initiator.as_ref().and_then(Radio::of);
            initiator.is_some_and(|it| it.lmr == radio.lmr) && is_in(call, radio.user())
        })
    }

    fn is_patch_healthy_since(&self, node: usize, time: Instant) -> bool {
        let mut patched = cast::lmrs_of(node).filter(|&lmr| cast::patched_address(lmr).is_some());
        patched.all(|lmr| self.is_lmr_healthy_since(lmr, time - CLEARANCE))
    }

    /// A site has received this speech, or without a token some control block.
    pub(in crate::node::simulation) fn note_on_air(&mut self, site: usize, token: Option<Token>) {
        if token.is_none() {
            self.patches.last_signal = Some(self.now);
        }
        if cast::patched_address(SITES[site]).is_some() {
            self.patches.note_busy(LMRS[SITES[site]].0, self.now + CLEARANCE, token);
        }
    }

    pub(in crate::node::simulation) fn note_patch_changed(&mut self, node: usize) {
        self.patches.note_busy(node, self.now, None);
    }

    pub(in crate::node::simulation) fn check_key_up(&mut self, token: Token) {
        let Some((radio, keyed)) = self.patches.lone.remove(&token) else { return };
        if !self.is_patch_healthy_since(radio.node(), keyed) {
            return;
        }
        for (site, listener) in listeners_of(radio.node()).filter(|(it, _)| *it != radio.site()) {
            self.tally.count("lone key-ups listened for");
            if !self.utterances.has_heard(listener, radio.user(), token) {
                self.violate(KeyUpHeard, format!("site {site} has not heard {}", radio.user()));
            }
        }
    }
}
