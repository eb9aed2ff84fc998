//! Notices when signalling or speech has too little time left to take more calls.

use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeMetrics};

use super::Control;

const WINDOW: Duration = Duration::from_millis(250);
/// One busy window is a burst, such as a reload or a large call, and passes by itself.
const BUSY_WINDOWS: u32 = 3;

/// Measures how much of its time a runtime's threads are awake. That includes waiting for a core.
struct Meter {
    runtime: RuntimeMetrics,
    awake: Duration,
    at: Instant,
}

impl Meter {
    fn new(runtime: &Handle) -> Self {
        let mut meter =
            Self { runtime: runtime.metrics(), awake: Duration::ZERO, at: Instant::now() };
        meter.percent();
        meter
    }

    /// The share of the time since the last call, averaged over the threads.
    fn percent(&mut self) -> f64 {
        let workers = self.runtime.num_workers();
        let awake =
            (0..workers).map(|worker| self.runtime.worker_total_busy_duration(worker)).sum();
        let percent = 100.0 * Duration::div_duration_f64(awake - self.awake, self.at.elapsed());
        (self.awake, self.at) = (awake, Instant::now());
        (percent / workers as f64).min(100.0)
    }
}

/// Has the node refuse new normal calls while the signalling thread or the speech threads are busier
/// than `busy_percent`. It must run in the signalling runtime, which it measures.
pub(super) async fn watch(speech: Handle, control: Control) {
    let most = f64::from(control.config().iwf1.limits.busy_percent);
    let mut meters = [&Handle::current(), &speech].map(Meter::new);
    let (mut windows, mut shedding) = (0_u32, false);
    loop {
        tokio::time::sleep(WINDOW).await;
        let [signalling, speech] = meters.each_mut().map(Meter::percent);
        windows = if signalling.max(speech) > most { windows.saturating_add(1) } else { 0 };
        if shedding == (windows >= BUSY_WINDOWS) {
            continue;
        }
        shedding = !shedding;
        if shedding {
            let [signalling, speech] = [signalling, speech].map(|percent| percent as u8);
            tracing::warn!(signalling, speech, "overloaded: new normal calls are shed");
        }
        control.ask(move |node, _, _| node.set_busy(shedding)).await;
    }
}

/// Takes all the file descriptors that the process may have, and warns if they are too few.
#[cfg(unix)]
pub(super) fn claim_descriptors(config: &crate::config::Config) {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    // A leg has three sockets, and the limit on connections holds for each direction.
    let limits = &config.iwf1.limits;
    let needed = (3 * limits.legs.min(config.iwf1.legs_with_ports) + 2 * limits.connections) as u64;
    if let Some(allowed) = getrlimit(Resource::Nofile).current.filter(|&allowed| allowed < needed) {
        tracing::warn!(allowed, needed, "too few file descriptors for [limits] and [media] ports");
    }
}
