//! Call setup (TS 23.379 10.19.3.1.1, 10.19.3.1.3).
//!
//! The initiator gets a request return at once, and the members are invited. The initiator is
//! answered when the first of them accepts, or when all who must acknowledge have accepted or
//! failed. Those who accept earlier wait in `State::Accepted`, so that the initiator's implicit
//! floor request is the first.

use std::{collections::BTreeSet, time::Instant};

use super::{HostedCall, Member, Origin, State, Timer, authorise::affiliated_as};
use crate::{
    CallId, FunctionalAlias, LegId, McpttId, Urgency,
    floor::{self, Arbiter, Indicator},
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, Participants, Refusal,
        ReleaseReason, RequestReturn, SessionType, User,
    },
    media::{FloorParameters, MediaParameters},
    random::Random,
    system::{Party, context::Context},
};

/// The Floor Indicator of a call, which can say both broadcast and urgent (TS 24.380 8.2.3.15).
pub(super) fn indicator(call_type: CallType, broadcast: bool) -> Indicator {
    match (call_type.urgency(), broadcast) {
        (Urgency::Normal, true) => Indicator::BROADCAST,
        (urgency, true) => Indicator(Indicator::BROADCAST.0 | Indicator::from(urgency).0),
        (urgency, false) => urgency.into(),
    }
}

impl HostedCall {
    /// Checks the request and forms the group. Nothing is sent until [`Self::start`].
    pub(in crate::system) fn new(
        cx: &mut Context,
        now: Instant,
        id: CallId,
        from: &Party,
        request: &AdHocGroupCallRequest,
    ) -> Result<Self, Refusal> {
        let caller = cx.verified(request.caller.clone());
        let mut initiator = caller.id.clone();
        let mut first_criteria = None;
        match &request.participants {
            Participants::Criteria(text) => {
                cx.check_room_to_watch(request.options.call_type)?;
                first_criteria = Some(cx.resolve_for(
                    request.options.call_type,
                    text,
                    request.options.location.or(cx.directory.position(now, &caller.id)),
                )?);
            }
            Participants::Group(group) => {
                // An ad hoc group without a call exists only for an emergency alert. Its originator
                // and those who were alerted may call it.
                let open = cx.ad_hoc_alert(group).ok_or(Refusal::UnknownGroup)?;
                if *open.originator() != caller.id && !open.alerted().any(|user| *user == caller.id)
                {
                    return Err(Refusal::MayNotParticipate);
                }
            }
            Participants::Prearranged(group) => {
                initiator = affiliated_as(cx, from, request, group)?
            }
            Participants::List(_) | Participants::Private(_) => {}
        }
        let call_type = request.options.call_type;
        let mut request = AdHocGroupCallRequest { caller, ..request.clone() };
        cx.settings.profile(&request.caller.id).restrict(&mut request.options);
        let indicator = indicator(call_type, request.options.is_broadcast());
        let instance = cx.random.next();
        // A radio cannot listen while it talks, so it needs the floor whatever the offer says.
        let is_radio = |user: &McpttId| cx.is_radio(user);
        let is_full_duplex = request.sdp_offer.floor.is_none()
            && matches!(&request.participants, Participants::Private(callee)
                if !cx.expand_aliases(vec![callee.clone()]).iter().any(is_radio));
        Ok(Self {
            id,
            instance,
            group: request.participants.group().cloned().map_or_else(|| cx.new_group(), Ok)?,
            request,
            declarers: (call_type.urgency() > Urgency::Normal)
                .then(|| initiator.clone())
                .into_iter()
                .collect(),
            initiator: Some(initiator),
            has_started: false,
            first_criteria,
            awaited_criteria: None,
            preconfigured_group: None,
            call_type,
            members: Default::default(),
            by_leg: Default::default(),
            subscribers: Default::default(),
            subscription_of: Default::default(),
            roster_changed: false,
            members_changed: false,
            redirections: Vec::new(),
            moves: Default::default(),
            caller_is_refused: false,
            failures: Vec::new(),
            other_holders: Default::default(),
            is_full_duplex,
            refusal: None,
            arbiter: Arbiter::new(id, cx.settings.floor, indicator, Random(cx.random.next())),
            timers: Default::default(),
            ended: None,
        })
    }

    /// Steps 3 and 4: the request return, then the invitations.
    pub(super) fn start(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        self.has_started = true;
        let Some(initiator) = self.initiator.clone() else { return };
        // A proxy does not take on the functional alias of the caller behind it.
        let user = if initiator == self.request.caller.id {
            self.request.caller.clone()
        } else {
            initiator.clone().into()
        };
        self.add_member(user, Origin::Named);
        self.set_state(cx, now, &initiator, State::Calling(leg));
        self.restart_duration(cx, now);

        let invitees = self.first_invitees(cx, now);
        self.redetermine_preconfigured_group(cx, invitees.iter().map(|(user, _)| user), &[]);
        if self.session_type() == SessionType::AdHoc {
            let mut request_return =
                RequestReturn::new(self.request.caller.id.clone(), self.group.clone());
            request_return.preconfigured_group = self.preconfigured_group.clone();
            cx.send(leg, Flow::RequestReturn(request_return));
        }
        for (user, origin) in invitees {
            self.invite(cx, now, user, origin);
        }
        self.advance_setup(cx, now);
    }

