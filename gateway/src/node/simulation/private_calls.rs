//! A private call has no group ID on the wire, so whoever is invited to one makes up a name for it.
//! The simulation follows each invitation, and knows the call everywhere by the name of its host.

use std::{collections::BTreeMap, net::SocketAddr};

use mcptt_core::{CallId, GroupId, system::CallStatus};

use super::{cast::Host, trace::Head, world::World};

#[derive(Debug, Default)]
pub(super) struct PrivateCalls {
    /// The host's name for the call of each invitation, by its Call-ID.
    invitations: BTreeMap<String, GroupId>,
    /// The same for the invitation that arrived last.
    latest: Option<GroupId>,
    /// The same for each name that has been made up.
    names: BTreeMap<GroupId, GroupId>,
}

impl PrivateCalls {
    pub(super) fn note_arrival(&mut self, message: &[u8]) {
        if !self.invitations.is_empty() && message.starts_with(b"INVITE ") {
            self.latest = self.invitations.get(Head::of(message).header("Call-ID")).cloned();
        }
    }

    /// A name that is new has been made up for the invitation that arrived last.
    pub(super) fn learn(&mut self, name: &GroupId) {
        if let Some(latest) = self.latest.as_ref().filter(|_| name.user().starts_with("private-")) {
            self.names.entry(name.clone()).or_insert_with(|| latest.clone());
        }
    }

    pub(super) fn name_at_host(&self, name: GroupId) -> GroupId {
        self.names.get(&name).cloned().unwrap_or(name)
    }
}

impl World {
    /// A node sends a SIP message. The port in an offer shows which call it is for.
    pub(super) fn note_invitation(&mut self, node: usize, message: &[u8]) {
        let find = || {
            let text = str::from_utf8(message.strip_prefix(b"INVITE ")?).ok()?;
            text.contains(">private<").then_some(())?;
            let port = text.split_once("m=audio ")?.1.split_once(' ')?.0.parse().ok()?;
            let running = self.nodes[node].as_ref()?;
            let leg = running.ports.leg_at(SocketAddr::new(Host::Node(node).sip().ip(), port))?;
            self.call_at(node, running.node.system().call_of(leg)?)?.group
        };
        if let Some(group) = find() {
            let call_id = Head::of(message).header("Call-ID").to_owned();
            self.private_calls.invitations.entry(call_id).or_insert(group);
        }
    }

    /// The calls of a node as it shows them to its operator, but under the names of their hosts.
    pub(super) fn calls_at(&self, node: usize) -> Vec<CallStatus> {
        let calls = self.nodes[node].iter().flat_map(|running| running.node.system().calls());
        calls.map(|call| self.rename(call)).collect()
    }

    pub(super) fn call_at(&self, node: usize, call: CallId) -> Option<CallStatus> {
        Some(self.rename(self.nodes[node].as_ref()?.node.system().call(call)?))
    }

    fn rename(&self, mut call: CallStatus) -> CallStatus {
        call.group = call.group.map(|name| self.private_calls.name_at_host(name));
        call
    }
}
