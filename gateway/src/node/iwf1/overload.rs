//! The limits on new requests, and what is shed at them.
//!
//! A request that begins something must pass the size of each table, its sender's rate and the
//! node's load. Emergency and imminent peril calls are exempt from the last two, and have a reserve
//! in the tables. Requests inside a dialog are never shed.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mcptt_core::{
    Urgency,
    flow::{Message, Refusal},
    system::Party,
};

use super::{Context, Iwf1, codec::details::CallDetails};

/// How many seconds' worth of requests a sender may bunch together.
const BURST: Duration = Duration::from_secs(1);

/// The `[limits]` table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub calls: usize,
    pub legs: usize,
    pub subscriptions: usize,
    pub connections: usize,
    /// Requests in a second, for each peer and each client.
    pub request_rate: u32,
    /// Signalling or speech is overloaded when it is busy for more of the time than this.
    pub busy_percent: u8,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            calls: 2000,
            legs: 20_000,
            subscriptions: 10_000,
            connections: 1024,
            request_rate: 2000,
            busy_percent: 85,
        }
    }
}

impl Limits {
    /// The limit on open transactions. A call leaves two, which each wait 32 s for retransmissions.
    fn transactions(&self) -> usize {
        (self.request_rate as usize * 2 * 32).max(100_000)
    }

    /// Sets the endpoint's own limits above ours. It cannot tell an emergency from other calls, so
    /// ours must be reached first.
    pub(super) fn configure(&self, sip: &mut sip_ua::Settings) {
        sip.max_transactions = with_reserve(self.transactions(), Urgency::Emergency);

        sip.max_dialogs = sip.max_dialogs.max(2 * (self.legs + self.subscriptions));
    }
}

/// An emergency or imminent peril may pass a limit by a tenth.
fn with_reserve(limit: usize, urgency: Urgency) -> usize {
    if urgency == Urgency::Normal { limit } else { limit + limit.div_ceil(10) }
}

#[derive(Debug, Default)]
pub(super) struct Load {
    /// The runtime has found signalling or speech too busy.
    busy: bool,
    /// For each sender, when its next request would be due if all had come at exactly the permitted
    /// rate. A sender may run ahead of that by [`BURST`].
    next_arrival: BTreeMap<Party, Instant>,
}

fn ensure(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    condition.then_some(()).ok_or(otherwise)
}

impl Iwf1 {
    /// While the node is busy, new calls of normal urgency are shed.
    pub(crate) fn set_busy(&mut self, busy: bool) {
        self.load.busy = busy;
        self.meters.overloaded.set(u8::from(busy));
    }

    /// The limits for an initial INVITE. A further leg of a running call belongs to that call, so
    /// neither the limit on calls nor the node's load sheds it.
    pub(super) fn check_invite_limits(
        &mut self,
        cx: &Context<'_>,
        from: &Party,
        details: &CallDetails,
    ) -> Result<(), Refusal> {
        let urgency = details.signalled.call_type.urgency();
        let joins = details.group.as_ref().is_some_and(|group| cx.procedures.has_call(group));
        let most = with_reserve(self.settings.limits.calls, urgency);
        ensure(joins || cx.procedures.call_count() < most, Refusal::TooManyCalls)?;
        self.check_leg_limits(urgency)?;
        match urgency {
            Urgency::Normal if joins => self.check_follow_up_limits(cx.now, from),
            Urgency::Normal => {
                ensure(!self.load.busy, Refusal::Overloaded)?;
                self.check_request_rate(cx.now, from)
            }
            Urgency::ImminentPeril | Urgency::Emergency => Ok(()),
        }
    }

    /// The limits for any new leg, in or out. A tenth of the media ports is kept for urgent calls.
    pub(super) fn check_leg_limits(&self, urgency: Urgency) -> Result<(), Refusal> {
        let (legs, legs_with_ports) = (self.settings.limits.legs, self.settings.legs_with_ports);
        ensure(self.legs.len() < with_reserve(legs, urgency), Refusal::TooManyLegs)?;
        let has_ports = self.legs.len() < legs_with_ports - legs_with_ports / 10;
        ensure(has_ports || urgency != Urgency::Normal, Refusal::NoPorts)
    }

    pub(super) fn check_subscription_limits(
        &mut self,
        now: Instant,
        from: &Party,
    ) -> Result<(), Refusal> {
        let open = self.endpoint.load().subscriptions;
        ensure(open < self.settings.limits.subscriptions, Refusal::TooManyOpen)?;
        self.check_request_rate(now, from)
    }

    /// The limits for a MESSAGE. Those about an emergency have none.
    pub(super) fn check_message_limits(
        &mut self,
        now: Instant,
        from: &Party,
        message: &Message,
    ) -> Result<(), Refusal> {
        match message {
            Message::Alert(_) | Message::AlertReceipt(_) | Message::InProgress(_) => Ok(()),
            _ => self.check_follow_up_limits(now, from),
        }
    }

    /// The limits for a request that begins neither a call nor a subscription. A peer sends these
    /// in bursts, such as one INVITE for each member of a call, so they do not count towards its
    /// rate. A client's do.
    pub(super) fn check_follow_up_limits(
        &mut self,
        now: Instant,
        from: &Party,
    ) -> Result<(), Refusal> {
        match from {
            Party::Peer(_) => self.check_transactions(),
            Party::User(_) => self.check_request_rate(now, from),
        }
    }

    /// Counts a request towards its sender's rate, unless it is refused.
    fn check_request_rate(&mut self, now: Instant, from: &Party) -> Result<(), Refusal> {
        self.check_transactions()?;
        let next_arrival = self.load.next_arrival.entry(from.clone()).or_insert(now);
        let next =
            now.max(*next_arrival) + Duration::from_secs(1) / self.settings.limits.request_rate;
        ensure(next <= now + BURST, Refusal::TooManyRequests)?;
        *next_arrival = next;
        Ok(())
    }

    fn check_transactions(&self) -> Result<(), Refusal> {
        let open = self.endpoint.load().transactions;
        ensure(open <= self.settings.limits.transactions(), Refusal::Overloaded)
    }
}