    /// Whom to invite at the start, each once, and why they belong to the call.
    fn first_invitees(&mut self, cx: &mut Context, now: Instant) -> Vec<(McpttId, Origin)> {
        if let Some(criteria) = self.first_criteria.take() {
            cx.select(now, &self.group, criteria);
        }
        let with = |origin| move |user: McpttId| (user, origin);
        let mut invitees: Vec<_> =
            self.request.required.iter().cloned().map(with(Origin::Named)).collect();
        let selection = cx.selections.get(&self.group);
        invitees.extend(
            selection
                .into_iter()
                .flat_map(|selection| selection.matches())
                .cloned()
                .map(with(Origin::Eligible)),
        );
        match &self.request.participants {
            Participants::List(list) => invitees
                .extend(cx.expand_aliases(list.clone()).into_iter().map(with(Origin::Named))),
            // Of those who share a functional alias, one is called at a time, the available first.
            Participants::Private(callee) => {
                let holders = cx.expand_aliases(vec![callee.clone()]).into_iter();
                let mut others: Vec<_> = holders.filter(|user| !self.is_initiator(user)).collect();
                others.sort_by_key(|user| !cx.is_available(user));
                self.other_holders = others.into();
                let callee = self.other_holders.pop_front();
                invitees = callee.map(with(Origin::Named)).into_iter().collect();
            }
            Participants::Criteria(_) => {}
            Participants::Group(group) => {
                // If the alert has criteria, its recipients are among the matches already. The
                // originator is always called.
                let listed = cx.ad_hoc_alert(group).into_iter().flat_map(|open| {
                    open.alerted().filter(|_| selection.is_none()).chain([open.originator()])
                });
                invitees.splice(0..0, listed.cloned().map(with(Origin::Named)));
            }
            Participants::Prearranged(group) => {
                invitees = cx
                    .affiliated
                    .get(group)
                    .into_iter()
                    .flatten()
                    .cloned()
                    .map(with(Origin::Eligible))
                    .collect();
                let constituents = cx
                    .settings
                    .group(group.as_str())
                    .into_iter()
                    .flat_map(|group| &group.constituents);
                invitees.extend(
                    constituents
                        .filter_map(|group| group.as_str().parse().ok())
                        .map(with(Origin::Constituent)),
                );
            }
        }
        let mut seen = BTreeSet::from([self.request.caller.id.clone()]);
        seen.extend(self.initiator.clone());
        invitees.retain(|(user, _)| self.should_invite(cx, user) && seen.insert(user.clone()));
        invitees
    }

    /// Makes `user` a member without a leg, unless they are a member already.
    pub(super) fn add_member(&mut self, user: User, origin: Origin) {
        let (former_ids, primary_id, visited_id, backoff) = Default::default();
        let state = State::Absent;
        let member = Member {
            user: user.clone(),
            origin,
            state,
            former_ids,
            primary_id,
            visited_id,
            opted_out_at: None,
            missing_since: None,
            caller_refusals: 0,
            is_lost: false,
            backoff,
        };
        self.members.entry(user.id).or_insert(member);
    }

    /// Starts the maximum duration afresh, for the type that the call has now. An idle session has
    /// none.
    pub(super) fn restart_duration(&mut self, cx: &Context, now: Instant) {
        let policy = &cx.settings.policy;
        let urgent = self.call_type.urgency() > Urgency::Normal;
        if self.is_idle_session() {
            return self.timers.stop(&Timer::End);
        }
        self.timers.set(
            Timer::End,
            now + if urgent { policy.max_emergency_duration } else { policy.max_duration },
        );
    }

    /// Step 5: an invitee accepts, perhaps under a functional alias.
    pub(super) fn accept(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        floor: Option<FloorParameters>,
        functional_alias: Option<FunctionalAlias>,
    ) {
        let Some(id) = self.by_leg.get(&leg).cloned() else { return };
        let user = cx.verified(User { id: id.clone(), functional_alias });
        self.members.entry(id.clone()).and_modify(|member| member.user = user);
        self.set_state(cx, now, &id, State::Accepted(leg, floor));
        self.advance_setup(cx, now);
    }

