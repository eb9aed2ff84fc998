//! Log lines go to standard error, through a queue, so that a stalled reader stalls no call.

mod repeats;

use std::{
    error::Error,
    fmt::{self, Write},
    io::IsTerminal,
};

use tracing::field::Field;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{EnvFilter, field::MakeExt, fmt::format, prelude::*};

use self::repeats::Repeats;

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

/// The usual hook writes to standard error itself, and would wait for a stalled reader.
pub(super) fn log_panics() {
    std::panic::set_hook(Box::new(|panic| {
        let backtrace = std::backtrace::Backtrace::capture();
        tracing::error!(%backtrace, "{panic}");
    }));
}

/// Outside text cannot start a line, or steer a terminal.
fn write_field(
    line: &mut format::Writer<'_>,
    field: &Field,
    value: &dyn fmt::Debug,
) -> fmt::Result {
    if field.name() != "message" {
        write!(line, "{field}=")?;
    }
    write!(Escaped(line), "{value:?}")
}

struct Escaped<W>(W);

impl<W: Write> Write for Escaped<W> {
    fn write_str(&mut self, mut text: &str) -> fmt::Result {
        let breaks = |(_, c): &(_, char)| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
        while let Some((at, character)) = text.char_indices().find(breaks) {
            write!(self.0, "{}{}", &text[..at], character.escape_default())?;
            text = &text[at + character.len_utf8()..];
        }
        self.0.write_str(text)
    }
}
