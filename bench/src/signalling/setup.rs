//! What a complete call costs, and how many can be set up in a second.

use std::{net::SocketAddr, path::Path, process::Command, thread, time::Duration};

use anyhow::{Result, ensure};

use super::{gateway::Gateway, kamailio::Kamailio, sipp::Load};
use crate::{process::Process, table::Row};

const HOLD: Duration = Duration::from_millis(100);
/// Until the last transaction has ended (RFC 3261 timers J and L).
const LINGER: Duration = Duration::from_secs(33);
const TRIAL_SECONDS: u32 = 3;
/// Longer than [`LINGER`], so that state is dropped as fast as it is made.
const SUSTAINED_SECONDS: u32 = 40;

enum Server {
    Iwf(Gateway),
    Kamailio(Kamailio),
}

impl Server {
    fn parts(&self) -> (&Process, SocketAddr) {
        match self {
            Self::Iwf(Gateway { node, .. }) => (&node.process, node.sip),
            Self::Kamailio(kamailio) => (&kamailio.process, kamailio.sip),
        }
    }

    fn cpu_time(&self) -> Duration {
        self.parts().0.cpu_time()
    }

    /// SIPp has the second core.
    fn carries(&self, load: Load) -> Result<bool> {
        load.is_carried(on_core(1, "sipp"), self.parts().1)
    }
}

fn on_core(core: u8, program: impl AsRef<Path>) -> Command {
    let mut taskset = Command::new("taskset");
    taskset.args(["-c", &core.to_string()]).arg(program.as_ref());
    taskset
}

fn gateway(iwf: &Path) -> Result<Server> {
    Gateway::start(on_core(0, iwf), "").map(Server::Iwf)
}

fn kamailio() -> Result<Server> {
    Kamailio::start(on_core(0, "kamailio")).map(Server::Kamailio)
}

pub(crate) fn cost(iwf: &Path) -> Result<Vec<Row>> {
    let load = Load { rate: 1000, seconds: 10, hold: HOLD };
    let servers = [gateway(iwf)?, kamailio()?];
    let before = servers.each_ref().map(Server::cpu_time);
    for server in &servers {
        ensure!(server.carries(load)?, "calls failed:\n{}", server.parts().0.log_tail());
    }
    thread::sleep(LINGER - Duration::from_secs(load.seconds.into()));
    let [ours, theirs] = [0, 1]
        .map(|n| (servers[n].cpu_time() - before[n]).as_secs_f64() * 1e6 / f64::from(load.calls()));
    Ok(vec![Row {
        measure: "CPU per complete call".to_owned(),
        iwf: format!("{ours:.0} µs, {:.2} x", ours / theirs),
        other: format!("Kamailio {theirs:.0} µs"),
        target: "at most 2 x".to_owned(),
        met: Some(ours <= 2.0 * theirs),
    }])
}

pub(crate) fn rate(iwf: &Path) -> Result<Vec<Row>> {
    let ((ours, our_share), (theirs, their_share)) =
        (highest(|| gateway(iwf))?, highest(kamailio)?);
    Ok(vec![Row {
        measure: "Sustained setups on one core, none failing".to_owned(),
        iwf: format!(
            "{ours}/s at {our_share:.0}% CPU, {:.2} x",
            f64::from(ours) / f64::from(theirs)
        ),
        other: format!("Kamailio {theirs}/s at {their_share:.0}% CPU"),
        target: "at least 0.5 x".to_owned(),
        met: Some(2 * ours >= theirs),
    }])
}

/// Short trials climb until one fails, and long ones then descend until one passes. Gives the rate,
/// and the share of its core that the server took.
fn highest(start: impl Fn() -> Result<Server>) -> Result<(u32, f64)> {
    let run = |rate, seconds| -> Result<Option<f64>> {
        let server = start()?;
        let before = server.cpu_time();
        let carried = server.carries(Load { rate, seconds, hold: HOLD })?;
        let share = 100.0 * (server.cpu_time() - before).as_secs_f64() / f64::from(seconds);
        eprintln!(
            "{rate}/s for {seconds} s: {}, {share:.0}% CPU",
            if carried { "carried" } else { "failed" }
        );
        Ok(carried.then_some(share))
    };
    let step = |rate: u32, percent| rate * percent / 10_000 * 100;
    let mut rate = 2000;
    while run(step(rate, 120), TRIAL_SECONDS)?.is_some() {
        rate = step(rate, 120);
    }
    loop {
        if let Some(share) = run(rate, SUSTAINED_SECONDS)? {
            return Ok((rate, share));
        }
        rate = step(rate, 85);
        ensure!(rate >= 500, "no rate is sustained");
    }
}
