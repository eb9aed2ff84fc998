//! An invitation that finds its radio or the talkgroups taken by a call that may be dead.
//!
//! A host that has restarted has forgotten its earlier call, and sends no BYE for it. So the leg in
//! the way is checked, and an invitation from the same host waits for the outcome.

use std::time::{Duration, Instant};

use mcptt_core::{
    CallId, LegId,
    flow::{IwfAdHocGroupCallRequest, Refusal},
    system::System,
};

use super::{Interworking, Timer, patch::Access};

/// A little longer than a check may take.
const LONGEST_WAIT: Duration = Duration::from_secs(9);
/// The most calls that one invitation has checked.
const MOST_CHECKED: usize = 4;

#[derive(Debug)]
pub(super) struct Clash {
    request: IwfAdHocGroupCallRequest,
    /// The leg to the host that is being checked.
    doubted: LegId,
    until: Instant,
}

impl Interworking {
    /// The next leg to a host that is to be checked.
    pub(crate) fn poll_doubted(&mut self) -> Option<LegId> {
        self.doubted.pop_first()
    }

    /// Has the host's end of a radio's leg checked. Gives that leg, unless this node is the host.
    pub(super) fn doubt(&mut self, system: &System, leg: LegId) -> Option<LegId> {
        system.leg_to_host(leg).inspect(|&to_host| _ = self.doubted.insert(to_host))
    }

    /// Refuses an invitation, unless the call in its way has to be checked first. `until` is when
    /// an earlier wait would have ended.
    pub(super) fn refuse_unless_in_doubt(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        request: IwfAdHocGroupCallRequest,
        refusal: Refusal,
        until: Option<Instant>,
    ) {
        let until = until.unwrap_or(now + LONGEST_WAIT);
        let is_clash = matches!(refusal, Refusal::Busy | Refusal::PoolEmpty) && now < until;
        let in_the_way = if is_clash { self.legs_in_the_way(&request) } else { Vec::new() };
        let mut awaited = None;
        for leg in in_the_way {
            let group = self.legs.get(&leg).and_then(|leg| leg.group.as_ref());
            let same_host = group.is_some_and(|group| group.domain() == request.group.domain());
            let to_host = self.doubt(system, leg);
            awaited = awaited.or(to_host.filter(|_| same_host));
        }
        match awaited {
            Some(doubted) => {
                self.clashes.insert(id, Clash { request, doubted, until });
                self.timers.set(Timer::Clash(id), until);
            }
            None => super::invitation::respond(now, system, id, &request, Err(refusal)),
        }
    }

    fn legs_in_the_way(&self, request: &IwfAdHocGroupCallRequest) -> Vec<LegId> {
        let subscriber = request.invitee.as_ref().and_then(|user| self.identities.subscriber(user));
        if let Some(&leg) = subscriber.and_then(|subscriber| self.engaged.get(&subscriber)) {
            return vec![leg];
        }
        let holders = |access| -> Vec<CallId> {
            match access {
                Access::Fixed(way) => self.carrying.get(&way).copied().into_iter().collect(),
                Access::Pool(lmr) => {
                    self.lmrs.get(&lmr).into_iter().flat_map(|it| it.pool.holders()).collect()
                }
            }
        };
        let calls = self.accesses_for(request).into_iter().flat_map(holders);
        let first_leg = |call| self.patches.get(&call)?.ways.values().flatten().next().copied();
        let mut legs: Vec<_> = calls.filter_map(first_leg).collect();
        let host_of = |leg: &LegId| self.legs.get(leg)?.group.as_ref().map(|group| group.domain());
        legs.sort_by_key(|leg| host_of(leg) != Some(request.group.domain()));
        legs.truncate(MOST_CHECKED);
        legs
    }

    /// The host still has `to_host`, or cannot be asked, so the clash with it is a real one.
    pub(crate) fn handle_confirmed(&mut self, now: Instant, system: &mut System, to_host: LegId) {
        let waiting = self.clashes.iter().filter(|(_, clash)| clash.doubted == to_host);
        for id in waiting.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.clashes.entry(id).and_modify(|clash| clash.until = now);
            self.resume_invitation(now, system, id);
        }
    }

    /// A leg has gone, which may have been in the way of the invitations that wait.
    pub(super) fn review_clashes(&mut self, now: Instant) {
        for &id in self.clashes.keys() {
            self.timers.set(Timer::Clash(id), now);
        }
    }

    pub(super) fn resume_invitation(&mut self, now: Instant, system: &mut System, id: LegId) {
        if let Some(Clash { request, until, .. }) = self.forget_clash(id) {
            self.handle_invitation(now, system, id, request, Some(until));
        }
    }

    pub(super) fn forget_clash(&mut self, id: LegId) -> Option<Clash> {
        self.timers.stop(&Timer::Clash(id));
        self.clashes.remove(&id)
    }
}
