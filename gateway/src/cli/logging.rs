//! Log lines go to standard error, through a queue, so that a stalled reader stalls no call.

use std::{error::Error, io::IsTerminal};

use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

/// Lines beyond these are dropped while the reader is stalled.
const QUEUED_LINES: usize = 10_000;

/// How log lines look.
#[derive(Debug, Clone, Copy, Default, clap::ValueEnum)]
pub(super) enum Format {
    /// For people.
    #[default]
    Text,
    /// One JSON object a line.
    Json,
}

pub(super) fn start(filter: &str, format: Format) -> Result<WorkerGuard, Box<dyn Error>> {
    let filter = EnvFilter::try_new(filter).map_err(|error| format!("--log: {error}"))?;
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).finish(std::io::stderr());
    let logger =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(writer).with_target(false);
    match format {
        Format::Text => logger.with_ansi(std::io::stderr().is_terminal()).try_init(),
        Format::Json => logger.json().flatten_event(true).with_current_span(false).try_init(),
    }
    .map_err(|error| error as Box<dyn Error>)?;
    Ok(guard)
}
