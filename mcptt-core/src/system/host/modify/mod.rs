//! Modification of the participants or the criteria by an authorised user (TS 23.379 10.19.3.1.4,
//! 10.19.3.1.6, 10.19.3.2.6, 10.19.3.2.7).
//!
//! A request is checked whole before anything changes. The response goes out before the invitations
//! and removals that follow from it.

mod call_type;
mod preconfigured_group;

use std::time::Instant;

use super::{HostedCall, Origin, State};
use crate::{
    GroupId, LegId, McpttId,
    flow::{
        Flow, Modification, Modified, ModifyRequest, ModifyResponse, Refusal, ReleaseReason,
        SessionType,
    },
    system::{backoff::Backoff, context::Context},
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
            tracing::debug!(call = %self.id, %leg, %refusal, "modification refused");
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
        let is_allowed =
            |user: &McpttId| self.next_hop_to(cx, user).is_ok() && !cx.is_unknown(user);
        let (mut add, mut not_allowed): (Vec<_>, Vec<_>) = add.into_iter().partition(is_allowed);
        not_allowed.extend(self.take_those_without_keys(cx, &mut add, &remove));
        // A response lists those who are not allowed only in a partial success (table
        // 10.19.2.12-1). A request that would change nothing is a failure.
        if add.is_empty() && !remove.iter().any(|user| self.members.contains_key(user)) {
            return Err(if not_allowed.is_empty() {
                Refusal::NoParticipants
            } else {
                Refusal::MayNotParticipate
            });
        }
        tracing::debug!(call = %self.id, ?add, ?remove, ?not_allowed, "modifying participants");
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
        self.advance_setup(cx, now);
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
        let position = reported.or(self.request.options.location);
        let criteria = cx.resolve_for(self.call_type, text, position)?;
        self.confirm_criteria(cx);
        // Only one request waits for the partners at a time, so an earlier one has just been
        // answered.
        let known_group = self.preconfigured_group.clone();
        let delta = cx.select(now, &self.group, criteria);
        let delta = self.applicable(cx, &delta);
        let redetermined = self.redetermine_preconfigured_group(cx, &delta.added, &delta.removed);
        self.awaited_criteria =
            Some(AwaitedCriteria { leg, request: request.clone(), known_group });
        self.confirm_criteria_unless_waiting(cx);
        let except = [&delta.removed[..], std::slice::from_ref(&request.requester.id)].concat();
        if redetermined.is_some() {
            self.announce_preconfigured_group(cx, &except);
        }
        self.announce_criteria(cx, &except);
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
}
