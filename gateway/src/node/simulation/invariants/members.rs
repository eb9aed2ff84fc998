//! No speech to a non-member, or on a talkgroup that another call has leased.

use std::net::SocketAddr;

use iwf_speech::plan::Route;
use lmr_adapters::{ChannelId, Destination};
use mcptt_core::{LegId, McpttId, system::CallStatus};

use super::{
    Invariant::{OneCallOnATalkgroup, OnlyMembersHear},
    is_in,
};
use crate::node::simulation::{
    adapters::OpenChannel,
    cast::{self, DOMAINS, Host, client_id},
    speech::Speech,
    world::World,
};

impl World {
    /// A node passes speech on only in the call for which it was said.
    pub(in crate::node::simulation) fn check_call_of_speech(
        &mut self,
        node: usize,
        status: Option<CallStatus>,
        speech: &Speech,
    ) -> Option<CallStatus> {
        let group = status.as_ref().and_then(|status| status.group.as_ref());
        if group == Some(&speech.group) {
            return status;
        }
        let what = format!("{} plays speech for {} in {group:?}", Host::Node(node), speech.group);
        self.violate(OnlyMembersHear, what);
        None
    }

    /// Speech goes to the host, and from there only towards those who had joined as it passed.
    pub(in crate::node::simulation) fn check_listener(
        &mut self,
        status: &CallStatus,
        to: SocketAddr,
        speech: &Speech,
    ) {
        let audience = speech.audience.as_deref().unwrap_or_default();
        let allowed = match Host::at(to) {
            Some(Host::Client(client)) => audience.contains(client_id(client)),
            Some(Host::Node(node)) => {
                status.host.as_str() == DOMAINS[node]
                    || audience.iter().any(|user| user.domain().as_str() == DOMAINS[node])
            }
            None => false,
        };
        if !allowed {
            let what = format!("speech in {} goes to {:?}", speech.group, Host::at(to));
            self.violate(OnlyMembersHear, what);
        }
    }

    pub(in crate::node::simulation) fn check_heard_by_client(
        &mut self,
        client: usize,
        leg: LegId,
        speech: &Speech,
    ) {
        if let Some(group) = self.group_on(client, leg).filter(|group| *group != speech.group) {
            let what = format!("{} hears {} in {group}", client_id(client), speech.group);
            self.violate(OnlyMembersHear, what);
        }
    }

    /// A radio that keys a talkgroup is heard only if it is in the call, or the group is a standing one.
    pub(in crate::node::simulation) fn check_radio_is_member(
        &mut self,
        node: usize,
        status: &CallStatus,
        speech: &Speech,
        keyed: Destination,
    ) {
        let by_patch = speech.shared_leg && is_in(status, cast::proxy(node));
        if !by_patch && !is_in(status, speech.talker) {
            let what = format!("{} is heard in {} on {keyed:?}", speech.talker, speech.group);
            self.violate(OneCallOnATalkgroup, what);
        }
    }

    /// Speech that is played outside any call goes from one patched talkgroup to the others.
    pub(in crate::node::simulation) fn check_stays_on_patch(
        &mut self,
        node: usize,
        route: &Route,
        talker: &McpttId,
        keyed_the_patch: bool,
    ) {
        let Some(running) = &self.nodes[node] else { return };
        let mut sinks = route.radios.iter().map(|sink| running.channels.get(&sink.channel));
        let to_the_patch = sinks.all(|open| open.is_some_and(OpenChannel::is_patched));
        if !(keyed_the_patch && to_the_patch && route.legs.is_empty()) {
            self.violate(OnlyMembersHear, format!("{talker} is played outside a call: {route:?}"));
        }
    }

    /// A channel that carries a call is open, and for members of that call alone.
    pub(in crate::node::simulation) fn check_channel(
        &mut self,
        node: usize,
        status: &CallStatus,
        id: ChannelId,
        speech: &Speech,
    ) {
        let channel = self.nodes[node].as_ref().and_then(|running| running.channels.get(&id));
        let users = channel.map(OpenChannel::users).unwrap_or_default();
        let is_anonymous =
            channel.is_some_and(OpenChannel::may_be_anonymous) && is_in(status, cast::proxy(node));
        if users.is_empty() && !is_anonymous || !users.iter().all(|user| is_in(status, user)) {
            let what = format!("speech in {} goes to {id:?}, for {users:?}", speech.group);
            self.violate(OnlyMembersHear, what);
        }
    }

    /// Whatever is played on another channel with the same address would reach this one's radios.
    pub(in crate::node::simulation) fn check_talkgroup_is_free(
        &mut self,
        node: usize,
        id: ChannelId,
    ) {
        let Some(channels) = self.nodes[node].as_ref().map(|running| &running.channels) else {
            return;
        };
        let address = |id| channels.get(id).map(|open| (open.lmr, open.channel.destination));
        if let Some(other) = channels.keys().find(|it| **it != id && address(it) == address(&id)) {
            let what = format!("{} opens {id:?} on the address of {other:?}", Host::Node(node));
            self.violate(OneCallOnATalkgroup, what);
        }
    }
}
