//! Requests for a call that is running (TS 24.379 17.4.4): a member who rejoins, late entry to a
//! pre-arranged group, or a join to a chat session. Each is answered at once.

use std::time::Instant;

use super::{
    HostedCall, Origin, State,
    authorise::{affiliated_as, authorise_request},
};
use crate::{
    LegId, McpttId, Urgency,
    flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, Refusal, ReleaseReason, SessionType},
    system::context::Context,
};

impl HostedCall {
    /// A request for a call that is running: a rejoin, or late entry to a pre-arranged group.
    pub(super) fn handle_joining(
        &mut self,
        cx: &mut Context,
        now: Instant,
        leg: LegId,
        mut request: AdHocGroupCallRequest,
    ) {
        request.caller = cx.verified(request.caller);
        let id = match self.admit(cx, leg, &request) {
            Ok(id) => id,
            Err(refusal) => {
                return cx.respond(
                    leg,
                    AdHocGroupCallResponse::new(
                        request.caller,
                        Some(self.group.clone()),
                        Err(refusal),
                    ),
                );
            }
        };
        // The joiner is the company that the initiator may still be waiting for.
        self.establish(cx, now, false);
        // A client that lost its connection comes back before its old leg is known to be dead.
        self.dismiss(cx, now, &id, ReleaseReason::ConnectionLost, State::Left);
        self.add_member(id.clone().into(), Origin::Eligible);
        if id == request.caller.id {
            self.members
                .entry(id.clone())
                .and_modify(|member| member.user = request.caller.clone());
        }
        self.failures.retain(|(failed, _)| *failed != id);
        if self.redetermine_preconfigured_group(cx, [&id], &[]).is_some() {
            self.announce_preconfigured_group(cx, &[]);
        }
        let (call_type, named) = (request.options.call_type, cx.behind_proxy(&id, &request.caller));
        let (is_chat, begins_call) = (request.options.chat, self.would_begin_call(&request));
        if begins_call {
            self.begin_call_in_session(cx, now, &id, request.caller.clone(), request.options);
        }
        let response = self.answer(cx, now, leg, &id, request);
        cx.respond(leg, response);
        if !is_chat {
            self.end_unconfigured_chat(cx, now);
        }
        self.announce_joining(cx, id.clone());
        if call_type.urgency() > Urgency::Normal {
            // Joining stands whether or not the upgrade is allowed.
            _ = self.change_call_type(cx, now, &id, named, call_type);
        }
        // This follows the response, since a leg takes no update before it is answered.
        self.correct_call_type(cx, leg, call_type);
        if begins_call {
            // The members are invited before the release conditions count them.
            self.reconcile(cx, now);
        }
        self.advance_setup(cx, now);
    }

    /// Whether `request` does more than join an idle session.
    fn would_begin_call(&self, request: &AdHocGroupCallRequest) -> bool {
        let options = request.options;
        self.is_idle_session() && (!options.chat || options.call_type.urgency() > Urgency::Normal)
    }

    /// Checks a request to join, and returns the member as whom its sender takes part.
    fn admit(
        &self,
        cx: &Context,
        leg: LegId,
        request: &AdHocGroupCallRequest,
    ) -> Result<McpttId, Refusal> {
        let caller = &request.caller.id;
        let from = cx.party(leg).ok_or(Refusal::UnknownSource)?;
        let id = match self.session_type() {
            kind if kind != request.participants.session_type() => {
                return Err(Refusal::UnknownGroup);
            }
            SessionType::Prearranged => affiliated_as(cx, from, request, &self.group)?,
            // An ad hoc or private call takes back only its own members.
            _ if self.state_of(caller).is_some_and(|state| *state != State::Removed) => {
                caller.clone()
            }
            _ => return Err(Refusal::MayNotParticipate),
        };
        let profile = self.profile_of(cx, &id);
        if self.would_begin_call(request) {
            authorise_request(cx, from, request)?;
            // If the member is a proxy, the upgrade will be made in its name.
            let is_urgent = request.options.call_type.urgency() > Urgency::Normal;
            if is_urgent && !profile.may_declare_emergency {
                return Err(Refusal::MayNotDeclareEmergency);
            }
        }
        if !profile.may_participate {
            Err(Refusal::MayNotParticipate)
        } else if request.sdp_offer.encrypted != self.request.sdp_offer.encrypted {
            // Encrypted speech is relayed as it is, so it cannot be mixed with clear speech.
            Err(Refusal::NoCommonCodec)
        } else if self.is_initiator(&id) && self.calling().is_some() {
            Err(Refusal::Busy)
        } else {
            Ok(id)
        }
    }
}
