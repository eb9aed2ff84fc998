//! Registration (RFC 3261 10): a client that keeps one alive, and what a registrar needs.

mod bindings;
mod client;
mod registrar;

use std::time::Duration;

pub use bindings::{Bindings, Contact};
pub(crate) use client::Registration;
pub use registrar::Binding;

use crate::{Content, NameAddr, message::seconds};

const DEFAULT_EXPIRES: Duration = Duration::from_secs(3600);

/// The `expires` parameter of `contact`, or else the Expires of its message.
fn lifetime(contact: Option<&NameAddr>, message: &Content) -> Option<Duration> {
    contact.and_then(|contact| seconds(&contact.parameter("expires")?)).or(message.expires())
}
