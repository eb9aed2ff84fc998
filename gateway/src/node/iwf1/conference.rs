//! The conference event package (RFC 4575, TS 24.379 17.5), which lists a call's participants.
//!
//! To the procedures, a subscription is a leg: [`Flow::Subscribe`] opens it, each NOTIFY is a
//! [`Flow::Roster`], and a leave request ends it. The node is the notifier for its clients and
//! peers, and the subscriber where a peer hosts the call.

use std::{collections::BTreeMap, time::Instant};

use mcptt_core::{
    LegId,
    flow::{Flow, LeaveRequest, Refusal, ReleaseReason, Roster, Subscribe},
    system::Party,
    wire::ConferenceInfo,
};
use sip_ua::{
    Content, Incoming, IncomingId, Method, Part, Request, Response, SubscriptionEnd, SubscriptionId,
};

use super::{
    Context, Iwf1,
    codec::{self, Bodies, message::MAX_EXPIRES},
};

pub(super) const CONFERENCE: &str = "conference";
/// The most users that a roster may grow to by partial notifications.
const MAX_ROSTER: usize = 20_000;

/// This node's part in a subscription.
#[derive(Debug, Clone, Copy)]
enum Role {
    /// It is to be the notifier. The SUBSCRIBE is answered when the procedures give the first
    /// roster.
    Pending(IncomingId),
    Notifier(SubscriptionId),
    Subscriber(SubscriptionId),
}

#[derive(Debug)]
struct Subscription {
    role: Role,
    request: Subscribe,
    /// The last document that was sent or received.
    latest: Option<ConferenceInfo>,
}

#[derive(Debug, Default)]
pub(super) struct Subscriptions {
    by_leg: BTreeMap<LegId, Subscription>,
    legs: BTreeMap<SubscriptionId, LegId>,
}

impl Subscriptions {
    fn insert(
        &mut self,
        leg: LegId,
        role: Role,
        request: Subscribe,
        latest: Option<ConferenceInfo>,
    ) {
        if let Role::Notifier(id) | Role::Subscriber(id) = role {
            self.legs.insert(id, leg);
        }
        self.by_leg.insert(leg, Subscription { role, request, latest });
    }

    fn remove(&mut self, leg: LegId) -> Option<Subscription> {
        let subscription = self.by_leg.remove(&leg)?;
        if let Role::Notifier(id) | Role::Subscriber(id) = subscription.role {
            self.legs.remove(&id);
        }
        Some(subscription)
    }

    fn find(&mut self, id: SubscriptionId) -> Option<(LegId, &mut Subscription)> {
        let leg = *self.legs.get(&id)?;
        Some((leg, self.by_leg.get_mut(&leg)?))
    }
}

/// TS 24.379 6.3.3.4: a NOTIFY names its subscriber and the group.
fn parts(state: &ConferenceInfo, request: &Subscribe) -> Vec<Part> {
    let mut bodies = Bodies::naming(None, Some(&request.group));
    bodies.info.request_uri = Some(request.user.to_string());
    bodies.conference = Some(state.clone());
    bodies.into_parts()
}

fn ended() -> Flow {
    Flow::LeaveRequest(LeaveRequest::new(ReleaseReason::Unspecified))
}

impl Iwf1 {
    /// Opens a leg for a SUBSCRIBE. The procedures answer it with a roster or with a refusal.
    pub(super) fn handle_conference_subscribe(
        &mut self,
        cx: &mut Context<'_>,
        from: Party,
        incoming: &Incoming,
    ) -> Result<(), Refusal> {
        let bodies = Bodies::read(&incoming.request)?;
        // The group is named in the body, or by the session identity that the request is sent to.
        let group =
            bodies.request_uri()?.or_else(|| codec::group_of_session(incoming.request.uri()));
        let user =
            bodies.acting_user(if let Party::User(user) = &from { Some(user) } else { None })?;
        let request =
            Subscribe::new(user.id, group.ok_or_else(|| codec::missing("mcptt-request-uri"))?);
        let leg = cx.procedures.open_leg(from);
        tracing::debug!(%leg, user = %request.user, group = %request.group, "SUBSCRIBE received");
        self.subscriptions.insert(leg, Role::Pending(incoming.id), request.clone(), None);
        cx.deliver(leg, Flow::Subscribe(request));
        Ok(())
    }

