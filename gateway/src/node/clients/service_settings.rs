//! The service settings that clients publish (TS 24.379 7.3.3, 7.3.4).
//!
//! This is the event state compositor of RFC 3903 6 for the poc-settings event package. A user has
//! one client here, so there is at most one publication for each user.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::{McpttId, wire::PocSettings};
use sip_ua::Request;

/// Some clients count a lifetime in signed 32-bit milliseconds. If they are granted 2^32 - 1
/// seconds, they publish again after each 200, and any other time over 24 days can hold up all
/// their timers. RFC 3903 6 lets a compositor grant less than was asked for.
const MAX_LIFETIME: Duration = Duration::from_hours(20 * 24);

#[derive(Debug)]
struct Publication {
    /// Its SIP-ETag, which each refresh and modification replaces.
    tag: String,
    document: PocSettings,
}

#[derive(Debug, Default)]
pub(super) struct ServiceSettings {
    publications: BTreeMap<McpttId, Publication>,
    expiries: Timers<McpttId>,
}

impl ServiceSettings {
    /// The settings of `user`, or else the defaults.
    pub(super) fn get(&self, now: Instant, user: &McpttId) -> PocSettings {
        self.current(now, user).map(|publication| publication.document.clone()).unwrap_or_default()
    }

    /// Whether the SIP-If-Match of `publish`, if it has one, names the publication of `user`.
    pub(super) fn matches(&self, now: Instant, user: &McpttId, publish: &Request) -> bool {
        let Some(tag) = publish.header("SIP-If-Match") else { return true };
        self.current(now, user).is_some_and(|publication| publication.tag == tag.trim())
    }

    /// A request can be handled just before a timer that is already due, so the time is checked.
    fn current(&self, now: Instant, user: &McpttId) -> Option<&Publication> {
        let expiry = self.expiries.deadline(user)?;
        self.publications.get(user).filter(|_| now < expiry)
    }

    /// Stores `document`, or without one keeps the earlier. Gives the lifetime that is granted,
    /// which is zero if the PUBLISH removes the settings.
    pub(super) fn handle_publish(
        &mut self,
        now: Instant,
        user: &McpttId,
        publish: &Request,
        document: Option<PocSettings>,
        tag: String,
    ) -> Duration {
        let lifetime = publish.expires().unwrap_or(MAX_LIFETIME).min(MAX_LIFETIME);
        let document = document.unwrap_or_else(|| self.get(now, user));
        if lifetime.is_zero() {
            tracing::debug!(%user, "service settings removed");
            self.remove(user);
        } else {
            let answer_mode = document.answer_mode;
            tracing::debug!(%user, ?answer_mode, ?lifetime, "service settings published");
            self.publications.insert(user.clone(), Publication { tag, document });
            self.expiries.set(user.clone(), now + lifetime);
        }
        lifetime
    }

    pub(super) fn remove(&mut self, user: &McpttId) {
        self.publications.remove(user);
        self.expiries.stop(user);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.next_deadline()
    }

    /// Removes the next publication that has expired, and gives its user.
    pub(super) fn poll_expired(&mut self, now: Instant) -> Option<McpttId> {
        let user = self.expiries.pop_due(now)?;
        tracing::debug!(%user, "service settings expired");
        self.publications.remove(&user);
        Some(user)
    }
}
