//! `[limits]`: how much load the node takes before it refuses more.

use iwf_toml::Keys;

use super::table::Table;
use crate::node::iwf1::Limits;

pub(super) fn read(table: &Table<'_>, legs_with_ports: usize) -> Limits {
    let mut limits = Limits::default();
    table.set_within("calls", 1..=1_000_000, &mut limits.calls);
    table.set_within("legs", 1..=1_000_000, &mut limits.legs);
    if table.has("legs") && limits.legs > legs_with_ports {
        let mend = "a leg takes three, so widen the range";
        table.warning(
            "legs",
            format!("is more than the {legs_with_ports} that media.ports holds; {mend}"),
        );
    }
    table.set_within("subscriptions", 0..=1_000_000, &mut limits.subscriptions);
    table.set_within("connections", 1..=100_000, &mut limits.connections);
    table.set_within("request_rate", 1..=100_000, &mut limits.request_rate);
    table.set_within("busy_percent", 1..=100, &mut limits.busy_percent);
    limits
}
