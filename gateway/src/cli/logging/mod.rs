//! The log.
//!
//! An event passes the filter of `--log`, and then the limit on repeated errors. Its line goes to
//! standard error through a queue, so that a reader who stalls delays no call.

mod filter;
mod repeats;

use std::{error::Error, fmt, io::IsTerminal};

use iwf_common::printable;
use tracing::field::Field;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{field::MakeExt, fmt::format, prelude::*};

use self::repeats::Repeats;

/// How many lines wait for a stalled reader. Further lines are dropped.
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

/// Starts the log. Dropping the guard writes the lines that are still queued.
pub(super) fn start(filter: &str, format: Format) -> Result<WorkerGuard, Box<dyn Error>> {
    let filter = filter::parse(filter).map_err(|error| format!("--log: {error}"))?;
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).finish(std::io::stderr());
    // Neither format shows the module of a line, so moving a module changes no output.
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = match format {
        Format::Text => lines
            .with_ansi(std::io::stderr().is_terminal())
            .fmt_fields(format::debug_fn(write_field).delimited(" "))
            .boxed(),
        Format::Json => lines.json().flatten_event(true).with_current_span(false).boxed(),
    };
    tracing_subscriber::registry().with(filter).with(Repeats::start()?).with(lines).try_init()?;
    Ok(guard)
}

/// Sends panics through the log. The usual hook writes to standard error itself, and would wait
/// for a stalled reader.
pub(super) fn log_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = std::backtrace::Backtrace::capture();
        tracing::error!(%backtrace, "{panic}");
    }));
}

/// Writes one field of a text line. Values often come from the network, so they are escaped: they
/// must not be able to forge a line, or to send commands to a terminal.
fn write_field(
    line: &mut format::Writer<'_>,
    field: &Field,
    value: &dyn fmt::Debug,
) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    line.write_str(&printable::line(&format!("{value:?}")))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_value_can_neither_end_its_line_nor_reorder_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let subscriber = tracing_subscriber::fmt()
            .with_writer(Arc::new(file.reopen().unwrap()))
            .fmt_fields(format::debug_fn(write_field).delimited(" "))
            .finish();
        let name = "Löschzug\n\u{1b}[2J\u{202e}";
        tracing::subscriber::with_default(subscriber, || tracing::info!(%name, "heard"));
        let line = std::fs::read_to_string(file.path()).unwrap();
        assert!(line.ends_with("heard name=Löschzug\\n\\u{1b}[2J\\u{202e}\n"), "{line}");
    }
}
