//! What the figures were measured on.

use std::{fs, path::Path, process::Command, thread};

use crate::process::output;

const PACKAGES: [&str; 6] = [
    "rtpengine-daemon",
    "libavcodec-extra59",
    "libvo-amrwbenc0",
    "libopencore-amrwb0",
    "kamailio",
    "sip-tester",
];

pub(crate) fn describe(iwf: &Path) -> String {
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    let cpu = read("/proc/cpuinfo");
    let field = |name| {
        let line = cpu.lines().find(|line| line.starts_with(name));
        line.and_then(|line| line.split_once(':')).map_or("?", |(_, value)| value.trim())
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let kind = if field("flags").contains("hypervisor") { "virtual cores" } else { "cores" };
    let own = output(Command::new(iwf).arg("--version")).ok();
    let others = PACKAGES.iter().filter_map(|package| {
        output(Command::new("dpkg-query").args(["-Wf", "${Package} ${Version}", package])).ok()
    });
    format!(
        "{}, {} MHz, {cores} {kind}, Linux {}.\n{}.",
        field("model name"),
        field("cpu MHz").split('.').next().unwrap_or_default(),
        read("/proc/sys/kernel/osrelease").trim(),
        own.into_iter().chain(others).collect::<Vec<_>>().join(", "),
    )
}
