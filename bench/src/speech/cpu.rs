//! What transcoding costs.

use std::path::Path;

use anyhow::Result;

use super::{
    CODECS, both_ways,
    clip::Clip,
    format::Format,
    load::{self, Shape},
    persist,
    recording::{late_percent, verify},
    stage::{Stage, Tool},
};
use crate::table::Row;

/// The tools take turns, so that a slow spell of the machine does not fall on one of them.
const ROUNDS: usize = 2;
const FRAMES: usize = 175;
/// Each has one talker.
const CALLS: usize = 20;
const GROUP_CALLS: usize = 4;

pub(crate) fn cpu(iwf: &Path) -> Result<Vec<Row>> {
    let clip = Clip::load()?;
    let (pairs, analog) = (both_ways(Format::Pcmu, CALLS), both_ways(Format::Analog, CALLS));
    let groups = vec![Shape { from: Format::Pcmu, to: Format::AmrWb, listeners: 10 }; GROUP_CALLS];

    // The work of rtpengine, how many talkers make one unit, and the work of iwf with its target.
    let comparisons = [
        (
            &pairs,
            2,
            vec![
                ("G.711 to and from AMR-WB, one listener", &pairs, 1.0),
                ("an analog channel to and from AMR-WB, one listener", &analog, 1.0),
            ],
        ),
        (&groups, 1, vec![("G.711 to ten AMR-WB listeners", &groups, 0.2)]),
    ];
    let mut rows = Vec::new();
    for (theirs, talkers, ours) in comparisons {
        let mut runs = vec![(Tool::Rtpengine, theirs, 0.0)];
        runs.extend(
            ours.iter()
                .flat_map(|&(_, shapes, _)| CODECS.map(|codec| (Tool::Iwf(codec), shapes, 0.0))),
        );
        for _ in 0..ROUNDS {
            for (tool, shapes, mean) in &mut runs {
                let cost = persist(*tool, |tool| cost(tool, iwf, shapes, &clip))?;
                *mean += cost * f64::from(talkers) / ROUNDS as f64;
            }
        }
        let (_, _, other) = runs.remove(0);
        let labels = ours.iter().flat_map(|work| CODECS.map(|_| work));
        rows.extend(labels.zip(runs).map(|(&(work, _, most), (tool, _, own))| Row {
            measure: format!("CPU for 20 ms of {work}, {tool}"),
            iwf: format!("{own:.0} µs, {:.2} x", own / other),
            other: format!("rtpengine {other:.0} µs"),
            target: format!("at most {most:.1} x"),
            met: Some(own <= most * other),
        }));
    }
    Ok(rows)
}

/// Microseconds for one frame of one talker.
fn cost(tool: Tool, iwf: &Path, shapes: &[Shape], clip: &Clip) -> Result<f64> {
    let (stage, calls) = Stage::start(tool, iwf, shapes)?;
    let before = stage.cpu_time();
    let recordings = load::run(&calls, clip, FRAMES)?;
    let cost = (stage.cpu_time() - before).as_secs_f64() * 1e6 / (shapes.len() * FRAMES) as f64;
    eprintln!("{tool}: {cost:.0} µs a frame, {:.2}% late", late_percent(&recordings));
    verify(&recordings, clip)?;
    Ok(cost)
}
