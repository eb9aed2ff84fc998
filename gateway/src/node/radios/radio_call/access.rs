//! Which call gets an address that two calls want.
//!
//! Emergency outranks imminent peril, which outranks normal. The lesser call loses only that address,
//! and goes on for its other members.

use std::time::Instant;

use iwf_speech::plan::LmrId;
use lmr_adapters::Destination;
use mcptt_core::{
    CallId, LegId, Urgency,
    flow::{Refusal, ReleaseReason, SessionType},
    system::System,
};

use super::RadioCall;
use crate::node::radios::{Interworking, Subscriber, channel::Address};

/// Decides which of two calls gets a radio or a talkgroup that both want. The greater one does.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::node::radios) struct Rank {
    pub urgency: Urgency,
    pub priority: u32,
}

impl Rank {
    /// The requested priority decides between calls of equal urgency. It is ignored in emergencies,
    /// so that one never displaces another.
    pub(in crate::node::radios) fn new(urgency: Urgency, requested_priority: Option<u32>) -> Self {
        let priority = requested_priority.filter(|_| urgency < Urgency::Emergency);
        Self { urgency, priority: priority.unwrap_or_default() }
    }
}

/// What a leg needs in order to reach its radio.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::node::radios) enum Access {
    /// Any talkgroup from the pool of this LMR system.
    Pool(LmrId),
    /// This address: a private call, an analog channel, or a particular talkgroup.
    Fixed(Address),
}

impl Interworking {
    pub(in crate::node::radios) fn rank_of(&self, call: CallId) -> Rank {
        let rank = |radio_call: &RadioCall| {
            Rank::new(radio_call.urgency, Some(radio_call.requested_priority))
        };
        self.radio_calls.get(&call).map(rank).unwrap_or_default()
    }

    /// How a radio or channel is reached in a call of this type.
    pub(in crate::node::radios) fn access(
        &self,
        subscriber: Subscriber,
        session_type: SessionType,
    ) -> Access {
        let lmr = self.lmrs.get(&subscriber.lmr);
        let private = lmr.is_some_and(|lmr| lmr.calls_radio_privately(session_type));
        match subscriber.radio {
            None => Access::Fixed(Address::new(subscriber.lmr, Destination::Everyone)),
            Some(radio) if private => {
                Access::Fixed(Address::new(subscriber.lmr, Destination::Radio(radio)))
            }
            Some(_) => Access::Pool(subscriber.lmr),
        }
    }

    /// The call that must be displaced for `call` to have `access`, or None if that is free. Fails
    /// if the holder's rank is not lower than `rank`. `call` is None for a call that is yet to
    /// start.
    pub(in crate::node::radios) fn call_to_displace(
        &self,
        access: Access,
        call: Option<CallId>,
        rank: Rank,
    ) -> Result<Option<CallId>, Refusal> {
        let (rival, refusal) = match access {
            Access::Pool(lmr) => {
                let pool = &self.lmrs.get(&lmr).ok_or(Refusal::UnknownUser)?.state.pool;
                if pool.can_serve(call) {
                    return Ok(None);
                }
                let weakest = pool.holders().min_by_key(|&holder| self.rank_of(holder));
                (weakest.ok_or(Refusal::PoolEmpty)?, Refusal::PoolEmpty)
            }
            Access::Fixed(address) => match self.call_on.get(&address) {
                Some(&holder) if Some(holder) != call => (holder, Refusal::Busy),
                _ => return Ok(None),
            },
        };
        if self.rank_of(rival) < rank { Ok(Some(rival)) } else { Err(refusal) }
    }

    /// Whether `access` is free once `leg` has left its call.
    pub(in crate::node::radios) fn is_only_holder(&self, leg: LegId, access: Access) -> bool {
        let radio_call = self.legs.get(&leg).and_then(|leg| self.radio_calls.get(&leg.call));
        radio_call.into_iter().flat_map(|radio_call| &radio_call.addresses).any(
            |(&address, legs)| {
                let is_it = match access {
                    Access::Pool(lmr) => {
                        address.lmr == lmr
                            && matches!(address.destination, Destination::Talkgroup(_))
                    }
                    Access::Fixed(fixed) => address == fixed,
                };
                is_it && *legs == [leg]
            },
        )
    }

    /// Gets `call` an address for `access`, and takes it from a lesser call if need be.
    pub(super) fn take_access(
        &mut self,
        now: Instant,
        system: &mut System,
        access: Access,
        call: CallId,
        rank: Rank,
    ) -> Result<Address, Refusal> {
        if let Some(rival) = self.call_to_displace(access, Some(call), rank)? {
            tracing::warn!(call = %rival, by = %call, "displaced by a more urgent call");
            // The other call holds a lease already, so this only looks its talkgroup up.
            let mut leased = |lmr| {
                self.lmrs
                    .get_mut(&lmr)?
                    .state
                    .pool
                    .lease(rival)
                    .map(|talkgroup| Address::new(lmr, Destination::Talkgroup(talkgroup)))
            };
            let wanted = match access {
                Access::Pool(lmr) => leased(lmr),
                Access::Fixed(address) => Some(address),
            };
            self.withdraw_addresses(
                now,
                system,
                rival,
                |address| Some(address) == wanted,
                ReleaseReason::Displaced,
            );
        }
        match access {
            Access::Fixed(address) => {
                // An emergency on an idle pool talkgroup needs that very talkgroup.
                if let (Some(lmr), Destination::Talkgroup(talkgroup)) =
                    (self.lmrs.get_mut(&address.lmr), address.destination)
                {
                    lmr.state.pool.reserve(call, talkgroup);
                    lmr.metrics.leased.set(lmr.state.pool.holders().len() as f64);
                }
                Ok(address)
            }
            Access::Pool(id) => {
                let lmr = self.lmrs.get_mut(&id).ok_or(Refusal::UnknownUser)?;
                let talkgroup = lmr.state.pool.lease(call).ok_or(Refusal::PoolEmpty)?;
                lmr.metrics.leased.set(lmr.state.pool.holders().len() as f64);
                Ok(Address::new(id, Destination::Talkgroup(talkgroup)))
            }
        }
    }
}
