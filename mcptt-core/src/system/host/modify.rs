//! Modification by an authorised user (TS 23.379 10.19.3.1.4, 10.19.3.1.6, 10.19.3.2.6, 10.19.3.2.7),
//! and the upgrade and cancellation of an emergency or imminent peril.

use std::time::Instant;

use super::{HostedCall, Origin, State, setup::indicator};
use crate::{
    GroupId, LegId, McpttId, Urgency,
    floor::{Body, Request},
    flow::{
        CallType, CallTypeUpdate, Flow, InProgress, Modification, Modified, ModifyRequest,
        ModifyResponse, Refusal, ReleaseReason, SessionType, User,
    },
    system::{Output, backoff::Backoff, context::Context},
};

/// A request for new criteria that have been put to the partners (10.19.3.2.7 step 3).
#[derive(Debug)]
pub(super) struct AwaitedCriteria {
    pub leg: LegId,
    request: ModifyRequest,
    /// The pre-configured group that the requester knows of.
    known_group: Option<GroupId>,
}

impl HostedCall {
    pub(super) fn handle_modify(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut request: ModifyRequest,
    ) {
        // Responses on one leg keep the order of their requests.
        if self.awaited_criteria.as_ref().is_some_and(|awaited| awaited.leg == leg) {
            self.confirm_criteria(cx);
        }
        let Some(member) = self.member_on(leg) else { return };
        let joined = member.state == State::Joined(leg);
        let named = cx.behind_proxy(&member.user.id, &request.requester);
        request.requester = cx.sender(&member.user, Some(request.requester));
        let id = &request.requester.id;
        let outcome = match &request.modification {
            _ if request.group != self.group => Err(Refusal::NoSuchCall),
            _ if !joined => Err(Refusal::NotModifiable),
            &Modification::CallType(call_type) => {
                self.modify_call_type(cx, now, leg, &request, call_type, named)
            }
            _ if self.session_type() != SessionType::AdHoc => Err(Refusal::NotModifiable),
            modification if !self.may_modify(cx, id, modification) => Err(Refusal::MayNotModify),
            Modification::Participants { add, remove } => {
                self.modify_participants(cx, now, leg, &request, add, remove)
            }
            Modification::Criteria(text) => self.modify_criteria(cx, now, leg, &request, text),
        };
        if let Err(refusal) = outcome {
            cx.send(leg, Flow::ModifyResponse(ModifyResponse::to(&request, Err(refusal))));
        }
    }

    /// New criteria move the group's emergency alert too (10.19.3.1.6 NOTE 2), so while there is
    /// one they are for its originator to set, and not for whoever started the call.
    fn may_modify(&self, cx: &Context, user: &McpttId, modification: &Modification) -> bool {
        let entitled = match (modification, cx.ad_hoc_alert(&self.group)) {
            (Modification::Criteria(_), Some(alert)) => alert.originator() == user,
            _ => self.is_initiator(user),
        };
        entitled || self.profile_of(cx, user).may_modify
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
        let remove = cx.expand_aliases(remove.to_vec());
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
        let is_allowed = |user: &McpttId| self.way_to(cx, user).is_ok() && !cx.is_unknown(user);
        let (mut add, mut not_allowed): (Vec<_>, Vec<_>) = add.into_iter().partition(is_allowed);
        not_allowed.extend(self.take_those_without_keys(cx, &mut add, &remove));
        // Table 10.19.2.12-1 has the list for a partial success, which this would not be.
        if add.is_empty() && !remove.iter().any(|user| self.members.contains_key(user)) {
            return Err(if not_allowed.is_empty() {
                Refusal::NoParticipants
            } else {
                Refusal::MayNotParticipate
            });
        }
        let preconfigured_group = self.redetermine_preconfigured_group(cx, &add, &remove);
        self.confirm(
            cx,
            leg,
            request,
            Modified { not_allowed, preconfigured_group, ..Modified::default() },
            &remove,
        );
        for user in &remove {
            self.dismiss(cx, now, user, ReleaseReason::Removed, State::Removed);
        }
        for mut user in add {
            // A migrant who is not in the call may have moved on since.
            if self.state_of(&user).is_some_and(|state| !state.is_present()) {
                user = self.return_to_primary_id(&user);
            }
            if let Some(member) = self.members.get_mut(&user) {
                member.origin = Origin::Named;
                // The requester is to hear how this invitation ends, as of any first one.
                if !matches!(member.state, State::Joined(_)) {
                    (member.backoff, member.missing_since) = (Backoff::default(), None);
                }
            }
            self.invite(cx, now, user, Origin::Named);
        }
        self.settle(cx, now);
        Ok(())
    }

