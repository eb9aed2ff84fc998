//! The upgrade of a call to an emergency or imminent peril, and its cancellation.
//!
//! Several members can declare the same urgency. The call keeps it until the last of them has
//! cancelled, or until a user with the `modify` right cancels it for all.

use std::time::Instant;

use crate::{
    LegId, McpttId, Urgency,
    floor::{Body, Request},
    flow::{CallType, CallTypeUpdate, Flow, InProgress, Modified, ModifyRequest, Refusal, User},
    system::{
        Output,
        context::Context,
        host::{HostedCall, State, setup::indicator},
    },
};

impl HostedCall {
    /// TS 24.379 12.1.3.3: a member cancels the emergency or imminent peril by a message.
    pub(in crate::system) fn end_in_progress(
        &mut self,
        cx: &mut Context,
        now: Instant,
        state: &InProgress,
    ) -> Result<(), Refusal> {
        if state.urgency != self.call_type.urgency() {
            return Ok(());
        }
        self.change_call_type(cx, now, &state.user.id, None, CallType::Normal)?;
        if let Some(&State::Joined(leg)) = self.state_of(&state.user.id) {
            self.correct_call_type(cx, leg, CallType::Emergency);
        }
        Ok(())
    }

    pub(super) fn modify_call_type(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: &ModifyRequest,
        call_type: CallType,
        named: Option<User>,
    ) -> Result<(), Refusal> {
        self.change_call_type(cx, now, &request.requester.id, named, call_type)?;
        self.confirm(cx, leg, request, Modified::default(), &[]);
        self.correct_call_type(cx, leg, call_type);
        if request.implicit_floor_request && call_type.urgency() > Urgency::Normal {
            self.arbiter.handle_message(now, leg, Body::Request(Request::default()).into());
        }
        Ok(())
    }

    /// Tells a member the call's type if it is not what they asked for. A success response has no
    /// way to say that.
    pub(in crate::system::host) fn correct_call_type(
        &self,
        cx: &mut Context,
        leg: LegId,
        asked: CallType,
    ) {
        if asked.urgency() != self.call_type.urgency() {
            let by = self.declarers.first().or(self.initiator.as_ref());
            let by = by.unwrap_or(&self.request.caller.id).clone().into();
            let update = CallTypeUpdate::new(by, self.group.clone(), self.call_type);
            cx.send(leg, Flow::CallTypeUpdate(update));
        }
    }

    /// Upgrades the call, adds `user` to those who declare its urgency, or cancels that.
    /// If `user` is a proxy, `named` is the user for whom it asks.
    pub(in crate::system::host) fn change_call_type(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        named: Option<User>,
        wanted: CallType,
    ) -> Result<(), Refusal> {
        let (profile, current) = (self.profile_of(cx, user), self.call_type.urgency());
        let before = self.call_type;
        match wanted.urgency() {
            _ if wanted == CallType::Broadcast => return Err(Refusal::NotModifiable),
            Urgency::Normal if current == Urgency::Normal => return Err(Refusal::NotModifiable),
            Urgency::Normal if !self.declarers.contains(user) && !profile.may_modify => {
                return Err(Refusal::MayNotModify);
            }
            Urgency::Normal => {
                // One user's cancellation does not end another's emergency.
                self.declarers.retain(|declarer| declarer != user && !profile.may_modify);
                let broadcast = self.request.options.is_broadcast();
                if self.declarers.is_empty() {
                    self.call_type = if broadcast { CallType::Broadcast } else { CallType::Normal };
                }
            }
            _ if !profile.may_declare_emergency => return Err(Refusal::MayNotDeclareEmergency),
            urgency if urgency < current => return Err(Refusal::ContradictoryIndicators),
            urgency => {
                // An emergency supersedes an imminent peril, and with it those who declared that.
                self.declarers.retain(|_| urgency == current);
                // A new declarer gets a whole hang time in which to be heard.
                if self.declarers.insert(user.clone()) {
                    self.arbiter.restart_hang_time(now);
                }
                self.call_type = wanted;
            }
        }
        let indicator = indicator(self.call_type, self.request.options.is_broadcast());
        self.arbiter.set_urgency(indicator, |member| self.declarers.contains(&member.user.id));
        let member = self.members.get(user).map(|member| member.user.clone());
        let by = named.or(member).unwrap_or_else(|| user.clone().into());
        self.follow_declarers(cx, now, user, &by);
        // The others are told of each declaration, so that they know who is in the emergency.
        if self.call_type != before || wanted.urgency() > Urgency::Normal {
            tracing::info!(call = %self.id, %user, call_type = ?self.call_type, "call type changed");
            if self.call_type != before {
                self.restart_duration(cx, now);
            }
            cx.outputs.push_back(Output::Declared(self.id, by.id.clone(), wanted.urgency()));
            self.announce_in_progress(cx, &by, current);
            let update = CallTypeUpdate::new(by, self.group.clone(), self.call_type);
            for (leg, _) in self.legs_to_notify().filter(|(_, member)| member.user.id != *user) {
                cx.send(leg, Flow::CallTypeUpdate(update.clone()));
            }
            if self.call_type != before {
                self.review_chat_members(now);
            }
        }
        Ok(())
    }
}