    /// Subscribes at the host of a call.
    pub(super) fn subscribe(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        to: &Party,
        request: Subscribe,
    ) {
        let (subscribe, target) =
            match self.request_to_host(to, Some(&request.group), Method::Subscribe) {
                Ok(addressed) => addressed,
                Err(refusal) => return cx.deliver(leg, Flow::SubscribeResponse(Err(refusal))),
            };
        let mut bodies = Bodies::naming(Some(&request.user.clone().into()), None);
        bodies.info.request_uri = Some(request.group.to_string());
        let subscribe = subscribe
            .with_header("Event", CONFERENCE)
            .with_header("Accept", ConferenceInfo::CONTENT_TYPE)
            .with_header("Expires", MAX_EXPIRES)
            .with_parts(bodies.into_parts());
        let id = self.endpoint.subscribe(cx.now, subscribe, target);
        self.subscriptions.insert(leg, Role::Subscriber(id), request, None);
    }

    /// Sends a flow on a leg that is a subscription. Any flow but a roster or an acceptance ends
    /// it.
    pub(super) fn send_on_subscription(&mut self, cx: &mut Context<'_>, leg: LegId, flow: Flow) {
        // It is taken out here, and put back by the arms in which it goes on.
        let Some(Subscription { role, request, latest }) = self.subscriptions.remove(leg) else {
            return;
        };
        let next = |roster| {
            ConferenceInfo::new(
                roster,
                latest.as_ref().map_or(1, |latest| latest.version.wrapping_add(1)),
            )
        };
        match (role, flow) {
            (Role::Pending(incoming), Flow::Roster(roster)) => {
                let state = next(roster);
                match self.endpoint.accept_subscription(
                    cx.now,
                    incoming,
                    Response::new(200),
                    self.asserted().with_parts(parts(&state, &request)),
                ) {
                    Some(id) => {
                        self.subscriptions.insert(leg, Role::Notifier(id), request, Some(state))
                    }
                    None => cx.deliver(leg, ended()),
                }
            }
            (Role::Notifier(id), Flow::Roster(roster)) => {
                let state = next(roster);
                self.endpoint.notify(
                    cx.now,
                    id,
                    self.asserted().with_parts(parts(&state, &request)),
                );
                self.subscriptions.insert(leg, role, request, Some(state));
            }
            // The 200 waits for the first roster, which its NOTIFY must carry.
            (_, Flow::SubscribeResponse(Ok(()))) => {
                self.subscriptions.insert(leg, role, request, latest)
            }
            (Role::Pending(incoming), flow) => {
                let refusal = match flow {
                    Flow::SubscribeResponse(Err(refusal)) => refusal,
                    _ => Refusal::NothingToSubscribeTo,
                };
                let response = self.refuse(&refusal, &request.group);
                self.endpoint.respond(cx.now, incoming, response);
            }
            (Role::Notifier(id), _) => self.endpoint.end_subscription(cx.now, id, Content::new()),
            (Role::Subscriber(id), _) => self.endpoint.unsubscribe(cx.now, id),
        }
    }

    /// A refresh is answered with the whole state (RFC 6665 4.2.1.2).
    pub(super) fn notify_conference_again(&mut self, now: Instant, id: SubscriptionId) {
        let content = self.asserted();
        if let Some((_, Subscription { latest: Some(state), request, .. })) =
            self.subscriptions.find(id)
        {
            state.version = state.version.wrapping_add(1);
            self.endpoint.notify(now, id, content.with_parts(parts(state, request)));
        }
    }

    pub(super) fn handle_conference_notify(
        &mut self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        notify: &Request,
    ) {
        let Some((leg, subscription)) = self.subscriptions.find(id) else { return };
        let Some(mut state) = Bodies::read(notify).ok().and_then(|bodies| bodies.conference) else {
            return;
        };
        match subscription.latest.take() {
            // The first NOTIFY is what shows that the host has accepted.
            None => cx.deliver(leg, Flow::SubscribeResponse(Ok(()))),
            // The procedures take only whole rosters. A later entry for a user replaces the
            // earlier.
            Some(before) if state.partial => {
                let all = before.roster.users.into_iter().chain(state.roster.users);
                let by_id: BTreeMap<_, _> = all.map(|entry| (entry.0.id.clone(), entry)).collect();
                state.roster.users = by_id.into_values().take(MAX_ROSTER).collect();
            }
            Some(_) => {}
        }
        cx.deliver(
            leg,
            Flow::Roster(Roster::new(
                subscription.request.group.clone(),
                state.roster.users.clone(),
            )),
        );
        subscription.latest = Some(state);
    }

    pub(super) fn handle_conference_end(
        &mut self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        cause: SubscriptionEnd,
    ) {
        let Some((leg, _)) = self.subscriptions.find(id) else { return };
        tracing::debug!(%leg, "conference subscription ended");
        let unanswered = self
            .subscriptions
            .remove(leg)
            .is_some_and(|subscription| subscription.latest.is_none());
        let flow = match cause {
            SubscriptionEnd::Rejected(response) if unanswered => {
                Flow::SubscribeResponse(Err(codec::read_refusal(&response)))
            }
            _ => ended(),
        };
        cx.deliver(leg, flow);
    }
}
