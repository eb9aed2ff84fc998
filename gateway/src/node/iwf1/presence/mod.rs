//! Affiliations, functional aliases and service settings, by PUBLISH, SUBSCRIBE and NOTIFY.
//!
//! The node has two roles here:
//!
//! - It is the server for its clients, and for peers whose users are in its groups. `compositor.rs`
//!   takes their PUBLISH, and `notifier.rs` their SUBSCRIBE.
//! - It is a client of the peers that own its users' groups and aliases. `publisher.rs` sends
//!   PUBLISH to them, and subscribes to the result.
//!
//! Who is affiliated to what is kept by the procedures, and service settings by
//! [`Clients`](crate::node::clients::Clients). This module keeps entity tags and subscriptions.

mod compositor;
mod notifier;
mod publisher;

use self::{compositor::Compositor, notifier::Notifier, publisher::Publisher};

#[derive(Debug, Default)]
pub(super) struct Presence {
    compositor: Compositor,
    notifier: Notifier,
    publisher: Publisher,
}

impl Presence {
    /// How many subscriptions it has. They outlast calls, so they are no leftovers of one.
    #[cfg(test)]
    pub(super) fn subscriptions(&self) -> usize {
        self.notifier.len() + self.publisher.subscriptions()
    }
}
