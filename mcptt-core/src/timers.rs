//! A table of deadlines, for state machines that own many timers and report only the earliest.

pub use iwf_common::Timers;
