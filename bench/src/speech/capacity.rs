//! How many calls can have a talker at once, and how quick signalling is at half of that.

use std::{
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};

use super::{
    CODECS, both_ways,
    clip::Clip,
    format::{FRAME, Format},
    gateway::Gateway,
    load, os,
    recording::{late_percent, verify},
    stage::{Stage, Tool},
};
use crate::table::{Row, milliseconds, percentile};

const MAX_LATE_PERCENT: f64 = 0.1;
/// A trial that is late by less than this may have met a stall of the machine, and is tried again.
const NEAR_MISS_PERCENT: f64 = 5.0;
const TRIAL_FRAMES: usize = 200;
/// The search halves a range this wide down to one step. If nothing fails, it takes the next range.
const RANGE: usize = 384;
const STEP: usize = 6;

const PROBED_FRAMES: usize = 500;
/// No divisor of a frame, so that probes meet every phase of the load.
const PROBE_PAUSE: Duration = Duration::from_millis(7);

pub(crate) fn capacity(iwf: &Path) -> Result<Vec<Row>> {
    os::allow_many_sockets()?;
    let clip = Clip::load()?;
    let count =
        |tool| search(|calls| trial(tool, iwf, calls, &clip)).with_context(|| tool.to_string());
    let other = count(Tool::Rtpengine)?;
    ensure!(other > 0, "rtpengine is late with any load: the machine is too busy");
    let (mut rows, mut latencies) = (Vec::new(), Vec::new());
    for codec in CODECS {
        let (tool, own) = (Tool::Iwf(codec), count(Tool::Iwf(codec))?);
        rows.push(Row {
            measure: format!("Calls with a talker, under {MAX_LATE_PERCENT}% late frames, {tool}"),
            iwf: own.to_string(),
            other: format!("rtpengine {other}"),
            target: "at least as many".into(),
            met: Some(own >= other),
        });
        let calls = (own / 2).max(2);
        let (answers, grants) = probe(iwf, codec, calls, &clip)?;
        for (what, times, limit) in
            [("Floor request to grant", grants, 5), ("INVITE to 200", answers, 10)]
        {
            let p99 = percentile(times, 99).context("no probe was made")?;
            latencies.push(Row {
                measure: format!("{what}, p99 beside {calls} such calls, {tool}"),
                iwf: milliseconds(p99),
                target: format!("under {limit} ms"),
                met: Some(p99 < Duration::from_millis(limit)),
                ..Row::default()
            });
        }
    }
    rows.extend(latencies);
    Ok(rows)
}

/// The most calls that passed. `late` runs a trial, and gives its percentage of late frames.
fn search(mut late: impl FnMut(usize) -> Result<f64>) -> Result<usize> {
    let (mut passed, mut end, mut has_failed) = (0, RANGE, false);
    while end - passed > STEP || !has_failed {
        if end - passed == STEP {
            end = passed + RANGE;
        }
        let calls = passed.midpoint(end);
        let mut percent = late(calls)?;
        if (MAX_LATE_PERCENT..NEAR_MISS_PERCENT).contains(&percent) {
            percent = late(calls)?;
        }
        match percent < MAX_LATE_PERCENT {
            true => passed = calls,
            false => (end, has_failed) = (calls, true),
        }
    }
    Ok(passed)
}

fn trial(tool: Tool, iwf: &Path, count: usize, clip: &Clip) -> Result<f64> {
    let (stage, calls) = Stage::start(tool, iwf, &both_ways(Format::Pcmu, count))?;
    let recordings = load::run(&calls, clip, TRIAL_FRAMES)?;
    drop(stage);
    let late = late_percent(&recordings);
    eprintln!("{tool}: {count} calls, {late:.2}% late");
    if late < MAX_LATE_PERCENT {
        verify(&recordings, clip)?;
    }
    Ok(late)
}

/// The times to a 200 and to a grant, of calls that are made while `count` others talk.
fn probe(
    iwf: &Path,
    codec: &str,
    count: usize,
    clip: &Clip,
) -> Result<(Vec<Duration>, Vec<Duration>)> {
    let (mut gateway, calls) = Gateway::start(iwf, codec, &both_ways(Format::Pcmu, count))?;
    thread::scope(|scope| {
        let load = scope.spawn(|| load::run(&calls, clip, PROBED_FRAMES));
        let (all_talk, mut times) = (FRAME * load::STAGGER as u32, Vec::new());
        let end = Instant::now() + FRAME * PROBED_FRAMES as u32;
        thread::sleep(all_talk);
        while Instant::now() < end {
            times.push(gateway.probe()?);
            thread::sleep(PROBE_PAUSE);
        }
        let recordings = load.join().map_err(|_| anyhow!("the generator panicked"))??;
        eprintln!(
            "{} probes beside {count} calls, {:.2}% late",
            times.len(),
            late_percent(&recordings)
        );
        verify(&recordings, clip)?;
        Ok(times.into_iter().unzip())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_the_last_step_that_passes_in_spite_of_a_stall() {
        let mut stalls = [1.0].into_iter();
        let late = |calls| Ok(if calls > 347 { 50.0 } else { stalls.next().unwrap_or(0.0) });
        assert_eq!(search(late).unwrap(), 342);
        assert_eq!(search(|calls| Ok(if calls > 905 { 50.0 } else { 0.0 })).unwrap(), 900);
        assert_eq!(search(|_| Ok(MAX_LATE_PERCENT)).unwrap(), 0);
    }
}
