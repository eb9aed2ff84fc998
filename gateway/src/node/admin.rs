//! What an operator can ask of a node.

use std::time::Instant;

use iwf_speech::plan::Ports;
use mcptt_core::{
    CallId, McpttId,
    flow::ReleaseReason,
    system::{Entity, OwnerStatus, System, UserChange},
};

use super::{Node, Settings};
use crate::node::{
    iwf1::{Context, Resolved},
    report::{self, Status},
};

const MAX_AFFILIATIONS_SHOWN: usize = 200;

impl Node {
    pub(crate) fn system(&self) -> &System {
        &self.system
    }

    /// Whether the node is neither draining nor stopping.
    pub(crate) fn is_open(&self) -> bool {
        !self.sides.sip.is_closing()
    }

    pub(crate) fn status(&self) -> Status {
        let peers = self.sides.sip.peers().map(|(peer, known)| report::Peer {
            domain: peer.domain.to_string(),
            transport: format!("{:?}", peer.transport).to_lowercase(),
            addresses: known
                .iter()
                .map(|known| report::Address { address: known.address, up: known.up })
                .collect(),
        });
        let calls =
            self.system.calls().filter_map(|call| self.journal.describe(&call, &self.sides.radios));
        Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            domain: self.system.settings().domain.to_string(),
            draining: !self.is_open(),
            amr_wb_codec: self.amr_wb_codec.to_owned(),
            links: self.sides.radios.links(),
            peers: peers.collect(),
            affiliations: self.affiliations(),
            calls: calls.collect(),
            recent_calls: self.journal.recent.iter().cloned().collect(),
        }
    }

    /// The list is cut short, so refused and pending ones come first, and within each kind those of
    /// the standing groups.
    fn affiliations(&self) -> Vec<report::Affiliation> {
        let proxy = self.system.settings().proxy.as_ref();
        let mut all: Vec<_> = self.system.publications().collect();
        all.sort_by_key(|(user, _, status)| {
            let is_refused = matches!(status, OwnerStatus::Refused(_));
            (!is_refused, *status == OwnerStatus::Accepted, Some(*user) != proxy)
        });
        let describe = |(user, entity, status): (&McpttId, &Entity, OwnerStatus)| {
            let (state, refusal) = match status {
                OwnerStatus::Refused(refusal) => ("refused", Some(refusal.to_string())),
                OwnerStatus::Accepted => ("accepted", None),
                _ => ("pending", None),
            };
            let kind = if let Entity::Group(_) = entity { "group" } else { "alias" }.to_owned();
            let (user, id, state) = (user.to_string(), entity.to_string(), state.to_owned());
            report::Affiliation { user, kind, id, state, refusal }
        };
        all.into_iter().take(MAX_AFFILIATIONS_SHOWN).map(describe).collect()
    }

    /// Releases a call for everybody in it. Returns whether there was such a call.
    pub(crate) fn release(&mut self, now: Instant, ports: &mut dyn Ports, call: CallId) -> bool {
        let existed = self.system.role(call).is_some();
        self.system.release(call, ReleaseReason::Operator);
        self.settle(now, ports);
        existed
    }

    /// Whether `user` is one of this node's own.
    pub(crate) fn has_user(&self, now: Instant, user: &McpttId) -> bool {
        self.system.user(now, user).is_some() || self.sides.radios.serves(user)
    }

    /// Takes facts about users, which may bring them into calls by criteria or take them out.
    pub(crate) fn change_users(
        &mut self,
        now: Instant,
        ports: &mut dyn Ports,
        changes: Vec<(McpttId, UserChange)>,
    ) {
        for (user, change) in changes {
            self.system.handle_user(now, &user, change);
        }
        self.settle(now, ports);
    }

    /// While the node is busy, it refuses new calls that are not urgent.
    pub(crate) fn set_busy(&mut self, busy: bool) {
        self.sides.sip.set_busy(busy);
    }

    /// Takes the addresses that the peers' names have now.
    pub(crate) fn locate_peers(&mut self, now: Instant, resolved: &Resolved) {
        self.sides.sip.locate_peers(now, resolved);
        self.meters.observe_peers(&self.sides.sip);
    }

    /// Takes new settings. The users' facts and the peers' addresses follow separately.
    pub(crate) fn reconfigure(&mut self, now: Instant, ports: &mut dyn Ports, settings: Settings) {
        // Radios that the new settings lack leave their calls first, while the radio side still
        // serves them and so gets the procedures' replies.
        self.sides.radios.prepare_reconfiguration(now, &mut self.system, &settings.radios);
        self.settle(now, ports);
        self.sides.radios.reconfigure(now, settings.radios, &self.meters.metrics);
        self.system.reconfigure(settings.system);
        self.sides
            .sip
            .reconfigure(&mut Context { now, procedures: &mut self.system, ports }, settings.iwf1);
        self.settle(now, ports);
    }
}
