//! The notices that systemd waits for.

use std::{os::unix::net::UnixDatagram, process::Command, time::Duration};

#[test]
fn a_node_says_when_it_is_ready_and_when_it_stops() {
    let folder = tempfile::tempdir().unwrap();
    let (config, notices) = (folder.path().join("g.toml"), folder.path().join("notices"));
    std::fs::write(&config, "system.domain = 'x.example'\nsip.listen = '127.0.0.1:0'\n").unwrap();
    let socket = UnixDatagram::bind(&notices).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let notice = || {
        let mut buffer = [0; 64];
        socket
            .recv(&mut buffer)
            .map(|length| String::from_utf8_lossy(&buffer[..length]).into_owned())
            .ok()
    };
    let mut command = Command::new(env!("CARGO_BIN_EXE_iwf"));
    let mut node = command
        .args(["run", "--log", "error", "--config"])
        .arg(config)
        .env("NOTIFY_SOCKET", notices)
        .spawn()
        .unwrap();
    let ready = notice();
    Command::new("sh").args(["-c", &format!("kill {}", node.id())]).status().unwrap();
    assert!(node.wait().unwrap().success());
    assert_eq!([ready.as_deref(), notice().as_deref()], [Some("READY=1\n"), Some("STOPPING=1\n")]);
}
