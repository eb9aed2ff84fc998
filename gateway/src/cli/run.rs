//! `iwf run`: runs a node as a service. It turns signals into reloads and a drain, and tells
//! systemd when the node is ready and when it stops.

use std::{error::Error, io};

use crate::{Gateway, config::Config};

pub(super) async fn run(config: Config) -> Result<(), Box<dyn Error>> {
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    super::logging::log_panics();
    // Signals are caught from before the start, so that an early one does not kill the process.
    let mut signals = Signals::new()?;
    let mut gateway = Gateway::start(config).await?;
    let control = gateway.control();
    tell_supervisor("READY=1");
    let mut until_told_to_stop = async || {
        while signals.next().await == Action::Reload {
            let control = control.clone();
            tracing::debug!("told to reload");
            // A reload logs its own outcome. It is not awaited, so that it cannot delay a stop.
            tokio::spawn(async move { control.reload().await });
        }
        tracing::debug!("told to stop");
    };
    tokio::select! {
        () = until_told_to_stop() => {}
        () = gateway.failed() => return Err("the node stopped unexpectedly".into()),
    }
    tell_supervisor("STOPPING=1");
    // A second signal ends the drain early.
    gateway.drain(until_told_to_stop()).await;
    Ok(())
}

/// What a signal asks for.
#[derive(PartialEq)]
enum Action {
    #[cfg_attr(not(unix), allow(dead_code))]
    Reload,
    Stop,
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 3]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::hangup())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    async fn next(&mut self) -> Action {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Action::Reload,
            _ = terminate.recv() => Action::Stop,
            _ = interrupt.recv() => Action::Stop,
        }
    }
}

#[cfg(not(unix))]
struct Signals;

#[cfg(not(unix))]
impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self)
    }

    async fn next(&mut self) -> Action {
        _ = tokio::signal::ctrl_c().await;
        Action::Stop
    }
}

/// Sends a state to systemd, as sd_notify(3) does. Without systemd it does nothing.
fn tell_supervisor(state: &str) {
    #[cfg(unix)]
    if let Err(error) = sd_notify::notify(false, &[sd_notify::NotifyState::Custom(state)]) {
        tracing::warn!(%error, state, "systemd cannot be told");
    }
}
