//! Once the network is quiet, hosts, partners, clients and radios agree.

use std::collections::BTreeSet;

use lmr_adapters::Priority;
use mcptt_core::{
    McpttId, Urgency,
    system::{CallStatus, Role, System},
};

use super::{Invariant::Agreement, Violation, joined};
use crate::node::simulation::{
    cast::{self, DOMAINS, client_id},
    world::World,
};

/// Who is in which call, how urgent that is, and who talks.
fn view(call: &CallStatus, user: &str) -> String {
    let (group, talker) = (call.group.as_ref().map(ToString::to_string), call.talker.as_ref());
    let talker = talker.map_or("nobody", McpttId::as_str);
    format!("{user} in {}, {:?}, {talker} talks", group.unwrap_or_default(), call.urgency)
}

impl World {
    pub(in crate::node::simulation) fn check_agreement(&mut self) -> Result<(), Violation> {
        let counts = [
            ("participants agreed on", self.check_partners()?),
            ("clients and radios agreed on", self.check_own_users()?),
            ("matches agreed on", self.check_criteria()?),
        ];
        for (what, count) in counts {
            *self.tally.0.entry(what).or_default() += count as u64;
        }
        Ok(())
    }

    fn systems(&self) -> impl Iterator<Item = &System> {
        self.nodes.iter().flatten().map(|running| running.node.system())
    }

    /// Fails unless both sides make the same statements, and returns how many those are.
    fn compare(&self, sides: [&str; 2], mut said: [Vec<String>; 2]) -> Result<usize, Violation> {
        for side in &mut said {
            side.sort();
        }
        let only = |side: usize| -> Vec<_> {
            let count = |side: usize, it| said[side].iter().filter(|other| *other == it).count();
            said[side].iter().filter(|it| count(side, *it) > count(1 - side, *it)).collect()
        };
        if said[0] == said[1] {
            return Ok(said[0].len());
        }
        let what = format!("only {}: {:?}; only {}: {:?}", sides[0], only(0), sides[1], only(1));
        Err(self.violation(Agreement, what))
    }

    fn check_partners(&self) -> Result<usize, Violation> {
        let (mut hosts, mut partners) = (Vec::new(), Vec::new());
        for call in (0..DOMAINS.len()).flat_map(|node| self.calls_at(node)) {
            let users = joined(&call).filter(|user| !user.is_in(&call.host));
            match call.role {
                Role::Host => hosts.extend(users.map(|user| view(&call, user.as_str()))),
                Role::Serving => partners.extend(users.map(|user| view(&call, user.as_str()))),
                _ => partners.extend(users.take(1).map(|_| view(&call, cast::TEAM))),
            }
        }
        self.compare(["hosts", "partners"], [hosts, partners])
    }

    fn check_own_users(&self) -> Result<usize, Violation> {
        let (mut nodes, mut users) = (Vec::new(), Vec::new());
        for (node, running) in self.nodes.iter().flatten().enumerate() {
            let domain = &running.node.system().settings().domain;
            let mut has_anonymous_call = false;
            for call in self.calls_at(node) {
                let priority = match call.urgency {
                    Urgency::Normal => Priority::Normal,
                    Urgency::ImminentPeril => Priority::ImminentPeril,
                    Urgency::Emergency => Priority::Emergency,
                };
                // In an emergency that names no radio, the gateway's own ID is no user of a channel.
                let is_ad_hoc =
                    call.group.as_ref().is_none_or(|it| it.user().starts_with("adhoc-"));
                let is_anonymous =
                    |user: &McpttId| is_ad_hoc && user == cast::proxy(cast::node_of(user));
                has_anonymous_call |=
                    joined(&call).any(|user| user.is_in(domain) && is_anonymous(user));
                let own = joined(&call).filter(|user| user.is_in(domain) && !is_anonymous(user));
                nodes.extend(own.map(|user| {
                    match (&call.group, cast::client_of(user).is_some()) {
                        (Some(group), true) => format!("{user} in {group}"),
                        _ => format!("{user} on a channel, {priority:?}"),
                    }
                }));
            }
            // A standing group is one participant, on however many LMR systems.
            let mut patched = BTreeSet::new();
            for open in running.channels.values() {
                // Such an emergency stays on its talkgroup when a reload takes the patch away.
                if open.is_patched() && !self.options[node].patched && has_anonymous_call {
                    continue;
                }
                let priority = open.channel.priority;
                if !open.is_patched() || patched.insert(priority) {
                    let on_it = |user| format!("{user} on a channel, {priority:?}");
                    users.extend(open.users().into_iter().map(on_it));
                }
            }
        }
        for (index, client) in self.clients.iter().enumerate() {
            let groups = client.iter().flat_map(|client| client.groups());
            users.extend(groups.map(|group| format!("{} in {group}", client_id(index))));
        }
        self.compare(["nodes", "their users"], [nodes, users])
    }

    /// Each host knows who meets its criteria now, and no system evaluates any others.
    fn check_criteria(&self) -> Result<usize, Violation> {
        let (mut known, mut true_now) = (Vec::new(), Vec::new());
        let mut groups = BTreeSet::new();
        for (group, criteria, matches) in self.systems().flat_map(System::selections) {
            let describe = |user: McpttId| format!("{user} meets {criteria} of {group}");
            groups.insert(group);
            known.extend(matches.into_iter().map(describe));
            for system in self.systems() {
                let matches = system.preview(self.now, &criteria, None).unwrap();
                true_now.extend(matches.into_iter().map(describe));
            }
        }
        if let Some(system) = self.systems().find(|system| system.watch_count() != groups.len()) {
            let (domain, watches) = (&system.settings().domain, system.watch_count());
            let what = format!("{domain} has {watches} watches for {} groups", groups.len());
            return Err(self.violation(Agreement, what));
        }
        self.compare(["hosts", "partners"], [known, true_now])
    }
}
