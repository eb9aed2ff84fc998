//! Every request is answered.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use iwf_speech::plan::Feed;
use mcptt_core::LegId;

use super::{Invariant::EveryRequestAnswered, Violation};
use crate::node::simulation::{cast::Host, trace::Head, world::World};

/// A client transaction gives up after this (RFC 3261 17.1.2.2).
const TRANSACTION: Duration = Duration::from_secs(32);
/// A partner waits for twice `answer_timeout`, since the host waits for its invitees.
const RINGING: Duration = Duration::from_secs(61);
/// A client whose node crashes after a provisional response waits for three minutes.
const CALLING: Duration = Duration::from_secs(32 + 180);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::node::simulation) enum Request {
    /// A SIP request that has reached a node. The node owes a final response.
    Sip(String),
    /// The node owes it a route or a discard.
    Transmission(Feed),
    /// A client's user is owed an outcome for this and the rest, unless the leg ends.
    Call(LegId),
    Modification(LegId),
    Subscription(LegId),
    Message,
}

/// The requests that have not been answered yet, with the time of each.
#[derive(Debug, Default)]
pub(in crate::node::simulation) struct OpenRequests {
    open: BTreeMap<(Host, Request), VecDeque<Instant>>,
    /// A retransmission is the same request.
    seen: BTreeSet<(Host, String)>,
}

impl OpenRequests {
    pub(in crate::node::simulation) fn ask(&mut self, now: Instant, host: Host, request: Request) {
        self.open.entry((host, request)).or_default().push_back(now);
    }

    pub(in crate::node::simulation) fn answer(&mut self, host: Host, request: &Request) {
        self.take(host, request.clone());
    }

    pub(in crate::node::simulation) fn end_leg(&mut self, host: Host, leg: LegId) {
        for request in [Request::Call, Request::Modification, Request::Subscription] {
            self.open.remove(&(host, request(leg)));
        }
    }

    /// After a restart, a host neither answers earlier requests nor waits for answers.
    pub(in crate::node::simulation) fn forget(&mut self, host: Host) {
        self.open.retain(|(of, _), _| *of != host);
        self.seen.retain(|(of, _)| *of != host);
    }

    fn take(&mut self, host: Host, request: Request) -> Option<Instant> {
        self.open.get_mut(&(host, request))?.pop_front()
    }
}

impl World {
    pub(in crate::node::simulation) fn note_request(&mut self, node: usize, message: &[u8]) {
        let (host, head) = (Host::Node(node), Head::of(message));
        if head.status().is_none() && !message.starts_with(b"ACK ") {
            let transaction = head.transaction();
            if self.open_requests.seen.insert((host, transaction.clone())) {
                self.open_requests.ask(self.now, host, Request::Sip(transaction));
            }
        }
    }

    /// The answer must come in time. Without faults it must also be the procedures' own, and not
    /// the 504 that the SIP layer sends in their place.
    pub(in crate::node::simulation) fn note_response(&mut self, node: usize, message: &[u8]) {
        let (host, head) = (Host::Node(node), Head::of(message));
        let Some(status @ 200..) = head.status() else { return };
        let transaction = head.transaction();
        let Some(asked) = self.open_requests.take(host, Request::Sip(transaction.clone())) else {
            return;
        };
        self.tally.count("SIP requests answered");
        let limit = if transaction.contains(" INVITE ") { RINGING } else { TRANSACTION };
        if self.now - asked > limit || (self.parameters.fault_free && status == 504) {
            let what =
                format!("{host} says {status} to {transaction} after {:?}", self.now - asked);
            self.violate(EveryRequestAnswered, what);
        }
    }

    pub(in crate::node::simulation) fn check_answers(&self) -> Result<(), Violation> {
        let overdue = |((_, request), asked): &(&(Host, Request), &VecDeque<Instant>)| {
            let limit = if let Request::Call(_) = request { CALLING } else { RINGING };
            asked.front().is_some_and(|asked| self.now - *asked > limit)
        };
        match self.open_requests.open.iter().find(overdue) {
            Some(((host, request), _)) => {
                Err(self.violation(EveryRequestAnswered, format!("{request:?} at {host}")))
            }
            None => Ok(()),
        }
    }
}
