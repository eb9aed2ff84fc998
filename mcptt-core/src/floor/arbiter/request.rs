//! The decision on a floor request. The floor goes by urgency, then by priority, and then to whoever
//! asked first.

use std::time::Instant;

use super::{Arbiter, FloorRequest, Holder};
use crate::floor::{DenyCause, RevokeCause};

impl Arbiter {
    /// Grants, queues or denies a request.
    pub(super) fn request(&mut self, now: Instant, claim: &FloorRequest) -> Result<(), DenyCause> {
        if self.members.get(&claim.leg).is_none_or(|member| !member.may_talk()) {
            return Err(DenyCause::RECEIVE_ONLY);
        }
        if self.is_held_past_t2() && !self.is_holder(claim.leg) {
            self.queue.push_front(claim.clone());
            self.free(now);
            return Ok(());
        }
        match &self.holder {
            None if self.has_one_user() => return Err(DenyCause::ONLY_ONE_PARTICIPANT),
            None => {
                self.take(now, claim.clone());
                self.send_grant();
            }
            Some(holder) if holder.claim.leg != claim.leg => {
                // A higher priority alone only moves a request up the queue. To pre-empt, it must
                // be more urgent or have a pre-emptive priority.
                let pre_emptive = claim.rank() > holder.claim.rank()
                    && (claim.urgency > holder.claim.urgency
                        || claim.priority >= self.settings.pre_emptive_priority);
                let repeated = self.queue.front().is_some_and(|first| first.leg == claim.leg);
                self.enqueue(claim, pre_emptive)?;
                // The requester cannot be told to wait, and would give up before T3 expires.
                if pre_emptive && repeated && !self.has_queueing(claim.leg) {
                    self.free(now);
                } else if pre_emptive {
                    self.revoke(now, RevokeCause::PRE_EMPTED);
                }
            }
            Some(Holder { revoked: Some(_), .. }) => return Err(DenyCause::OTHER),
            // The first Floor Granted was lost.
            Some(_) => self.send_grant(),
        }
        Ok(())
    }

    /// A pre-emptive request waits for the revoked talker to stop, with or without queueing.
    fn enqueue(&mut self, claim: &FloorRequest, pre_emptive: bool) -> Result<(), DenyCause> {
        let queueing = self.has_queueing(claim.leg);
        let repeated =
            |queued: &FloorRequest| queued.leg == claim.leg && queued.rank() == claim.rank();
        // A repeated request keeps its place.
        if !self.queue.iter().any(repeated) {
            self.queue.retain(|queued| queued.leg != claim.leg);
            if !pre_emptive && !queueing {
                return Err(DenyCause::FLOOR_TAKEN);
            }
            if !pre_emptive && self.queue.len() >= usize::from(self.settings.queue_length) {
                return Err(DenyCause::QUEUE_FULL);
            }
            let position = self.queue.partition_point(|queued| queued.rank() >= claim.rank());
            tracing::debug!(call = %self.call, leg = %claim.leg, position = position + 1, pre_emptive, "floor request queued");
            self.queue.insert(position, claim.clone());
        }
        if queueing {
            self.send_position(claim.leg);
        }
        Ok(())
    }
}
