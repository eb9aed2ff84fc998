//! The controlling function (TS 23.379 10.19.3): the state of a hosted call, and its dispatch.
//!
//! | Module | Does |
//! |---|---|
//! | `member` | The state of one user in the call |
//! | `authorise`, `setup` | Checks the request, invites the first members and answers the initiator |
//! | `join`, `chat` | Admits those who come by themselves |
//! | `invite`, `reconcile` | Invites and removes members as eligibility changes, and retries |
//! | `modify` | Changes the participants, the criteria and the call type on request |
//! | `migration` | Follows a member to another system |
//! | `notify` | Tells the initiator, the participants and subscribers of changes |
//! | `release` | Lets members leave, and ends the call |

mod authorise;
mod chat;
mod invite;
mod join;
mod member;
mod migration;
mod modify;
mod notify;
mod reconcile;
mod release;
mod setup;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Instant,
};

pub(super) use authorise::{authorise_initiator, authorise_request};
use iwf_common::Timers;

use self::{
    member::{Member, Origin, State},
    modify::AwaitedCriteria,
};
use super::{
    Call, Output, Participation, Profile, Role, SpeechPath, context::Context, selection::Resolved,
    status::CallSummary,
};
use crate::{
    CallId, GroupId, LegId, McpttId,
    floor::{self, Arbiter, ArbiterEvent},
    flow::{
        AdHocGroupCallRequest, CallType, Flow, RedirectionNotify, Refusal, ReleaseReason,
        SessionType, patterns,
    },
};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The maximum duration: TNG2 in an urgent call, and otherwise TNG3.
    End,
    /// An invitation has gone unanswered for too long.
    Answer(LegId),
    /// Time to look for a migrating member again.
    Migration(McpttId),
    /// Time to compare who should be in the call with who is.
    Reconcile,
}

/// A call for which this system is the controlling function and the floor control server.
///
/// It is created by `new`, which only checks the request, and starts when that request is given to
/// it as its first flow. It is *established* when the initiator has been answered.
///
/// The procedures change members through `set_state`, and mark what follows from that. `flush` must
/// end every input: it checks the release conditions once for all the changes, and sends what floor
/// control and subscribers are owed.
#[derive(Debug)]
pub(super) struct HostedCall {
    id: CallId,
    group: GroupId,
    /// Tells this call from others of its group, even across a restart.
    instance: u64,
    /// The request that started the call. In a chat session, its caller and its options are those of
    /// the latest call in the session.
    request: AdHocGroupCallRequest,
    /// The member whose leg started the call: the caller, or the proxy that stands for them. An idle
    /// chat session has none.
    initiator: Option<McpttId>,
    /// `start` has run. Having no members does not show that, since all of them can be removed.
    has_started: bool,
    /// The criteria of the request, until it has been taken up.
    first_criteria: Option<Resolved>,
    /// A modification of the criteria whose response waits for the partners.
    awaited_criteria: Option<AwaitedCriteria>,
    preconfigured_group: Option<GroupId>,
    /// What the call is now. `request` has what it was at first.
    call_type: CallType,
    /// The members who have declared its emergency or imminent peril.
    declarers: BTreeSet<McpttId>,
    members: BTreeMap<McpttId, Member>,
    by_leg: BTreeMap<LegId, McpttId>,
    subscribers: BTreeMap<LegId, McpttId>,
    subscription_of: BTreeMap<McpttId, LegId>,
    /// The subscribers are owed a notification.
    roster_changed: bool,
    /// Someone has begun or ceased to count as a member.
    members_changed: bool,
    /// The redirections during setup, until the initiator can be told.
    redirections: Vec<RedirectionNotify>,
    /// The IDs that members have moved to, by their primary IDs, until their old legs have ended.
    moves: BTreeMap<McpttId, McpttId>,
    /// The caller's own system no longer knows that they started this call, as after a restart, and
    /// refuses invitations that name them. Its users are then invited in the host's name.
    caller_is_refused: bool,
    /// The invitations that failed, until the initiator has been told.
    failures: Vec<(McpttId, Refusal)>,
    /// In a private call to a functional alias, its holders who have not been called yet.
    other_holders: VecDeque<McpttId>,
    /// A private call without floor control, in which both talk at once (TS 24.379 11.1.2).
    is_full_duplex: bool,
    /// Why the initiator was refused.
    refusal: Option<Refusal>,
    arbiter: Arbiter,
    timers: Timers<Timer>,
    ended: Option<ReleaseReason>,
}

impl HostedCall {
    fn session_type(&self) -> SessionType {
        self.request.participants.session_type()
    }

    fn member_on(&self, leg: LegId) -> Option<&Member> {
        self.members.get(self.by_leg.get(&leg)?)
    }

    fn state_of(&self, user: &McpttId) -> Option<&State> {
        self.members.get(user).map(|member| &member.state)
    }

