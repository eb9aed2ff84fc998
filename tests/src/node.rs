//! A running `iwf` process.

use std::{
    fs::{self, File},
    io,
    net::SocketAddr,
    path::PathBuf,
    process::{Child, Command, ExitStatus, Stdio},
    time::Instant,
};

use mcptt_core::McpttId;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{TOKEN, WAIT_TIMEOUT, id, pause, wait_until};

/// The `iwf` binary of this build.
pub fn binary() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let binary =
        test.ancestors().nth(2).unwrap().join(format!("iwf{}", std::env::consts::EXE_SUFFIX));
    assert!(binary.exists(), "{} is not built; run the tests with --workspace", binary.display());
    binary
}

/// Sends `request`, such as `GET /metrics`, with more header lines. Gives the status and the body.
pub async fn http(
    server: SocketAddr,
    request: &str,
    headers: &str,
    body: &str,
) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect(server).await?;
    let length = body.len();
    stream.write_all(format!("{request} HTTP/1.0\r\nHost: {server}\r\n{headers}Content-Length: {length}\r\n\r\n{body}").as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let status = response
        .split(' ')
        .nth(1)
        .and_then(|status| status.parse().ok())
        .ok_or(io::ErrorKind::InvalidData)?;
    Ok((status, response.split_once("\r\n\r\n").unwrap_or_default().1.to_owned()))
}

/// A node. Dropping it kills it, and shows its log if the test has failed.
#[derive(Debug)]
pub struct Node {
    /// Its configuration file.
    pub config: PathBuf,
    /// Its HTTP address.
    pub ops: SocketAddr,
    process: Child,
}

impl Node {
    /// Runs `iwf` with this configuration, and returns once it is ready.
    pub async fn start(config: PathBuf, ops: SocketAddr) -> Self {
        Self::start_program(binary(), config, ops).await
    }

    /// [`Self::start`], with another build of the gateway.
    pub async fn start_program(program: PathBuf, config: PathBuf, ops: SocketAddr) -> Self {
        let log =
            File::options().create(true).append(true).open(config.with_extension("log")).unwrap();
        Self::start_command(Command::new(program).stderr(log), config, ops).await
    }

