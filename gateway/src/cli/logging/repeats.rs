//! Keeps repeated errors from flooding the log.
//!
//! Time is divided into windows. In each, only the first [`LINES`] lines of a kind are written, and
//! at its end one line says how many were left out.

use std::{
    collections::HashMap,
    fmt, io,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::Duration,
};

use tracing::{
    Event, Level, Subscriber,
    callsite::Identifier,
    field::{Field, Visit},
};
use tracing_subscriber::{Layer, layer::Context};

const WINDOW: Duration = Duration::from_secs(10);
/// How many lines of one kind are written in a window.
const LINES: u64 = 20;

/// The place in the code that logs a line, and its `cause` field. The cause is part of it so that
/// a flood of one refusal does not hide another.
type Kind = (Identifier, String);

#[derive(Debug, Default)]
struct Count {
    lines: u64,
    /// The message of the first line that was left out.
    message: String,
}

/// A layer that counts errors, and disables those over the limit.
#[derive(Debug, Default, Clone)]
pub(super) struct Repeats(Arc<Mutex<HashMap<Kind, Count>>>);

impl Repeats {
    /// Starts the thread that ends each window.
    pub(super) fn start() -> io::Result<Self> {
        let repeats = Self::default();
        let counts = repeats.clone();
        thread::Builder::new().name("iwf-log".to_owned()).spawn(move || {
            loop {
                thread::sleep(WINDOW);
                counts.end_window();
            }
        })?;
        Ok(repeats)
    }

    fn end_window(&self) {
        // The lock is released before anything is logged.
        let counts = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for ((_, cause), Count { lines, message }) in counts {
            if lines > LINES {
                let cause = Some(cause).filter(|cause| !cause.is_empty());
                tracing::warn!(count = lines - LINES, like = message, cause, "lines were left out");
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let metadata = event.metadata();
        // A refusal is logged at `info`, but a sender can provoke any number of them.
        let is_error = *metadata.level() <= Level::WARN
            || (*metadata.level() == Level::INFO && metadata.fields().field("cause").is_some());
        // The lines that report what was left out are never left out themselves.
        if !is_error || metadata.target() == module_path!() {
            return true;
        }
        let kind = (metadata.callsite(), text_of(event, "cause"));
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let count = counts.entry(kind).or_default();
        count.lines += 1;
        if count.lines == LINES + 1 {
            count.message = text_of(event, "message");
        }
        count.lines <= LINES
    }
}

/// The value of one field of an event, or nothing if it has no such field.
fn text_of(event: &Event<'_>, name: &'static str) -> String {
    let mut field = FieldText { name, text: String::new() };
    event.record(&mut field);
    field.text
}

struct FieldText {
    name: &'static str,
    text: String,
}

impl Visit for FieldText {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == self.name {
            self.text = format!("{value:?}");
        }
    }
}