    /// A migrant keeps the rights of their primary ID, unless the visited one has its own here.
    fn profile_of<'a>(&self, cx: &'a Context, user: &McpttId) -> &'a Profile {
        let primary_id = self.members.get(user).and_then(|member| member.primary_id.as_ref());
        let primary_id = primary_id.filter(|_| !cx.settings.profiles.contains_key(user));
        cx.settings.profile(primary_id.unwrap_or(user))
    }

    fn is_initiator(&self, user: &McpttId) -> bool {
        self.initiator.as_ref() == Some(user)
    }

    fn initiating_member(&self) -> Option<&Member> {
        self.members.get(self.initiator.as_ref()?)
    }

    /// The initiator's leg, until it has been answered.
    fn calling(&self) -> Option<LegId> {
        if let State::Calling(leg) = self.initiating_member()?.state { Some(leg) } else { None }
    }

    /// The initiator's leg, once it has been answered.
    fn initiators_leg(&self) -> Option<LegId> {
        if let State::Joined(leg) = self.initiating_member()?.state { Some(leg) } else { None }
    }

    fn joined(&self) -> impl Iterator<Item = (LegId, &Member)> {
        self.members.values().filter_map(|member| match member.state {
            State::Joined(leg) => Some((leg, member)),
            _ => None,
        })
    }

    fn present(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|member| member.counts())
    }

    /// Moves a member to `state`, and keeps the index of legs, the timers and the arbiter in step.
    fn set_state(&mut self, cx: &mut Context, now: Instant, user: &McpttId, state: State) {
        let Some(member) = self.members.get_mut(user) else { return };
        // A lost member stays lost while they are only being invited again.
        member.is_lost &= matches!(state, State::Absent | State::Invited(_));
        let counted = member.counts();
        let before = std::mem::replace(&mut member.state, state.clone());
        tracing::debug!(call = %self.id, %user, from = ?before, to = ?state, "member state changed");
        if matches!(before, State::Joined(_)) || member.missing_since.is_none() {
            member.missing_since = Some(now);
        }
        match state {
            State::Joined(_) => member.backoff.note_joining(now),
            State::Absent => {}
            State::Left => {
                member.opted_out_at = Some(now);
                member.backoff.note_invitation();
            }
            State::Calling(_)
            | State::Invited(_)
            | State::Accepted(..)
            | State::Migrating { .. }
            | State::Removed => member.backoff.note_invitation(),
        }
        self.members_changed |= counted != member.counts() || matches!(before, State::Calling(_));
        // A place may have become free for someone who was left out, or a retry may need its timer.
        if before.is_present() && !state.is_present() || state == State::Absent {
            self.reconcile_soon(now);
        }
        if let Some(leg) = before.leg() {
            self.timers.stop(&Timer::Answer(leg));
            self.by_leg.remove(&leg);
        }
        self.by_leg.extend(state.leg().map(|leg| (leg, user.clone())));
        if let State::Joined(leg) = before {
            self.arbiter.leave(now, leg);
        }
        if matches!(before, State::Joined(_)) || matches!(state, State::Joined(_)) {
            cx.outputs.push_back(Output::SpeechChanged(self.id));
        }
        self.roster_changed = true;
    }

    /// Acts on what the last input has changed, and sends what is left to send.
    pub(super) fn flush(&mut self, cx: &mut Context) {
        // This comes first, because a call that ends has no floor or roster to report.
        if std::mem::take(&mut self.members_changed) {
            self.check_release_conditions(cx);
            if self.ended.is_none() && self.redetermine_preconfigured_group(cx, [], &[]).is_some() {
                self.announce_preconfigured_group(cx, &[]);
            }
        }
        while let Some(event) = self.arbiter.poll_event() {
            match event {
                ArbiterEvent::Send(leg, message) => cx.send_floor(leg, message),
                ArbiterEvent::HolderChanged => cx.outputs.push_back(Output::SpeechChanged(self.id)),
                ArbiterEvent::Inactive(at) => self.handle_hang_time(cx, at),
            }
        }
        if std::mem::take(&mut self.roster_changed) {
            self.send_roster(cx);
        }
    }
}

impl Call for HostedCall {
    fn role(&self) -> Role {
        Role::Host
    }

    fn group(&self) -> Option<&GroupId> {
        Some(&self.group)
    }

