//! The process metrics that every Prometheus client has. All but the first need Linux.

use std::{fs, time::SystemTime};

/// USER_HZ, which the kernel's interface fixes.
const TICKS_PER_SECOND: f64 = 100.0;

pub(super) fn render(started: SystemTime) -> String {
    let start =
        started.duration_since(SystemTime::UNIX_EPOCH).ok().map(|since| since.as_secs_f64());
    let bytes = |label| number_after("status", label).map(|kilobytes| kilobytes * 1024.0);
    let open = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as f64);
    let all = [
        ("start_time_seconds", "gauge", "When the node started, since the Unix epoch.", start),
        ("cpu_seconds_total", "counter", "User and system CPU time.", cpu_seconds()),
        ("resident_memory_bytes", "gauge", "Resident memory.", bytes("VmRSS:")),
        ("virtual_memory_bytes", "gauge", "Virtual memory.", bytes("VmSize:")),
        ("threads", "gauge", "Threads.", number_after("status", "Threads:")),
        ("open_fds", "gauge", "Open file descriptors.", open),
        (
            "max_fds",
            "gauge",
            "The limit on file descriptors.",
            number_after("limits", "Max open files"),
        ),
    ];
    let text = |(name, kind, help, value): (&str, &str, &str, Option<f64>)| {
        let name = format!("process_{name}");
        Some(format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {}\n", value?))
    };
    all.into_iter().filter_map(text).collect()
}

fn number_after(file: &str, label: &str) -> Option<f64> {
    let text = fs::read_to_string(format!("/proc/self/{file}")).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// Fields 14 and 15 of proc_pid_stat(5). The second field may hold spaces.
fn cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    let ticks: Option<f64> = fields.map(|field| field.parse::<f64>().ok()).sum();
    Some(ticks? / TICKS_PER_SECOND)
}
