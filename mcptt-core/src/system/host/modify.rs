//! Modification by an authorised user (TS 23.379 10.19.3.1.4, 10.19.3.1.6, 10.19.3.2.6, 10.19.3.2.7),
//! and the upgrade and cancellation of an emergency or imminent peril.

use std::time::Instant;

use super::{HostedCall, Origin, State, setup::indicator};
use crate::{
    GroupId, LegId, McpttId, Urgency,
    floor::{Body, Request},
    flow::{
        CallType, CallTypeUpdate, Flow, Modification, Modified, ModifyRequest, ModifyResponse,
        Refusal, ReleaseReason, SessionType,
    },
    system::context::Context,
};

impl HostedCall {
    pub(super) fn handle_modify(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut request: ModifyRequest,
    ) {
        let Some(member) = self.member_on(leg) else { return };
        let joined = member.state == State::Joined(leg);
        request.requester = cx.sender(&member.user, Some(request.requester));
        let id = &request.requester.id;
        let outcome = match &request.modification {
            _ if request.group != self.group => Err(Refusal::NoSuchCall),
            _ if !joined => Err(Refusal::NotModifiable),
            &Modification::CallType(call_type) => {
                self.modify_call_type(cx, now, leg, &request, call_type)
            }
            _ if self.session_type() != SessionType::AdHoc => Err(Refusal::NotModifiable),
            _ if *id != self.initiator && !cx.settings.profile(id).may_modify => {
                Err(Refusal::MayNotModify)
            }
            Modification::Participants { add, remove } => {
                self.modify_participants(cx, now, leg, &request, add, remove)
            }
            Modification::Criteria(text) => self.modify_criteria(cx, now, leg, &request, text),
        };
        if let Err(refusal) = outcome {
            cx.send(leg, Flow::ModifyResponse(ModifyResponse::to(&request, Err(refusal))));
        }
    }

    /// Steps 3 and 3a: the requester has the new pre-configured group in the response, and the
    /// others in a notify.
    fn confirm(
        &self,
        cx: &mut Context,
        leg: LegId,
        request: &ModifyRequest,
        modified: Modified,
        leaving: &[McpttId],
    ) {
        let redetermined = modified.preconfigured_group.is_some();
        cx.send(leg, Flow::ModifyResponse(ModifyResponse::to(request, Ok(modified))));
        if redetermined {
            self.announce_preconfigured_group(
                cx,
                &[leaving, std::slice::from_ref(&request.requester.id)].concat(),
            );
        }
    }

    fn modify_participants(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: &ModifyRequest,
        add: &[McpttId],
        remove: &[McpttId],
    ) -> Result<(), Refusal> {
        let add = cx.expand_aliases(add.to_vec());
        let add: Vec<_> = add.iter().map(|user| self.latest_id(user)).collect();
        let remove: Vec<_> = remove.iter().map(|user| self.latest_id(user)).collect();
        if add.is_empty() && remove.is_empty() {
            return Err(Refusal::NoParticipants);
        }
        if remove.iter().any(|user| add.contains(user) || *user == request.requester.id) {
            return Err(Refusal::ContradictoryIndicators);
        }
        let newcomers =
            add.iter().filter(|user| !self.state_of(user).is_some_and(State::is_present)).count();
        // TS 24.379 17.4.5.1.1: removals are not subtracted first. The initiator does not count.
        if self.present().count() + newcomers > cx.settings.policy.max_participants + 1 {
            return Err(Refusal::TooManyParticipants);
        }
        let (add, not_allowed): (Vec<_>, Vec<_>) =
            add.into_iter().partition(|user| Self::way_to(cx, user).is_ok());
        let preconfigured_group = self.redetermine_preconfigured_group(cx, &add, &remove);
        self.confirm(cx, leg, request, Modified { not_allowed, preconfigured_group }, &remove);
        for user in &remove {
            self.dismiss(cx, now, user, ReleaseReason::Removed, State::Removed);
        }
        for user in add {
            self.members.entry(user.clone()).and_modify(|member| member.origin = Origin::Named);
            self.invite(cx, now, user, Origin::Named);
        }
        self.settle(cx, now);
        self.check_release_conditions(cx);
        Ok(())
    }

