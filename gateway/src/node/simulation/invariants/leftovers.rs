//! Every call, port, lease, watch and timer is gone in the end.

use super::{Invariant::AllGone, Violation};
use crate::node::simulation::{cast::Host, world::World};

const GAUGES: [&str; 5] = [
    "iwf_calls_active",
    "iwf_legs_active",
    "iwf_talkgroups_leased",
    "iwf_criteria_watched",
    "iwf_clients_registered",
];

impl World {
    /// Calls and alerts must end by their own timers, while the clients are still registered.
    pub(in crate::node::simulation) fn check_calls_gone(&self) -> Result<(), Violation> {
        self.check_tables(|table| table != "SIP transactions")
    }

    pub(in crate::node::simulation) fn check_all_gone(&self) -> Result<(), Violation> {
        self.check_tables(|_| true)?;
        if let Some((due, owner)) = self.next_wake() {
            let what = format!("{owner:?} has a timer, due in {:?}", due - self.now);
            return Err(self.violation(AllGone, what));
        }
        for page in self.nodes.iter().flatten().map(|running| running.metrics.render()) {
            for gauge in GAUGES {
                let series: Vec<_> = page.lines().filter(|line| line.starts_with(gauge)).collect();
                if series.is_empty() || !series.iter().all(|line| line.ends_with(" 0")) {
                    return Err(self.violation(AllGone, format!("{gauge} is {series:?}")));
                }
            }
        }
        Ok(())
    }

    fn check_tables(&self, counts: impl Fn(&str) -> bool) -> Result<(), Violation> {
        let nodes = self.nodes.iter().flatten().enumerate().map(|(node, running)| {
            let outside = vec![
                ("ports", running.ports.open.len()),
                ("plans", running.speech.plans.len()),
                ("channels", running.channels.len()),
                ("buffered transmissions", running.speech.feeds.len()),
            ];
            (Host::Node(node), [running.node.inventory(), outside].concat())
        });
        let clients = self.clients.iter().enumerate().filter_map(|(index, client)| {
            let state = &client.as_ref()?.state;
            let ports = vec![("ports", state.audio.open.len())];
            Some((Host::Client(index), [state.iwf1.inventory(), ports].concat()))
        });
        for (host, mut tables) in nodes.chain(clients) {
            tables.retain(|&(table, size)| size > 0 && counts(table));
            if !tables.is_empty() {
                return Err(self.violation(AllGone, format!("{host} still has {tables:?}")));
            }
        }
        Ok(())
    }
}
