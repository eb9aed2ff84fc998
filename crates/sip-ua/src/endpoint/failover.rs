//! Trying the next hop of a target when one has failed (RFC 3263 4.3).

use std::time::Instant;

use super::{ClientId, Endpoint, Outgoing, Slot, Usage};
use crate::{Method, Response, hop::Path, timers::Timer};

impl Endpoint {
    /// Limits how long a hop may stay silent while another is waiting. The RFC's 64 T1 is longer
    /// than any caller waits. An INVITE draws a 100 within 200 ms (RFC 3261 17.2.1), and has been
    /// sent three times after 4 T1. Any other request may draw none before 7 T1 (RFC 4320 4.1).
    pub(super) fn watch_for_silence(&mut self, now: Instant, id: ClientId, outgoing: &Outgoing) {
        if !outgoing.target.backups.is_empty() {
            let periods = if outgoing.request.method == Method::Invite { 4 } else { 8 };
            self.timers.set(Timer::Client(id, Slot::Patience), now + self.settings.t1 * periods);
        }
    }

    /// Moves a request that has failed with `failure` to its next hop. Returns false if it has
    /// none, or if the request has reached somebody after all.
    pub(super) fn fail_over(&mut self, outgoing: &mut Outgoing, failure: &Response) -> bool {
        let Some(&hop) = outgoing.target.backups.front() else { return false };
        let dialog = match outgoing.usage {
            Usage::Invite(id) => self.sessions.get_mut(&id).map(|session| &mut session.dialog),
            Usage::Subscribe(id) => self.subscriptions.get_mut(&id).map(|kept| &mut kept.dialog),
            _ => None,
        };
        let path = Path { hop, connection: None };
        match dialog {
            // A NOTIFY has made the dialog, so only the response to the SUBSCRIBE was lost.
            Some(dialog) if dialog.is_established() => return false,
            Some(dialog) => dialog.neighbour.path = path,
            None => {}
        }
        let (failed, status) = (outgoing.target.path.hop, failure.status());
        tracing::debug!(method = %outgoing.request.method, %failed, status, next = %hop, "failing over");
        outgoing.target.backups.pop_front();
        outgoing.target.path = path;
        outgoing.start_afresh(failure);
        true
    }
}
