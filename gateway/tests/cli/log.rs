//! The log of a running node.

use std::{
    io::{BufRead, BufReader},
    process::{Command, Stdio},
};

/// Runs a node until it has logged that it started, and gives its log.
fn log_until_started(prepare: impl FnOnce(&mut Command) -> &mut Command) -> String {
    let folder = tempfile::tempdir().unwrap();
    let config = "system.domain = 'x.example'\nsip.listen = '127.0.0.1:0'\n";
    std::fs::write(folder.path().join("g.toml"), config).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_iwf"));
    command.args(["run", "--config", "g.toml"]).current_dir(folder.path()).stderr(Stdio::piped());
    let mut node = prepare(command.env_remove("RUST_LOG")).spawn().unwrap();
    let mut log = String::new();
    let mut reader = BufReader::new(node.stderr.take().unwrap());
    while !log.contains("started") && reader.read_line(&mut log).unwrap() > 0 {}
    node.kill().unwrap();
    node.wait().unwrap();
    assert!(log.contains("started"), "{log}");
    log
}

/// The speech path logs `AMR-WB is ready`. It was `iwf_gateway::media`, and is now a crate.
#[test]
fn a_filter_with_the_former_path_of_the_speech_path_selects_it() {
    for (filter, is_selected) in [
        ("iwf_gateway=info", true),
        ("iwf_gateway::runtime=info", false),
        ("iwf_gateway::runtime=info,iwf_gateway::media=info", true),
        ("info,iwf_gateway::media=off", false),
    ] {
        let by_flag = log_until_started(|iwf| iwf.args(["--log", filter]));
        let by_variable = log_until_started(|iwf| iwf.env("RUST_LOG", filter));
        for log in [by_flag, by_variable] {
            assert_eq!(log.contains("AMR-WB is ready"), is_selected, "{filter}: {log}");
        }
    }
}

#[test]
fn a_json_line_names_no_module() {
    let log = log_until_started(|iwf| iwf.args(["--log-format", "json"]));
    for line in log.lines() {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(line["message"].is_string() && line.get("target").is_none(), "{line}");
    }
}
