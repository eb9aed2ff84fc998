//! The conference event package (RFC 4575, TS 24.379 17.5), as notifier and as subscriber.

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
    codec::{
        self, Bodies,
        message::FOR_EVER,
        presence::{PRESENCE, SETTINGS},
    },
    refusal::Denied,
};

const PACKAGE: &str = "conference";
/// Users that partial notifications may add up to.
const MAX_ROSTER: usize = 20_000;

#[derive(Debug, Clone, Copy)]
enum Side {
    /// The SUBSCRIBE is answered together with the first roster.
    Asked(IncomingId),
    Notifier(SubscriptionId),
    Subscriber(SubscriptionId),
}

#[derive(Debug)]
struct Subscription {
    side: Side,
    request: Subscribe,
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
        side: Side,
        request: Subscribe,
        latest: Option<ConferenceInfo>,
    ) {
        if let Side::Notifier(id) | Side::Subscriber(id) = side {
            self.legs.insert(id, leg);
        }
        self.by_leg.insert(leg, Subscription { side, request, latest });
    }

    fn remove(&mut self, leg: LegId) -> Option<Subscription> {
        let subscription = self.by_leg.remove(&leg)?;
        if let Side::Notifier(id) | Side::Subscriber(id) = subscription.side {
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
    pub(super) fn bad_event() -> Denied {
        let packages = [PACKAGE, PRESENCE, SETTINGS].join(", ");
        Denied::Retry(Response::new(489).with_header("Allow-Events", packages))
    }

    pub(super) fn handle_subscribe(
        &mut self,
        cx: &mut Context<'_>,
        from: Party,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let is_for_conference = match (incoming.request.event_package(), &from) {
            (Some(PACKAGE), _) => true,
            (Some(PRESENCE), _) | (Some(SETTINGS), Party::User(_)) => false,
            _ => return Err(Self::bad_event()),
        };
        self.make_room_for_subscription(cx.now, &from)?;
        if !is_for_conference {
            return Ok(self.handle_presence_subscribe(cx, from, incoming)?);
        }
        let bodies = Bodies::read(&incoming.request)?;
        let group =
            bodies.request_uri()?.or_else(|| codec::group_of_session(incoming.request.uri()));
        let user =
            bodies.acting_user(if let Party::User(user) = &from { Some(user) } else { None })?;
        let request =
            Subscribe::new(user.id, group.ok_or_else(|| codec::missing("mcptt-request-uri"))?);
        let leg = cx.procedures.open_leg(from);
        self.subscriptions.insert(leg, Side::Asked(incoming.id), request.clone(), None);
        cx.deliver(leg, Flow::Subscribe(request));
        Ok(())
    }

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
            .with_header("Event", PACKAGE)
            .with_header("Accept", ConferenceInfo::CONTENT_TYPE)
            .with_header("Expires", FOR_EVER)
            .with_parts(bodies.into_parts());
        let id = self.endpoint.subscribe(cx.now, subscribe, target);
        self.subscriptions.insert(leg, Side::Subscriber(id), request, None);
    }

    pub(super) fn send_on_subscription(&mut self, cx: &mut Context<'_>, leg: LegId, flow: Flow) {
        let Some(Subscription { side, request, latest }) = self.subscriptions.remove(leg) else {
            return;
        };
        let next = |roster| {
            ConferenceInfo::new(
                roster,
                latest.as_ref().map_or(1, |latest| latest.version.wrapping_add(1)),
            )
        };
        match (side, flow) {
            (Side::Asked(incoming), Flow::Roster(roster)) => {
                let state = next(roster);
                match self.endpoint.accept_subscription(
                    cx.now,
                    incoming,
                    Response::new(200),
                    self.asserted().with_parts(parts(&state, &request)),
                ) {
                    Some(id) => {
                        self.subscriptions.insert(leg, Side::Notifier(id), request, Some(state))
                    }
                    None => cx.deliver(leg, ended()),
                }
            }
            (Side::Notifier(id), Flow::Roster(roster)) => {
                let state = next(roster);
                self.endpoint.notify(
                    cx.now,
                    id,
                    self.asserted().with_parts(parts(&state, &request)),
                );
                self.subscriptions.insert(leg, side, request, Some(state));
            }
            (_, Flow::SubscribeResponse(Ok(()))) => {
                self.subscriptions.insert(leg, side, request, latest)
            }
            (Side::Asked(incoming), flow) => {
                let refusal = match flow {
                    Flow::SubscribeResponse(Err(refusal)) => refusal,
                    _ => Refusal::NothingToSubscribeTo,
                };
                let response = self.refuse(&refusal, &request.group);
                self.endpoint.respond(cx.now, incoming, response);
            }
            (Side::Notifier(id), _) => self.endpoint.end_subscription(cx.now, id, Content::new()),
            (Side::Subscriber(id), _) => self.endpoint.unsubscribe(cx.now, id),
        }
    }

    pub(super) fn notify_again(&mut self, now: Instant, id: SubscriptionId) {
        let content = self.asserted();
        if let Some((_, Subscription { latest: Some(state), request, .. })) =
            self.subscriptions.find(id)
        {
            state.version = state.version.wrapping_add(1);
            self.endpoint.notify(now, id, content.with_parts(parts(state, request)));
        }
    }

    pub(super) fn handle_notify(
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
            None => cx.deliver(leg, Flow::SubscribeResponse(Ok(()))),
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

    pub(super) fn handle_subscription_end(
        &mut self,
        cx: &mut Context<'_>,
        id: SubscriptionId,
        cause: SubscriptionEnd,
    ) {
        let Some((leg, _)) = self.subscriptions.find(id) else { return };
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
