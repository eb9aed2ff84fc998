//! Invitations that wait, because their radio or talkgroup is held by a call that may be dead.
//!
//! A host that has restarted has forgotten its earlier call, and sends no BYE for it. So before an
//! invitation is refused as busy, the node checks the SIP dialog of each call that blocks it. An
//! invitation from the same host waits for the outcome. If the dialog is gone, its legs are removed
//! and the invitation succeeds.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use mcptt_core::{
    CallId, LegId,
    flow::{IwfAdHocGroupCallRequest, Refusal},
    system::System,
};

use super::{Interworking, Timer, radio_call::Access};

/// How long an invitation may be pending, which is a little longer than a check may take.
const LONGEST_WAIT: Duration = Duration::from_secs(9);
/// The most calls that are checked for one invitation.
const MAX_CHECKED: usize = 4;

/// The checks of whether hosts still have their calls.
#[derive(Debug, Default)]
pub(super) struct HostChecks {
    /// The invitations that wait for a check, by their own leg.
    pub invitations: BTreeMap<LegId, PendingInvitation>,
    /// The legs to hosts that the node is still to check.
    due: BTreeSet<LegId>,
}

#[derive(Debug)]
pub(super) struct PendingInvitation {
    request: IwfAdHocGroupCallRequest,
    /// The leg to the host that is being checked.
    checked_leg: LegId,
    until: Instant,
}

impl Interworking {
    /// The next leg to a host whose dialog the node is to check. If the dialog is alive, the node
    /// calls [`Self::handle_leg_confirmed`]. Otherwise the system ends the call's legs.
    pub(crate) fn poll_leg_to_check(&mut self) -> Option<LegId> {
        self.checks.due.pop_first()
    }

    /// Asks for a check that the host still has a radio's leg. Returns the leg to that host, or
    /// None if this node is the host.
    pub(super) fn check_host(&mut self, system: &System, leg: LegId) -> Option<LegId> {
        let to_host = system.leg_to_host(leg)?;
        self.checks.due.insert(to_host);
        Some(to_host)
    }

    /// Refuses an invitation, unless a call that blocks it has to be checked first. `until` is the
    /// end of its wait, if it has been pending already.
    pub(super) fn refuse_unless_checking(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        request: IwfAdHocGroupCallRequest,
        refusal: Refusal,
        until: Option<Instant>,
    ) {
        let until = until.unwrap_or(now + LONGEST_WAIT);
        let is_blocked = matches!(refusal, Refusal::Busy | Refusal::PoolEmpty) && now < until;
        let blocking = if is_blocked { self.blocking_legs(&request) } else { Vec::new() };
        let mut awaited = None;
        for leg in blocking {
            let group = self.legs.get(&leg).and_then(|leg| leg.group.as_ref());
            let same_host = group.is_some_and(|group| group.domain() == request.group.domain());
            let to_host = self.check_host(system, leg);
            awaited = awaited.or(to_host.filter(|_| same_host));
        }
        match awaited {
            Some(checked_leg) => {
                tracing::debug!(leg = %id, checked = %checked_leg, "an invitation waits for a check");
                self.checks
                    .invitations
                    .insert(id, PendingInvitation { request, checked_leg, until });
                self.timers.set(Timer::PendingInvitation(id), until);
            }
            None => super::invitation::respond(now, system, id, &request, Err(refusal)),
        }
    }

    /// One leg of each call that holds what `request` needs. Calls of the same host come first.
    fn blocking_legs(&self, request: &IwfAdHocGroupCallRequest) -> Vec<LegId> {
        let subscriber = request.invitee.as_ref().and_then(|user| self.identities.subscriber(user));
        if let Some(&leg) = subscriber.and_then(|subscriber| self.leg_of_radio.get(&subscriber)) {
            return vec![leg];
        }
        let holders = |access| -> Vec<CallId> {
            match access {
                Access::Fixed(address) => self.call_on.get(&address).copied().into_iter().collect(),
                Access::Pool(lmr) => {
                    self.lmrs.get(&lmr).into_iter().flat_map(|it| it.state.pool.holders()).collect()
                }
            }
        };
        let calls = self.accesses_for(request).into_iter().flat_map(holders);
        let first_leg =
            |call| self.radio_calls.get(&call)?.addresses.values().flatten().next().copied();
        let mut legs: Vec<_> = calls.filter_map(first_leg).collect();
        let host_of = |leg: &LegId| self.legs.get(leg)?.group.as_ref().map(|group| group.domain());
        legs.sort_by_key(|leg| host_of(leg) != Some(request.group.domain()));
        legs.truncate(MAX_CHECKED);
        legs
    }

    /// The host still has `to_host`, or cannot be asked. The invitations that waited for this are
    /// tried once more, and refused if they are still blocked.
    pub(crate) fn handle_leg_confirmed(
        &mut self,
        now: Instant,
        system: &mut System,
        to_host: LegId,
    ) {
        let waiting =
            self.checks.invitations.iter().filter(|(_, pending)| pending.checked_leg == to_host);
        for id in waiting.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.checks.invitations.entry(id).and_modify(|pending| pending.until = now);
            self.resume_invitation(now, system, id);
        }
    }

    /// Tries the pending invitations again soon, because a leg that may have blocked them has gone.
    pub(super) fn retry_pending_invitations(&mut self, now: Instant) {
        for &id in self.checks.invitations.keys() {
            self.timers.set(Timer::PendingInvitation(id), now);
        }
    }

    pub(super) fn resume_invitation(&mut self, now: Instant, system: &mut System, id: LegId) {
        if let Some(PendingInvitation { request, until, .. }) = self.forget_pending_invitation(id) {
            self.handle_invitation(now, system, id, request, Some(until));
        }
    }

    pub(super) fn forget_pending_invitation(&mut self, id: LegId) -> Option<PendingInvitation> {
        self.timers.stop(&Timer::PendingInvitation(id));
        self.checks.invitations.remove(&id)
    }
}
