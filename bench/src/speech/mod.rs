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

pub(crate) use self::{capacity::capacity, cpu::cpu, quality::quality};
use self::{format::Format, load::Shape};

/// The values of `amr_wb_codec`.
const CODECS: [&str; 2] = ["system", "rust"];

/// Calls with one listener, that go in turn from `pcm` to AMR-WB and the other way.
fn both_ways(pcm: Format, calls: usize) -> Vec<Shape> {
    let ways = [(pcm, Format::AmrWb), (Format::AmrWb, pcm)].into_iter().cycle();
    ways.map(|(from, to)| Shape { from, to, listeners: 1 }).take(calls).collect()
}
