//! The `iwf` command line.
//!
//! [`main`] parses the arguments, starts the log and runs one command.

// The commands are `run`, `check`, `status`, `call` and `demo`. They share `output`, `secret`,
// `ladder` and `wav`, which know nothing of the commands. No module uses this one.
mod call;
mod check;
mod demo;
mod ladder;
mod logging;
mod output;
mod run;
mod secret;
mod status;
mod wav;

use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};
use iwf_common::printable;
use lmr_adapters::AdapterKind;

use crate::config::Config;

/// A 3GPP interworking function between MCPTT and land mobile radio.
#[derive(Debug, Parser)]
#[command(name = "iwf", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// What to log: a level such as "debug", or a filter such as "info,sip_ua=debug".
    #[arg(long, global = true, env = "RUST_LOG", value_name = "FILTER")]
    log: Option<String>,
    /// How log lines look.
    #[arg(
        long,
        global = true,
        env = "IWF_LOG_FORMAT",
        value_name = "FORMAT",
        value_enum,
        default_value_t
    )]
    log_format: logging::Format,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a node. SIGHUP reloads it, and SIGTERM or SIGINT drains it.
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
        /// List the users of the file and of its roster, as they were understood.
        #[arg(long)]
        users: bool,
    },
    /// Make a call between simulated users on loopback, and record it in ./iwf-demo.
    Demo {
        /// What to show.
        #[arg(value_enum, default_value_t)]
        scenario: demo::Scenario,
    },
    /// Show a running node's links, peers and calls.
    Status(status::Arguments),
    /// Make a test call as an MCPTT client, and print its ladder.
    Call(call::Arguments),
    /// Print the completions for a shell.
    Completions {
        /// The shell.
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder.
    Manual {
        /// The folder.
        folder: PathBuf,
    },
}

/// Runs the command line, with these kinds of LMR system.
///
/// A program that brings its own adapter adds it to [`lmr_adapters::kinds`] and calls this.
pub fn main(kinds: &[AdapterKind]) -> ExitCode {
    match execute(Arguments::parse(), kinds) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A wrong configuration gives one line for each mistake.
            for line in error.to_string().lines() {
                eprintln!("error: {}", printable::line(line));
            }
            ExitCode::FAILURE
        }
    }
}

fn execute(arguments: Arguments, kinds: &[AdapterKind]) -> Result<(), Box<dyn Error>> {
    // The other commands print their results, and log lines would only get between them.
    let level = if matches!(arguments.command, Command::Run { .. }) { "info" } else { "error" };
    let _flushes_on_drop =
        logging::start(arguments.log.as_deref().unwrap_or(level), arguments.log_format)?;
    // Signalling has this one thread. Speech has threads of its own.
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match arguments.command {
        Command::Run { config } => runtime()?.block_on(run::run(Config::load(&config, kinds)?)),
        Command::Check { config, users } => check::run(&config, users, kinds),
        Command::Demo { scenario } => runtime()?.block_on(demo::run(scenario)),
        Command::Status(arguments) => status::run(arguments),
        Command::Call(arguments) => runtime()?.block_on(call::run(arguments)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "iwf", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Manual { folder } => Ok(clap_mangen::generate_to(Arguments::command(), folder)?),
    }
}
