//! The rows about speech: iwf with each AMR-WB codec, beside rtpengine.

mod capacity;
mod clip;
mod cpu;
mod format;
mod gateway;
mod load;
mod os;
mod peer;
mod quality;
mod recording;
mod rtpengine;
mod stage;

use anyhow::{Context, Result};

pub(crate) use self::{capacity::capacity, cpu::cpu, quality::quality};
use self::{format::Format, load::Shape, stage::Tool};

/// The values of `amr_wb_codec`.
const CODECS: [&str; 2] = ["system", "rust"];

/// Calls with one listener, that go in turn from `pcm` to AMR-WB and the other way.
fn both_ways(pcm: Format, calls: usize) -> Vec<Shape> {
    let ways = [(pcm, Format::AmrWb), (Format::AmrWb, pcm)].into_iter().cycle();
    ways.map(|(from, to)| Shape { from, to, listeners: 1 }).take(calls).collect()
}

/// A stall of the machine can spoil a run, so one that fails is tried twice more.
fn persist<T>(tool: Tool, run: impl Fn(Tool) -> Result<T>) -> Result<T> {
    let again = |error| {
        eprintln!("{tool}: {error:#}; trying again");
        run(tool)
    };
    run(tool).or_else(again).or_else(again).with_context(|| tool.to_string())
}
