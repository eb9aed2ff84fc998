//! A tool that has just been started, with calls set up on it.

use std::{ffi::OsStr, fmt, path::Path, process::Command, time::Duration};

use anyhow::Result;

use super::{
    gateway::Gateway,
    load::{Call, Shape},
    rtpengine::Rtpengine,
};

/// Above those of the tests, and below those that the system hands out.
pub(super) const MEDIA_PORTS: [u16; 2] = [24_000, 31_999];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tool {
    /// With this `amr_wb_codec`.
    Iwf(&'static str),
    Rtpengine,
}

impl fmt::Display for Tool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Iwf(codec) => write!(f, "`{codec}` codec"),
            Self::Rtpengine => f.write_str("rtpengine"),
        }
    }
}

pub(super) enum Stage {
    Iwf(Gateway),
    Rtpengine(Rtpengine),
}

impl Stage {
    pub(super) fn start(tool: Tool, iwf: &Path, shapes: &[Shape]) -> Result<(Self, Vec<Call>)> {
        match tool {
            Tool::Iwf(codec) => {
                Gateway::start(iwf, codec, shapes).map(|(node, calls)| (Self::Iwf(node), calls))
            }
            Tool::Rtpengine => {
                Rtpengine::start(shapes).map(|(engine, calls)| (Self::Rtpengine(engine), calls))
            }
        }
    }

    pub(super) fn cpu_time(&self) -> Duration {
        match self {
            Self::Iwf(gateway) => gateway.node.process.cpu_time(),
            Self::Rtpengine(engine) => engine.process.cpu_time(),
        }
    }
}

/// Runs `program` at a lower priority than the generator, which must keep time on the same cores.
pub(super) fn behind_the_generator(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("nice");
    command.args(["-n", "5"]).arg(program);
    command
}
