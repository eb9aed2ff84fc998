//! One floor holder.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use iwf_speech::plan::{BridgeId, Plan};
use mcptt_core::{CallId, LegId, system::Role};

use super::Invariant::OneFloorHolder;
use crate::node::simulation::{
    cast::Host,
    speech::{PIECE, Speech},
    world::World,
};

/// Without network faults, two talkers overlap for no longer than T8 and a round trip.
const MAX_OVERLAP: Duration = Duration::from_millis(2000);

/// The speech that reaches each host, by its leg: when it began to, and when it last did.
#[derive(Debug, Default)]
pub(in crate::node::simulation) struct Talkers(
    BTreeMap<(usize, CallId, LegId), (Instant, Instant)>,
);

impl World {
    /// A host plays one source, and nowhere does a listener have two.
    pub(in crate::node::simulation) fn check_one_source(
        &mut self,
        node: usize,
        bridge: BridgeId,
        plan: &Plan,
    ) {
        let (Some(running), BridgeId::Call(call)) = (&self.nodes[node], bridge) else { return };
        let (mut legs, mut channels) = (BTreeSet::new(), BTreeSet::new());
        let distinct = plan.routes.iter().all(|route| {
            route.legs.iter().all(|leg| legs.insert(leg))
                && route.radios.iter().all(|sink| channels.insert(sink.channel))
        });
        let is_host = running.node.system().role(call) == Some(Role::Host);
        if !distinct || (is_host && plan.routes.len() > 1) {
            self.violate(OneFloorHolder, format!("{} plans {:?}", Host::Node(node), plan.routes));
        }
    }

    /// Lost messages can make two believe that they have the floor. The host plays only the one
    /// whom it names, and once messages get through it silences the other.
    pub(in crate::node::simulation) fn check_one_talker(
        &mut self,
        node: usize,
        leg: LegId,
        speech: &Speech,
    ) {
        let Some(system) = self.nodes[node].as_ref().map(|running| running.node.system()) else {
            return;
        };
        let status = system.call_of(leg).and_then(|call| system.call(call));
        let Some(status) = status.filter(|status| status.role == Role::Host) else { return };
        let is_played = !system.listeners(leg).is_empty();
        let now = self.now;
        self.talkers.0.retain(|_, (_, last)| now - *last < 2 * PIECE);
        let own = self.talkers.0.entry((node, status.id, leg)).or_insert((now, now));
        *own = (own.0.max(speech.since), now);
        let lasting = self.talkers.0.iter().filter(|((at, call, _), (since, _))| {
            (*at, *call) == (node, status.id) && now - *since > MAX_OVERLAP
        });
        if lasting.count() > 1 && self.network.is_steady_since(now - MAX_OVERLAP) {
            let what = format!("{} and another talk at once in {}", speech.talker, speech.group);
            self.violate(OneFloorHolder, what);
        }
        if is_played && !speech.shared_leg && status.talker.as_ref() != Some(speech.talker) {
            let what =
                format!("{} is played while {:?} has the floor", speech.talker, status.talker);
            self.violate(OneFloorHolder, what);
        }
    }
}