    /// Establishes or abandons the call when its time has come, and admits those who have accepted.
    pub(super) fn advance_setup(&mut self, cx: &mut Context, now: Instant) {
        if self.calling().is_some() {
            self.call_next_holder(cx, now);
            let accepted = |state: &State| matches!(state, State::Accepted(..));
            let required = || {
                self.request
                    .required
                    .iter()
                    .filter(|user| !self.is_initiator(user))
                    .filter_map(|user| self.members.get(&self.latest_id(user)))
            };
            let awaited = required().any(|member| member.counts() && !accepted(&member.state));
            let missing = required().any(|member| !member.counts());
            if missing && cx.settings.policy.abandon_without_required {
                return self.abandon(cx, Refusal::RequiredUserMissing);
            }
            let anyone_accepted = self.members.values().any(|member| accepted(&member.state));
            if awaited || !(anyone_accepted || self.is_idle_session()) {
                // Nobody is left who might accept.
                if !self.is_inviting(cx) {
                    let refusal = self.refusal_for_initiator();
                    self.abandon(cx, refusal);
                }
                return;
            }
            tracing::debug!(call = %self.id, required_missing = missing, "call established");
            self.establish(cx, now, missing);
        }
        let accepted = self.members.values().filter_map(|member| match member.state {
            State::Accepted(leg, floor) => Some((member.user.id.clone(), leg, floor)),
            _ => None,
        });
        for (user, leg, floor) in accepted.collect::<Vec<_>>() {
            self.set_state(cx, now, &user, State::Joined(leg));
            self.arbiter.join(now, leg, self.floor_member(cx, &user, floor));
            self.announce_joining(cx, user);
        }
        self.report_redirections(cx);
        self.report_failures(cx);
    }

    /// If the callee of a private call has failed, calls another holder of the functional alias.
    fn call_next_holder(&mut self, cx: &mut Context, now: Instant) {
        // The caller is one of those present.
        while !self.other_holders.is_empty() && self.present().count() < 2 {
            // A private call has two parties, so whoever has failed is not tried again.
            let callees = self.members.keys().filter(|user| !self.is_initiator(user));
            for user in callees.cloned().collect::<Vec<_>>() {
                self.dismiss(cx, now, &user, ReleaseReason::NoAnswer, State::Absent);
                self.members.remove(&user);
            }
            if let Some(holder) = self.other_holders.pop_front() {
                tracing::debug!(call = %self.id, %holder, "calling the alias's next holder");
                self.invite(cx, now, holder, Origin::Named);
            }
        }
    }

    /// The refusal for the initiator of a call that nobody has joined.
    fn refusal_for_initiator(&self) -> Refusal {
        // A mistyped ID says less about why the call failed than any other refusal.
        let best = self
            .failures
            .iter()
            .map(|(_, refusal)| refusal)
            .min_by_key(|refusal| refusal.status() == 404);
        best.cloned().unwrap_or(match self.session_type() {
            SessionType::Prearranged => Refusal::NobodyAffiliated,
            _ => Refusal::NoParticipants,
        })
    }

    /// Ends a call that has not been established.
    pub(super) fn abandon(&mut self, cx: &mut Context, refusal: Refusal) {
        tracing::debug!(call = %self.id, %refusal, "call abandoned");
        self.refuse_initiator(cx, refusal);
        self.release_for(cx, None, ReleaseReason::NoAnswer);
    }

    pub(super) fn refuse_initiator(&mut self, cx: &mut Context, refusal: Refusal) {
        if let Some(leg) = self.calling() {
            self.refusal.get_or_insert(refusal.clone());
            cx.respond(
                leg,
                AdHocGroupCallResponse::new(
                    self.request.caller.clone(),
                    Some(self.group.clone()),
                    Err(refusal),
                ),
            );
        }
    }

    /// Step 6: answers the initiator, unless that has been done.
    pub(super) fn establish(&mut self, cx: &mut Context, now: Instant, required_missing: bool) {
        let (Some(leg), Some(initiator)) = (self.calling(), self.initiator.clone()) else { return };
        let response = self.answer(cx, now, leg, &initiator, self.request.clone());
        cx.respond(leg, AdHocGroupCallResponse { required_missing, ..response });
        if self.request.options.chat {
            self.note_first_joiner(cx, now, &initiator);
        }
    }

    /// Joins a member who has sent a request, and returns the response for them.
    pub(super) fn answer(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        id: &McpttId,
        request: AdHocGroupCallRequest,
    ) -> AdHocGroupCallResponse {
        self.set_state(cx, now, id, State::Joined(leg));
        let member = self.floor_member(cx, id, request.sdp_offer.floor);
        let floor = self.arbiter.answer(now, leg, member, request.caller.clone());
        let answer = MediaParameters { floor, ..request.sdp_offer };
        let response =
            AdHocGroupCallResponse::new(request.caller, Some(self.group.clone()), Ok(answer));
        AdHocGroupCallResponse { preconfigured_group: self.preconfigured_group.clone(), ..response }
    }

    /// What the floor control server needs to know of a member.
    fn floor_member(
        &self,
        cx: &Context,
        id: &McpttId,
        negotiated: Option<FloorParameters>,
    ) -> floor::Member {
        let member = self.members.get(id);
        let is_proxy =
            cx.settings.route(id).is_some_and(|party| cx.settings.proxy_of(&party) == Some(id));
        floor::Member {
            user: member.map_or_else(|| id.clone().into(), |member| member.user.clone()),
            negotiated,
            max_priority: self.profile_of(cx, id).floor_priority,
            urgency: if self.declarers.contains(id) {
                self.call_type.urgency()
            } else {
                Urgency::Normal
            },
            receive_only: self.request.options.is_broadcast() && !self.is_initiator(id),
            proxy: is_proxy || member.is_some_and(|member| member.origin == Origin::Constituent),
        }
    }
}