    /// An encrypted call has the keys of its pre-configured group. Takes out of `add` those who share
    /// no such group with the members and with those before them in the list.
    fn take_those_without_keys(
        &self,
        cx: &Context,
        add: &mut Vec<McpttId>,
        remove: &[McpttId],
    ) -> Vec<McpttId> {
        if !self.request.sdp_offer.encrypted || self.preconfigured_group.is_none() {
            return Vec::new();
        }
        let staying = || self.present().map(|it| &it.user.id).filter(|user| !remove.contains(user));
        let groups = cx.settings.preconfigured_groups.iter();
        let mut groups: Vec<_> =
            groups.filter(|group| staying().all(|it| group.admits(it))).collect();
        let has_no_keys = |user: &mut McpttId| {
            let is_admitted = groups.iter().any(|group| group.admits(user));
            groups.retain(|group| !is_admitted || group.admits(user));
            !is_admitted && !groups.is_empty()
        };
        add.extract_if(.., has_no_keys).collect()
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
        let position = reported.or(self.request.options.location);
        let criteria = cx.resolve_for(self.call_type, text, position)?;
        self.confirm_criteria(cx);
        let known_group = self.preconfigured_group.clone();
        let delta = cx.select(now, &self.group, criteria);
        let delta = self.applicable(cx, &delta);
        let redetermined = self.redetermine_preconfigured_group(cx, &delta.added, &delta.removed);
        self.awaited_criteria =
            Some(AwaitedCriteria { leg, request: request.clone(), known_group });
        self.confirm_criteria_unless_waiting(cx);
        let untold = [&delta.removed[..], std::slice::from_ref(&request.requester.id)].concat();
        if redetermined.is_some() {
            self.announce_preconfigured_group(cx, &untold);
        }
        self.announce_criteria(cx, &untold);
        self.apply(cx, now, delta);
        Ok(())
    }

    /// 10.19.3.2.7 step 4: the response waits for the partners, for `userlist_timeout` at most,
    /// since their users may need another pre-configured group.
    pub(super) fn confirm_criteria_unless_waiting(&mut self, cx: &mut Context) {
        if !cx.selections.get(&self.group).is_some_and(|selection| selection.is_waiting()) {
            self.confirm_criteria(cx);
        }
    }

    /// Responds to the request for new criteria, if one is open.
    pub(super) fn confirm_criteria(&mut self, cx: &mut Context) {
        let Some(awaited) = self.awaited_criteria.take() else { return };
        let preconfigured_group = self
            .preconfigured_group
            .clone()
            .filter(|group| Some(group) != awaited.known_group.as_ref());
        let modified = Modified { preconfigured_group, ..Modified::default() };
        cx.send(
            awaited.leg,
            Flow::ModifyResponse(ModifyResponse::to(&awaited.request, Ok(modified))),
        );
    }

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

    fn modify_call_type(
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

    /// A success does not say what type the call has, so whoever asked for another is told.
    pub(super) fn correct_call_type(&self, cx: &mut Context, leg: LegId, asked: CallType) {
        if asked.urgency() != self.call_type.urgency() {
            let by = self.declarers.first().or(self.initiator.as_ref());
            let by = by.unwrap_or(&self.request.caller.id).clone().into();
            let update = CallTypeUpdate::new(by, self.group.clone(), self.call_type);
            cx.send(leg, Flow::CallTypeUpdate(update));
        }
    }

    /// Upgrades the call, adds `user` to those who declare its urgency, or cancels that.
    /// If `user` is a proxy, `named` is the user for whom it asks.
    pub(super) fn change_call_type(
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
            for (leg, _) in self.to_be_told().filter(|(_, member)| member.user.id != *user) {
                cx.send(leg, Flow::CallTypeUpdate(update.clone()));
            }
            if self.call_type != before {
                self.review_chat_members(now);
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
        let fitting = self.fitting_preconfigured_group(cx, added, removed);
        let chosen = fitting.filter(|chosen| self.preconfigured_group.as_ref() != Some(chosen))?;
        self.preconfigured_group = Some(chosen.clone());
        Some(chosen)
    }

    pub(super) fn fitting_preconfigured_group<'a>(
        &self,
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
        fitting.map(|group| group.id.clone())
    }
}
