//! The `iwf` command line.

mod call;
mod check;
mod demo;
mod ladder;
mod logging;
mod run;
mod status;
mod wav;

use std::{
    error::Error,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{CommandFactory, Parser, Subcommand};
use iwf_common::{Secret, printable};
use lmr_adapters::AdapterKind;

use crate::config::{self, Config};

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
            error
                .to_string()
                .lines()
                .for_each(|line| eprintln!("error: {}", printable::line(line)));
            ExitCode::FAILURE
        }
    }
}

fn execute(arguments: Arguments, kinds: &[AdapterKind]) -> Result<(), Box<dyn Error>> {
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

/// Prints a line. A reader that has gone away, as `head` does, is no reason to stop.
fn print(line: &str) {
    _ = writeln!(io::stdout(), "{line}");
}

/// A secret from a file, or else from the environment. An argument would show in `ps`.
fn secret(file: Option<&Path>, variable: &str) -> Result<Option<Secret>, String> {
    let read =
        |file: &Path| config::text::read(file).map_err(|why| format!("{} {why}", file.display()));
    let text =
        file.map(read).transpose()?.map(|file| file.text).or_else(|| std::env::var(variable).ok());
    Ok(text.map(|text| Secret::new(text.trim_end_matches('\n').to_owned())))
}
