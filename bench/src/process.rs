//! A program under measurement, together with the processes that it forks.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};

/// The unit of the times in /proc.
const TICK: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(30);

/// Dropping it kills it and its descendants.
#[derive(Debug)]
pub(crate) struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// All that it prints goes to the file `log`.
    pub(crate) fn start(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::create(log)?;
        let child = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        let child = child.with_context(|| format!("{:?} cannot be run", command.get_program()))?;
        Ok(Self { child, log: log.to_owned() })
    }

    /// Asks `is_ready` until it agrees. Fails if the program exits first.
    pub(crate) fn wait_until(&mut self, mut is_ready: impl FnMut() -> bool) -> Result<()> {
        let deadline = Instant::now() + TIMEOUT;
        while !is_ready() {
            if self.child.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("the program does not get ready:\n{}", self.log_tail());
            }
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// User and system time so far, in steps of 10 ms.
    pub(crate) fn cpu_time(&self) -> Duration {
        TICK * self.family().iter().map(|stat| stat.ticks).sum()
    }

    /// The time that the threads of the program itself have run, exactly. Those that have ended
    /// are left out.
    pub(crate) fn run_time(&self) -> Duration {
        let threads = fs::read_dir(self.file("task")).into_iter().flatten().flatten();
        let nanoseconds = threads.filter_map(|thread| {
            let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            figures.split(' ').next()?.parse::<u64>().ok()
        });
        Duration::from_nanos(nanoseconds.sum())
    }

    /// The most that the program itself has had resident, in bytes.
    pub(crate) fn peak_memory(&self) -> Result<u64> {
        let status = fs::read_to_string(self.file("status"))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        Ok(1024 * line.context("no VmHWM")?.replace("kB", "").trim().parse::<u64>()?)
    }

    pub(crate) fn forget_peak_memory(&self) -> Result<()> {
        Ok(fs::write(self.file("clear_refs"), "5")?)
    }

    fn file(&self, name: &str) -> String {
        format!("/proc/{}/{name}", self.child.id())
    }

    /// The last lines that it printed.
    pub(crate) fn log_tail(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    /// The program first, then its descendants.
    fn family(&self) -> Vec<Stat> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let (mut family, mut others): (Vec<_>, Vec<_>) =
            pids.filter_map(Stat::read).partition(|stat| stat.pid == self.child.id());
        let mut next = 0;
        while let Some(parent) = family.get(next).map(|stat| stat.pid) {
            family.extend(others.extract_if(.., |stat| stat.parent == parent));
            next += 1;
        }
        family
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its ID may be another's.
        if let Ok(None) = self.child.try_wait() {
            let pids = self.family().into_iter().map(|stat| stat.pid.to_string());
            _ = Command::new("sh").args(["-c", "kill -KILL \"$@\"", "kill"]).args(pids).output();
            _ = self.child.kill();
            _ = self.child.wait();
        }
    }
}

struct Stat {
    pid: u32,
    parent: u32,
    /// Its own, and those of children that have ended.
    ticks: u32,
}

impl Stat {
    /// See proc_pid_stat(5).
    fn read(pid: u32) -> Option<Self> {
        let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u32>().ok();
        Some(Self { pid, parent: field(4)?, ticks: (14..=17).map(field).sum::<Option<_>>()? })
    }
}

/// Runs a program to its end, and gives what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_owned();
    let output = command.output().with_context(|| format!("{program:?} cannot be run"))?;
    ensure!(output.status.success(), "{program:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_forked_child_is_measured_and_killed_too() {
        let folder = tempfile::tempdir().unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", "(while :; do :; done) & wait"]);
        let process = Process::start(&mut shell, &folder.path().join("log")).unwrap();
        let deadline = Instant::now() + TIMEOUT;
        while process.cpu_time() < 5 * TICK {
            assert!(Instant::now() < deadline, "the child's time is not counted");
            thread::sleep(TICK);
        }
        assert!(process.peak_memory().unwrap() > 10_000);
        let child = process.family()[1].pid;
        drop(process);
        let state = || fs::read_to_string(format!("/proc/{child}/stat")).unwrap_or_default();
        while state().contains(") R") {
            assert!(Instant::now() < deadline, "the child lives on");
            thread::sleep(TICK);
        }
    }
}