    fn handle_flow(&mut self, cx: &mut Context, now: Instant, leg: LegId, flow: Flow) {
        let state = self.member_on(leg).map(|member| &member.state);
        let invited = matches!(state, Some(State::Invited(_) | State::Migrating { .. }));
        match (state, flow) {
            // The call was created for this request, and `new` has kept it.
            (None, Flow::CallRequest(_)) if !self.has_started => self.start(cx, now, leg),
            (None, Flow::CallRequest(request)) => self.handle_joining(cx, now, leg, request),
            (None, Flow::Subscribe(request)) => self.subscribe(cx, leg, request.user),
            // A leg without a member is a subscription.
            (None, Flow::LeaveRequest(_)) => {
                if let Some(user) = self.subscribers.remove(&leg) {
                    self.subscription_of.remove(&user);
                }
                cx.legs.remove(&leg);
            }
            (_, Flow::CallResponse(response)) if invited => match response.result {
                Ok(answer) => self.accept(cx, now, leg, answer.floor, response.responder_alias),
                Err(refusal) => self.fail(cx, now, leg, refusal),
            },
            (_, Flow::Ringing) if invited && self.session_type() == SessionType::Private => {
                if let Some(caller) = self.calling() {
                    cx.send(caller, Flow::Ringing);
                }
            }
            (_, Flow::Redirection(notify)) if invited => {
                self.handle_redirection(cx, now, leg, notify.partner_id)
            }
            // The floor control server does not know this member until the call is established.
            (Some(&State::Accepted(..)), Flow::FloorControl(floor)) => {
                let user = self.by_leg.get(&leg).and_then(|user| self.members.get_mut(user));
                if let Some(member) = user {
                    member.state = State::Accepted(leg, floor);
                }
            }
            (Some(_), Flow::FloorControl(floor)) => self.arbiter.renegotiate(leg, floor),
            (Some(_), Flow::ModifyRequest(request)) => self.handle_modify(cx, now, leg, request),
            (Some(_), Flow::ReleaseRequest(request)) => self.handle_release(cx, now, leg, request),
            (Some(_), Flow::LeaveRequest(request)) => self.leave(cx, now, leg, request.reason),
            (
                _,
                flow @ (patterns::from_host!()
                | patterns::opening!()
                | patterns::closing_response!()
                | Flow::CallResponse(_)
                | Flow::ModifyRequest(_)
                | Flow::Redirection(_)
                | Flow::ReleaseRequest(_)
                | Flow::Ringing
                | Flow::FloorControl(_)),
            ) => cx.ignore(leg, &flow),
        }
        self.flush(cx);
    }

    fn handle_floor(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        message: floor::Message,
    ) {
        if let floor::Body::Request(request) = &message.body {
            self.note_talk_in_chat(cx, now, leg, request);
        }
        self.arbiter.handle_message(now, leg, message);
        self.flush(cx);
    }

    fn handle_speech(&mut self, cx: &mut Context, now: Instant, leg: LegId) {
        if !self.is_full_duplex {
            self.arbiter.handle_speech(now, leg);
            self.flush(cx);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now).filter(|_| self.ended.is_none()) {
            tracing::debug!(call = %self.id, ?timer, "timer expired");
            match timer {
                Timer::End => self.release(cx, ReleaseReason::MaxDuration),
                Timer::Answer(leg) => self.withdraw(cx, now, leg),
                Timer::Migration(user) => self.look_for_migrant(cx, now, &user),
                Timer::Reconcile => self.reconcile(cx, now),
            }
        }
        self.arbiter.handle_timeout(now);
        self.flush(cx);
    }

    fn release(&mut self, cx: &mut Context, reason: ReleaseReason) {
        self.release_for(cx, None, reason);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline().into_iter().chain(self.arbiter.poll_timeout()).min()
    }

    fn ended(&self) -> Option<ReleaseReason> {
        self.ended
    }

    fn summary(&self) -> CallSummary {
        let participation = |state: &State| match state {
            State::Calling(_) | State::Invited(_) | State::Accepted(..) => {
                Participation::Connecting
            }
            State::Joined(_) => Participation::Joined,
            State::Migrating { .. } => Participation::Migrating,
            State::Left | State::Removed => Participation::Left,
            State::Absent => Participation::Absent,
        };
        let members = self.members.iter();
        CallSummary {
            initiator: Some(self.request.caller.id.clone()),
            urgency: self.call_type.urgency(),
            participants: members
                .map(|(id, member)| (id.clone(), participation(&member.state)))
                .collect(),
            refusal: self.refusal.clone(),
            talker: self.arbiter.talker().cloned(),
        }
    }

    fn legs(&self) -> Vec<LegId> {
        self.joined().map(|(leg, _)| leg).collect()
    }

    fn listeners(&self, talker: LegId) -> Vec<LegId> {
        let may_talk = match self.is_full_duplex {
            true => self.joined().any(|(leg, _)| leg == talker),
            false => self.arbiter.holder().is_some_and(|(holder, _)| holder == talker),
        };
        self.joined().map(|(leg, _)| leg).filter(|&leg| may_talk && leg != talker).collect()
    }

    fn speech_paths(&self) -> Vec<SpeechPath> {
        let path = |from, ssrc| SpeechPath { from, to: self.listeners(from), ssrc };
        match self.is_full_duplex {
            true => self.joined().map(|(leg, _)| path(leg, None)).collect(),
            false => {
                self.arbiter.holder().map(|(leg, ssrc)| path(leg, Some(ssrc))).into_iter().collect()
            }
        }
    }
}
