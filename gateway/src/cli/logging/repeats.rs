//! Keeps repeated errors from flooding the log.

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
/// Lines of one kind that are written in a window.
const LINES: u64 = 20;

/// Where a line is logged, and its cause, so that a flood of one refusal does not hide another.
type Kind = (Identifier, String);

#[derive(Debug, Default)]
struct Tally {
    lines: u64,
    /// The words of the first line that was left out.
    message: String,
}

#[derive(Debug, Default, Clone)]
pub(super) struct Repeats(Arc<Mutex<HashMap<Kind, Tally>>>);

impl Repeats {
    pub(super) fn start() -> io::Result<Self> {
        let repeats = Self::default();
        let tallies = repeats.clone();
        thread::Builder::new().name("iwf-log".to_owned()).spawn(move || {
            loop {
                thread::sleep(WINDOW);
                tallies.end_window();
            }
        })?;
        Ok(repeats)
    }

    fn end_window(&self) {
        let tallies = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        for ((_, cause), Tally { lines, message }) in tallies {
            if lines > LINES {
                let cause = Some(cause).filter(|cause| !cause.is_empty());
                tracing::warn!(count = lines - LINES, like = message, cause, "lines were left out");
            }
        }
    }
}

impl<S: Subscriber> Layer<S> for Repeats {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let about = event.metadata();
        let is_error = *about.level() <= Level::WARN
            || (*about.level() == Level::INFO && about.fields().field("cause").is_some());
        if !is_error || about.target() == module_path!() {
            return true;
        }
        let kind = (about.callsite(), text_of(event, "cause"));
        let mut tallies = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let tally = tallies.entry(kind).or_default();
        tally.lines += 1;
        if tally.lines == LINES + 1 {
            tally.message = text_of(event, "message");
        }
        tally.lines <= LINES
    }
}

fn text_of(event: &Event<'_>, name: &'static str) -> String {
    let mut wanted = Wanted { name, text: String::new() };
    event.record(&mut wanted);
    wanted.text
}

struct Wanted {
    name: &'static str,
    text: String,
}

impl Visit for Wanted {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == self.name {
            self.text = format!("{value:?}");
        }
    }
}
