//! `iwf run`: a node's life as a service.

use std::{error::Error, io};

use crate::{Gateway, config::Config};

pub(super) async fn run(config: Config) -> Result<(), Box<dyn Error>> {
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    super::logging::log_panics();
    let mut signals = Signals::new()?;
    let mut gateway = Gateway::start(config).await?;
    let control = gateway.control();
    tell_supervisor("READY=1");
    let mut until_told_to_stop = async || {
        while signals.next().await == Wish::Reload {
            let control = control.clone();
            // It logs its own outcome.
            tokio::spawn(async move { control.reload().await });
        }
    };
    tokio::select! {
        () = until_told_to_stop() => {}
        () = gateway.failed() => return Err("the node stopped unexpectedly".into()),
    }
    tell_supervisor("STOPPING=1");
    gateway.drain(until_told_to_stop()).await;
    Ok(())
}

#[derive(PartialEq)]
enum Wish {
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

    async fn next(&mut self) -> Wish {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Wish::Reload,
            _ = terminate.recv() => Wish::Stop,
            _ = interrupt.recv() => Wish::Stop,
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

    async fn next(&mut self) -> Wish {
        _ = tokio::signal::ctrl_c().await;
        Wish::Stop
    }
}

/// sd_notify(3). Without systemd it does nothing.
fn tell_supervisor(state: &str) {
    #[cfg(unix)]
    if let Err(error) = sd_notify::notify(false, &[sd_notify::NotifyState::Custom(state)]) {
        tracing::warn!(%error, state, "systemd cannot be told");
    }
}
