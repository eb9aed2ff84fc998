//! The memory of an idle node, and of a leg on which nobody talks.

use std::{path::Path, process::Command, thread, time::Duration};

use anyhow::Result;

use super::{
    gateway::Gateway,
    peer::{Peer, invitation},
};
use crate::table::Row;

const LEGS: u32 = 2000;
/// By then every leg has sent its first RTCP report, and has all that it keeps while idle.
const SETTLING: Duration = Duration::from_secs(6);

/// Each leg is a call of its own, which is the dearest kind.
pub(crate) fn measure(iwf: &Path) -> Result<Vec<Row>> {
    let gateway = Gateway::start(Command::new(iwf), "")?;
    let idle = gateway.node.metric("process_resident_memory_bytes")?;
    let mut peer = Peer::connect(gateway.node.sip)?;
    for n in 1..=LEGS {
        peer.invite(&invitation(n, n), "")?;
    }
    gateway.reaches("iwf_legs_active", LEGS)?;
    thread::sleep(SETTLING);
    let leg = (gateway.node.metric("process_resident_memory_bytes")? - idle) / f64::from(LEGS);
    let row = |measure: &str, figure: f64, limit: f64, unit| Row {
        measure: measure.to_owned(),
        iwf: format!("{figure:.1} {unit}"),
        target: format!("under {limit} {unit}"),
        met: Some(figure < limit),
        ..Row::default()
    };
    Ok(vec![
        row("Memory, idle", idle / 1e6, 20.0, "MB"),
        row("Memory per idle leg", leg / 1e3, 32.0, "kB"),
    ])
}
