//! Trying the next hop of a target when one has failed (RFC 3263 4.3).

use std::time::Instant;

use tracing::debug;

use super::{ClientId, Endpoint, Outgoing, TimerKind, Usage};
use crate::{Method, Response, hop::Path, timers::Timer};

impl Endpoint {
    /// Limits how long a hop may stay silent, if there is another to try.
    ///
    /// Timers B and F take 64 T1, which is longer than any caller waits. An INVITE gets a 100
    /// within 200 ms (RFC 3261 17.2.1), and has been sent three times after 4 T1. Any other request
    /// may get no response before 7 T1 (RFC 4320 4.1), so it is given 8 T1.
    pub(super) fn start_failover_timer(&mut self, now: Instant, id: ClientId, outgoing: &Outgoing) {
        if !outgoing.target.backups.is_empty() {
            let periods = if outgoing.request.method == Method::Invite { 4 } else { 8 };
            self.timers.set(Timer::Client(id, TimerKind::Guard), now + self.settings.t1 * periods);
        }
    }

    /// Moves a request that has failed with `failure` to its next hop. Returns false if it has
    /// none, or if the request has reached somebody after all.
    pub(super) fn fail_over(&mut self, outgoing: &mut Outgoing, failure: &Response) -> bool {
        let Some(&hop) = outgoing.target.backups.front() else { return false };
        let dialog = match outgoing.usage {
            Usage::Invite(id) => self.sessions.get_mut(&id).map(|session| &mut session.dialog),
            Usage::Subscribe(id) => self.subscriptions.get_mut(&id).map(|kept| &mut kept.dialog),
            Usage::Unobserved
            | Usage::Standalone(_)
            | Usage::Modify(_)
            | Usage::InSession(..)
            | Usage::Check(_)
            | Usage::Prack(_)
            | Usage::Bye(_)
            | Usage::Notify(_)
            | Usage::Register(_) => None,
        };
        let path = Path { hop, connection: None };
        match dialog {
            // A NOTIFY has made the dialog, so only the response to the SUBSCRIBE was lost.
            Some(dialog) if dialog.is_established() => return false,
            Some(dialog) => dialog.first_hop.path = path,
            None => {}
        }
        let (failed, status) = (outgoing.target.path.hop, failure.status());
        debug!(
            call_id = outgoing.request.call_id(),
            method = %outgoing.request.method,
            %failed,
            status,
            next = %hop,
            "failing over"
        );
        outgoing.target.backups.pop_front();
        outgoing.target.path = path;
        outgoing.reset_for_next_hop(failure);
        true
    }
}