    /// [`Self::start`], in a shell that runs `before` first. Its log goes to `log`.
    pub async fn start_after(before: &str, log: Stdio, config: PathBuf, ops: SocketAddr) -> Self {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{before} && exec \"$0\" \"$@\"")]).arg(binary()).stderr(log);
        Self::start_command(&mut shell, config, ops).await
    }

    async fn start_command(command: &mut Command, config: PathBuf, ops: SocketAddr) -> Self {
        let process =
            command.args(["run", "--log", "info", "--config"]).arg(&config).spawn().unwrap();
        let mut node = Self { config, ops, process };
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while !matches!(http(ops, "GET /readyz", "", "").await, Ok((200, _))) {
            assert!(
                node.process.try_wait().unwrap().is_none() && Instant::now() < deadline,
                "the node does not start"
            );
            pause(20).await;
        }
        node
    }

    /// Kills it without warning, and starts it again.
    pub async fn crash_and_restart(mut self) -> Self {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        Self::start(self.config.clone(), self.ops).await
    }

    /// Asks its admin API, with the token. `path` follows `/api/v1/`.
    pub async fn api(&self, method: &str, path: &str, body: &str) -> (u16, serde_json::Value) {
        let (request, token) =
            (format!("{method} /api/v1/{path}"), format!("Authorization: Bearer {TOKEN}\r\n"));
        let (status, body) = http(self.ops, &request, &token, body).await.unwrap();
        (status, serde_json::from_str(&body).unwrap_or_default())
    }

    /// Replaces `old` with `new` in its configuration file.
    pub fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(&self.config).unwrap();
        assert!(text.contains(old), "the configuration has no {old:?}");
        fs::write(&self.config, text.replacen(old, new, 1)).unwrap();
    }

    /// Has it read that file again, which must succeed.
    pub async fn reload(&self) {
        let (status, body) = self.api("POST", "reload", "").await;
        assert_eq!(status, 200, "{body}");
    }

    /// Its process ID.
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Sends it a signal, such as `TERM`.
    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -s {name} {}", self.pid())])
                .status()
                .unwrap()
                .success()
        );
    }

    /// Keeps it from running for this many milliseconds, as a busy machine may.
    #[cfg(unix)]
    pub async fn suspend(&self, milliseconds: u64) {
        use rustix::process::{Pid, Signal, kill_process};
        let pid = Pid::from_child(&self.process);
        kill_process(pid, Signal::STOP).unwrap();
        pause(milliseconds).await;
        kill_process(pid, Signal::CONT).unwrap();
    }

    /// Waits for it to exit.
    pub async fn exit(&mut self) -> ExitStatus {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            if let Some(status) = self.process.try_wait().unwrap() {
                return status;
            }
            assert!(Instant::now() < deadline, "the node does not exit");
            pause(20).await;
        }
    }

    /// What it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.config.with_extension("log")).unwrap_or_default()
    }

    /// Waits for a log line that holds all of `words`.
    pub async fn wait_for_log(&self, words: &[&str]) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        while !self.log().lines().any(|line| words.iter().all(|word| line.contains(word))) {
            assert!(Instant::now() < deadline, "no log line has {words:?}");
            pause(20).await;
        }
    }

    /// The sum of the series that `selector` picks: a name, then any labels such as `cause="busy"`,
    /// separated by spaces. It fails if there is no such series, so that no check of a metric
    /// passes because the metric is gone.
    pub async fn metric(&self, selector: &str) -> f64 {
        self.find_metric(selector).await.unwrap_or_else(|| panic!("there is no metric {selector}"))
    }

    /// [`Self::metric`] for the `process_` metrics, which come from /proc. They must be there on
    /// Linux, and are `None` on any other system.
    pub async fn process_metric(&self, name: &str) -> Option<f64> {
        if cfg!(target_os = "linux") { Some(self.metric(name).await) } else { None }
    }

    /// Whether `selector` picks any series. A test that expects none must also see the series at
    /// some other time, or a misspelt name would pass.
    pub async fn has_metric(&self, selector: &str) -> bool {
        self.find_metric(selector).await.is_some()
    }

    async fn find_metric(&self, selector: &str) -> Option<f64> {
        let (_, page) = http(self.ops, "GET /metrics", "", "").await.unwrap();
        let mut words = selector.split(' ');
        let name = words.next();
        let picked = page.lines().filter(|line| {
            line.split(['{', ' ']).next() == name && words.clone().all(|label| line.contains(label))
        });
        picked
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .reduce(|sum, value| sum + value)
    }

    /// Waits until [`Self::metric`] has this value.
    pub async fn wait_for_metric(&self, selector: &str, value: u32) {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            let now = self.find_metric(selector).await;
            if now == Some(value.into()) {
                return;
            }
            assert!(Instant::now() < deadline, "{selector} is {now:?}, not {value}");
            pause(20).await;
        }
    }

    /// Who is in its calls now, in the order of their IDs.
    pub async fn participants(&self) -> Vec<McpttId> {
        let (_, status) = self.api("GET", "status", "").await;
        let calls = status["calls"].as_array().unwrap().iter();
        let mut joined: Vec<McpttId> = calls
            .flat_map(|call| call["participants"].as_array().unwrap())
            .filter(|participant| participant["state"] == "joined")
            .map(|participant| id(participant["id"].as_str().unwrap()))
            .collect();
        joined.sort();
        joined
    }

    /// Waits until these users, and no others, are in its calls.
    pub async fn wait_for_participants(&self, users: &[McpttId]) {
        let (deadline, mut users) = (Instant::now() + WAIT_TIMEOUT, users.to_vec());
        users.sort();
        loop {
            let joined = self.participants().await;
            if joined == users {
                return;
            }
            assert!(Instant::now() < deadline, "{joined:?} have joined, not {users:?}");
            pause(20).await;
        }
    }

    /// Waits until its first call is, or is not, an emergency.
    pub async fn wait_for_emergency(&self, is_emergency: bool) {
        let has_changed = async || {
            let (_, status) = self.api("GET", "status", "").await;
            (status["calls"][0]["urgency"].as_str().unwrap() == "emergency") == is_emergency
        };
        wait_until("a change of the call type", has_changed).await;
    }

    /// Waits until it holds no call, leg, watch, lease, port or transcoder.
    pub async fn wait_until_idle(&self) {
        for gauge in [
            "iwf_calls_active",
            "iwf_legs_active",
            "iwf_criteria_watched",
            "iwf_media_ports_in_use",
            "iwf_transcoders_active",
        ] {
            self.wait_for_metric(gauge, 0).await;
        }
        // A node without radios has neither metric.
        if self.has_metric("iwf_lmr_link_up").await {
            self.wait_for_metric("iwf_talkgroups_leased", 0).await;
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
        if std::thread::panicking() {
            eprintln!("--- log of {}\n{}", self.config.display(), self.log());
        }
    }
}
