//! Telling the host that a radio's leg is in an emergency, or no longer is (TS 23.283 10.6.2).
//!
//! A leg has one modify request open at a time, and only after it has joined. [`Declaration`] keeps
//! track of that request, and of the one that is to follow it.

use std::time::{Duration, Instant};

use mcptt_core::{
    LegId, Urgency,
    flow::{CallType, Flow, Modification, Modified, ModifyRequest},
    system::System,
};

use super::{Interworking, Subscriber, Timer};

/// How long emergency speech waits for the upgrade that lets it take the floor from others.
const UPGRADE_WAIT: Duration = Duration::from_secs(1);

/// What the host knows of an emergency on a leg.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Declaration {
    /// Nothing has been declared.
    #[default]
    None,
    /// The host is to be told once the leg has joined, or once its cancellation has been answered.
    Wanted,
    /// The call request or the upgrade that tells it is unanswered.
    Asked,
    /// That request is still unanswered, and the emergency has been cancelled since. The
    /// cancellation is sent when the host has answered.
    Withdrawn,
    /// The host has made the call an emergency, but has not reached anyone yet. It is asked again.
    Unconfirmed,
    Accepted,
    Refused,
    /// The request to make the call normal again is unanswered.
    Cancelling,
}

impl Interworking {
    /// Tells the host of the emergency of `radio` on a leg, unless it knows already.
    pub(super) fn upgrade_for(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        radio: Subscriber,
    ) {
        let user = self.identities.user(radio);
        // On the shared leg of a standing group, another radio's emergency is news to the host.
        if let Some(leg) =
            self.legs.get_mut(&id).filter(|leg| leg.standing.is_some() && user.is_some())
        {
            let is_news = std::mem::replace(&mut leg.declarer, user.clone()) != user;
            if is_news && leg.declaration == Declaration::Accepted {
                leg.declaration = Declaration::None;
            }
        }
        self.upgrade(now, system, id);
    }

    fn upgrade(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        match leg.declaration {
            Declaration::Asked | Declaration::Accepted => {}
            Declaration::Withdrawn => leg.declaration = Declaration::Asked,
            Declaration::Cancelling => leg.declaration = Declaration::Wanted,
            _ if !leg.has_joined() => leg.declaration = Declaration::Wanted,
            _ => {
                leg.declaration = Declaration::Asked;
                tracing::warn!(call = %leg.call, user = %leg.user, "emergency declared by radio");
                self.timers.set(Timer::Upgrade(id), now + UPGRADE_WAIT);
                self.request_call_type(now, system, id, CallType::Emergency);
            }
        }
    }

    /// Takes back what the leg has declared.
    pub(super) fn downgrade(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        match leg.declaration {
            Declaration::Unconfirmed | Declaration::Accepted => {
                leg.declaration = Declaration::Cancelling;
                tracing::debug!(call = %leg.call, leg = %id, "cancelling an emergency");
                self.request_call_type(now, system, id, CallType::Normal);
            }
            Declaration::Wanted | Declaration::Refused => leg.declaration = Declaration::None,
            Declaration::Asked => leg.declaration = Declaration::Withdrawn,
            Declaration::None | Declaration::Withdrawn | Declaration::Cancelling => {}
        }
    }

    fn request_call_type(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        wanted: CallType,
    ) {
        if let Some(leg) = self.legs.get(&id)
            && let Some(group) = leg.group.clone()
        {
            let request = ModifyRequest::new(
                leg.declarer.as_ref().unwrap_or(&leg.user).clone().into(),
                group,
                Modification::CallType(wanted),
            );
            system.handle_flow(now, id, Flow::ModifyRequest(request));
        }
    }

    /// Sends an upgrade or a cancellation that had to wait. Call it when a leg has joined, or its
    /// request is answered.
    pub(super) fn send_pending_call_type(&mut self, now: Instant, system: &mut System, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        if leg.declaration == Declaration::Wanted {
            self.upgrade(now, system, id);
        } else if leg.declaration == Declaration::Withdrawn {
            leg.declaration = Declaration::Accepted;
            self.downgrade(now, system, id);
        }
    }

    /// Takes the host's answer to an upgrade or a cancellation. `result` is None for a refusal.
    pub(super) fn handle_modify_response(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        result: Option<Modified>,
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let call = leg.call;
        tracing::debug!(%call, leg = %id, declaration = ?leg.declaration, accepted = result.is_some(), "modify response");
        match (leg.declaration, result.is_some()) {
            (Declaration::Asked, true) => {
                leg.declaration = match result.is_some_and(|modified| modified.unconfirmed) {
                    true => Declaration::Unconfirmed,
                    false => Declaration::Accepted,
                };
                self.handle_call_type(id, Urgency::Emergency);
                self.check_emergencies_reached(now, system, call);
            }
            (Declaration::Asked, false) => {
                leg.declaration = Declaration::Refused;
                tracing::warn!(%call, user = %leg.user, "the host refused the emergency");
            }
            (Declaration::Cancelling, true) => {
                leg.declaration = Declaration::None;
                self.handle_call_type(id, Urgency::Normal);
            }
            (Declaration::Withdrawn, true) => self.send_pending_call_type(now, system, id),
            (Declaration::Withdrawn | Declaration::Cancelling, false) => {
                leg.declaration = Declaration::None
            }
            _ => return self.send_pending_call_type(now, system, id),
        }
        self.timers.stop(&Timer::Upgrade(id));
        // Emergency speech has been waiting for this answer.
        self.request_floor(now, system, call);
    }

    /// The host has not answered an upgrade in time. It is checked for still having the call, and
    /// the speech asks for the floor without waiting any longer.
    pub(super) fn handle_upgrade_timeout(&mut self, now: Instant, system: &mut System, id: LegId) {
        self.check_host(system, id);
        if let Some(call) = self.legs.get(&id).map(|leg| leg.call) {
            self.request_floor(now, system, call);
        }
    }

    /// The call has this urgency now, as the host has told one leg.
    pub(super) fn handle_call_type(&mut self, id: LegId, urgency: Urgency) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let is_declared =
            matches!(leg.declaration, Declaration::Unconfirmed | Declaration::Accepted);
        // Someone else has cancelled the emergency, so the radio's next one is declared anew.
        if is_declared && urgency != Urgency::Emergency {
            leg.declaration = Declaration::None;
        }
        leg.urgency = urgency;
        let call = leg.call;
        self.review_urgency(call);
    }
}
