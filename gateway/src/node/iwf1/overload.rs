//! What is turned away when there is too much. Emergencies go last, and dialogs are never touched.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use mcptt_core::{
    Urgency,
    flow::{Message, Refusal},
    system::Party,
};

use super::{Context, Iwf1, leg::Subject};

/// How many seconds' worth of requests a sender may bunch together.
const BURST: Duration = Duration::from_secs(1);

/// The `[limits]` table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    pub calls: usize,
    pub legs: usize,
    pub subscriptions: usize,
    pub connections: usize,
    /// For each peer and each client, in a second.
    pub request_rate: u32,
    /// Signalling or speech is overloaded when it is busy for more of the time than this.
    pub busy_percent: u8,
    /// Legs for which `[media]` has ports.
    pub legs_with_ports: usize,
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
            legs_with_ports: usize::MAX,
        }
    }
}

impl Limits {
    /// A call leaves two transactions, which each wait 32 s for retransmissions.
    fn transactions(&self) -> usize {
        (self.request_rate as usize * 2 * 32).max(100_000)
    }

    pub(super) fn configure(&self, sip: &mut sip_ua::Settings) {
        sip.max_transactions = with_reserve(self.transactions(), Urgency::Emergency);
        // Ours are the lower limits, so that they can tell an emergency from the rest.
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
    /// For each sender, when its requests so far would have come at exactly the rate.
    paced: BTreeMap<Party, Instant>,
}

fn ensure(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    condition.then_some(()).ok_or(otherwise)
}

impl Iwf1 {
    pub(crate) fn set_busy(&mut self, busy: bool) {
        self.load.busy = busy;
        self.meters.overloaded.set(u8::from(busy));
    }

    /// A further leg of a running call is part of that call, and is not shed.
    pub(super) fn make_room_for_invite(
        &mut self,
        cx: &Context<'_>,
        from: &Party,
        subject: &Subject,
    ) -> Result<(), Refusal> {
        let urgency = subject.known.call_type.urgency();
        let joins = subject.group.as_ref().is_some_and(|group| cx.procedures.has_call(group));
        let most = with_reserve(self.settings.limits.calls, urgency);
        ensure(joins || cx.procedures.call_count() < most, Refusal::TooManyCalls)?;
        self.check_room_for_leg(urgency)?;
        match urgency {
            Urgency::Normal if joins => self.make_room_to_go_on(cx.now, from),
            Urgency::Normal => {
                ensure(!self.load.busy, Refusal::Overloaded)?;
                self.make_room_to_begin(cx.now, from)
            }
            _ => Ok(()),
        }
    }

    /// A tenth of the media ports is kept for emergencies.
    pub(super) fn check_room_for_leg(&self, urgency: Urgency) -> Result<(), Refusal> {
        let Limits { legs, legs_with_ports, .. } = self.settings.limits;
        ensure(self.legs.len() < with_reserve(legs, urgency), Refusal::TooManyLegs)?;
        let has_ports = self.legs.len() < legs_with_ports - legs_with_ports / 10;
        ensure(has_ports || urgency != Urgency::Normal, Refusal::NoPorts)
    }

    pub(super) fn make_room_for_subscription(
        &mut self,
        now: Instant,
        from: &Party,
    ) -> Result<(), Refusal> {
        let open = self.endpoint.load().subscriptions;
        ensure(open < self.settings.limits.subscriptions, Refusal::TooManyOpen)?;
        self.make_room_to_begin(now, from)
    }

    pub(super) fn make_room_for_message(
        &mut self,
        now: Instant,
        from: &Party,
        message: &Message,
    ) -> Result<(), Refusal> {
        match message {
            Message::Alert(_) | Message::AlertReceipt(_) | Message::InProgress(_) => Ok(()),
            _ => self.make_room_to_go_on(now, from),
        }
    }

    /// What a peer says about running calls comes in bursts, and must not be lost to its rate.
    pub(super) fn make_room_to_go_on(&mut self, now: Instant, from: &Party) -> Result<(), Refusal> {
        match from {
            Party::Peer(_) => self.check_transactions(),
            Party::User(_) => self.make_room_to_begin(now, from),
        }
    }

    fn make_room_to_begin(&mut self, now: Instant, from: &Party) -> Result<(), Refusal> {
        self.check_transactions()?;
        let paced = self.load.paced.entry(from.clone()).or_insert(now);
        let next = now.max(*paced) + Duration::from_secs(1) / self.settings.limits.request_rate;
        ensure(next <= now + BURST, Refusal::TooManyRequests)?;
        *paced = next;
        Ok(())
    }

    fn check_transactions(&self) -> Result<(), Refusal> {
        let open = self.endpoint.load().transactions;
        ensure(open <= self.settings.limits.transactions(), Refusal::Overloaded)
    }
}
