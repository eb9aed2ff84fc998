//! Whoever chose to leave a call, or declined it, is not invited again without a new reason.

use mcptt_core::{GroupId, McpttId, system::Participation};

use super::{Invariant::LeftAlone, is_in};
use crate::node::simulation::{cast, world::World};

impl World {
    /// A user is being invited.
    pub(in crate::node::simulation) fn check_left_alone(
        &mut self,
        group: &GroupId,
        user: &McpttId,
    ) {
        if let Some(since) = self.model.opted_out_since(self.now, &self.network, group, user) {
            let what = format!("{user} is invited to {group} {:?} after leaving", self.now - since);
            self.violate(LeftAlone, what);
        }
    }

    pub(in crate::node::simulation) fn is_invited_by_own_node(
        &self,
        group: &GroupId,
        user: &McpttId,
    ) -> bool {
        let calls = self.calls_at(cast::node_of(user));
        calls.iter().any(|call| call.group.as_ref() == Some(group) && is_in(call, user))
    }

    /// False for a late copy of an invitation that has long been withdrawn.
    pub(in crate::node::simulation) fn is_awaited_by_own_node(
        &self,
        group: &GroupId,
        user: &McpttId,
    ) -> bool {
        let is_awaited = |(id, state): &(McpttId, Participation)| {
            id == user && !matches!(state, Participation::Left | Participation::Absent)
        };
        let calls = self.calls_at(cast::node_of(user));
        calls.iter().any(|call| {
            call.group.as_ref() == Some(group) && call.participants.iter().any(is_awaited)
        })
    }

    /// A channel is opened for these users. Only their node knows for which call.
    pub(in crate::node::simulation) fn check_radios_left_alone(
        &mut self,
        node: usize,
        users: &[&McpttId],
    ) {
        for user in users {
            if !self.model.has_opted_out_anywhere(user) {
                continue;
            }
            let calls = self.calls_at(node).into_iter().filter(|call| is_in(call, user));
            for group in calls.filter_map(|call| call.group) {
                self.check_left_alone(&group, user);
            }
        }
    }
}
