//! The `iwf` command line.

mod logging;

use std::{
    error::Error,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Parser, Subcommand};
use lmr_adapters::AdapterKind;

use crate::{Gateway, config::Config, demo};

/// A 3GPP interworking function between MCPTT and land mobile radio.
#[derive(Debug, Parser)]
#[command(name = "iwf", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// What to log: a level such as "debug", or a filter such as "info,sip_ua=debug".
    #[arg(long, global = true, env = "RUST_LOG", value_name = "FILTER")]
    log: Option<String>,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a node until SIGINT or SIGTERM.
    Run {
        /// The configuration file.
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Report every mistake in a configuration, without opening a socket.
    Check {
        /// The configuration file.
        #[arg(short, long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Make a call between simulated users on loopback, and record it in ./iwf-demo.
    Demo {
        /// What to show.
        #[arg(value_enum, default_value_t)]
        scenario: demo::Scenario,
    },
}

/// Runs the command line, with these kinds of LMR system.
///
/// A program that brings its own adapter adds it to [`lmr_adapters::kinds`] and calls this.
pub fn main(kinds: &[AdapterKind]) -> ExitCode {
    match execute(Arguments::parse(), kinds) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            error.to_string().lines().for_each(|line| eprintln!("error: {line}"));
            ExitCode::FAILURE
        }
    }
}

fn execute(arguments: Arguments, kinds: &[AdapterKind]) -> Result<(), Box<dyn Error>> {
    let level = if matches!(arguments.command, Command::Run { .. }) { "info" } else { "error" };
    let _flushes_on_drop = logging::start(arguments.log.as_deref().unwrap_or(level))?;
    // Signalling has this one thread. Speech has threads of its own.
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match arguments.command {
        Command::Run { config } => runtime()?.block_on(run(Config::load(&config, kinds)?)),
        Command::Check { config } => check(&config, kinds),
        Command::Demo { scenario } => runtime()?.block_on(demo::run(scenario)),
    }
}

fn check(path: &Path, kinds: &[AdapterKind]) -> Result<(), Box<dyn Error>> {
    let config = Config::load(path, kinds)?;
    config.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    println!(
        "{}: ok: domain {}, {} peers, {} LMR systems, {} users",
        path.display(),
        config.system.domain,
        config.system.peers.len(),
        config.adapters.len(),
        config.system.profiles.len(),
    );
    Ok(())
}

async fn run(config: Config) -> Result<(), Box<dyn Error>> {
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    let stop = stop_signal()?;
    let mut gateway = Gateway::start(config).await?;
    tokio::select! {
        () = stop => gateway.stop().await,
        () = gateway.failed() => return Err("the node stopped unexpectedly".into()),
    }
    Ok(())
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut term, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = term.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
