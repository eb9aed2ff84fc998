//! The soak: two `iwf` processes under churn on a bad network. See docs/reliability.md.
//!
//! Usage: `soak [DURATION [SEED]]`. It needs Linux, `codec2-examples` and pystoi, and runs the
//! `iwf` beside it. Logs, metrics and recordings are left in `soak-run` there.

mod churn;
mod listener;
mod network;
mod report;
mod setup;
mod speech;
mod watch;

use std::{
    fs,
    path::Path,
    process::ExitCode,
    time::{Duration, Instant},
};

use futures_util::future::join_all;

use crate::{
    churn::{Churn, Crew},
    report::Report,
    setup::Setup,
    speech::{Radio, Speech},
    watch::Sample,
};

const SHORTEST: Duration = Duration::from_secs(60);
/// Until SIP's 32 s timers have first run out, state only grows.
const LEAST_WARM_UP: Duration = Duration::from_secs(40);

fn arguments() -> Option<(Duration, u64)> {
    let mut arguments = std::env::args().skip(1);
    let duration = humantime::parse_duration(arguments.next().as_deref().unwrap_or("20m")).ok()?;
    let seed = arguments.next().map_or(Ok(1), |seed| seed.parse()).ok()?;
    (duration >= SHORTEST && arguments.next().is_none()).then_some((duration, seed))
}

// The relay has a worker to itself, while the users take turns on the main thread.
#[tokio::main(worker_threads = 1)]
async fn main() -> ExitCode {
    let Some((duration, seed)) = arguments() else {
        eprintln!("usage: soak [DURATION [SEED]], with a duration of at least 1m");
        return ExitCode::from(2);
    };
    let own = std::env::current_exe().unwrap();
    let folder = own.with_file_name("soak-run");
    _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();

    let Report { failures } = soak(&own.with_file_name("iwf"), &folder, duration, seed).await;
    println!();
    for failure in &failures {
        println!("FAILED: {failure}");
    }
    println!("Logs, metrics and recordings are in {}", folder.display());
    ExitCode::from(u8::from(!failures.is_empty()))
}

async fn soak(program: &Path, folder: &Path, duration: Duration, seed: u64) -> Report {
    let speech = Speech::new(folder);
    let mut setup = Setup::new(program, seed).await;
    let before = join_all(setup.nodes().map(|(_, node)| Sample::of(node))).await;
    let warm_up = (duration / 4).max(LEAST_WARM_UP);
    println!(
        "Soak of {}, warm after {} s, seed {seed}: {}% loss, 0 to {:?} jitter, {:?} playout delay",
        humantime::format_duration(duration),
        warm_up.as_secs(),
        100.0 * network::LOSS,
        network::JITTER,
        listener::PLAYOUT_DELAY,
    );

    let (warm, end) = (Instant::now() + warm_up, Instant::now() + duration);
    let (churn, radios) = (Churn::new(&setup, end, seed), [Radio::Dmr, Radio::Analog]);
    let (samples, recordings, ..) = tokio::join!(
        join_all(setup.nodes().map(|(_, node)| watch::until(node, end))),
        join_all(radios.map(|radio| speech.converse(&setup, radio, end))),
        join_all(Crew::all().map(|crew| churn.run(crew))),
        churn.flap(),
    );
    join_all(Crew::all().map(|crew| churn.sign_off(crew))).await;

    let mut report = Report::default();
    report.calls(&churn.tally.lock().unwrap());
    report.network(&setup.network.counts(), *churn.flaps.lock().unwrap());
    for (((name, node), before), samples) in setup.nodes().into_iter().zip(&before).zip(&samples) {
        let after = Sample::at_rest(node, before).await;
        let warm = &samples[samples.partition_point(|sample| sample.time < warm)..];
        report.node(name, before, warm, &after);
        let (log, file) = (node.log(), folder.join(node.config.file_name().unwrap()));
        let alarm = log.lines().find(|line| line.contains(" ERROR ") || line.contains("panicked"));
        report.require(alarm.is_none(), format!("{name} logged: {}", alarm.unwrap_or_default()));
        fs::write(file.with_extension("log"), log).unwrap();
        fs::write(file.with_extension("metrics"), after.page).unwrap();
    }
    for node in [&mut setup.mc, &mut setup.gateway] {
        node.signal("TERM");
        report.require(node.exit().await.success(), "a node did not exit cleanly");
    }

    let mut paths = Vec::new();
    for (radio, recordings) in radios.into_iter().zip(recordings) {
        paths.push((format!("To {radio:?}"), speech.score(&recordings.to_radio)));
        paths.push((format!("From {radio:?}"), speech.score(&recordings.from_radio)));
        for failure in recordings.failures {
            println!("A scored {radio:?} call failed, and counts as silence: {failure}");
        }
    }
    report.speech(&paths);
    report
}