    fn modify_criteria(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: &ModifyRequest,
        text: &str,
    ) -> Result<(), Refusal> {
        if !cx.selections.contains_key(&self.group) {
            return Err(Refusal::NotModifiable);
        }
        let reported = cx.directory.position(now, &request.requester.id);
        let criteria = cx.resolve(text, reported.or(self.request.options.location))?;
        let delta = self.applicable(&cx.select(now, &self.group, criteria));
        let preconfigured_group =
            self.redetermine_preconfigured_group(cx, &delta.added, &delta.removed);
        self.confirm(
            cx,
            leg,
            request,
            Modified { preconfigured_group, ..Modified::default() },
            &delta.removed,
        );
        self.apply(cx, now, delta);
        Ok(())
    }

    fn modify_call_type(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        request: &ModifyRequest,
        call_type: CallType,
    ) -> Result<(), Refusal> {
        self.change_call_type(cx, now, &request.requester.id, call_type)?;
        self.confirm(cx, leg, request, Modified::default(), &[]);
        self.correct_call_type(cx, leg, call_type);
        if request.implicit_floor_request && call_type.urgency() > Urgency::Normal {
            self.arbiter.handle_message(now, leg, Body::Request(Request::default()).into());
        }
        Ok(())
    }

    /// A success does not say what type the call has, so whoever asked for another is told.
    pub(super) fn correct_call_type(&self, cx: &mut Context, leg: LegId, asked: CallType) {
        if asked.urgency() != self.call_type.urgency() {
            let by = self.declarers.first().unwrap_or(&self.initiator).clone().into();
            let update = CallTypeUpdate::new(by, self.group.clone(), self.call_type);
            cx.send(leg, Flow::CallTypeUpdate(update));
        }
    }

    /// Upgrades the call, adds `user` to those who declare its urgency, or cancels that.
    pub(super) fn change_call_type(
        &mut self,
        cx: &mut Context,
        now: Instant,
        user: &McpttId,
        wanted: CallType,
    ) -> Result<(), Refusal> {
        let (profile, current) = (cx.settings.profile(user), self.call_type.urgency());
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
                let broadcast = self.request.options.call_type == CallType::Broadcast;
                if self.declarers.is_empty() {
                    self.call_type = if broadcast { CallType::Broadcast } else { CallType::Normal };
                }
            }
            _ if !profile.may_declare_emergency => return Err(Refusal::MayNotDeclareEmergency),
            urgency if urgency < current => return Err(Refusal::ContradictoryIndicators),
            urgency => {
                self.declarers.retain(|_| urgency == current);
                self.declarers.insert(user.clone());
                self.call_type = wanted;
            }
        }
        self.arbiter.set_urgency(indicator(self.call_type), |member| {
            self.declarers.contains(&member.user.id)
        });
        if self.call_type != before {
            tracing::info!(call = %self.id, %user, call_type = ?self.call_type, "call type changed");
            self.restart_duration(cx, now);
            let by = self
                .members
                .get(user)
                .map_or_else(|| user.clone().into(), |member| member.user.clone());
            let update = CallTypeUpdate::new(by, self.group.clone(), self.call_type);
            for (leg, _) in self.to_be_told().filter(|(_, member)| member.user.id != *user) {
                cx.send(leg, Flow::CallTypeUpdate(update.clone()));
            }
        }
        Ok(())
    }

    /// Picks the first pre-configured group that admits everyone after a change, and gives it if
    /// it is a new one. If none admits them all, the call keeps the one that it has.
    pub(super) fn redetermine_preconfigured_group<'a>(
        &mut self,
        cx: &Context,
        added: impl IntoIterator<Item = &'a McpttId>,
        removed: &[McpttId],
    ) -> Option<GroupId> {
        if self.session_type() != SessionType::AdHoc || cx.settings.preconfigured_groups.is_empty()
        {
            return None;
        }
        let mut users: Vec<_> = added.into_iter().collect();
        users.extend(
            self.present().map(|member| &member.user.id).filter(|user| !removed.contains(user)),
        );
        let fitting = cx
            .settings
            .preconfigured_groups
            .iter()
            .find(|group| users.iter().all(|user| group.admits(user)));
        let chosen = Some(fitting?.id.clone())
            .filter(|chosen| self.preconfigured_group.as_ref() != Some(chosen))?;
        self.preconfigured_group = Some(chosen.clone());
        Some(chosen)
    }
}
