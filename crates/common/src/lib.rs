//! The few small things that every crate of `iwf` needs, so that each exists once.
//!
//! Nothing here does I/O or reads a clock. This crate supports the others, and is no interface of
//! its own: it changes with them.

pub mod printable;
mod secret;
mod timers;

pub use secret::Secret;
pub use timers::Timers;
