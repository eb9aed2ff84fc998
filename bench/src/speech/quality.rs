//! How late and how intelligible speech comes out, on each path.

use std::{path::Path, thread, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};

use super::{
    CODECS, both_ways,
    clip::{Clip, stoi},
    format::Format,
    load::{self, Shape},
    persist,
    recording::{Recording, verify},
    stage::{Stage, Tool},
};
use crate::table::{Row, milliseconds, percentile};

const MAX_DELAY: Duration = Duration::from_millis(40);

struct Figures {
    shape: Shape,
    delay: Duration,
    stoi: f64,
}

pub(crate) fn quality(iwf: &Path) -> Result<Vec<Row>> {
    let clip = Clip::load()?;
    let mut shapes = both_ways(Format::Pcmu, 2);
    let others = persist(Tool::Rtpengine, |tool| measure(tool, iwf, &shapes, &clip))?;
    shapes.extend(both_ways(Format::Analog, 2));
    let (mut delays, mut scores) = (Vec::new(), Vec::new());
    for tool in CODECS.map(Tool::Iwf) {
        for (index, own) in
            persist(tool, |tool| measure(tool, iwf, &shapes, &clip))?.into_iter().enumerate()
        {
            let path = format!("{} to {}, {tool}", own.shape.from.name(), own.shape.to.name());
            let other = |show: fn(&Figures) -> String| {
                others
                    .get(index)
                    .map(|other| format!("rtpengine {}", show(other)))
                    .unwrap_or_default()
            };
            delays.push(Row {
                measure: format!("Added delay, p95, {path}"),
                iwf: milliseconds(own.delay),
                other: other(|other| milliseconds(other.delay)),
                target: format!("under {} ms", MAX_DELAY.as_millis()),
                met: Some(own.delay < MAX_DELAY),
            });
            scores.push(Row {
                measure: format!("STOI, {path}"),
                iwf: format!("{:.3}", own.stoi),
                other: other(|other| format!("{:.3}", other.stoi)),
                ..Row::default()
            });
        }
    }
    delays.extend(scores);
    Ok(delays)
}

fn measure(tool: Tool, iwf: &Path, shapes: &[Shape], clip: &Clip) -> Result<Vec<Figures>> {
    let (_stage, calls) = Stage::start(tool, iwf, shapes)?;
    let recordings = load::run(&calls, clip, clip.frames())?;
    verify(&recordings, clip)?;
    let figures = |recording: &Recording| {
        // Otherwise the numbers of the frames would not match.
        let (shape, excess) = (recording.shape, recording.excess());
        ensure!(excess == 0, "{shape:?}: {excess} frames too many");
        let [said, heard] = recording.speech(clip)?;
        let delay = percentile(recording.delays(), 95).context("nothing was heard")?;
        Ok(Figures { shape, delay, stoi: stoi(&said, &heard)? })
    };
    thread::scope(|scope| {
        let scorers: Vec<_> = recordings.iter().map(|r| scope.spawn(|| figures(r))).collect();
        scorers
            .into_iter()
            .map(|scorer| scorer.join().map_err(|_| anyhow!("a scorer panicked"))?)
            .collect()
    })
}
