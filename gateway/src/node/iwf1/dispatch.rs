//! Passes each event of the SIP endpoint to the file that deals with it.

use mcptt_core::system::Party;
use sip_ua::{Event, Incoming, Method, Response};

use super::{
    Context, Iwf1,
    codec::presence::{PRESENCE, SETTINGS},
    conference::CONFERENCE,
    refusal::Denied,
};

impl Iwf1 {
    /// Handles events until the endpoint has none, including those that arise meanwhile.
    pub(super) fn drain_events(&mut self, cx: &mut Context<'_>) {
        while let Some(event) = self.endpoint.poll_event() {
            self.handle_event(cx, event);
        }
    }

    fn handle_event(&mut self, cx: &mut Context<'_>, event: Event) {
        // The events of a session that no longer has a leg are dropped.
        let leg_of = |session| self.by_session.get(&session).copied();
        match event {
            Event::Request(incoming) => self.handle_request(cx, &incoming),
            Event::Invite { session, incoming } => self.handle_invite(cx, session, &incoming),
            Event::Progress { session, response } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_progress(cx, leg, &response);
                }
            }
            Event::Answered { session, response } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_answer(cx, leg, &response);
                }
            }
            Event::Confirmed { session } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_ack(cx, leg);
                }
            }
            Event::Checked { session } => {
                if let Some(leg) = leg_of(session) {
                    self.note_confirmed(leg);
                }
            }
            Event::SessionRequest { session, incoming } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_in_dialog(cx, leg, &incoming);
                }
            }
            Event::Response { request, session: Some(session), response } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_modify_response(cx, leg, request, &response);
                }
            }
            Event::RemoteDescription { session, sdp } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_remote_description(cx, leg, &sdp);
                }
            }
            Event::Ended { session, cause } => {
                if let Some(leg) = leg_of(session) {
                    self.handle_end(cx, leg, cause);
                }
            }
            // Each of these three knows its own requests, and ignores a response to any other.
            Event::Response { request, session: None, response } => {
                self.handle_probe_response(cx, request, &response);
                self.clients.handle_response(cx.now, request, &response);
                self.handle_message_response(cx, request, &response);
            }
            // Likewise, a subscription is known to either the presence or the conference package.
            Event::Notify { subscription, request } => {
                self.handle_presence_notify(cx, subscription, &request);
                self.handle_conference_notify(cx, subscription, &request);
            }
            Event::Resubscribed { subscription } => {
                self.notify_presence_again(cx, subscription);
                self.notify_conference_again(cx.now, subscription);
            }
            Event::SubscriptionEnded { subscription, cause } => {
                self.handle_presence_end(cx, subscription, &cause);
                self.handle_conference_end(cx, subscription, cause);
            }
            // Only a client registers, so the user is its own.
            Event::Registration { response, .. } => {
                tracing::debug!(status = response.status(), "REGISTER answered");
                cx.procedures.handle_registration(
                    cx.now,
                    &self.settings.psi,
                    response.is_success(),
                );
            }
            Event::Refused { source, status, cause } => {
                self.meters.refused_by_sip(source, status, cause)
            }
            // The event is not printed, because it may hold a request with credentials.
            _ => tracing::warn!("an unknown event of the SIP endpoint is ignored"),
        }
    }

    /// A request outside any dialog, other than INVITE.
    fn handle_request(&mut self, cx: &mut Context<'_>, incoming: &Incoming) {
        let outcome = match incoming.request.method() {
            Method::Register => self.handle_register(cx, incoming).map(Some),
            Method::Options => self.handle_options(incoming).map(|capabilities| {
                // OPTIONS changes nothing, so a retransmission can simply be answered again.
                self.endpoint.respond_and_forget(incoming.id, &capabilities);
                None
            }),
            _ => self
                .admit(cx.now, incoming)
                .and_then(|from| self.handle_admitted(cx, from, incoming)),
        };
        match outcome {
            Ok(Some(response)) => self.endpoint.respond(cx.now, incoming.id, response),
            Ok(None) => {}
            Err(denied) => self.deny(cx.now, denied, incoming),
        }
    }

    /// Gives `None` if the request has been answered already, or will be later.
    fn handle_admitted(
        &mut self,
        cx: &mut Context<'_>,
        from: Party,
        incoming: &Incoming,
    ) -> Result<Option<Response>, Denied> {
        match incoming.request.method() {
            Method::Message => Ok(self.handle_sip_message(cx, &from, incoming)?),
            Method::Publish => self.handle_publish(cx, &from, incoming).map(|()| None),
            Method::Subscribe => self.handle_subscribe(cx, from, incoming).map(|()| None),
            // Any other method has a meaning only inside a dialog, and this request names none.
            _ => Err(Denied::Retry(Response::new(481))),
        }
    }

    fn handle_subscribe(
        &mut self,
        cx: &mut Context<'_>,
        from: Party,
        incoming: &Incoming,
    ) -> Result<(), Denied> {
        let is_for_conference = match (incoming.request.event_package(), &from) {
            (Some(CONFERENCE), _) => true,
            (Some(PRESENCE), _) | (Some(SETTINGS), Party::User(_)) => false,
            _ => return Err(Self::bad_event()),
        };
        self.check_subscription_limits(cx.now, &from)?;
        if is_for_conference {
            Ok(self.handle_conference_subscribe(cx, from, incoming)?)
        } else {
            Ok(self.handle_presence_subscribe(cx, from, incoming)?)
        }
    }

    /// The answer to a PUBLISH or SUBSCRIBE for an event package that its sender cannot have.
    pub(super) fn bad_event() -> Denied {
        let packages = [CONFERENCE, PRESENCE, SETTINGS].join(", ");
        Denied::Retry(Response::new(489).with_header("Allow-Events", packages))
    }
}
